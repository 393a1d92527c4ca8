"""How far a rollout must look, and how it must end. Both are read from long runs of the backup, in short strides."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.design.backup.trials import Starts, Trials
from cbfgen.dynamics.rows import changes_in_stride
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
# Over a barrier's scale: falls count only below the first, and only if they are deeper than the second.
_NEAR, _SLIGHT_FALL = 0.15, 2e-3
# The horizon is this much longer than the latest fall that was seen.
_SPARE = 1.15
# The last slope is carried on for this share of the horizon, unless that refuses more than this share of the runs.
_COASTING, _MOST_REFUSED = 1 / 3, 0.03
# A state has settled once its derivative stays below this share of its usual size. The horizon waits for that, for at
# most this many times the latest fall.
_SETTLED, _MOST_WAIT = 0.15, 2.0
# A rollout may end with derivatives this much larger than the runs' own, and always with this share of the usual.
_REST_SPARE, _LEAST_REST = 1.3, 0.05
# A run that ends this share of a range beyond it has fled, and the model does not hold there.
_FLED = 0.1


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


@dataclass(frozen=True)
class LongRuns:
    """On the mean alone. The axes are the knot, the run, and the barrier or state."""

    time: Array
    """Since the end of the dead time."""
    lowest: Array
    """Of each barrier in the stride, over its scale."""
    levels: Array
    slopes: Array
    """Of the states."""
    has_fled: Mask

    def of(self, runs: slice) -> "LongRuns":
        return LongRuns(
            self.time, self.lowest[:, runs], self.levels[:, runs], self.slopes[:, runs], self.has_fled[runs]
        )

    @property
    def least(self) -> Array:
        return np.asarray(self.lowest.min(axis=0))

    @property
    def is_safe(self) -> Mask:
        """Whether a run keeps the limits, and shows no sign of breaking them later."""
        early = self.lowest[self.time <= 2 / 3 * self.time[-1]].min(axis=0, initial=np.inf)
        is_falling = self.least < np.minimum(early, _NEAR) - 5 * _SLIGHT_FALL
        return np.asarray((self.least >= 0).all(axis=1) & ~is_falling.any(axis=1) & ~self.has_fled)


def long_runs(trials: Trials, backup: Backup, starts: Starts, seconds: float, *, stiffest: Array) -> LongRuns:
    """Of each of the backup's laws from each start. The strides are short enough for the laws in `stiffest`."""
    problem, limits, dead = trials.problem, trials.limits, trials.rollouts.stride.actuators.periods
    longest = _longest(trials, stiffest, _FINE_SHARE, seconds, _LONGEST_FINE_STRIDE)
    fine = replace(backup, strides=strides(dead, seconds / problem.dt, longest, _FINE_GROWTH))
    x, knots = trials.knots(fine, backup.laws, starts)
    count, before, records = len(problem.states), limits.at(x), []
    for knot in knots:
        now, x = limits.at(knot.x), knot.x
        with np.errstate(all="ignore"):
            # A dip is taken for a parabola, seen from both ends.
            fall, rise = changes_in_stride(before, now, knot)
            dip = (rise * before.level - fall * now.level + fall * rise / 2) / (rise - fall)
            lowest = np.where((fall < 0) & (rise > 0), np.minimum(dip, now.level), now.level)
            lowest[knot.is_lost] = np.nan
            records.append(
                (
                    lowest / limits.scales,
                    now.level / limits.scales,
                    knot.move.change[:, :count] / knot.seconds,
                )
            )
        before = now
    lowest, levels, slopes = (
        np.nan_to_num(part, nan=-1e9, neginf=-1e9, posinf=1e9) for part in zip(*records, strict=True)
    )
    spans, middles = np.array([(state.span, state.middle) for state in problem.states]).T
    is_beyond = ~(np.abs(x[:, :count] - middles) <= (0.5 + _FLED) * spans)
    is_running = np.abs(slopes[-1]) > _SETTLED * trials.machine.usual_slopes
    is_driven = np.pad(trials.machine.b, ((0, 0), (0, 1))).any(axis=1)[:count]
    has_fled = (is_beyond & is_running & is_driven).any(axis=1)
    return LongRuns((np.cumsum(fine.strides) - max(dead)) * problem.dt, lowest, levels, slopes, has_fled)


def needed_horizon(trials: Trials, runs: LongRuns) -> tuple[float, bool]:
    """The seconds after which no barrier falls further than was foreseen, and whether that is with coasting."""
    time, is_safe = runs.time, runs.is_safe
    so_far, final = np.minimum.accumulate(runs.lowest), runs.least
    rises = np.gradient(runs.levels, time, axis=0)
    coasted = np.minimum(
        so_far, runs.levels + _COASTING * np.maximum(time, 0)[:, None, None] * np.minimum(rises, 0)
    )

    def latest_fall(foreseen: Array) -> float:
        is_missed = (final < np.minimum(foreseen, _NEAR) - _SLIGHT_FALL).any(axis=2) & (foreseen >= 0).all(
            axis=2
        )
        return _last(time, is_missed.any(axis=1))

    speeds = np.maximum.accumulate(np.abs(runs.slopes[::-1, is_safe]))[::-1] / trials.machine.usual_slopes
    typical = np.quantile(speeds, 0.9, axis=1)
    settles = typical[len(time) * 3 // 4] <= _SETTLED
    settled = _last(time, (typical[:, settles] > _SETTLED).any(axis=1))
    # Once the machine stands still, only the signals lower a barrier, and no horizon is long enough for that.
    still = _last(time, (speeds.max(axis=1) > _SETTLED / 10).any(axis=1))
    for coasts, foreseen in ((True, coasted), (False, so_far)):
        fall = _SPARE * min(latest_fall(foreseen), still)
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
        np.quantile(slopes.max(axis=0), 0.95, axis=0), _LEAST_REST * trials.machine.usual_slopes
    )
    widest = max(float(np.quantile(np.linalg.norm(slopes / sizes, axis=2).max(axis=0), 0.98)), 1.0)
    backup = with_horizon(trials, backup, seconds)
    coasting = _COASTING * float(backup.strides.sum()) * trials.problem.dt * coasts
    return replace(backup, rest=_REST_SPARE * widest * sizes, coasting=coasting)


def _last(time: Array, happens: Mask) -> float:
    """The time of the knot after the last at which something happens."""
    return float(time[min(np.flatnonzero(happens).max(initial=-1) + 1, len(time) - 1)])
