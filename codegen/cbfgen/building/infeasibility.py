"""Why a filter is infeasible at many of its logged states, and a cure that was tried on its cones."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.checking.feasibility import explanation
from cbfgen.checking.socp import ConeProgram
from cbfgen.findings import Finding, Severity
from cbfgen.learning.gp.beta import calibrated
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Learned, Model
from cbfgen.problem.problem import Problem
from cbfgen_runtime import Cone, Filter, Status

# A region draws a warning where less than this share of its safe logged states is feasible.
LEAST_FEASIBLE = 0.9
_MOST_STATES = 300
# Causes are counted, and cures tried, at this many of the infeasible states. A cure must mend this share of them.
_EXAMINED, _MENDED = 15, 0.8
_WIDER_LIMITS = (1.25, 1.5, 2, 3, 5, 10)
_LOWER_CONFIDENCES = (0.9, 0.8, 0.68, 0.5)
_SMALLER_BETAS = (4, 3, 2, 1.5, 1)

Change = Callable[[Cone], Cone]


def is_safe(problem: Problem, x: Array) -> Mask:
    """Whether every h, and every psi of a higher relative degree, is non-negative."""
    return np.asarray((problem.evaluator(problem.levels)(x) >= 0).all(axis=1))


def infeasibility_warnings(model: Model, compiled: Filter) -> Iterator[Finding]:
    for name, region in zip(model.problem.regions.names, model.regions, strict=False):
        x = region.labels.x[is_safe(model.problem, region.labels.x)]
        x = x[evenly(len(x), _MOST_STATES)]
        stuck = x[compiled.step_many(x).status == Status.INFEASIBLE] if len(x) else x
        if len(stuck) > (1 - LEAST_FEASIBLE) * len(x):
            yield Finding(
                f"the filter is infeasible at {100 * len(stuck) / len(x):.0f} % of the safe logged states of "
                f"region '{name}'.",
                _cause_and_cure(model, region, compiled, stuck[evenly(len(stuck), _EXAMINED)]),
                f"regions.{name}",
                Severity.UNSAFE,
            )


def _cause_and_cure(model: Model, region: Learned, compiled: Filter, stuck: Array) -> str:
    """The commonest cause that `explain` gives at these states."""
    reasons = [explanation(compiled, x, model) for x in stuck]
    cause = Counter(reason["cause"] for reason in reasons).most_common(1)[0][0]
    trials = _Trials(model, compiled, stuck[[reason["cause"] == cause for reason in reasons]])
    plain = compiled.manifest.get("plain_barriers", [])
    if cause == "data" and not any(name in plain for reason in reasons for name in reason["barriers"]):
        cure = _narrow(trials, region)
        return f"The cause is the data: the learned mean allows a safe input, but its band does not. {cure}"
    if cause != "actuator":
        return "At most of them, " + next(reason["message"] for reason in reasons if reason["cause"] == cause)
    factor = next((factor for factor in _WIDER_LIMITS if trials.mends(limits=factor)), None)
    limits = (
        f"Limits {factor:g} times as wide would make it feasible" if factor else "Wider limits would not help"
    )
    return (
        f"The cause is the actuator: it has too little effect there, even with no uncertainty. {limits}. "
        'With rate = "auto", the filter acts early enough to keep away from such states.'
    )


def _narrow(trials: "_Trials", region: Learned) -> str:
    """The cure for a band that is too wide."""
    learning, widest = trials.model.problem.learning, max(process.beta for process in region.processes)
    if learning.beta != "calibrated":
        for beta in _SMALLER_BETAS:
            if beta < widest and trials.mends(_scaled(beta / widest)):
                return (
                    f"Lower beta from {widest:.3g}: tried on this model, beta = {beta:g} makes it feasible."
                )
    if trials.mends(_with_known_gains):
        return "The inputs' gains are too uncertain. Log runs there with larger and more varied inputs."
    finding = (
        "The error that no model explains is too large beside what the inputs can do, and more logs of this kind "
        "will not shrink it. Look for a missing state or region"
    )
    for confidence in _LOWER_CONFIDENCES if learning.beta == "calibrated" else ():
        shares = [
            calibrated(p.held_out_error / np.sqrt(p.held_out_variance), 0, confidence) / p.beta
            for p in region.processes
        ]
        if confidence < learning.confidence and trials.mends(_scaled(max(shares))):
            return f"{finding}; or accept more risk: on this model, confidence = {confidence:g} makes it feasible."
    return f"{finding}, or widen the inputs' limits."


def _scaled(share: float) -> Change:
    return lambda cone: Cone(cone.mean, share**2 * cone.spread)


def _with_known_gains(cone: Cone) -> Cone:
    """The cone with, at every input, the narrowest band that it has at any."""
    coupling, spread = cone.spread[0, 1:], np.zeros_like(cone.spread)
    spread[0, 0] = max(cone.spread[0, 0] - coupling @ np.linalg.pinv(cone.spread[1:, 1:]) @ coupling, 0)
    return Cone(cone.mean, spread)


class _Trials:
    """The barriers' cones at some infeasible states, on which cures are tried."""

    def __init__(self, model: Model, compiled: Filter, states: Array) -> None:
        self.model, goals = model, len(model.problem.goals)
        self.cones = [list(compiled.cones(x).values())[goals:] for x in states]

    def mends(self, change: Change = lambda cone: cone, limits: float = 1.0) -> bool:
        low, high = self.model.problem.limits
        centre = np.clip(0, low, high)
        program = ConeProgram(
            centre + limits * (low - centre), centre + limits * (high - centre), np.ones(len(low)), []
        )

        def is_feasible(cones: Sequence[Cone]) -> bool:
            scales = np.resize(self.model.scales, len(cones)).tolist()
            return program.best_margin([change(cone) for cone in cones], scales)[0] >= 0

        return bool(np.mean([is_feasible(cones) for cones in self.cones]) >= _MENDED)
