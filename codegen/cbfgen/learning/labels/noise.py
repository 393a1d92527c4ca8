"""Sensor noise: how much of it is in the labels, and keeping it out of the states that they stand at."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from cbfgen.arrays import Array
from cbfgen.learning.labels.labels import Labels, Steps, hann, rms, window_steps, window_weights
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

MEDIAN_TO_DEVIATION = 1.4826
"""A Gaussian's deviation over the median of its size."""
_MOST_BENDS = 20_000
_NEIGHBOURS = 7


def sensor_noise(problem: Problem, steps: Steps) -> Array:
    """The deviation of white noise on each quantity, from second differences of one-step labels.

    Shape (regions + 1, quantities): for each region, and last for all together. What a wrong input gain explains is
    not noise, up to an error of the gain's own size: a larger one is the controller reacting to the noise.
    """
    source, unbroken = steps.labels, np.ones(len(steps.labels), dtype=bool)
    unbroken[steps.starts] = False
    first = np.flatnonzero(unbroken[1:-1] & unbroken[2:])
    rows = first[evenly(len(first), _MOST_BENDS), None] + np.arange(3)
    region, x = source.region[rows[:, 0]], wrap(problem.variables, source.x[rows.ravel()])
    weights = np.array([1, -2, 1]) * steps.duration[rows]
    bends = np.einsum("nk,nkq->nq", weights, source.residual[rows])
    regions = [region == r for r in range(len(problem.regions.names))]
    groups = problem.grouped_evaluator([quantity.derivative[1:] for quantity in steps.quantities])
    for index, gains in enumerate(groups(x)):
        gains = gains.reshape(*rows.shape, len(problem.inputs))
        pushes = np.einsum("nk,nki->ni", weights, np.nan_to_num(gains) * source.u[rows])
        for own in regions:
            errors = np.linalg.lstsq(pushes[own], bends[own, index], rcond=1e-9)[0]
            bends[own, index] -= pushes[own] @ np.clip(errors, -1, 1)
    # A third difference of white noise has 20 times its variance.
    return np.array([_deviation(part) for part in (*(bends[own] for own in regions), bends)]) / np.sqrt(20)


def _deviation(values: Array) -> Array:
    """Without the largest twentieth, such as impacts. That leaves 76 % of a Gaussian's variance."""
    return rms(np.sort(np.abs(values), axis=0)[: int(0.95 * len(values))]) / np.sqrt(0.76)


def label_noise(steps: Steps, jitter: Array, seconds: float) -> Array:
    """What white sensor noise of deviation `jitter`, and the inputs' own noise, leave in a windowed label.

    Smoothing and coarse steps colour the noise. The steps then bring a sample of it, which counts where it is larger.
    """
    period = np.median(steps.periods)
    weights = hann(int(window_steps(seconds, period)))
    weights /= weights.sum()
    found = jitter / period * np.linalg.norm(np.diff(weights, prepend=0, append=0))
    if steps.noise is not None:
        found = np.maximum(found * (steps.blur == 0), rms(window_weights(steps, seconds) @ steps.noise))
    return np.hypot(found, steps.scatter * np.linalg.norm(weights))


def decorrelated(problem: Problem, steps: Steps, labels: Labels, noise: Array) -> Labels:
    """The labels, with their own noise taken out of the states that they stand at.

    A midpoint is the state that the controller saw, plus half a period of the measured derivative. Under feedback,
    the input and the midpoint together therefore give away the label's noise, whatever the window, and a GP explains
    that noise with a huge input gain. A label's noise is estimated as its difference from its neighbours, scaled down
    to the share that sensor noise accounts for. `noise` is that of the labels, by region and watched quantity.
    """
    states = slice(len(problem.channels), len(problem.channels) + len(problem.states))
    x = labels.x.copy()
    for region, deviation in enumerate(noise[:-1, states]):
        rows = np.flatnonzero(labels.region == region)
        residual = labels.residual[rows, states]
        apart = residual - uniform_filter1d(residual, _NEIGHBOURS, axis=0)
        size = np.maximum(_deviation(apart), np.maximum(deviation, np.finfo(float).tiny))
        estimate = np.clip(apart * (deviation / size) ** 2, -3 * deviation, 3 * deviation)
        x[rows, : len(problem.states)] -= steps.periods[labels.run[rows], None] / 2 * estimate
    return replace(labels, x=wrap(problem.variables, x))
