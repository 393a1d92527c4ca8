"""Whether the C solver's answer and Clarabel's, on the same cones, agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.socp import ConeProgram, Solution, Step
from cbfgen.emit.real import FLOAT64, Real
from cbfgen_runtime import Cone, OnlineResult, Result, Status
from cbfgen_runtime.manifest import Manifest

# In float64 and in float32: on the input (relative), and on a scaled margin.
_INPUT_TOLERANCE = (1e-4, 1e-2)
_MARGIN_TOLERANCE = (1e-6, 3e-3)
# An input is never compared more finely than at this share of a typical one.
_NEGLIGIBLE_INPUT = 1e-4


def relative_error(program: ConeProgram, u: Array, expected: Array, u_ref: Array, typical: Array) -> float:
    """In the cost's norm, relative to the answer, its distance from u_ref, or a negligible input."""
    sizes = (expected, expected - u_ref, _NEGLIGIBLE_INPUT * typical)
    return program.length(u - expected) / max(map(program.length, sizes))


def disagreement(
    program: ConeProgram,
    real: Real,
    cones: Sequence[Cone],
    scales: Sequence[float],
    u_ref: Array,
    result: Result,
    expected: Solution,
    error: float,
    *,
    constraints: Sequence[Cone] = (),
    holds_on: bool = True,
) -> str | None:
    """What is wrong with `result`, whose relative error is `error`, or None.

    `cones` are the goals and then the barriers, whose `scales` repeat for each region. Without `holds_on`, an
    infeasible step is judged by the rule of bundle format 1: it violates the cones least.
    """
    goals, barriers = cones[: len(program.weights)], cones[len(program.weights) :]
    step = program.step(goals, barriers, np.resize(scales, len(barriers)).tolist(), u_ref, constraints)
    return fault_in(program, real, step, result, expected, error, holds_on=holds_on)


def fault_in(
    program: ConeProgram,
    real: Real,
    step: Step,
    result: Result,
    expected: Solution | None,
    error: float,
    *,
    holds_on: bool = True,
) -> str | None:
    """As `disagreement`. An INFEASIBLE result needs no `expected`."""
    fault = _Judge(program, real, step, holds_on).fault(result, expected, error)
    return None if fault is None else f"{result.status.name} with u = {result.u}, {fault}"


def broken_promise(program: ConeProgram, real: Real, step: Step, result: Result) -> str | None:
    """Whether an answer breaks the limits, or with a positive status a cone. It need not be the cheapest."""
    said = f"{result.status.name} with u = {result.u}"
    if not ((program.lower <= result.u) & (result.u <= program.upper)).all():
        return f"{said}, which is outside the limits"
    worst = min(step.barriers.worst(result.u), step.constraints.worst(result.u))
    if result.status != Status.INFEASIBLE and not worst >= -real.tolerance:
        return f"{said}, which a cone refuses by {-worst:.3g} of its scale"
    return None


def is_stopped(manifest: Manifest, result: Result | OnlineResult) -> bool:
    """Whether the step's budget ended it."""
    return result.iterations == manifest["max_iterations"]


def stopped_fault(
    program: ConeProgram, real: Real, step: Step, result: Result, *, is_capped: bool
) -> str | None:
    """Of such a step. Unless `is_capped` by --max-iterations, it stops only where no input is safe."""
    fault = _Judge(program, real, step, holds_on=True).broken_limit(result)
    is_safe_somewhere = not is_capped and program.peak(step)[0] > _MARGIN_TOLERANCE[real != FLOAT64]
    fault = fault or ("though an input is safe" if is_safe_somewhere else None)
    return fault and f"{result.status.name} with u = {result.u}, {fault}"


