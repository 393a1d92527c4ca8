"""The most likely path of the states through a run's samples, by Gauss and Newton's method on all rows at once.

It minimises the squares of two kinds of misfit, each over its deviation: of every sample, and of every step against
the midpoint rule. The normal equations are block tridiagonal. The deviations are found by MacKay's fixed point for
the evidence, with a random probe in place of the traces.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from cbfgen.arrays import Array, Mask
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.algebra.numeric import batched
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

_MOST_STEPS, _SETTLED, _HALVINGS = 20, 1e-4, 6
_TUNINGS, _MOST_CHANGE, _MOST_TUNED_ROWS = 24, 4.0, 4000
# Added to the diagonal, as a share of it. The second serves where rounding has left the matrix indefinite.
_DAMPINGS = (1e-14, 1e-11, 1e-8, 1e-5)


@dataclass(frozen=True)
class Record:
    """N rows of one or more runs. The columns of `samples` are the states, and then the outputs."""

    x: Array
    """A first guess of the states, and the signals."""
    u: Array
    durations: Array
    is_linked: Mask
    """Both are of each step."""
    samples: Array
    learned: Array | float = 0.0
    """What is added to the states' derivatives in each step."""


class Deviations(NamedTuple):
    step: Array
    """Of each state's change in a step."""
    sample: Array


class _Misfits(NamedTuple):
    step: Array
    sample: Array
    start: Array
    """Of the first state of each stretch, from where the machine rests."""

    @property
    def cost(self) -> float:
        return sum(float(np.square(part).sum()) for part in self)


