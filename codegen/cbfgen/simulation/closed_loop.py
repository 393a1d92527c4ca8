"""A controller in closed loop with the simulated plant."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.feasibility import Cause, Explanation
from cbfgen.errors import CbfgenError
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap
from cbfgen.simulation.outcome import FALLBACK_STATUSES, MOST_FALLBACK_SHARE, Outcome, find_stall
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.run_log import RunLog, on_the_bench
from cbfgen.trying.sensing import Sensing
from cbfgen_runtime import Filter, OnlineResult, Status
from cbfgen_runtime.filter import for_new_run

Controller = Callable[[float, Array, Array], tuple[Array, int]]
"""(t, measured x, u_ref) -> (u, status)."""

# h counts as violated below minus this share of its size, so that the integrator's own error does not.
VIOLATION = 1e-9
# An estimator has settled after this many samples of its slowest sensor.
_SETTLING_SAMPLES = 10
# For about this long after a jump, a filter may not know whether the jump has come.
_JUMP_PERIODS = 10


class Sample(NamedTuple):
    time: float
    x: Array
    """The truth."""
    measured: Array
    """What the controller was given: `Problem.measured`."""
    u_ref: Array
    u: Array
    status: int
    h: Array
    """Each barrier's true value; its least at a border crossing since the last sample, if that is lower."""
    region: int
    is_unsafe: bool
    bench: Array
    """The readings of the outputs that are no sensors."""
    is_in_doubt: bool
    """Whether an estimator is starting, a sensor is at fault or the state has just jumped. No data would help."""


@dataclass(frozen=True)
class Trajectory:
    """The fields of Sample, each with a row for every step."""

    problem: Problem
    samples: Sequence[Sample]

    def __getitem__(self, field: str) -> Any:
        return np.array([getattr(sample, field) for sample in self.samples])

    @property
    def is_complete(self) -> bool:
        return self.problem.plant is not None and len(self.samples) > steps_of(self.problem)

    def outcome(self) -> Outcome:
        h, status, time = self["h"], self["status"], self["time"]
        unsafe, negative = time[self["is_unsafe"]], time[status < 0]
        on_fallback = int(np.isin(status, FALLBACK_STATUSES).sum())
        return {
            "safe": self.is_complete and not len(unsafe) and on_fallback <= MOST_FALLBACK_SHARE * len(status),
            "min_h": float(h.min()),
            "first_violation": float(unsafe[0]) if len(unsafe) else None,
            "infeasible_steps": int((status == Status.INFEASIBLE).sum()),
            "fallback_steps": on_fallback,
            "stall": find_stall(self.problem, time, self["x"], h, status),
            "first_negative_status": float(negative[0]) if len(negative) else None,
            "steps": len(status),
            "duration": float(time[-1]),
            "complete": self.is_complete,
            "min_h_by_barrier": {name: float(h[:, own].min()) for name, own in self.problem.pieces.items()},
            "statuses": {kind.name: int(count) for kind in Status if (count := (status == kind).sum())},
        }

    def as_run(self, source: str) -> Run:
        """What the sensors logged."""
        problem, measured, count = self.problem, self["measured"], len(self.problem.sensors)
        readings = dict(zip((one.name for one in on_the_bench(problem)), self["bench"].T, strict=True))
        readings |= {sensor.name: values for sensor, values in zip(problem.sensors, measured.T, strict=False)}
        rows = np.flatnonzero(np.isfinite(measured[:, count:]).all(axis=1))
        x = np.hstack(
            [np.full((len(measured), len(problem.states) * bool(count)), np.nan), measured[:, count:]]
        )
        return Run(
            source,
            self["time"][rows],
            x[rows],
            self["u"][rows],
            np.diff(rows) == 1,
            readings={name: own[rows] for name, own in readings.items()},
        )

    def write(self, path: Path) -> None:
        fields = ("time", "measured", "u", "bench", "u_ref", "h", "status", "region")
        RunLog(self.problem, *(self[field] for field in fields)).write(path)


def steps_of(problem: Problem) -> int:
    return round(Simulator(problem).setting.duration / problem.dt)


