"""Impacts, and rests on an end stop or on the ground. No smooth model holds them, so they give no labels.

A stop lies at one end of what a state does in a run. There something pushes the state back, far beyond what a rough
fit of the rest of the logs leaves unexplained, and by just as much as holds it still or turns it round.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy.ndimage import find_objects, label, maximum_filter1d, minimum_filter1d, uniform_filter1d

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.identification.equations import STEPS_PER_WEIGHT, finite, standard
from cbfgen.learning.identification.prediction import BLOCKS, CLEAR, STEPS_AHEAD, solved
from cbfgen.learning.labels.labels import Steps, rms, state_steps
from cbfgen.learning.labels.selection import evenly
from cbfgen.logs.run import Contact, Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

# A stop gives way by at most this share of the state's logged range. On one, the state keeps that share of its pace.
_GIVE = 0.03
# Means are taken over so many steps: few for a sharp impact, and many against noise.
_SPANS = tuple(STEPS_AHEAD**power for power in range(1, 5))
_MOST_FITTED = 2000


def with_contacts(problem: Problem, runs: Sequence[Run]) -> list[Run]:
    """`runs` hold every state."""
    steps = state_steps(problem, [replace(run, contacts=()) for run in runs])
    found: list[list[Contact]] = [[] for _ in runs]
    for index, state in enumerate(problem.states):
        if not state.periodic and len(steps.labels) and np.ptp(steps.labels.x[:, index]) > 0:
            for run, contact in _State(problem, steps, index).contacts():
                found[run].append(contact)
    return [replace(run, contacts=tuple(own)) for run, own in zip(runs, found, strict=True)]


@dataclass(frozen=True)
class _Push:
    """On a state, beyond the rough fit: a mean over some steps, of its speed's derivative if it has a speed."""

    size: Array
    usual: Array
    """What chance and dry friction can give."""


