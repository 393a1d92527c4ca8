"""Why a run on [plant] was unsafe or infeasible: the trial's diagnosis, with the plant as the machine."""

from dataclasses import replace
from itertools import islice

import numpy as np

from cbfgen.arrays import Array
from cbfgen.dynamics.machine import Dynamics
from cbfgen.learning.actuator import Actuator
from cbfgen.problem.problem import Problem
from cbfgen.problem.sensors import SimulatedSensor
from cbfgen.simulation.closed_loop import Compiled, Sample, Trajectory, drive
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.causes import Case, Diagnosis, Replay, Stage, diagnose
from cbfgen.trying.fleet import Subject
from cbfgen_runtime import Status

# A run is repeated for up to this many times as long as it took to fail, and this many periods more.
_LONGER, _MORE_PERIODS = 2, 200
# With something taken away, a failure is gone if less than this share of its depth is left.
_LEFT = 0.02


def cause_of_run(subject: Subject, simulator: Simulator, run: Trajectory, seed: int) -> Diagnosis | None:
    """None if the run was safe, and always feasible."""
    problem, setting = run.problem, simulator.setting
    is_unsafe, is_stuck = run["is_unsafe"], (run["status"] == Status.INFEASIBLE) & ~run["is_in_doubt"]
    if not (is_unsafe.any() or is_stuck.any()):
        return None
    first = int((is_unsafe if is_unsafe.any() else is_stuck).argmax())
    periods = _LONGER * first + _MORE_PERIODS
    h = np.nan_to_num(run["h"][:periods], nan=-np.inf)
    barrier = problem.barriers[
        int((h[first] / np.maximum(np.abs(h).max(axis=0), np.finfo(float).tiny)).argmin())
    ]
    if not is_unsafe.any():
        deciding = (
            subject.compiled()
            .step(run.samples[first].x if problem.sensors else run.samples[first].measured)
            .barrier
        )
        barrier = next((one for one in problem.barriers if one.name == deciding), barrier)
    own = [k for k, one in enumerate(problem.barriers) if one.table == barrier.table]
    floor, learned = (
        _LEFT * max(min(h[:, own].min(), 0), -np.abs(h[0, own]).max()),
        Dynamics(subject.model, own[0]),
    )

    def on_the_mean(t: float, x: Array, u: Array) -> Array:
        return learned.mean(x[None], u[None])[0, : len(problem.states)]

    def is_harmed(sample: Sample) -> bool:
        return sample.is_unsafe and not (sample.h[own] >= floor).all()

    def replay(stage: Stage) -> Replay:
        at_once = (0.0,) * len(problem.inputs)
        plant = setting if stage.has_lag else replace(setting, delay=at_once, lag=at_once)
        sensors = {
            name: one if stage.has_faults else _sound(one, problem) for name, one in setting.sensors.items()
        }
        plant = replace(
            plant,
            sensors={
                name: replace(one, resolution=one.resolution * stage.has_noise)
                for name, one in sensors.items()
            },
        )
        if not stage.has_error:
            plant = replace(
                plant, outputs=tuple(zip(*(one.means for one in problem.outputs.listed), strict=True))
            )
        machine = Simulator(
            replace(problem, plant=plant), simulator.dynamics if stage.has_error else on_the_mean
        )
        noise, ran_out = np.array(setting.noise) * stage.has_noise, False
        for sample in islice(
            drive(machine, Compiled(stage.subject.compiled()), seed=seed, noise=noise), periods
        ):
            ran_out = ran_out or (sample.status == Status.INFEASIBLE and not sample.is_in_doubt)
            if is_harmed(sample) or (ran_out and not is_unsafe.any()):
                return Replay(fails=True, ran_out=ran_out)
        return Replay(fails=False, ran_out=ran_out)

    actuators = [
        Actuator(delay=delay, lag=lag) for delay, lag in zip(setting.delay, setting.lag, strict=True)
    ]
    ran_out = bool(is_stuck[: first + 1].any())
    is_noisy = any(setting.noise) or any(one.resolution for one in setting.sensors.values())
    has_faults = any(one != _sound(one, problem) for one in setting.sensors.values())
    return diagnose(
        Case(
            subject, barrier.table, replay, ran_out, is_noisy, actuators, is_plant=True, has_faults=has_faults
        )
    )


def _sound(sensor: SimulatedSensor, problem: Problem) -> SimulatedSensor:
    """Without [sensors], to be late or slow is a fault too."""
    return sensor.without_faults() if problem.sensors else SimulatedSensor(sensor.noise, sensor.resolution)
