"""A whole trial: a round of runs, more like the worst of them, and what they came to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NotRequired, TypedDict

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.problem import Problem
from cbfgen.trying.course import Course
from cbfgen.trying.fleet import Subject
from cbfgen.trying.loop import Runs, drive
from cbfgen.trying.plans import Kind, Plans, first_plans, varied
from cbfgen_runtime import Filter, Status

# Each further round varies this many of the worst runs so far.
_FURTHER_ROUNDS, _PARENTS = 2, 8
# In the search, a run that ran out of safe inputs counts as this many usual h lower.
_RAN_OUT = 0.1
# A run rests at its barrier if, over its last periods, h is below and moves by less than these shares of its usual
# size, the driven states move as little of their ranges, and the filter acts in this share of the periods.
_RESTING_PERIODS, _RESTING_ROOM, _RESTING_TRAVEL, _ACTING = 80, 0.5, 0.05, 0.5
# A run has stalled if no driven state moves by this share of its range in its second half, whatever it is told.
_STALL_TRAVEL = 0.005
_MOST_LOGGED = 300
# Of a room over its usual h. The rest is rounding.
_ROOM_DIGITS = 5


class WorstRun(TypedDict):
    barrier: str
    h: float
    time: float
    """Of that h."""
    start: list[float]
    log: NotRequired[str]
    figure: NotRequired[str]


class Figures(TypedDict):
    """docs/report.md explains each key."""

    runs: int
    duration: float
    unsafe: int
    min_h: float | None
    worst: WorstRun | None
    left_alone: float
    infeasible: float
    near_logs: float | None
    admitted: float
    room: dict[str, float]
    chatter: float
    stalls: int


@dataclass(frozen=True)
class Trial:
    course: Course
    subject: Subject
    plans: Plans
    runs: Runs | None
    """None where the filter admits no state."""

    @cached_property
    def worst(self) -> int:
        """The run with the lowest h over its usual size."""
        assert self.runs is not None
        return int(self.runs.lowest.argmin())

    @cached_property
    def failing(self) -> list[str]:
        """The tables of the barriers that some run broke, the worst first."""
        if self.runs is None:
            return []
        order = np.argsort(self.runs.lowest, kind="stable")[: self.runs.is_unsafe.sum()]
        barriers = self.runs.nearest[self.runs.room.argmin(axis=0)[order], order]
        return list(dict.fromkeys(self.course.problem.barriers[k].table for k in barriers))

    @cached_property
    def refused_logs(self) -> dict[str, float]:
        return refused_logs(self.course, self.subject.compiled())

    @cached_property
    def rests(self) -> dict[str, tuple[float, float]]:
        """By table at which runs came to rest: the median of their h, and of their chatter."""
        found: dict[str, list[tuple[float, float]]] = {}
        for run in np.flatnonzero(self.plans.kind == Kind.REST).tolist():
            barrier = int(self.course.targets[self.plans.targets[run, 0]])
            if self.runs is not None and (rest := _rest(self.course, self.runs, run, barrier)):
                found.setdefault(self.course.problem.barriers[barrier].table, []).append(rest)
        return {table: tuple(np.median(own, axis=0).tolist()) for table, own in found.items()}

    @cached_property
    def figures(self) -> Figures:
        course, runs, problem = self.course, self.runs, self.course.problem
        inside = course.inside
        figures = Figures(
            runs=0,
            duration=course.periods * problem.dt,
            unsafe=0,
            min_h=None,
            worst=None,
            left_alone=0.0,
            infeasible=0.0,
            near_logs=None,
            admitted=float((self.subject.compiled().step_many(inside).status > 0).mean())
            if len(inside)
            else 0.0,
            room={table: room for table, (room, _) in self.rests.items()},
            chatter=max((chatter for _, chatter in self.rests.values()), default=0.0),
            stalls=0,
        )
        if runs is None:
            return figures
        steps, is_judged = runs.status != 0, np.isfinite(runs.lowest)
        figures["runs"], figures["unsafe"] = int(is_judged.sum()), int(runs.is_unsafe.sum())
        is_same = (np.abs(runs.u - runs.u_ref) <= self.subject.manifest["tolerance"] * course.half).all(
            axis=2
        )
        figures["left_alone"] = float((is_same & steps).sum() / steps.sum())
        figures["infeasible"] = infeasible_share(runs)
        figures["near_logs"] = float(runs.is_near_logs[steps].mean()) if course.model.regions else None
        figures["stalls"] = int(_has_stalled(course, runs)[self.plans.kind == Kind.RANDOM].sum())
        if is_judged.any():
            period = int(runs.room[:, self.worst].argmin())
            figures["min_h"] = float((runs.room * course.scales[runs.nearest])[:, is_judged].min())
            figures["worst"] = WorstRun(
                barrier=problem.barriers[runs.nearest[period, self.worst]].stated_name,
                h=float(runs.room[period, self.worst] * course.scales[runs.nearest[period, self.worst]]),
                time=period * problem.dt,
                start=self.plans.start[self.worst].tolist(),
            )
        return figures


def run_trial(subject: Subject, *, until_unsafe: bool = False) -> Trial:
    """With `until_unsafe`, the search stops after the first round that has an unsafe run."""
    course, compiled = Course(subject), subject.compiled()
    plans = first_plans(course, compiled)
    if not len(plans):
        return Trial(course, subject, plans, None)
    runs = drive(course, subject, plans)
    for seed in range(1, _FURTHER_ROUNDS + 1):
        if until_unsafe and runs.is_unsafe.any():
            break
        parents = plans[np.argsort(runs.lowest - _RAN_OUT * runs.ran_out, kind="stable")[:_PARENTS]]
        more = varied(course, compiled, parents, course.runs // 2, seed)
        plans, runs = plans + more, runs + drive(course, subject, more)
    return Trial(course, subject, plans, runs)


def infeasible_share(runs: Runs) -> float:
    """Of the steps near the logs, up to any harm."""
    counted = runs.is_before_harm & runs.is_near_logs
    return float(((runs.status == Status.INFEASIBLE) & counted).sum() / max(counted.sum(), 1))


def is_safe(problem: Problem, x: Array) -> Mask:
    """Whether every h, and every psi of a higher relative degree, is non-negative."""
    return np.asarray((problem.evaluator(problem.levels)(x) >= 0).all(axis=1))


def refused_logs(course: Course, compiled: Filter) -> dict[str, float]:
    """By region, the share of its safe logged states at which the filter is infeasible.

    Empty with plain limits: a state within them may well be too fast to save.
    """
    shares: dict[str, float] = {}
    if course.problem.looks_ahead:
        return shares
    for name, region in zip(course.problem.regions.names, course.model.regions, strict=False):
        x = region.labels.x[is_safe(course.problem, region.labels.x)]
        if len(x):
            shares[name] = float(
                (compiled.step_many(x[evenly(len(x), _MOST_LOGGED)]).status == Status.INFEASIBLE).mean()
            )
    return shares


def _rest(course: Course, runs: Runs, run: int, barrier: int) -> tuple[float, float] | None:
    """Its h, and the largest deviation of an input about its trend, over that input's range."""
    periods: Indices = np.flatnonzero(runs.status[:, run])[-_RESTING_PERIODS:]
    if len(periods) < _RESTING_PERIODS:
        return None
    h, u = course.heights(runs.x[periods, run])[:, barrier], runs.u[periods, run]
    scale, acts = course.scales[barrier], (u != runs.u_ref[periods, run]).any(axis=1).mean()
    if not (
        np.abs(h).max() < _RESTING_ROOM * scale and np.ptp(h) < _RESTING_TRAVEL * scale and acts >= _ACTING
    ):
        return None
    spans = np.array([course.problem.states[j].span for j in course.driven])
    if (np.ptp(runs.x[periods, run][:, course.driven], axis=0) > _RESTING_TRAVEL * spans).any():
        return None
    powers = np.vander(np.linspace(-1, 1, len(u)), 4)
    return float(scale * round(h.mean() / scale, _ROOM_DIGITS)) + 0.0, float(
        ((u - powers @ np.linalg.lstsq(powers, u)[0]).std(axis=0) / (2 * course.half)).max()
    )


def _has_stalled(course: Course, runs: Runs) -> Mask:
    late = runs.x[course.periods // 2 :, :, course.driven]
    spans = np.array([course.problem.states[j].span for j in course.driven])
    is_held = (runs.u != runs.u_ref).any(axis=2)[course.periods // 2 :].all(axis=0)
    return np.asarray(
        (runs.status[-1] != 0) & is_held & (np.ptp(late, axis=0) < _STALL_TRAVEL * spans).all(axis=1)
    )