@dataclass(frozen=True)
class _Judge:
    """Two statuses are both right only at the border between them."""

    program: ConeProgram
    real: Real
    step: Step
    holds_on: bool

    @property
    def on_input(self) -> float:
        return _INPUT_TOLERANCE[self.real != FLOAT64]

    @property
    def on_margin(self) -> float:
        return _MARGIN_TOLERANCE[self.real != FLOAT64]

    def broken_limit(self, result: Result) -> str | None:
        u, margin = result.u, self.step.barriers.worst(result.u)
        if not ((self.program.lower <= u) & (u <= self.program.upper)).all():
            return "which is outside the limits"
        if not (kept := self.step.constraints.worst(u)) >= -self.real.tolerance:
            least = self.program.conflict(self.step)
            is_least = result.status == Status.INFEASIBLE and least > 0 and self._reaches(kept, -least)
            return None if is_least else f"which violates a constraint by {-kept:.3g} of its scale"
        if result.status != Status.INFEASIBLE and not margin >= -self.real.tolerance:
            return f"which violates a barrier by {-margin:.3g} of its scale"
        return None

    def fault(self, result: Result, expected: Solution | None, error: float) -> str | None:
        if (broken := self.broken_limit(result)) or not self.step.constraints.worst(
            result.u
        ) >= -self.real.tolerance:
            return broken
        if result.status == Status.INFEASIBLE:
            return self._infeasible(result.u)
        if expected is None or expected.status == Status.NOT_CONVERGED:
            return None
        if expected.status == Status.INFEASIBLE:
            fault = None if self.program.peak(self.step)[0] >= -self.on_margin else "though no input is safe"
        else:
            fault = self._feasible(result, expected, error)
        return fault and f"{fault}; Clarabel has {expected.status.name} with u = {expected.u}"

    def _reaches(self, margin: float, level: float) -> bool:
        return margin >= level - self.on_margin * (1 + abs(level))

    def _infeasible(self, u: Array) -> str | None:
        barriers = self.step.barriers
        best, _ = self.program.peak(self.step)
        if best > self.on_margin:
            return "though an input is safe"
        is_least = np.isnan(best) or self._reaches(barriers.worst(u), best)
        if not (self.holds_on and barriers.spread.any()):
            return None if is_least else "though another input violates the barriers less"
        guess, status, least = self.program.best_guess(self.step)
        means = barriers.means(u)
        if status == Status.NOT_CONVERGED:
            return None
        if not self._reaches(means.min(), min(least, 0)):
            return "though another input violates the barriers' learned means less"
        if least < -self.on_margin or status < 0:
            return None
        # The solver's best guess is as precise as any of its inputs.
        size = max(self.program.length(guess), self.program.length(guess - self.step.u_ref))
        slack = self.on_margin + self.on_input * size * (barriers.slopes @ self.program.cost**-0.5)
        if ((means < least - slack) & (barriers.margins(u) < -self.on_margin)).any():
            return "which is less cautious than a filter that ignored the uncertainty"
        # A working set need not hold a barrier that is met at the best guess, so its mean may not have counted.
        stop = barriers.means(guess)[barriers.margins(guess) < 0].min(initial=np.inf)
        return (
            None
            if is_least or (means <= stop + slack).any()
            else "though another input covers more of the uncertainty"
        )

    def _feasible(self, result: Result, expected: Solution, error: float) -> str | None:
        cost, least = (self.program.objective(self.step, u) for u in (result.u, expected.u))
        if result.status not in (expected.status, Status.OUTSIDE):
            # OK and FILTERED meet where the best input without barriers is on one, or saves no measurable cost.
            free = self.program.unfiltered(self.step)
            if free is not None and abs(free_margin := self.step.barriers.worst(free)) > self.on_margin:
                saves_nothing = cost <= self.program.objective(self.step, free) * (1 + self.real.tolerance)
                if not (free_margin < 0 and saves_nothing):
                    return "which is the wrong status"
        # Where the cost is flat the input is ill-determined, and a safe input that costs no more is as right.
        is_as_good = cost <= least * (1 + (0 if self.real == FLOAT64 else self.on_input))
        return None if error <= self.on_input or is_as_good else "which is not the cheapest"
