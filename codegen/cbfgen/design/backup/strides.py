"""The lengths of a rollout's strides."""

import math
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.backup.trials import Trials
from cbfgen.learning.backup_record import Backup

# Each stride is this much longer than the last, up to a share of the horizon. Short ones first keep the error small
# where a barrier is about to be touched.
GROWTH, LONGEST_SHARE = 1.3, 1 / 20
_FINE_GROWTH, _FINE_SHARE = 1.15, 1 / 120
# A stride lasts at most this many time constants of the fastest mode. The midpoint rule is stable up to two.
LONGEST_STRIDE, _LONGEST_FINE_STRIDE = 1.4, 1.0
MOST_STRIDES = 400
# A dead time is crossed in at most about this many strides.
_MOST_HEAD_STRIDES = 12
LEAST_PERIODS = 4


def strides(dead: list[int], periods: float, longest: float, growth: float) -> Array:
    """Each input's dead time ends on a stride, and the period after it is one. The rest grow up to `longest`."""
    head = max(dead) + 1
    even = np.linspace(0, head, min(head, _MOST_HEAD_STRIDES) + 1).round()
    first = np.diff(np.unique([*even, *dead, *np.add(dead, 1)]))
    longest = max(longest, periods / MOST_STRIDES, 1.0)
    rising = growth ** np.arange(1, math.log(longest) / math.log(growth))
    rising = rising[np.cumsum(rising) <= periods]
    left = periods - rising.sum()
    count = math.ceil(left / longest - 1e-9)
    return np.concatenate([first, rising, np.full(count, max(left / max(count, 1), rising.max(initial=1)))])


def _longest(trials: Trials, laws: Array, share: float, seconds: float, constants: float) -> float:
    """In periods."""
    fastest = max(map(trials.machine.fastest_mode, laws))
    return min(share * seconds, constants / max(fastest, 1 / seconds)) / trials.problem.dt


def with_horizon(trials: Trials, backup: Backup, seconds: float) -> Backup:
    """The backup with strides that last so long after the dead time."""
    seconds = max(seconds, LEAST_PERIODS * trials.problem.dt)
    longest = _longest(trials, backup.laws, LONGEST_SHARE, seconds, LONGEST_STRIDE)
    dead = trials.rollouts.stride.actuators.periods
    return replace(backup, strides=strides(dead, seconds / trials.problem.dt, longest, GROWTH))


def longest_run(trials: Trials, laws: Array) -> float:
    """The seconds for which a long run can have strides that are short enough for these laws."""
    fastest = max(map(trials.machine.fastest_mode, laws))
    return MOST_STRIDES * _LONGEST_FINE_STRIDE / fastest if fastest else math.inf


def with_fine_strides(trials: Trials, backup: Backup, seconds: float, stiffest: Array) -> Backup:
    """The same for a long run. The strides are short enough for the laws in `stiffest`."""
    longest = _longest(trials, stiffest, _FINE_SHARE, seconds, _LONGEST_FINE_STRIDE)
    dead = trials.rollouts.stride.actuators.periods
    return replace(backup, strides=strides(dead, seconds / trials.problem.dt, longest, _FINE_GROWTH))
