"""learn = "auto": the states whose nominal derivative the logs show to be wrong, or cannot show to be right,
and the positions on which their errors depend.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.gp.priors import input_sizes
from cbfgen.learning.labels.held_out import MATERIAL, MOST_JUDGED, held_out_misses, linear_design
from cbfgen.learning.labels.labels import Labels, rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.channels import driven_states, state_channels
from cbfgen.problem.problem import Problem

# An error matters beyond this share of the nominal derivative. For a state without an input, such as a position,
# the midpoint rule and a filtered sensor alone can cause a few per cent.
_DRIVEN_SHARE, _UNDRIVEN_SHARE = 0.002, 0.05
# An error is more than noise if it is this many times the sensors' noise, or if a linear model explains this many
# times what it would explain of noise.
_ABOVE_NOISE, _SIGNIFICANT = 2.0, 2.0
# A region shows a driven state to be right only with this many labels, and with inputs that vary by this share of
# their size beyond what the state predicts.
_ENOUGH_LABELS, _EXCITED = 40, 0.1
# Differences of stored numbers err by this share of their size.
_STORAGE_ERROR = 1e-7


def learning_states(problem: Problem, names: Collection[str], features: Collection[str] | None) -> Problem:
    """The problem with a channel for each of these states. Without `features`, they have the default ones."""
    return replace(
        problem, channels=state_channels(problem.flow, problem.certificates, problem.regions, names, features)
    )


def with_poses(problem: Problem, labels: Labels) -> Problem:
    """Add to the default features each position on which the logs show the error to depend, as an arm's does.

    The default leaves out what only the certificates use. A rough model may not use the machine's own pose either.
    """
    labels = labels[np.bincount(labels.region)[labels.region] >= _ENOUGH_LABELS]
    labels = labels[evenly(len(labels), MOST_JUDGED * len(problem.regions.names))]
    features, learned = problem.channels[0].features, [channel.name for channel in problem.channels]
    moving = {state.symbol for state in problem.states if state.name in learned}
    used = [problem.variables.index(feature) for feature in features]
    plain = np.hstack([labels.x[:, used], labels.u])
    before = _held_out_error(labels, plain)
    names = [feature.name for feature in features]
    for index, (state, row) in enumerate(zip(problem.states, problem.dynamics, strict=True)):
        if state not in features and symbols_in(row) & moving:
            place = 2 * (labels.x[:, index] - state.low) / state.span - 1
            shapes = [np.cos(np.pi * place), np.sin(np.pi * place)] if state.periodic else [place, place**2]
            richer = np.hstack([plain, *(shape[:, None] * labels.y for shape in shapes)])
            if (_held_out_error(labels, richer) < (1 - MATERIAL) * before).any():
                names.append(state.name)
    return learning_states(problem, learned, names)


def _held_out_error(labels: Labels, regressors: Array) -> Array:
    """The squared error of each channel."""
    return np.square(held_out_misses(regressors, labels.residual, labels.region, labels.run)).sum(axis=0)


def wrong_states(problem: Problem, labels: Labels, noise: Array, period: float) -> list[str]:
    """The states to learn. `labels` and their `noise` are of the watched quantities: the channels, then the states."""
    driven = driven_states(problem.flow)
    is_driven = np.array([state.name in driven for state in problem.states])
    is_limited = np.array([state.symbol in symbols_in(problem.levels) for state in problem.states])
    columns = slice(len(problem.channels), len(problem.channels) + len(problem.states))
    sizes = input_sizes(problem, labels)
    is_wrong = np.zeros(len(problem.states), dtype=bool)
    for region in range(len(problem.regions.names)):
        own = labels[labels.region == region]
        if not _is_telling(own, sizes):
            is_wrong |= is_driven
        if len(own):
            shares = np.where(is_driven, _DRIVEN_SHARE, _UNDRIVEN_SHARE)
            material = shares * rms(labels.nominal[:, columns])
            material += _STORAGE_ERROR * rms(own.x[:, : len(shares)]) / period
            material += _half_step(labels, columns, period) * ~(is_driven | is_limited)
            is_wrong |= _has_error(own, own.residual[:, columns], noise[region, columns], material, is_driven)
    return [state.name for state, wrong in zip(problem.states, is_wrong, strict=True) if wrong] or driven


def _half_step(labels: Labels, columns: slice, period: float) -> Array:
    """What the nominal derivatives change by in half a period.

    A simulator that moves a position by its new speed is off by that. That never adds up: only a barrier minds it.
    """
    seconds = np.diff(labels.time)
    follows = (np.diff(labels.run) == 0) & (seconds > 0)
    return rms(np.diff(labels.nominal[:, columns], axis=0)[follows] / seconds[follows, None]) * period / 2


def _is_telling(labels: Labels, sizes: Array) -> bool:
    if len(labels) < _ENOUGH_LABELS:
        return False
    free = labels.u - _fitted(labels.x, labels.u)
    return bool(np.linalg.eigvalsh(np.atleast_2d(np.cov((free / sizes[1:]).T))).min() > _EXCITED**2)


def _has_error(labels: Labels, residual: Array, noise: Array, material: Array, is_driven: Mask) -> Mask:
    """For each state: whether its residual is large, or systematic, or so noisy that it could hide a large error."""
    is_large = rms(residual) ** 2 - (_ABOVE_NOISE * noise) ** 2 > material**2
    regressors = np.hstack([labels.x, labels.u])
    count = regressors.shape[1] + 1
    if len(labels) < 2 * count:
        return is_large
    fitted = _fitted(regressors, residual)
    by_chance = rms(residual - fitted) ** 2 * count / (len(labels) - count)
    is_hidden = is_driven & (by_chance > (_UNDRIVEN_SHARE / _DRIVEN_SHARE * material) ** 2)
    return is_large | is_hidden | (rms(fitted) ** 2 > _SIGNIFICANT * by_chance + material**2)


def _fitted(regressors: Array, values: Array) -> Array:
    """The least-squares fit of `values` by a constant and the regressors."""
    design = linear_design(regressors)
    return design @ np.linalg.lstsq(design, values, rcond=1e-9)[0]
