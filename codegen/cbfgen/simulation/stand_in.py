"""A plant for a problem that has none: the learned model, driven at its barriers in turn as in a trial."""

from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.errors import ProblemError
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Plant
from cbfgen.problem.sensors import SimulatedSensor
from cbfgen.problem.variables import wrap
from cbfgen.simulation.actuator import Acting
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.course import Course
from cbfgen.trying.driver import Driver
from cbfgen.trying.fleet import Subject
from cbfgen.trying.loop import REFRESH
from cbfgen.trying.machines import Machines
from cbfgen.trying.plans import Kind, first_plans, is_start
from cbfgen_runtime import Filter

_MOST_TARGETS = 4
# The reference sways by this share of what it pushes with.
_SWAY = 0.3
# The start has this share of each barrier's usual h if it can, since an estimator and the actuators begin cold.
_AMPLE_ROOM = 0.5
_ADD_ONE = "Add a [plant] to the problem file, and build again; `cbfgen init` shows how."


@dataclass(frozen=True)
class _StandIn(Simulator):
    """It steps as a trial's machines do. Following a GP to the simulator's own accuracy would take minutes."""

    driver: Driver = field(kw_only=True)
    machine: Machines = field(kw_only=True)

    def advance(self, t: float, span: float, states: Array, u: Acting) -> tuple[list[Array], bool]:
        x, acting = self.with_signals(t, states)[None], u(t + span / 2)[None]
        with np.errstate(all="ignore"):
            self.machine.follow_mean(x + span / 2 * self.machine.slope(x, acting))
            moved, _ = self.machine.advance(x, acting, span)
        return [wrap(self.problem.states, moved[0, : len(states)])], False

    def reference(self, t: float, x: Array) -> Array:
        """Each of the driver's plans has the machine for as long as a run of the trial lasts."""
        driver, course, period = self.driver, self.driver.course, round(t / self.problem.dt)
        every = np.tile(x, (len(driver.plans), 1))
        if period % REFRESH == 0:
            driver.aim(every)
        wanted, turn = driver.wanted(period), min(period // course.periods, len(every) - 1)
        slope = self.machine.slope(x[None], course.centre + course.half * wanted[[turn]])
        held_back = driver.within_range(every, wanted, np.tile(slope, (len(every), 1)))
        return np.asarray(course.centre + course.half * held_back[turn])

    def outputs(self, t: float, x: Array, u: Array) -> Array:
        outputs = self.problem.outputs
        return outputs.mean(x[None], u[None])[0] if outputs else np.zeros(0)


def stand_in(subject: Subject, compiled: Filter) -> Simulator:
    """With the noise, sensors and actuators that the fit found."""
    course = Course(subject)
    problem, start, time = course.problem, _start(course, compiled), sp.Dummy("t")
    plans = first_plans(course, compiled)
    plans = plans[np.flatnonzero(plans.kind == Kind.PUSH)[: min(len(course.targets), _MOST_TARGETS)]]
    if start is None or not len(plans):
        raise ProblemError(
            f"{problem.source}: there is no [plant], and the filter admits no state at which its own model could "
            f"start in place of one. `cbfgen trial` looks for the cause. Or: {_ADD_ONE}"
        )
    if symbols_in(list(moving_signals(problem).values())) & {state.symbol for state in problem.states}:
        raise ProblemError(
            f"{problem.source}: there is no [plant], and the model cannot stand in for one, since a signal's rate "
            f"depends on a state. {_ADD_ONE}"
        )
    rates = course.nominal.mean(start[None], course.centre[None])[0]
    noise = dict(zip((variable.name for variable in problem.variables), course.noise.tolist(), strict=True))
    sensors = {
        one.name: SimulatedSensor(noise.get(one.name, 0.0))
        for one in problem.states + problem.outputs.variables
    } | dict(zip((sensor.name for sensor in problem.sensors), course.sensors, strict=True))
    plant = Plant(
        time=time,
        start=tuple(start[: course.count].tolist()),
        duration=len(plans) * course.periods * problem.dt,
        reference=(),
        signals=tuple(value + rate * time for value, rate in zip(start, rates, strict=True))[course.count :],
        noise=tuple(
            sensors[one.name].noise if one.name in sensors else 0.0
            for one in problem.variables + problem.outputs.variables
        ),
        delay=tuple(actuator["delay"] for actuator in course.actuators),
        lag=tuple(actuator["lag"] for actuator in course.actuators),
        regions=problem.regions,
        jumps={},
        dynamics=(),
        outputs=(),
        sensors=sensors,
        scene={},
    )
    driver = Driver(course, replace(plans, sway=np.full(len(plans), _SWAY)))
    machine = Machines(course, plans[np.arange(1)].on_the_mean())
    machine.follow_mean(start[None])
    return _StandIn(replace(problem, plant=plant), driver=driver, machine=machine)


def _start(course: Course, compiled: Filter) -> Array | None:
    """An admitted state near the middle of the safe ones. Its speeds, and what moves the signals, are near zero."""
    if not len(course.inside):
        return None
    problem, middle = course.problem, np.median(course.inside, axis=0)
    x = middle + np.linspace(0, 1, len(course.inside))[:, None] * (course.inside - middle)
    movers = symbols_in(list(moving_signals(problem).values()))
    calm = x.copy()
    for k, variable in enumerate(problem.variables):
        if variable.symbol in movers:
            x[:, k] = np.clip(0, variable.low, variable.high)
        if variable.symbol in movers or k in course.driven:
            calm[:, k] = np.clip(0, variable.low, variable.high)
    x = np.vstack([calm, x])
    if not len(x := x[is_start(course, compiled, x)]):
        return None
    return np.asarray(x[np.minimum((course.heights(x) / course.scales).min(axis=1), _AMPLE_ROOM).argmax()])
