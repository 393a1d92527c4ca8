"""How far each state jumps in each step of the logs, beyond what the model and the steps about it explain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d, minimum_filter1d

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.borders.survey import linear_terms, standard
from cbfgen.learning.labels.labels import Labels, hann, rms, state_steps
from cbfgen.learning.labels.noise import sensor_noise
from cbfgen.learning.labels.selection import evenly
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.conditions import all_of
from cbfgen.problem.calibration import Calibration
from cbfgen.problem.problem import Problem
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import wrap

# So many steps on each side of a jump show what the error is without it. Two jumps within them spoil each other, so
# more are taken only while noise hides a jump of this many usual steps, and they leave at most that share of it.
_SIDES, _HIDDEN_STEPS, _CLEARLY_LESS = (4, 8, 16), 8.0, 0.7
# A jolt stands out at this many deviations of those elsewhere.
_STANDS_OUT = 6.0
# One below this share of a state's usual change in a step is none: a border's place within a step does as much.
_IMMATERIAL = 0.5
# Errors that vary this many times as much as usual are a burst, in which their own deviation counts.
_BURST = 2.0
_MOST_FITTED, _DEVIATIONS_PER_MEDIAN = 5000, 1.4826
# The inputs of these earlier steps stand for an actuator that the problem does not model.
_EARLIER = (1, 2, 4)


def blurred_steps(blur: float, period: float) -> int:
    """A jump may show in this many steps on each side of its own. A smoother spreads it."""
    return 1 + math.ceil(blur / period / 2)


class Jolts:
    """Of S steps. A jolt is the error's sum over a step and its neighbours, less what the steps beside those have."""

    def __init__(self, problem: Problem, runs: Sequence[Run], sought: float = 1.0) -> None:
        """`sought` is the share of a jump that noise must not hide."""
        everywhere = Regions(("all",), ("else",), (all_of(),), problem.variables, {})
        # No step is left out for a border or for dry friction, since that may be just where the state jumps.
        plain = replace(problem, regions=everywhere, calibration=Calibration())
        steps = state_steps(plain, runs)
        own, count, seconds = steps.labels, len(problem.states), steps.duration[:, None]
        self.problem, self.half = problem, blurred_steps(steps.blur, float(np.median(steps.periods)))
        moves = (own.residual + own.nominal) * seconds
        self.x = own.x - np.pad(moves, ((0, 0), (0, len(problem.signals)))) / 2
        """At the start of each step. Angles are not wrapped."""
        self.run, self.time, self._seconds = own.run, own.time, seconds
        self._steps = own
        self.stretch = np.repeat(np.arange(len(steps.starts)), steps.lengths)
        self.side = _SIDES[0]
        self.is_known = self._has_room(self.side)
        """Whether a step has enough unbroken steps about it."""
        self.noise = np.zeros(len(problem.variables))
        """The deviation of each variable's logged values."""
        self._errors = self.sizes = np.zeros((len(own), count))
        self.deviation = self._usual = np.ones(count)
        if not self.is_known.any():
            return
        smoothed = [rms(run.error) for run in runs if run.error is not None]
        self.noise[:count] = np.max([sensor_noise(plain, steps)[-1], *smoothed], axis=0)
        self._errors = _unexplained(problem, own) * seconds
        some = np.flatnonzero(self.is_known)[evenly(int(self.is_known.sum()), _MOST_FITTED)]
        self._usual = _IMMATERIAL * rms(np.clip(moves, *np.quantile(moves[some], [0.02, 0.98], axis=0)))
        self.sizes, self.deviation = self._jolts(self.side, some)
        """The second is that of the jolts where there is no jump."""
        for side in _SIDES[1:]:
            is_hidden = _STANDS_OUT * self.deviation > sought * _HIDDEN_STEPS * self._usual / _IMMATERIAL
            if not (is_hidden.any() and (is_known := self._has_room(side))[some].any()):
                break
            sizes, deviation = self._jolts(side, some[is_known[some]])
            if not (deviation < _CLEARLY_LESS * self.deviation)[is_hidden].any():
                break
            self.side, self.is_known, self.sizes, self.deviation = side, is_known, sizes, deviation

    def _has_room(self, side: int) -> Mask:
        first, last = (
            edge(self.stretch, 2 * (self.half + side) + 1, mode="constant", cval=-1)
            for edge in (minimum_filter1d, maximum_filter1d)
        )
        return np.asarray(first == last)

    def _jolts(self, side: int, some: Indices) -> tuple[Array, Array]:
        """The gap between two lines, fitted to the summed error before and after each step; and its usual size."""
        intercept = np.linalg.pinv(np.vander(self.half + 0.5 + np.arange(side + 1), 2))[1]
        tail = np.cumsum(intercept[:0:-1])
        sizes = convolve1d(
            self._errors, np.concatenate([tail, np.ones(2 * self.half + 1), tail[::-1]]), axis=0
        )
        spans = np.array([state.span for state in self.problem.states])
        return sizes, _DEVIATIONS_PER_MEDIAN * np.median(np.abs(sizes[some]), axis=0) + 1e-9 * spans

    @cached_property
    def sharpness(self) -> Array:
        """Largest in the very step of a jump."""
        errors = convolve1d(self._errors, hann(2 * self.half - 1), axis=0)
        return np.asarray((np.abs(errors) / (self.deviation + self._usual)).max(axis=1))

    def least(self, rows: Indices) -> Array:
        """The least jolt of each state that neither a change of its derivative nor a burst of vibration could cause."""
        beside, seconds = self.half + 1 + np.arange(self.side // 2, self.side), self._seconds[rows]

        def change(values: Array) -> Array:
            return np.abs(
                values[rows[:, None] + beside].mean(axis=1) - values[rows[:, None] - beside].mean(axis=1)
            )

        drift = self.problem.evaluator([row[0] for row in self.problem.dynamics])
        before, after = (
            drift(wrap(self.problem.variables, self.x[rows + k])) for k in (1 - self.half, self.half)
        )
        bends = (self.half + 1) * (change(self._errors) + np.abs(after - before) * seconds)
        # One step is partly in either region, and an input may act a step sooner or later than it is logged.
        nominal, residual = self._steps.nominal, self._steps.residual
        mistimed = change(residual) + np.abs(nominal[rows + self.half] - nominal[rows - self.half])
        shaking = self._shaking(rows)
        is_burst = shaking > _BURST * self._usual_shaking
        return np.asarray(
            np.maximum(self._usual + bends + mistimed * seconds, _STANDS_OUT * shaking * is_burst)
        )

    def _shaking(self, rows: Indices) -> Array:
        """The errors' deviation on the calmer side of each step."""
        beside = self.half + 1 + np.arange(self.side)
        return np.asarray(
            np.minimum(*(self._errors[rows[:, None] + way * beside].std(axis=1) for way in (1, -1)))
        )

    @cached_property
    def _usual_shaking(self) -> Array:
        rows = np.flatnonzero(self.is_known)
        return np.asarray(np.median(self._shaking(rows[evenly(len(rows), _MOST_FITTED)]), axis=0))

    def glides(self, rows: Indices) -> Array:
        """How far each state would move in the steps of these jumps, with the error of the steps before."""
        errors = self._steps.residual[rows[:, None] - self.half - np.arange(self.side // 2)].mean(axis=1)
        return np.asarray((self._steps.nominal[rows] + errors) * self._seconds[rows] * (2 * self.half - 1))

    def stands_out(self, rows: Indices) -> Mask:
        """By step and state."""
        return np.asarray(
            np.abs(self.sizes[rows]) > np.maximum(_STANDS_OUT * self.deviation, self.least(rows))
        )

    @cached_property
    def spikes(self) -> Indices:
        """The steps in which some state jumps."""
        is_large = (np.abs(self.sizes) > np.maximum(_STANDS_OUT * self.deviation, self._usual)).any(axis=1)
        is_peak = self.sharpness == maximum_filter1d(self.sharpness, 2 * (self.half + self.side) + 1)
        rows = np.flatnonzero(is_large & is_peak & self.is_known)
        return rows[self.stands_out(rows).any(axis=1)] if len(rows) else rows

    def broken(self, runs: Sequence[Run], spikes: Indices) -> list[Run]:
        """The runs, with a gap about each of these steps."""
        found = []
        for index, run in enumerate(runs):
            rows, connected = self.rows_in(run, spikes[self.run[spikes] == index]), run.connected.copy()
            connected[
                np.clip(rows[:, None] + np.arange(-self.half, self.half + 1), 0, len(connected) - 1)
            ] = False
            found.append(replace(run, connected=connected))
        return found

    def rows_in(self, run: Run, steps: Indices) -> Indices:
        """The rows of their run in which these steps begin."""
        return np.searchsorted(run.time, self.time[steps]) - 1

    def passages(self, level: Array, width: float) -> tuple[Indices, Indices]:
        """Each rise of a `level` of x from below -width to above width: the last step below, and the first above."""
        clear = np.flatnonzero(np.abs(level) > width)
        first, last = clear[:-1], clear[1:]
        rises = (level[first] < 0) & (level[last] > 0) & (self.stretch[first] == self.stretch[last])
        return first[rises], last[rises]


def _unexplained(problem: Problem, steps: Labels) -> Array:
    """What a linear model in each region leaves of the error. The largest are left out of its fit."""
    x = wrap(problem.variables, steps.x)
    changes = [steps.u - np.roll(steps.u, count, axis=0) for count in _EARLIER]
    others = standard(np.hstack([steps.u, steps.nominal, *changes]))
    design = np.hstack([np.ones((len(x), 1)), linear_terms(problem, x), others])
    left, region = steps.residual.copy(), problem.regions.first(x)
    for rows in (np.flatnonzero(region == own) for own in np.unique(region)):
        some = rows[evenly(len(rows), _MOST_FITTED)]
        for j in range(left.shape[1] if len(some) > 4 * design.shape[1] else 0):
            kept = some
            for _ in range(3):
                weights = np.linalg.lstsq(
                    design[kept].T @ design[kept], design[kept].T @ left[kept, j], 1e-10
                )[0]
                misses = np.abs(left[some, j] - design[some] @ weights)
                kept = some[misses <= _STANDS_OUT * _DEVIATIONS_PER_MEDIAN * np.median(misses)]
            left[rows, j] -= (design @ weights)[rows]
    return left
