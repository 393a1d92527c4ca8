"""Tunes the backup's gains to admit more states. Safety does not rest on this: the step checks every rollout."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from cbfgen.arrays import Array
from cbfgen.design.backup.strides import LONGEST_STRIDE
from cbfgen.design.backup.trials import Starts, Trials
from cbfgen.learning.backup_record import Backup

# A seeded evolution strategy, on a factor for the offset and each variable that is fed back.
_GENERATIONS, _POPULATION, _PARENTS = 10, 12, 3
# A large machine gets fewer generations. This many operations take about ten seconds.
_MOST_OPERATIONS = 4e9
_FIRST_SPREAD, _NARROWING = 0.4, 0.88
# It stops after this many generations without a gain of this share of the states.
_PATIENCE, _WORTHWHILE = 4, 1e-3
# A state counts by half where its room is zero, and nearly in full from three times this share of the scale.
_SOFTNESS = 0.02


def merit(least: Array) -> Array:
    """About the share of the starts that are admitted, which is the last axis; but smooth."""
    return np.asarray(expit(least / _SOFTNESS).mean(axis=-1))


def tuned(trials: Trials, backup: Backup, starts: Starts) -> Backup:
    """Each law in turn, for the states that the others do not admit."""
    laws, random = backup.laws.copy(), np.random.default_rng(0)
    # A faster law would need shorter strides.
    fastest = LONGEST_STRIDE / (backup.strides.max() * trials.problem.dt)
    fastest = max(fastest, *map(trials.machine.fastest_mode, laws)) * (1 + 1e-9)
    work = trials.rollouts.stride.operations * len(backup.strides) * len(starts) * _POPULATION
    generations = min(_GENERATIONS, int(_MOST_OPERATIONS / work))
    for index in np.flatnonzero(laws[:, :, 1:].any(axis=(1, 2))):
        leasts = trials.rooms(backup, laws, starts).min(axis=2)
        others, best = (
            np.delete(leasts, index, axis=0).max(axis=0, initial=-np.inf),
            merit(leasts.max(axis=0)) - trials.price_of_noise(laws)[index],
        )
        first, centre, idle = laws[index].copy(), np.zeros(laws.shape[2]), 0
        for generation in range(generations):
            steps = random.standard_normal((_POPULATION // 2, len(centre)))
            steps += random.standard_normal((len(steps), 1)) / 2
            logarithms = centre + _FIRST_SPREAD * _NARROWING**generation * np.vstack([steps, -steps])
            tried = first * np.exp(logarithms)[:, None]
            if trials.machine.stops_anywhere(first):
                tried = trials.machine.without_free(tried)
            merits = merit(np.maximum(trials.rooms(backup, tried, starts).min(axis=2), others))
            merits -= trials.price_of_noise(tried)
            merits[np.array([trials.machine.fastest_mode(law) for law in tried]) > fastest] = -1
            centre = logarithms[np.argsort(-merits, kind="stable")[:_PARENTS]].mean(axis=0)
            idle += 1
            if merits.max() > best + _WORTHWHILE:
                laws[index], best, idle = tried[merits.argmax()], merits.max(), 0
            if idle >= _PATIENCE:
                break
    return replace(backup, laws=laws)