class _State:
    def __init__(self, problem: Problem, steps: Steps, index: int) -> None:
        self.problem, self.steps, self.index = problem, steps, index
        labels, (drift, *gains) = steps.labels, problem.dynamics[index]
        self.place, self.has_speed = labels.x[:, index], not any(gain != 0 for gain in gains)
        self.speed = labels.nominal[:, index] + labels.residual[:, index] * (not self.has_speed)
        slopes = [sp.diff(drift, one.symbol) for one in problem.states] if self.has_speed else []
        self.slopes = {k: slope for k, slope in enumerate(slopes) if slope != 0} or {index: sp.S.One}
        self.is_near = {side: self._is_near(side, self._give) for side in (1, -1)}

    def contacts(self) -> Iterator[tuple[int, Contact]]:
        """Each with the index of its run."""
        pushes, labels = list(self._pushes()), self.steps.labels
        for side in self.is_near:
            rests, impacts = np.zeros((2, len(labels)), dtype=bool)
            for span, push in zip(_SPANS, pushes, strict=False):
                is_pushed = self.is_near[side] & (-side * push.size > push.usual)
                if is_pushed.any():
                    rests |= span > STEPS_AHEAD and self._rests(side, span, is_pushed)
                    impacts |= self.has_speed and self._impacts(side, span, is_pushed, push, impacts)
            # Once a run has shown a stop, its lighter touches go too.
            has_stop = np.isin(labels.run, labels.run[rests | impacts])
            rests |= has_stop & self._is_near(side, self._give / CLEAR)
            for is_impact, is_in in ((True, impacts), (False, rests & ~impacts)):
                for rows in self._stretches(is_in):
                    level, times = side * float((side * self.place[rows]).max()), labels.time[rows]
                    name, clear = self.problem.states[self.index].name, level - side * self._give
                    yield (
                        int(labels.run[rows[0]]),
                        Contact(name, level, clear, times[0], times[-1], is_impact),
                    )

    @property
    def _give(self) -> float:
        return _GIVE * float(np.ptp(self.place))

    def _is_near(self, side: int, within: float) -> Mask:
        run, along = self.steps.labels.run, side * self.place
        firsts = np.flatnonzero(np.diff(run, prepend=-1))
        edge = np.repeat(np.maximum.reduceat(along, firsts), np.diff(firsts, append=len(run)))
        return np.asarray(along > edge - within)

    def _pushes(self) -> Iterator[_Push]:
        """For each of the spans that the logs are long enough for."""
        measured, design = self._equation()
        labels, is_away = self.steps.labels, ~(self.is_near[1] | self.is_near[-1])
        errors, friction = np.zeros((2, len(labels)))
        regions = [np.flatnonzero(labels.region == region) for region in np.unique(labels.region)]
        is_clear = minimum_filter1d(is_away, _SPANS[1])
        for rows in regions:
            if len(away := rows[is_clear[rows]]) < STEPS_PER_WEIGHT * len(design):
                continue
            around = away[evenly(len(away), _MOST_FITTED), None] + np.arange(_SPANS[1]) - _SPANS[1] // 2
            target, *columns = (
                own[np.clip(around, 0, len(own) - 1)].mean(axis=1) for own in (measured, *design)
            )
            weights = _rough_fit(np.column_stack(columns), target)
            errors[rows] = measured[rows] - sum(w * own[rows] for w, own in zip(weights, design, strict=True))
            friction[rows] = abs(weights[1])
        for span in _SPANS:
            size, usual = uniform_filter1d(errors, span), np.full(len(errors), np.inf)
            is_clear = minimum_filter1d(is_away, span) & (errors != 0)
            for rows in regions:
                if len(away := rows[is_clear[rows]]) >= BLOCKS * span / 2:
                    # A Gaussian error passes two deviations in one step of twenty.
                    typical = np.quantile(np.abs(size[away[evenly(len(away), _MOST_FITTED)]]), 1 - 1 / BLOCKS)
                    usual[rows] = CLEAR * typical + 2 * friction[rows] + _GIVE * rms(measured[away])
            yield _Push(size, usual)

    def _equation(self) -> tuple[Array, list[Array]]:
        """The measured derivative; and the inputs' nominal effect, the speed's sign and the other regressors."""
        problem, labels, own = self.problem, self.steps.labels, list(self.slopes)
        x = wrap(problem.variables, labels.x)
        terms = finite(problem.evaluator([*self.slopes.values(), *(problem.dynamics[k][0] for k in own)])(x))
        slopes, drifts = np.split(terms, 2, axis=1)
        nominal, drift, residual = (
            (slopes * part).sum(axis=1) for part in (labels.nominal[:, own], drifts, labels.residual[:, own])
        )
        moving = self.speed if self.has_speed else self.place
        place, speed = standard(np.column_stack([self.place, moving])).T
        shapes = [place, place**2, place**3, speed, speed * np.abs(speed)]
        return nominal + residual, [nominal - drift, np.sign(moving), np.ones(len(x)), drift, *shapes]

    def _rests(self, side: int, span: int, is_pushed: Mask) -> Mask:
        """Whole stretches at a standstill, in some part of which the stop pushes."""
        is_away = ~(self.is_near[1] | self.is_near[-1])
        is_still = np.abs(uniform_filter1d(self.speed, span)) < _GIVE * rms(self.speed[is_away])
        is_still &= minimum_filter1d(self.is_near[side], span)
        parts = label(is_still)[0]
        is_held = is_pushed & minimum_filter1d(is_still, span)
        return np.asarray(maximum_filter1d(np.isin(parts, parts[is_held]), span))

    def _impacts(self, side: int, span: int, is_pushed: Mask, push: _Push, known: Mask) -> Mask:
        """A stop comes unannounced, takes away the speed of the approach, and gives back no more than that.

        The approach must be brisk, or a sensor's glitch at a slow turn would do.
        """
        found, rows = np.zeros(len(is_pushed), dtype=bool), np.flatnonzero(is_pushed)
        before = np.maximum(rows[:, None] - span // 2 - 1 - np.arange(STEPS_AHEAD), 0)
        approach, seconds = (side * self.speed[before]).min(axis=1), span * self.steps.duration[rows]
        taken = -side * push.size[rows] * seconds
        is_brief = (span == STEPS_AHEAD) | (approach * seconds < self._give)
        is_brief &= -side * push.size[np.maximum(rows - span, 0)] < -side * push.size[rows] / CLEAR
        is_brief &= approach > rms(self.speed) / STEPS_AHEAD
        is_new = ~maximum_filter1d(known, 2 * span)[rows]
        found[rows] = is_brief & is_new & (taken > 0.75 * approach) & (taken < 3 * approach)
        return np.asarray(maximum_filter1d(found, span + 1))

    def _stretches(self, is_in: Mask) -> Iterator[Indices]:
        for (part,) in find_objects(label(is_in)[0]):
            rows = np.arange(part.start, part.stop)
            yield from np.split(rows, 1 + np.flatnonzero(np.diff(self.steps.labels.run[rows])))


def _rough_fit(design: Array, target: Array) -> Array:
    """The first weight is the inputs' gain. Feedback can bias it, so it is kept near the model's."""
    weights = solved(design.T @ design, design.T @ target)
    gain, others = float(np.clip(weights[0], 1 / CLEAR, CLEAR)), design[:, 1:]
    return np.append(gain, solved(others.T @ others, others.T @ (target - gain * design[:, 0])))
