"""Whether the C solver's answer and Clarabel's, on the same cones, agree."""

from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.socp import ConeProgram, Solution
from cbfgen.emit.real import FLOAT64, Real
from cbfgen_runtime import Cone, Result, Status

# In float64 and in float32: on the input (relative), and on a scaled margin.
_INPUT_TOLERANCE = (1e-4, 1e-2)
_MARGIN_TOLERANCE = (1e-6, 3e-3)


def relative_error(program: ConeProgram, u: Array, expected: Array, u_ref: Array, typical: Array) -> float:
    """In the cost's norm, relative to the answer, its distance from u_ref, or 1e-4 of a typical input."""
    steps = (u - expected, expected, expected - u_ref, 1e-4 * typical)
    error, *sizes = (np.sqrt(program.cost @ step**2) for step in steps)
    return float(error / max(sizes))


def disagreement(
    program: ConeProgram,
    real: Real,
    cones: Sequence[Cone],
    scales: Sequence[float],
    u_ref: Array,
    result: Result,
    expected: Solution,
    error: float,
) -> str | None:
    """What is wrong with `result`, whose relative error is `error`, or None.

    Two statuses are both right only at the border between them.
    """
    goals, barriers = cones[: len(program.weights)], cones[len(program.weights) :]
    slot_scales = np.resize(scales, len(barriers)).tolist()
    on_input, on_margin = (pair[real != FLOAT64] for pair in (_INPUT_TOLERANCE, _MARGIN_TOLERANCE))
    margin = min(cone.margin(result.u) / scale for cone, scale in zip(barriers, slot_scales, strict=True))
    said = f"{result.status.name} with u = {result.u}"
    if not ((program.lower <= result.u) & (result.u <= program.upper)).all():
        return f"{said}, which is outside the limits"
    if result.status != Status.INFEASIBLE and not margin >= -real.tolerance:
        return f"{said}, which violates a barrier by {-margin:.3g} of its scale"
    if expected.status == Status.NOT_CONVERGED:
        return None
    fault = f"{said}, and Clarabel has {expected.status.name} with u = {expected.u}"
    if result.status == Status.INFEASIBLE:
        best = expected.margin if expected.status < 0 else program.best_margin(barriers, slot_scales)[0]
        return None if best <= on_margin and margin >= best - on_margin * (1 + abs(best)) else fault
    if expected.status == Status.INFEASIBLE:
        return None if expected.margin >= -on_margin else fault
    cost, least = (program.objective(goals, u_ref, u) for u in (result.u, expected.u))
    if result.status not in (expected.status, Status.OUTSIDE):
        # OK and FILTERED meet where the best input without barriers is on one, or saves no measurable cost.
        free = program.solve(goals, [], [], u_ref).u
        free_margin = min(
            cone.margin(free) / scale for cone, scale in zip(barriers, slot_scales, strict=True)
        )
        is_free_of_charge = free_margin < 0 and cost <= program.objective(goals, u_ref, free) * (
            1 + real.tolerance
        )
        if abs(free_margin) > on_margin and not is_free_of_charge:
            return fault
    # Where the cost is flat the input is ill-determined, and a safe input that costs no more is as right.
    is_as_good = cost <= least * (1 + (0 if real == FLOAT64 else on_input))
    return None if error <= on_input or is_as_good else fault
