"""The sensors and actuators to design for: as the logs show them, and where there are none, as [plant] has them."""

from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Actuator
from cbfgen.learning.model import Model
from cbfgen.learning.sensors.record import USUAL_SPARE
from cbfgen.problem.sensors import SimulatedSensor


def expected_noise(model: Model) -> Array:
    """The deviation of each variable's sensor. Logs do not show a signal's."""
    problem = model.problem
    if not (model.regions or model.noise):
        return (
            np.array(problem.plant.noise[: len(problem.variables)])
            if problem.plant
            else np.zeros(len(problem.variables))
        )
    # A model file of format 2 has them only among the online settings.
    known = model.noise or {
        name: own["noise"] for name, own in (model.online["states"] if model.online else {}).items()
    }
    return np.array([known.get(variable.name, 0.0) for variable in problem.variables])


def expected_doubt(model: Model) -> Array:
    """The deviation of what the filter takes each variable to be. An estimate has more than its sensors' noise."""
    if model.estimator is None:
        return expected_noise(model)
    deviations = [own["deviation"] for own in model.estimator["accuracy"].values()]
    return np.append(np.sqrt(USUAL_SPARE) * np.array(deviations), expected_noise(model)[len(deviations) :])


def expected_sensors(model: Model) -> list[SimulatedSensor]:
    """Those of [sensors], with the faults that [plant] gives them."""
    plant = model.problem.plant
    return [
        replace(
            plant.sensors[sensor.name] if plant else SimulatedSensor(),
            **facts | {"delay": max(facts["delay"], 0.0)},
        )
        for sensor in model.problem.sensors
        if (facts := model.sensors[sensor.name])
    ]


def expected_actuators(model: Model) -> list[Actuator]:
    problem = model.problem
    known = [model.actuators.get(u.name, Actuator(delay=0.0, lag=0.0)) for u in problem.inputs]
    if model.regions or problem.plant is None:
        return known
    simulated = [
        Actuator(delay=delay, lag=lag)
        for delay, lag in zip(problem.plant.delay, problem.plant.lag, strict=True)
    ]
    return [max(pair, key=response_time) for pair in zip(known, simulated, strict=True)]


def response_time(actuator: Actuator) -> float:
    return actuator["delay"] + actuator["lag"]