class Compiled:
    """A compiled filter as the controller of one run: its online step, if the bundle has one."""

    def __init__(self, safety_filter: Filter) -> None:
        self.filter = for_new_run(safety_filter)
        self.off_model_steps = 0

    def __call__(self, t: float, x: Array, u_ref: Array) -> tuple[Array, int]:
        result: Any = self.filter.step(x, u_ref)
        self.off_model_steps += isinstance(result, OnlineResult) and result.off_model
        return result.u, result.status


compiled = Compiled


def drive(
    simulator: Simulator,
    controller: Controller,
    *,
    seed: int = 0,
    noise: Array | None = None,
    delay: float = 0.0,
) -> Iterator[Sample]:
    """A sample at every step of [plant], its end included. It ends early if the state stops being finite.

    `noise` replaces `Plant.noise`, and `delay` adds to the actuator's dead time.
    """
    problem, actuator = simulator.problem, simulator.actuator(delay)
    deviations = np.array(simulator.setting.noise) if noise is None else noise
    random, sensors = np.random.default_rng(seed), _Sensors(simulator, deviations, seed)
    visited = [wrap(problem.states, np.array(simulator.setting.start))]
    size, since_jump = np.zeros(len(problem.barriers)), _JUMP_PERIODS
    for step in range(steps_of(problem) + 1):
        t = round(step * problem.dt, 12)
        x = simulator.with_signals(t, visited[-1])
        if not np.isfinite(x).all():
            if step == 0:
                raise CbfgenError(f"{problem.source}: plant.signals: a signal is undefined at the start.")
            return
        noisy = wrap(problem.variables, x + deviations[: len(x)] * random.standard_normal(len(x)))
        measured, bench = sensors.read(noisy, simulator.outputs(t, x, actuator.acting))
        u_ref = simulator.reference(t, noisy)
        u, status = controller(t, measured, u_ref)
        points = [np.append(states, x[len(states) :]) for states in visited]
        h = np.min([problem.heights(at, simulator.outputs(t, at, actuator.acting)) for at in points], axis=0)
        size = np.fmax(size, np.abs(h))
        yield Sample(
            t,
            x,
            measured,
            u_ref,
            u,
            status,
            h,
            int(problem.regions.first(wrap(problem.variables, x)[None])[0]),
            not (h >= -VIOLATION * size).all(),
            bench,
            sensors.is_in_doubt(t) or since_jump < _JUMP_PERIODS,
        )
        states, visited, since_jump = visited[-1], [], since_jump + 1
        for start, span, acting in actuator.pieces(t, u):
            points, has_jumped = simulator.advance(start, span, states, acting)
            visited += points
            states, since_jump = visited[-1], 0 if has_jumped else since_jump


class _Sensors:
    def __init__(self, simulator: Simulator, deviations: Array, seed: int) -> None:
        problem = simulator.problem
        measurable, self._count = problem.states + problem.outputs.variables, len(problem.states)
        self._sensing = Sensing(
            measurable, list(simulator.setting.sensors.values()), problem.dt, np.zeros(1), seed
        )
        self._noise, self._random = deviations[len(problem.variables) :], np.random.default_rng([seed, 2])
        self._places = [
            [(measurable + problem.signals).index(one) for one in own]
            for own in (problem.measured, on_the_bench(problem))
        ]

        own = [simulator.setting.sensors[sensor.name] for sensor in problem.sensors]
        settling = _SETTLING_SAMPLES * max(
            (max(one.period, problem.dt) + one.delay for one in own), default=0.0
        )
        spans = [(0.0, 0.0), *(span for one in own for span in (one.silent, one.frozen) if span)]
        self._doubtful = [(first, last + settling) for first, last in spans]

    def is_in_doubt(self, t: float) -> bool:
        return any(first <= t < last for first, last in self._doubtful)

    def read(self, x: Array, outputs: Array) -> tuple[Array, Array]:
        """What the controller is given, and what only the log has. `x` has its noise already."""
        values = np.append(
            x[: self._count], outputs + self._noise * self._random.standard_normal(len(outputs))
        )
        readings = np.append(self._sensing.read(values[None])[0], x[self._count :])
        return readings[self._places[0]], readings[self._places[1]]


class InfeasibleStep(Explanation):
    time: float


class Simulation(Outcome):
    off_model_steps: int
    first_infeasible: InfeasibleStep | None
    cause: Cause | None
    message: str | None
    """Why the run was unsafe or infeasible, and what would help. None where it was neither."""