class Linearised:
    """The nominal derivatives of the states and then the outputs' means, with their Jacobian by the states."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._count = problem, len(problem.states)
        symbols = column([one.symbol for one in problem.variables + problem.inputs])
        values = column([*problem.derivatives, *problem.outputs.means], keep_nan=False)
        self._evaluate = batched(
            symbols, ca.vec(ca.horzcat(values, forward_jacobian(values, symbols[: self._count])).T)
        )

    def __call__(self, x: Array, u: Array) -> tuple[Array, Array]:
        found = self._evaluate(np.hstack([wrap(self._problem.variables, x), u])).reshape(
            len(x), -1, self._count + 1
        )
        found = np.nan_to_num(found, posinf=0, neginf=0)
        return found[:, :, 0], found[:, :, 1:]


class _Fit:
    """The problem, linearised about one path."""

    def __init__(self, smoother: "Smoother", record: Record, deviations: Deviations) -> None:
        problem, model = smoother.problem, smoother.model
        x, count = record.x, len(problem.states)
        slopes, jacobians = (part[:, :count] for part in model((x[1:] + x[:-1]) / 2, record.u[:-1]))
        half, weights = (
            record.durations[:, None, None] / 2 * jacobians,
            record.is_linked[:, None] / deviations.step,
        )
        self.by_earlier, self.by_later = (
            weights[:, :, None] * (sign * np.eye(count) - half) for sign in (-1, 1)
        )
        self.jacobians = jacobians

        seen, by_state = x[:, :count], np.broadcast_to(np.eye(count), (len(x), count, count))
        if problem.outputs:
            values, slopes_of = model(x, np.vstack([record.u[:1], record.u[:-1]]))
            seen, by_state = np.hstack([seen, values[:, count:]]), np.hstack([by_state, slopes_of[:, count:]])
        self.has_sample, self.is_linked = ~np.isnan(record.samples), record.is_linked
        self.by_state = (self.has_sample / deviations.sample)[:, :, None] * by_state
        rest = np.array([state.rest for state in problem.states])
        self.by_start = np.append(True, ~record.is_linked)[:, None] / smoother.starts
        self.misfits = _Misfits(
            weights * (np.diff(x[:, :count], axis=0) - record.durations[:, None] * (slopes + record.learned)),
            np.nan_to_num(seen - record.samples) / deviations.sample,
            self.by_start * (x[:, :count] - rest),
        )

    def factorise(self) -> None:
        rows, count = self.by_start.shape
        earlier, later = self.by_earlier, self.by_later
        columns = np.zeros((rows, 3 * count, count))
        columns[:, :count] = (
            self.by_state.swapaxes(1, 2) @ self.by_state + np.eye(count) * self.by_start[:, None] ** 2
        )
        columns[:-1, :count] += earlier.swapaxes(1, 2) @ earlier
        columns[1:, :count] += later.swapaxes(1, 2) @ later
        columns[:-1, count : 2 * count] = later.swapaxes(1, 2) @ earlier
        own = np.arange(count)
        banded = columns[:, np.arange(2 * count)[:, None] + own, own].swapaxes(0, 1).reshape(2 * count, -1)
        for damping in _DAMPINGS:
            banded[0] *= 1 + damping
            try:
                self._factor = cholesky_banded(banded, lower=True, check_finite=False)
            except LinAlgError:
                continue
            return
        raise FloatingPointError

    def change(self, misfits: _Misfits) -> Array:
        """Of the states, which leaves the least of these misfits."""
        gradient = np.einsum("nsk,ns->nk", self.by_state, misfits.sample) + self.by_start * misfits.start
        gradient[:-1] += np.einsum("njk,nj->nk", self.by_earlier, misfits.step)
        gradient[1:] += np.einsum("njk,nj->nk", self.by_later, misfits.step)
        return -cho_solve_banded((self._factor, True), gradient.ravel(), check_finite=False).reshape(
            gradient.shape
        )

    def left(self, misfits: _Misfits) -> Deviations:
        """The root of the sum of squares that is left of each column of the misfits."""
        change = self.change(misfits)
        step = misfits.step + np.einsum("njk,nk->nj", self.by_earlier, change[:-1])
        step += np.einsum("njk,nk->nj", self.by_later, change[1:])
        sample = misfits.sample + np.einsum("nsk,nk->ns", self.by_state, change)
        return Deviations(np.linalg.norm(step, axis=0), np.linalg.norm(sample, axis=0))

    def probe(self, *, in_steps: bool) -> _Misfits:
        random = np.random.default_rng(0)
        return _Misfits(
            random.standard_normal(self.misfits.step.shape) * self.is_linked[:, None] * in_steps,
            random.standard_normal(self.has_sample.shape) * self.has_sample,
            0 * self.by_start,
        )


class Smoother:
    """`starts` are the deviations of the states from rest, where a stretch begins."""

    def __init__(self, problem: Problem, starts: Array) -> None:
        self.problem, self.starts, self.model = problem, starts, Linearised(problem)

    def smoothed(self, record: Record, deviations: Deviations) -> tuple[Array, Array]:
        """The path, and a sample of what the sensors' noise leaves in its states."""
        fit = _Fit(self, record, deviations)
        for _ in range(_MOST_STEPS):
            before, (record, after) = fit, self._improved(record, deviations, fit)
            if (fit := after).misfits.cost >= (1 - _SETTLED) * before.misfits.cost:
                break
        return record.x, before.change(before.probe(in_steps=False))

    def tuned(
        self, record: Record, first: Deviations, bounded: Callable[[Deviations, Array], Deviations]
    ) -> tuple[Record, Deviations]:
        """The path and the deviations with the most evidence. `bounded` corrects those, given the Jacobian's size."""
        deviations = first
        for _ in range(_TUNINGS):
            fit = _Fit(self, record, deviations)
            record, _ = self._improved(record, deviations, fit)
            pairs = zip(deviations, fit.left(fit.misfits), fit.left(fit.probe(in_steps=True)), strict=True)
            scaled = (
                own
                * np.clip(
                    np.divide(found, expected, out=np.ones_like(own), where=expected > 0),
                    1 / _MOST_CHANGE,
                    _MOST_CHANGE,
                )
                for own, found, expected in pairs
            )
            deviations = bounded(Deviations(*scaled), np.abs(fit.jacobians).mean(axis=0))
        return record, deviations

    def _improved(self, record: Record, deviations: Deviations, fit: _Fit) -> tuple[Record, _Fit]:
        fit.factorise()
        change = np.pad(fit.change(fit.misfits), ((0, 0), (0, len(self.problem.signals))))
        for halving in range(_HALVINGS):
            moved = replace(record, x=record.x + change / 2**halving)
            if (after := _Fit(self, moved, deviations)).misfits.cost <= fit.misfits.cost:
                return moved, after
        return record, fit


def excerpt_of(records: Sequence[Record]) -> Record:
    """The middle of each, one after another."""
    parts = []
    for record in records:
        count = min(max(_MOST_TUNED_ROWS // len(records), _MOST_TUNED_ROWS // 10), len(record.x))
        first = (len(record.x) - count) // 2
        rows, steps = slice(first, first + count), slice(first, first + count - 1)
        links = np.append(record.durations[steps], 1.0), np.append(record.is_linked[steps], False)
        parts.append((record.x[rows], record.u[rows], *links, record.samples[rows]))
    x, u, durations, is_linked, samples = map(np.concatenate, zip(*parts, strict=True))
    return Record(x, u, durations[:-1], is_linked[:-1], samples)
