"""The [online] table, and values that are given for each input or once for all."""

import math
from collections.abc import Mapping, Sequence

from cbfgen.problem.problem import Online
from cbfgen.problem.reading.schema import OnlineTable
from cbfgen.problem.reading.scope import Scope

# The online step keeps one command for each period of dead time, and integrates the model over them.
MAX_DELAY_PERIODS = 256


def load_online(
    scope: Scope, table: OnlineTable, inputs: Sequence[str], barriers: Sequence[str], dt: float
) -> Online:
    delay = by_input(scope, table.delay, inputs, "online", "delay")
    for seconds in delay:
        if seconds is not None and seconds > MAX_DELAY_PERIODS * dt:
            raise scope.document.error(
                ("online", "delay"),
                f"{seconds:g} s is more than {MAX_DELAY_PERIODS} periods of dt = {dt:g} s. "
                "Give it in seconds, or lengthen dt.",
            )
    slew = by_input(scope, table.slew, inputs, "online", "slew", or_zero=False)
    margins = by_input(scope, table.margin, barriers, "online", "margin", kind="a barrier")
    return Online(
        delay=delay,
        lag=by_input(scope, table.lag, inputs, "online", "lag"),
        slew=tuple(math.inf if rate is None else rate for rate in slew),
        margins={name: margin for name, margin in zip(barriers, margins, strict=True) if margin is not None},
    )


def by_input(
    scope: Scope,
    given: float | str | Mapping[str, float | str] | None,
    inputs: Sequence[str],
    *keys: str,
    or_zero: bool = True,
    kind: str = "an input",
) -> tuple[float | None, ...]:
    """A non-negative value for each input, from one for all or a table by name. None where none is given."""
    if given is None:
        return (None,) * len(inputs)
    if not isinstance(given, Mapping):
        return (scope.positive(given, *keys, or_zero=or_zero),) * len(inputs)
    scope.check_names(given, inputs, kind, *keys)
    return tuple(
        scope.positive(given[name], *keys, name, or_zero=or_zero) if name in given else None
        for name in inputs
    )
