"""The closed loop, for many runs at once. The filter is the compiled one, and the machines are stepped in NumPy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.actuator import Actuator
from cbfgen.problem.sensors import SimulatedSensor
from cbfgen.problem.variables import wrap
from cbfgen.trying.course import Course
from cbfgen.trying.driver import Driver
from cbfgen.trying.fleet import Fleet, Subject
from cbfgen.trying.machines import Actuators, Machines
from cbfgen.trying.plans import CLEARANCE, Kind, Plans, settled_input
from cbfgen.trying.sensing import Sensing
from cbfgen_runtime import Status

# A run is unsafe below minus this share of a barrier's usual h. Less than that is the integration's own error, or the
# fall between samples that the fit's summary gives.
GRAZE = 1e-3
# A run ends at this many usual h below zero.
_DEEPEST = 1.0
# It strays at this share of a range beyond its end. That ends it, but a driven state may come back from this far.
_BEYOND, _FURTHEST = 0.02, 0.5
# The band and the driver's aim are found anew after this many periods.
REFRESH = 8
_NOISE_ROWS, _NOISE_STRIDE = 4099, 613
# A fault begins within this share of a run.
_LATEST_FAULT = 0.6


class Hardships(NamedTuple):
    """What the machines have beside their errors."""

    noise: Array
    actuators: Sequence[Actuator]
    sensors: Sequence[SimulatedSensor]


@dataclass(frozen=True)
class Runs:
    """The first axis is the period, and the second the run. After a run's end its status is 0."""

    x: Array
    outputs: Array
    u_ref: Array
    u: Array
    status: Indices
    room: Array
    """The lowest h, over its usual size; infinite where the run is not judged."""
    nearest: Indices
    """The barrier that has it."""
    is_near_logs: Mask

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(np.hstack([getattr(one, field.name) for one in (self, other)]) for field in fields(self))
        )

    @cached_property
    def lowest(self) -> Array:
        """By run. One that the filter did not admit at its start is not judged."""
        return np.where(self.status[0] > 0, self.room.min(axis=0), np.inf)

    @property
    def is_unsafe(self) -> Mask:
        return self.lowest < -GRAZE

    @cached_property
    def is_before_harm(self) -> Mask:
        """The judged steps up to each run's first unsafe one."""
        return np.isfinite(self.room) & (np.minimum.accumulate(self.room) >= -GRAZE)

    @property
    def ran_out(self) -> Mask:
        """By run: whether the filter had no safe input at some step before any harm."""
        return np.asarray(((self.status == Status.INFEASIBLE) & self.is_before_harm).any(axis=0))


