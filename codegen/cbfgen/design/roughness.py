"""What an observer would make of the logs, beside the slow errors that the GPs learn.

Sensor noise is only a part of that. A resonance in the actuator, a sensor's own filter or a vibration all show as
quick changes of the estimate, and an observer that follows them feeds them back into the input.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # It loads scipy.signal, which takes a second, at the first use.

from cbfgen.arrays import Array
from cbfgen.dynamics.machine import Dynamics
from cbfgen.learning.labels.labels import state_steps
from cbfgen.learning.labels.noise import sensor_noise
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run

# The quick part of an estimate is its difference from that of an observer this many times slower.
SLOWER = 4.0
MOST_STEPS = 4000
PIECE_STEPS = 500
# Nine tenths of a Gaussian lie within this many standard deviations. A quantile is not moved by impacts.
_QUANTILE, _DEVIATIONS = 0.9, 1.645


class Roughness:
    """The states' one-step errors in the logs, after learning."""

    def __init__(self, model: Model, runs: Sequence[Run]) -> None:
        problem, steps = model.problem, state_steps(model.problem, runs)
        self.labels = steps.labels
        self.sensor_noise = sensor_noise(problem, steps)[-1]
        self._period = float(np.median(steps.periods))
        # Unbroken pieces from all over the logs.
        pieces = np.arange(len(steps.labels)) // PIECE_STEPS
        some = steps.labels[pieces % math.ceil(len(pieces) / MOST_STEPS) == 0]
        learned = Dynamics(model).mean(some.x, some.u, some.region) - Dynamics(problem).mean(some.x, some.u)
        self._errors = some.residual - learned[:, : len(problem.states)]

    def at(self, state: int, bandwidth: float) -> float:
        """The standard deviation of the quick part of a state's estimated departure, at this bandwidth."""
        errors = self._errors[:, state]
        quick = self._estimate(errors, bandwidth) - self._estimate(errors, bandwidth / SLOWER)
        return float(np.quantile(np.abs(quick), _QUANTILE)) / _DEVIATIONS

    def _estimate(self, errors: Array, bandwidth: float) -> Array:
        p = math.exp(-bandwidth * self._period)
        return scipy.signal.lfilter([(1 - p) ** 2], [1, -2 * p, p**2], errors)
