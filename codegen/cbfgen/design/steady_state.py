"""What a linear estimator comes to once it has settled: its variance, its noise, and its answer to a sudden push."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array

_FEWEST_PERIODS, _SAMPLES_TO_SETTLE = 400, 25


class LinearSensor(NamedTuple):
    """For B estimators of N unknowns each."""

    row: Array
    variance: Array
    """That the estimator assumes."""
    noise: float
    """The variance that the sensor has."""
    period: int


class Settled(NamedTuple):
    """Each has a row for each estimator."""

    variance: Array
    """The largest of each unknown, just after a period's samples."""
    jitter: Array
    """The variance that the sensors' noise causes."""
    reaction: Array
    """For each push: the periods that its error is worth in all, after a unit step."""
    innovation: Array
    """For each sensor and push: the largest that follows that step."""


def settled(
    transition: Array,
    walk: Array,
    prior: Array,
    most: Array,
    sensors: Sequence[LinearSensor],
    pushes: Sequence[int],
) -> Settled:
    """`transition` has the shape (B, N, N), and the variances (B, N). `pushes` are places among the unknowns."""
    count, size = walk.shape
    identity, slowest = np.eye(size), max(sensor.period for sensor in sensors)
    periods = max(_FEWEST_PERIODS, _SAMPLES_TO_SETTLE * slowest)
    covariance, noise = prior[:, :, None] * identity, np.zeros_like(transition)
    error, own = np.zeros((count, size, len(pushes))), np.arange(len(pushes))
    variance, jitter, reaction = (
        np.zeros((count, size)),
        np.zeros((count, size)),
        np.zeros((count, len(pushes))),
    )
    innovation = np.zeros((count, len(sensors), len(pushes)))
    # The step comes halfway, just after a sample of the slowest sensor.
    step = periods // 2 // slowest * slowest + 1
    for k in range(periods):
        error[:, pushes, own] += k == step
        reaction += error[:, pushes, own]
        covariance, noise = (transition @ one @ transition.swapaxes(1, 2) for one in (covariance, noise))
        covariance, error = covariance + walk[:, :, None] * identity, transition @ error
        shrink = np.sqrt(most / np.maximum(np.diagonal(covariance, axis1=1, axis2=2), most))
        covariance = covariance * shrink[:, :, None] * shrink[:, None]
        for s, sensor in enumerate(sensors):
            if k % sensor.period == 0:
                row = sensor.row[:, None]
                cross = covariance @ row.swapaxes(1, 2)
                gain = cross / (row @ cross + sensor.variance[:, None, None])
                kept, square = identity - gain @ row, gain @ gain.swapaxes(1, 2)
                innovation[:, s] = np.maximum(innovation[:, s], np.abs(row @ error)[:, 0])
                covariance = kept @ covariance @ kept.swapaxes(1, 2) + sensor.variance[:, None, None] * square
                noise, error = kept @ noise @ kept.swapaxes(1, 2) + sensor.noise * square, kept @ error
        if k >= periods - slowest:
            variance, jitter = (
                np.maximum(seen, np.diagonal(one, axis1=1, axis2=2))
                for seen, one in ((variance, covariance), (jitter, noise))
            )
    return Settled(variance, jitter, reaction, innovation)
