"""Where each hyperparameter starts and how far it may go. All follow the data's units, so the fit ignores them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.gp.extent import Doubt
from cbfgen.learning.gp.posterior import Kernel, Posterior
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.labels.labels import Labels, rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.problem import Problem

# Shortest, expected and longest, in operating ranges.
LENGTHS = (0.03, 1.0, 10.0)
# The expected length is at most this share of the distance over which a barrier's gradient turns by a radian.
_TURNING = 0.3
# The explicit features' priors are fitted kind by kind, which counts as this many hyperparameters.
FEATURE_HYPERPARAMETERS = 3
# A label's noise is at least this share of the labels' mean square, and this share of what the sensors explain.
_LEAST_NOISE, _LEAST_SENSOR_SHARE = 1e-6, 0.8
# A kernel is expected to have this many times the variance that the features leave: they hide its smooth part.
_KERNEL_OVER_LEFTOVER = 4.0

# The doubt beyond the logs. These were chosen on random plants other than those of the campaign.
# At one standard deviation beyond the logs, the error may have changed by the noise and this share of its size;
_CHANGE_BEYOND = 0.2
# (with a number for beta, which asks for the paper's cone, only by what a dropped kernel could hide);
_LEAST_CHANGE = 0.005
# and at any distance by at most this share of the wide prior.
_MOST_CHANGE = 1.0
# Inputs one local standard deviation from their usual values add this share of the noise's variance,
_INPUT_DOUBT = 0.25
# and a gain is in doubt by up to this share; where its input did not vary, as far as the model's. A weak input counts
# as that share of the strongest one's effect.
_GAIN_DOUBT, _LEAST_GAIN = 0.15, 0.1


@dataclass(frozen=True)
class Task:
    """One GP's labels for training, and its hyperparameters' bounds."""

    sample: Posterior
    """The labels, and the explicit features beside which the kernel is trained."""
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
    if problem.gps.states or channel < problem.gps.goals or not own.features:
        return np.full(len(own.coordinates), np.inf)
    driven = [k for k, row in enumerate(problem.dynamics) if any(gain != 0 for gain in row[1:])]
    gradient = problem.evaluator([problem.gps.gradient(channel)[k] * problem.states[k].span for k in driven])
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


def _label_size(labels: Array, wide: Kernel, sizes: Array) -> float:
    """The labels' mean square, or a small share of the wide prior's where the model is right."""
    return max(float(np.mean(labels**2)), 0.01 * float(wide.variances @ sizes**2))


def least_noise(labels: Array, wide: Kernel, sizes: Array, sensor_noise: float) -> float:
    """The noise's variance stays above most of what the sensors give a label, so that this is not learned."""
    size = _label_size(labels, wide, sizes)
    return min(max(_LEAST_NOISE * size, (_LEAST_SENSOR_SHARE * sensor_noise) ** 2), size)


def task(sample: Posterior, leftover: float, sizes: Array, sensor_noise: float, start: Kernel | None) -> Task:
    """The search for a kernel. `sample` has the wide prior, and its features leave the variance `leftover`."""
    wide = sample.kernel
    size = _label_size(sample.labels, wide, sizes)
    highest = np.maximum(100 * size / sizes**2, 4 * wide.variances)
    # With this much noise every Cholesky factor exists, and GPyTorch never adds jitter of its own.
    factorable = 1e-14 * float((np.square(sample.y) @ highest + sample.prior_variances).sum())
    noise = min(max(least_noise(sample.labels, wide, sizes, sensor_noise), factorable), size)
    share = (
        _KERNEL_OVER_LEFTOVER * leftover / float(wide.variances @ sizes**2) if len(sample.features) else 1.0
    )
    variances = wide.variances * min(share, 1.0)
    low = Kernel(wide.lengths * LENGTHS[0] / LENGTHS[1], variances * max(0.01, 1 / len(sample.labels)), noise)
    high = Kernel(wide.lengths * LENGTHS[2] / LENGTHS[1], highest, 2 * size)
    expected = Kernel(wide.lengths, variances, max(min(0.01 * size, leftover / 4), noise))
    if start is not None:
        start = Kernel(start.lengths, np.maximum(start.variances, low.variances), start.noise)
    return Task(sample, low, expected, high, start or expected)


def doubt(
    problem: Problem,
    channel: int,
    labels: Labels,
    posterior: Posterior,
    wide: Kernel,
    sizes: Array,
    dropped: float,
    dropped_gains: Mapping[int, float],
    unexplained: float,
) -> Doubt | None:
    """The doubt beyond the logs. A goal has none, as its band is not there for safety.

    Args:
        dropped: the mean square that the dropped features could have at the labels.
        dropped_gains: by input, the mean square that the gain of a dropped coupling could have.
        unexplained: the variance that a dropped kernel explained.
    """
    if channel < problem.gps.goals:
        return None
    some = evenly(len(labels), 200)
    nominal = np.nan_to_num(problem.evaluator(problem.channels[channel].derivative)(labels.x[some]))
    learned = posterior.mean(posterior.points[some])
    effects = (rms(nominal + learned) * sizes)[1:]
    gains = np.maximum(effects, _LEAST_GAIN * effects.max()) / sizes[1:]
    gain, stated = np.abs(nominal + learned)[:, 1:], np.abs(nominal[:, 1:])
    # A band of two deviations then reaches half as far again as the model's gain, but a weak gain keeps its sign.
    to_nominal = np.minimum(0.75 * np.abs(learned[:, 1:]), gain / np.where(gain > stated, 2, 3))
    unseen = np.array([np.maximum(to_nominal.max(axis=0), _GAIN_DOUBT * gains), _GAIN_DOUBT * gains])
    # A servo's command is unusual only if it is far from its joint, and its constraints rule that out.
    unseen[:, : len(problem.servos)] *= IMMATERIAL**2
    most_gain, most_novel_gain = unseen**2 + [dropped_gains.get(i, 0.0) for i in range(len(gains))]
    noise, size = posterior.kernel.noise, float(np.mean(posterior.labels**2))
    is_calibrated = problem.learning.beta == "calibrated"
    return Doubt(
        everywhere=0.0 if is_calibrated else unexplained,
        per_novelty=noise + dropped + (_CHANGE_BEYOND if is_calibrated else _LEAST_CHANGE) ** 2 * size,
        most_state=_MOST_CHANGE**2 * float(wide.variances[0]) + noise,
        per_input=_INPUT_DOUBT * (noise + IMMATERIAL**2 * size) / len(gains) if is_calibrated else 0.0,
        most_gain=most_gain,
        most_novel_gain=most_novel_gain,
    )