def drive(
    course: Course,
    subject: Subject,
    plans: Plans,
    hardships: Hardships | None = None,
    tables: Collection[str] | None = None,
) -> Runs:
    """By default with the course's hardships, and judged on the barriers of all `tables`."""
    problem, count, periods = course.problem, len(plans), course.periods
    deviations, actuators, sensors = hardships or Hardships(course.noise, course.actuators, course.sensors)
    x, is_running = plans.start, np.ones(count, dtype=bool)
    u = settled_input(course, subject.compiled(), x)[0]
    fleet, line = Fleet(subject, u), Actuators(actuators, problem.dt, u, periods)
    driver, machines = Driver(course, plans), Machines(course, plans)
    instruments, acting = _Instruments(course, plans, deviations, sensors), u
    if sensors:
        before = x - problem.dt * machines.mean_at(x, u)
        fleet.know(
            subject.model,
            before[:, : course.count],
            instruments.exact(x, machines.outputs(x, u))[:, : len(sensors)],
        )
    spans, excused = (
        np.array([variable.span for variable in problem.variables]),
        _excused(course, plans, tables),
    )
    has_strayed = np.zeros(count, dtype=bool)
    furthest = np.where(np.isin(np.arange(len(spans)), course.driven), _FURTHEST, _BEYOND)

    def stray(at: Array) -> Array:
        return np.maximum(course.bounds[0] - at, at - course.bounds[1]) / spans

    runs = Runs(
        np.zeros((periods, *x.shape)),
        np.zeros((periods, count, len(problem.outputs))),
        np.zeros((periods, *u.shape)),
        np.zeros((periods, *u.shape)),
        np.zeros((periods, count), dtype=np.intp),
        np.full((periods, count), np.inf),
        np.zeros((periods, count), dtype=np.intp),
        np.zeros((periods, count), dtype=bool),
    )
    change = np.zeros_like(x)
    with np.errstate(all="ignore"):
        for k in range(periods):
            machines.follow_mean(x + change / 2)
            if k % REFRESH == 0:
                machines.follow_band(x)
                driver.aim(x)
            wanted = driver.wanted(k)
            wanted = driver.within_range(x, wanted, machines.slope(x, course.centre + course.half * wanted))
            runs.x[k], runs.u_ref[k] = x, course.centre + course.half * wanted
            runs.outputs[k] = machines.outputs(x, acting)
            measured = instruments.read(k, x, runs.outputs[k])
            runs.u[k], runs.status[k] = fleet.step(measured, runs.u_ref[k], is_running)
            rooms = (
                np.nan_to_num(problem.heights(x, runs.outputs[k]) / course.scales, nan=-_DEEPEST) + excused
            )
            runs.nearest[k], room = rooms.argmin(axis=1), rooms.min(axis=1)
            # A run that strayed from the operating range is judged again once it is back, as if it began there.
            has_strayed &= (stray(x) > 0).any(axis=1) | (runs.status[k] <= 0) | (room < CLEARANCE)
            runs.room[k] = np.where(is_running & ~has_strayed, room, np.inf)

            moved, runs.is_near_logs[k] = machines.advance(x, acting := line.take(runs.u[k]))
            # It has not strayed if the filter has lost control, unless that is for want of logs.
            beyond = stray(moved)
            has_strayed |= (beyond > _BEYOND).any(axis=1) & ((runs.status[k] > 0) | ~runs.is_near_logs[k])
            is_gone = has_strayed & (beyond > furthest).any(axis=1)
            is_running = is_running & np.isfinite(moved).all(axis=1) & ~is_gone & (room > -_DEEPEST)
            if not is_running.any():
                break
            change = np.where(is_running[:, None], moved - x, 0)
            x = wrap(problem.variables, x + change)
    return runs


class _Instruments:
    """What the filter is given. A fault of [plant] comes at another time in each run, and never in one that rests."""

    def __init__(
        self, course: Course, plans: Plans, deviations: Array, sensors: Sequence[SimulatedSensor]
    ) -> None:
        problem, self._seeds = course.problem, plans.seed
        self._places, self._count = problem.places_of(problem.measured), len(sensors)
        if sensors:
            deviations = np.append([one.noise for one in sensors], deviations[course.count :])
        self._noise = deviations * np.random.default_rng(0).standard_normal((_NOISE_ROWS, len(deviations)))
        onsets = [span[0] for one in sensors for span in (one.silent, one.frozen) if span]
        first = min([*onsets, *(one.reset for one in sensors if one.reset is not None)], default=0.0)
        leads = (
            first
            - course.periods
            * problem.dt
            * _LATEST_FAULT
            * (plans.seed * _NOISE_STRIDE % _NOISE_ROWS)
            / _NOISE_ROWS
        )
        leads = np.where(plans.kind == Kind.REST, -np.inf, leads - problem.dt)
        self._sensing = Sensing(problem.measured[: len(sensors)], sensors, problem.dt, leads, seed=0)

    def exact(self, x: Array, outputs: Array) -> Array:
        return np.hstack([x, outputs])[:, self._places]

    def read(self, period: int, x: Array, outputs: Array) -> Array:
        values = self.exact(x, outputs) + self._noise[(self._seeds * _NOISE_STRIDE + period) % _NOISE_ROWS]
        if self._count:
            values[:, : self._count] = self._sensing.read(values[:, : self._count].copy())
        return values


def _excused(course: Course, plans: Plans, tables: Collection[str] | None) -> Array:
    """Infinite for each run and barrier that is not judged. A GP on one certificate says nothing of the others."""
    own = np.array([barrier.table for barrier in course.problem.barriers])
    is_judged = np.isin(own, own if tables is None else list(tables))[None]
    if course.model.regions and not course.problem.gps.states:
        is_judged = is_judged & (own == own[course.targets[plans.targets[:, :1]]])
    return np.where(is_judged, 0.0, np.inf)
