"""The [learning] table, and the channels that follow from it."""

from collections.abc import Sequence

from cbfgen.errors import suggest
from cbfgen.problem.barriers.certificates import Certificate, Channel, Flow
from cbfgen.problem.barriers.channels import certificate_channels, driven_states, state_channels
from cbfgen.problem.problem import Learning
from cbfgen.problem.reading.load_certificates import AUTOMATIC, is_automatic
from cbfgen.problem.reading.schema import BarrierTable, LearningTable
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions

BETA_RULES = ("calibrated", "srinivas", "rkhs")
# Beyond this many barriers, a GP for each would be too slow to fit and to evaluate.
MOST_OWN_PROCESSES = 64


def load_learning(scope: Scope, table: LearningTable, regions: Sequence[str]) -> Learning:
    beta = _word_or_number(scope, table.beta, BETA_RULES, "beta")
    window = _word_or_number(scope, table.window, ("auto",), "window")
    confidence = scope.constant(table.confidence, "learning", "confidence")
    if not 0 < confidence < 1:
        raise scope.document.error(("learning", "confidence"), "must lie between 0 and 1, as 0.95 does.")
    keys = ("learning", "norm_bound")
    given = table.norm_bound
    bounds = given if isinstance(given, dict) else {} if given is None else dict.fromkeys(regions, given)
    scope.check_names(bounds, regions, "a region", *keys)
    if beta in ("srinivas", "rkhs") and len(bounds) < len(regions):
        raise scope.document.error(
            keys, f"beta = '{beta}' needs it: one number, or a table with every region."
        )
    norm_bounds = {region: scope.positive(bound, *keys) for region, bound in bounds.items()}
    seconds = None if isinstance(window, str) else window
    chooses_states = _is_automatic(scope, table)
    return Learning(
        beta,
        confidence,
        norm_bounds,
        seconds,
        shared=chooses_states or bool(table.learn),
        is_automatic=chooses_states,
        features=None if table.features is None else tuple(table.features),
        # The two rules for beta bound a norm in the kernel's space.
        is_kernel_only=table.gp == "paper" or beta in ("srinivas", "rkhs"),
    )


def _word_or_number(scope: Scope, value: float | str, words: Sequence[str], key: str) -> float | str:
    parameters = [name for name, known in scope.names.items() if known.is_Number]
    if isinstance(value, str) and value.isidentifier() and value not in parameters:
        if value not in words:
            raise scope.document.error(("learning", key), f"'{value}' is not known; {suggest(value, words)}.")
        return value
    return scope.positive(value, "learning", key, or_zero=True)


def load_channels(
    scope: Scope, table: LearningTable, flow: Flow, certificates: Sequence[Certificate], regions: Regions
) -> tuple[Channel, ...]:
    states = [state.name for state in flow.states]
    names = states + [signal.name for signal in flow.signals]
    scope.check_names(table.features or (), names, "a state or signal", "learning", "features")
    if _is_automatic(scope, table):
        return state_channels(flow, certificates, regions, driven_states(flow), table.features)
    if not table.learn:
        return certificate_channels(flow, certificates, table.features)
    known = [*states, AUTOMATIC] if len(table.learn) == 1 else states
    scope.check_names(table.learn, known, "a state", "learning", "learn")
    return state_channels(flow, certificates, regions, table.learn, table.features)


def _is_automatic(scope: Scope, table: LearningTable) -> bool:
    """[online], [robot], [groups], [outputs], many barriers, rate = "auto" and no rate imply it.

    A state named "auto" keeps its name.
    """
    data = scope.document.data
    if table.learn:
        return table.learn == [AUTOMATIC] and AUTOMATIC not in data.get("states", ())
    if {"online", "robot", "groups", "outputs"} & set(data) or len(data["barriers"]) > MOST_OWN_PROCESSES:
        return True
    barriers = map(BarrierTable.model_validate, data["barriers"].values())
    return any(barrier.is_plain or is_automatic(scope, barrier) for barrier in barriers)
