"""The sensors and actuators to design for: as the logs show them, and where there are none, as [plant] has them."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Actuator
from cbfgen.learning.model import Model


def expected_noise(model: Model) -> Array:
    """The deviation of each variable's sensor. Logs do not show a signal's."""
    problem = model.problem
    if not (model.regions or model.noise):
        return np.array(problem.plant.noise) if problem.plant else np.zeros(len(problem.variables))
    # A model file of format 2 has them only among the online settings.
    known = model.noise or {
        name: own["noise"] for name, own in (model.online["states"] if model.online else {}).items()
    }
    return np.array([known.get(variable.name, 0.0) for variable in problem.variables])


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
