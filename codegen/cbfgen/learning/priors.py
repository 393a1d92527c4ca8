"""Where each hyperparameter starts and how far it may go. All follow the data's units, so the fit ignores them."""

from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels import Labels, rms
from cbfgen.learning.posterior import Kernel
from cbfgen.learning.selection import evenly
from cbfgen.problem.problem import Problem

# Shortest, expected and longest, in operating ranges.
LENGTHS = (0.03, 1.0, 10.0)
# The expected length is at most this share of the distance over which a barrier's gradient turns by a radian.
_TURNING = 0.3


@dataclass(frozen=True)
class Task:
    """One GP's labels for training, and its hyperparameters' bounds."""

    points: Array
    y: Array
    labels: Array
    low: Kernel
    expected: Kernel
    high: Kernel
    start: Kernel


def input_sizes(problem: Problem, labels: Labels) -> Array:
    """The typical size of each entry of y = [1, u]: as logged, or for an idle input what it could be."""
    x = labels.x[evenly(len(labels), 2000)]
    sizes = [1.0]
    for index, (variable, logged) in enumerate(zip(problem.inputs, rms(labels.u), strict=True)):
        gains = rms(np.nan_to_num(problem.evaluator([c.derivative[index + 1] for c in problem.channels])(x)))
        rates = (rms(labels.nominal) + rms(labels.residual))[: len(gains)]
        felt = [rate / gain for rate, gain in zip(rates, gains, strict=True) if rate > 0 and gain > 0]
        possible = (
            variable.span / 4
            if np.isfinite(variable.span)
            else min(felt, default=problem.cost[index] ** -0.5)
        )
        sizes.append(logged if logged > 0.01 * min([possible, *felt]) else possible)
    return np.array(sizes)


def wide_prior(problem: Problem, labels: Labels, channel: int, sizes: Array) -> Kernel:
    """What is assumed without data: each nominal term may be off by half, or by what was seen elsewhere."""
    x = labels.x[evenly(len(labels), 2000)]
    nominal = rms(np.nan_to_num(problem.evaluator(problem.channels[channel].derivative)(x)))
    seen = float(rms(labels.residual[:, channel]))
    deviations = np.maximum(0.5 * nominal, seen * np.append(1, 0.5 / sizes[1:]))
    # No term is taken as exact, even where the model has it as zero and the labels agree.
    whole = float(np.linalg.norm(deviations * sizes)) or 1.0
    deviations = np.maximum(deviations, 0.05 * whole / sizes)
    spans = np.array([span for _, span in problem.channels[channel].coordinates])
    spans = np.minimum(spans, _TURNING * _turning_lengths(problem, channel, x))
    return Kernel(
        np.tile(LENGTHS[1] * spans, (len(sizes), 1)), deviations**2, (0.1 * max(seen, 0.1 * whole)) ** 2
    )


def _turning_lengths(problem: Problem, channel: int, x: Array) -> Array:
    """Along each coordinate, how far it takes a barrier's gradient to turn by a radian at the states `x`.

    The error is that gradient times the dynamics' error, so it changes at least as quickly. Logs that pass an obstacle
    on one side do not show this, and would lend that side's gains to the other.
    """
    own = problem.channels[channel]
    if problem.learning.shared or channel < len(problem.goals) or not own.features:
        return np.full(len(own.coordinates), np.inf)
    driven = [k for k, row in enumerate(problem.dynamics) if any(gain != 0 for gain in row[1:])]
    gradient = problem.evaluator(
        [problem.certificates[channel].gradient[k] * problem.states[k].span for k in driven]
    )
    here, lengths = np.nan_to_num(gradient(x)), []
    for feature in own.features:
        there = np.nan_to_num(
            gradient(x + 0.01 * feature.span * np.array([v == feature for v in problem.variables]))
        )
        areas = np.linalg.norm(
            here[:, :, None] * there[:, None] - there[:, :, None] * here[:, None]
        ) / np.sqrt(2)
        turn = float(areas) / (float(np.linalg.norm(np.square(here).sum(axis=1))) or 1.0)
        share = max(0.01 / turn, 0.1) if turn > 0 else np.inf
        lengths += [2 * np.pi * share] * 2 if feature.periodic else [feature.span * share]
    return np.array(lengths)


def task(
    points: Array, y: Array, labels: Array, wide: Kernel, sizes: Array, noise: float, start: Kernel | None
) -> Task:
    """Prior variances stay above a share of the wide ones, so what was not excited stays uncertain.

    The noise stays above most of `noise`, the deviation that sensor noise gives a label, so that is not learned.
    """
    size = max(float(np.mean(labels**2)), 0.01 * float(wide.variances @ sizes**2))
    highest = np.maximum(100 * size / sizes**2, 4 * wide.variances)
    # With this much noise every Cholesky factor exists, and GPyTorch never adds jitter of its own.
    factorable = 1e-14 * float((np.square(y) @ highest).sum())
    least_noise = min(max(1e-6 * size, (0.8 * noise) ** 2, factorable), size)
    low = Kernel(
        wide.lengths * LENGTHS[0] / LENGTHS[1], wide.variances * max(0.01, 1 / len(labels)), least_noise
    )
    high = Kernel(wide.lengths * LENGTHS[2] / LENGTHS[1], highest, 2 * size)
    expected = Kernel(wide.lengths, wide.variances, 0.01 * size)
    return Task(points, y, labels, low, expected, high, start or expected)
