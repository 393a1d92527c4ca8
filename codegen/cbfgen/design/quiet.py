"""How much of the sensors' noise may reach the input, and what a barrier's inputs can do beside that."""

import math

import numpy as np

from cbfgen.arrays import Array
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.learning.model import Model
from cbfgen.problem.barriers.certificates import Certificate

# Each way by which noise reaches the input may give it a deviation of this share of its range. Rates and observers
# pass the same noise, so theirs add up, and a rattle begins at 2 %.
QUIET = 0.006
DEVIATIONS_PER_MEDIAN = 1.48
_NEAREST_SHARE = 0.1


def nearest_to(model: Model, barrier: Certificate, x: Array) -> Array:
    heights = np.abs(model.problem.evaluator(barrier.levels[:1])(x)[:, 0])
    return x[np.argsort(np.nan_to_num(heights, nan=np.inf))[: math.ceil(_NEAREST_SHARE * len(x))]]


def quiet_change(model: Model, barrier: Certificate, x: Array) -> float:
    """The noise in the derivative of a barrier's last level that leaves the input quiet, at the states `x`."""
    problem = model.problem
    low, high = input_ranges(problem, x)
    gains = Dynamics(model).coefficients(x)[:, : len(problem.states), 1:]
    swings = np.einsum("nk,nki->ni", problem.evaluator(barrier.gradient)(x), gains) * (high - low)
    return QUIET * float(np.median(np.linalg.norm(np.nan_to_num(swings), axis=1))) or math.inf
