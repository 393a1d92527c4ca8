"""What a closed-loop run came to."""

from typing import TypedDict

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unwrap
from cbfgen_runtime import Status

# With these the input is the fallback or the backup's, and no barrier has been checked against a known state.
FALLBACK_STATUSES = (Status.BAD_INPUT, Status.NO_REGION, Status.NOT_CONVERGED, Status.STALE)
# A run with more of its steps on the fallback than this has not tried the filter, and fails.
MOST_FALLBACK_SHARE = 0.01
# A machine stalls if, to the end of a run and for this share of it, the filter acts and the states stay within
# STALL_TRAVEL of their ranges.
STALL_SHARE = 0.2
STALL_TRAVEL = 0.005
# Steps that are mostly OK, or mostly on the fallback, are at rest for some other reason than a barrier.
_MOSTLY = 0.5


class Stall(TypedDict):
    time: float
    barrier: str
    """The one that is closest at the end."""


class Outcome(TypedDict):
    """docs/commands.md explains each key."""

    safe: bool
    min_h: float
    first_violation: float | None
    infeasible_steps: int
    fallback_steps: int
    first_negative_status: float | None
    stall: Stall | None
    steps: int
    duration: float
    complete: bool
    min_h_by_barrier: dict[str, float]
    statuses: dict[str, int]


def find_stall(problem: Problem, time: Array, x: Array, h: Array, status: Indices) -> Stall | None:
    """A state that moves by itself, such as a clock or another body, does not count as the machine moving."""
    symbols = [state.symbol for state in problem.states]
    own = [j for j, row in enumerate(problem.dynamics) if any(row[1:]) or row[0].has(*symbols)]
    path = unwrap(problem.variables, x)[:, own]
    has_moved = (
        np.abs(path - path[-1]) > STALL_TRAVEL * np.array([problem.states[j].span for j in own])
    ).any(axis=1)
    first = int(np.flatnonzero(has_moved).max(initial=-1)) + 1
    if len(time) - first < max(STALL_SHARE * len(time), 2) or (status[first:] == Status.OK).mean() > _MOSTLY:
        return None
    if np.isin(status[first:], FALLBACK_STATUSES).mean() > _MOSTLY:
        return None
    closest = np.argmin(h[-1] / np.maximum(np.abs(h).max(axis=0), np.finfo(float).tiny))
    return Stall(time=float(time[first]), barrier=problem.barriers[closest].name)
