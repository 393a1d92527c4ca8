"""How far a rollout must look, and how it must end. Both are read from long runs of the backup."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.design.backup.long_runs import LongRuns
from cbfgen.design.backup.strides import with_horizon
from cbfgen.design.backup.trials import Trials
from cbfgen.learning.backup_record import Backup

# A fall counts if it is deeper than this share of the barrier's scale,
SLIGHT_FALL = 2e-3
# and goes below this share of the room at which the roomiest tenth of the runs end. A fall towards that is harmless.
_OF_LAST_ROOM = 0.8
# The horizon is this much longer than the latest fall that was seen.
_SPARE = 1.15
# The last slope is carried on for this share of the horizon, unless that refuses more than this share of the runs.
_COASTING, _MOST_REFUSED = 1 / 3, 0.03
# A state has settled once its derivative stays below this share of its usual size. The horizon waits for that, for at
# most this many times the latest fall.
_SETTLED, _MOST_WAIT = 0.15, 2.0
# A rollout may end with derivatives this much larger than the runs' own, and always with this share of the usual.
_REST_SPARE, _LEAST_REST = 1.3, 0.05


def needed_horizon(trials: Trials, runs: LongRuns) -> tuple[float, bool]:
    """The seconds after which no barrier falls further than was foreseen, and whether that is with coasting."""
    time, is_safe = runs.time, runs.is_safe
    so_far, final = np.minimum.accumulate(runs.lowest), runs.least
    rises = np.minimum(np.gradient(runs.levels, time, axis=0), 0)
    coasted = np.minimum(so_far, runs.levels + _COASTING * np.maximum(time, 0)[:, None, None] * rises)
    harmless = _OF_LAST_ROOM * np.quantile(
        runs.lowest[len(time) * 2 // 3 :, is_safe].min(axis=0), 0.9, axis=0
    )

    def latest_fall(foreseen: Array) -> float:
        is_missed = (final < np.minimum(foreseen, harmless) - SLIGHT_FALL).any(axis=2)
        return _last(time, (is_missed & (foreseen >= 0).all(axis=2)).any(axis=1))

    speeds = np.maximum.accumulate(np.abs(runs.slopes[::-1, is_safe]))[::-1] / trials.machine.anchor.slopes
    typical = np.quantile(speeds, 0.9, axis=1)
    settles = typical[len(time) * 3 // 4] <= _SETTLED
    settled = _last(time, (typical[:, settles] > _SETTLED).any(axis=1))
    for coasts, foreseen in ((True, coasted), (False, so_far)):
        fall = _SPARE * latest_fall(foreseen)
        seconds = max(fall, min(settled, _MOST_WAIT * fall))
        at = min(int(np.searchsorted(time, seconds)), len(time) - 1)
        if not coasts or (foreseen[at:, is_safe] < 0).any(axis=2).mean(axis=1).max() <= _MOST_REFUSED:
            break
    return seconds, coasts


def with_ending(trials: Trials, backup: Backup, runs: LongRuns, seconds: float, *, coasts: bool) -> Backup:
    """With this horizon, and with the end that the safe runs have there."""
    at = min(int(np.searchsorted(runs.time, seconds)), len(runs.time) - 1)
    # A later peak counts too, so that a swing's passing through zero does not set the size.
    slopes = np.abs(runs.slopes[at:, runs.is_safe])
    sizes = np.maximum(
        np.quantile(slopes.max(axis=0), 0.95, axis=0),
        _LEAST_REST * trials.machine.anchor.slopes + trials.standstill,
    )
    widest = max(float(np.quantile(np.linalg.norm(slopes / sizes, axis=2).max(axis=0), 0.98)), 1.0)
    backup = with_horizon(trials, backup, seconds)
    coasting = _COASTING * float(backup.strides.sum()) * trials.problem.dt * coasts
    return replace(backup, rest=_REST_SPARE * widest * sizes, coasting=coasting)


def _last(time: Array, happens: ArrayLike) -> float:
    """The time of the knot after the last at which something happens."""
    return float(time[min(np.flatnonzero(happens).max(initial=-1) + 1, len(time) - 1)])
