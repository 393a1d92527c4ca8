"""From runs to the equations that identification solves: one for each quantity in each region."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.identification.prediction import BLOCKS, STEPS_AHEAD, Equation, apart_from, past_of
from cbfgen.learning.labels.labels import Steps, one_step, rms, state_quantities
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.certificates import Channel
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unwrap, wrap

STEPS_PER_WEIGHT = 10
"""The usual least number of samples for each coefficient of a regression."""
# An input is feedback alone if no more than this share of its spread is its own.
_TIED = 0.03
SIGN = 2
"""The column of an equation's `drift` that holds the sign of its own quantity."""


class Equations:
    """The features of a step are taken where the nominal model expects its middle to be.

    The true middle is the start plus half of the very derivative that is to be predicted. Beside an input that is
    feedback on the start, it would give that derivative away, as if by a huge gain.
    """

    def __init__(self, problem: Problem, runs: Sequence[Run], quantities: Sequence[Channel]) -> None:
        self.problem = problem
        self.steps = one_step(problem, runs, quantities)
        labels, count = self.steps.labels, len(problem.states)
        x = wrap(problem.variables, np.vstack([run.x for run in runs])[sample_indices(self.steps, runs)])
        self._seen = unwrap(problem.variables, x)
        terms = problem.evaluator([term for row in problem.dynamics for term in row])(x)
        slopes = np.einsum("nki,ni->nk", finite(terms).reshape(len(x), count, labels.y.shape[1]), labels.y)
        x[:, :count] += self.steps.duration[:, None] / 2 * slopes
        self.x = wrap(problem.variables, x)

    @cached_property
    def is_tied(self) -> Mask:
        """For each input, whether it is linear feedback alone: the states and their past explain all but a trace.

        Its gain and the memory of a disturbance can then stand in for each other, also in errors of prediction.
        """
        x, u = standard(self._seen[:, : len(self.problem.states)]), standard(self.steps.labels.u)
        recent = [np.roll(x, steps, axis=0) for steps in range(STEPS_AHEAD + 1)]
        known = np.hstack(
            [
                np.ones((len(x), 1)),
                *recent,
                np.cumsum(np.pad(x, ((0, 0), (0, 1)), constant_values=1), axis=0),
                *map(past_of, x.T),
            ]
        )
        if len(x) < STEPS_PER_WEIGHT * known.shape[1]:
            return np.zeros(u.shape[1], dtype=bool)
        later = slice(len(x) // BLOCKS, None)
        return np.asarray(rms(apart_from(known[later], u[later])) < _TIED * u[later].std(axis=0))

    def rows(self, region: int) -> Indices:
        return np.flatnonzero(self.steps.labels.region == region)

    def of(
        self, region: int, index: int, further: Array | None = None, u: Array | None = None
    ) -> Equation | None:
        """For quantity `index`, with any `further` features or other inputs `u`. None if there are too few steps."""
        rows, problem, quantity = self.rows(region), self.problem, self.steps.quantities[index]
        if len(rows) < STEPS_PER_WEIGHT * (len(problem.states) + len(problem.inputs) + 2):
            return None
        x, labels = self.x[rows], self.steps.labels
        terms = finite(problem.evaluator(quantity.derivative)(x))
        own = finite(problem.evaluator([quantity.value])(x))
        drift = [np.ones((len(x), 1)), terms[:, :1], np.sign(own), *([] if further is None else [further])]
        drift.append(powers(problem, x, len(rows) // STEPS_PER_WEIGHT))
        logged = terms[:, 1:] * labels.u[rows]
        pushes = logged if u is None else terms[:, 1:] * u
        return Equation(
            labels.residual[rows, index] + (logged - pushes).sum(axis=1),
            pushes,
            np.hstack(drift),
            self.is_tied,
        )


def driven_quantities(problem: Problem) -> list[Channel]:
    return [one for one in state_quantities(problem) if one.name in driven_states(problem.flow)]


def sample_indices(steps: Steps, runs: Sequence[Run]) -> Indices:
    """Where each step begins, among the samples of all runs laid end to end."""
    found, first = [], 0
    for index, run in enumerate(runs):
        found.append(first + np.searchsorted(run.time, steps.labels.time[steps.labels.run == index]) - 1)
        first += len(run.time)
    return np.concatenate(found)


def powers(problem: Problem, x: Array, most: int) -> Array:
    """The variables, then as many of their squares and cubes as make `most`. An angle comes as its sine and cosine."""
    spread = standard(x)
    found = [spread, spread**2, spread**3]
    for index, variable in enumerate(problem.variables):
        if variable.periodic:
            angle = x[:, index] * (2 * np.pi / variable.span)
            for power, wave in zip(found, (np.sin(angle), np.cos(angle), np.sin(2 * angle)), strict=True):
                power[:, index] = wave
    varies = np.tile(spread.any(axis=0), len(found))
    return np.hstack(found)[:, varies][:, : max(most, int(spread.any(axis=0).sum()))]


def standard(columns: Array) -> Array:
    """With a mean of zero and a deviation of one. A column that is constant but for rounding becomes zero."""
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(
        spread > 1e-12 * np.abs(columns).max(axis=0), spread, np.inf
    )


def finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)
