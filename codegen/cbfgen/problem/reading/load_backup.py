"""The [backup] table."""

from collections.abc import Sequence

import sympy as sp

from cbfgen.problem.barriers.certificates import Certificate
from cbfgen.problem.problem import StatedBackup
from cbfgen.problem.reading.schema import BackupTable
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.variables import Variable

# A rollout needs a period for the input that it checks, and some for the backup.
_LEAST_PERIODS = 4


def load_backup(
    scope: Scope,
    table: BackupTable | None,
    inputs: Sequence[Variable],
    barriers: Sequence[Certificate],
    dt: float,
) -> StatedBackup:
    """`scope` holds the states and signals. An input that the table leaves out is zero."""
    if table is None:
        return StatedBackup()
    if not any(barrier.is_plain for barrier in barriers):
        raise scope.document.error(
            ("backup",), "only a barrier without a rate uses it. Remove a barrier's rate, or this table."
        )
    scope.check_names(table.inputs, [u.name for u in inputs], "an input", "backup", "inputs")
    stated = {name: scope.expression(text, "backup", "inputs", name) for name, text in table.inputs.items()}
    horizon = None if table.horizon is None else scope.positive(table.horizon, "backup", "horizon")
    if horizon is not None and horizon < _LEAST_PERIODS * dt:
        raise scope.document.error(
            ("backup", "horizon"),
            f"it is in seconds, and must be at least {_LEAST_PERIODS} periods: {_LEAST_PERIODS * dt:g}.",
        )
    return StatedBackup(tuple(stated.get(u.name, sp.S.Zero) for u in inputs) if stated else (), horizon)
