"""Long runs of the backup on the model's mean, in short strides. They stand for all time to come."""

from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.design.backup.strides import with_fine_strides
from cbfgen.design.backup.trials import Starts, Trials
from cbfgen.dynamics.rollout import Knot
from cbfgen.dynamics.rows import Levels, changes_in_stride
from cbfgen.learning.backup_record import Backup

# Over a barrier's scale: a run that still falls by the first, to below the second, is taken to go on falling.
_FALL, _NEAR = 0.01, 0.15
# A state is beyond its range from this share of it, and runs from this share of its usual speed.
_FLED, _RUNNING = 0.1, 0.15
# Stands for a level that is not finite, in a run that is lost.
_FAR = 1e9


@dataclass(frozen=True)
class LongRuns:
    """The axes are the knot, the run, and the barrier or state."""

    time: Array
    """Since the end of the dead time."""
    lowest: Array
    """Of each barrier in the stride, over its scale."""
    levels: Array
    slopes: Array
    """Of the states."""
    has_fled: Mask
    """Whether it runs on with a driven state beyond its range."""
    has_left: Mask
    """Whether a state that a barrier depends on runs on beyond its range. That may be safe, but is no place to rest."""

    def of(self, runs: slice | Mask) -> "LongRuns":
        lowest, levels, slopes = (part[:, runs] for part in (self.lowest, self.levels, self.slopes))
        return LongRuns(self.time, lowest, levels, slopes, self.has_fled[runs], self.has_left[runs])

    @property
    def least(self) -> Array:
        return np.asarray(self.lowest.min(axis=0))

    @property
    def is_safe(self) -> Mask:
        """Whether a run keeps the limits, and shows no sign of breaking them later."""
        early = self.lowest[self.time <= 2 / 3 * self.time[-1]].min(axis=0, initial=np.inf)
        is_falling = self.least < np.minimum(early, _NEAR) - _FALL
        return np.asarray((self.least >= 0).all(axis=1) & ~is_falling.any(axis=1) & ~self.has_fled)


def long_runs(
    trials: Trials, backup: Backup, starts: Starts, seconds: float, *, stiffest: Array | None = None
) -> LongRuns:
    """Of each of the backup's laws from each start. By default the strides are short enough for them all."""
    problem, limits = trials.problem, trials.limits
    fine = with_fine_strides(trials, backup, seconds, backup.laws if stiffest is None else stiffest)
    x, knots = trials.knots(fine, backup.laws, starts, has_band=False)
    count, before, records = len(problem.states), limits.at(x), []
    for knot in knots:
        now, x, low = limits.at(knot.x), knot.x, np.full(before.level.shape, np.inf)
        with np.errstate(all="ignore"):
            for some, leg, start, end in limits.earlier_legs(before, knot):
                low[some] = np.minimum(low[some], _lowest(start, end, leg))
            low = np.minimum(low, _lowest(before, now, knot))
            records.append((low, now.level, knot.move.change[:, :count] / knot.seconds))
        before = now
    lowest, levels, slopes = (
        np.clip(np.nan_to_num(part, nan=-_FAR), -_FAR, _FAR) for part in zip(*records, strict=True)
    )
    # Once the machine stands still, a barrier falls only by what no input reaches, or by what the band hides.
    # No horizon is long enough for that, so the run ends there.
    is_moving = (np.abs(slopes) > trials.standstill) & trials.machine.is_reached
    moves = np.logical_or.accumulate(is_moving.any(axis=2)[::-1])[::-1]
    ended = np.minimum(np.arange(len(moves))[:, None], moves.sum(axis=0))[:, :, None]
    lowest, levels = (np.take_along_axis(part, ended, axis=0) / limits.scales for part in (lowest, levels))

    spans, middles = np.array([(state.span, state.middle) for state in problem.states]).T
    is_beyond = ~(np.abs(x[:, :count] - middles) <= (0.5 + _FLED) * spans)
    is_running = np.abs(slopes[-1]) > _RUNNING * trials.machine.anchor.slopes
    is_running &= trials.machine.is_reached
    has_fled = (is_beyond & trials.machine.is_driven).any(axis=1) & is_running.any(axis=1)
    has_left = (is_beyond & is_running & before.gradient.any(axis=(0, 1))).any(axis=1)
    time = (np.cumsum(fine.strides) - max(trials.rollouts.stride.actuators.periods)) * problem.dt
    return LongRuns(time, lowest, levels, slopes, has_fled, has_left)


def _lowest(before: Levels, now: Levels, knot: Knot) -> Array:
    """Of each barrier in a leg. A dip is taken for a parabola, seen from both ends."""
    fall, rise = changes_in_stride(before, now, knot)
    dip = (rise * before.level - fall * now.level + fall * rise / 2) / (rise - fall)
    low = np.where((fall < 0) & (rise > 0), np.minimum(dip, now.level), now.level)
    return np.where(knot.is_lost[:, None], np.nan, low)
