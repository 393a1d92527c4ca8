"""The learned machine: the mean of its motion, the band about that, its Jacobian, and a step forward."""

from functools import cache, partial

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Indices
from cbfgen.learning.model import Model, Process, coordinates_of
from cbfgen.problem.algebra.numeric import runge_kutta
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

# Central differences over this share of a range balance rounding against curvature.
_NUDGE = 1e-6
# An input without limits is expected to take a state across its range in this many periods.
_CROSSING_PERIODS = 25


class Dynamics:
    """dx/dt = coefficients(x) @ y, within a band of sqrt(y' spreads(x) y), where y = [1, u].

    Its methods take N states, shape (N, variables), with the signals after the states. `regions` has the index of
    the region whose model each is to follow; by default, the first that holds there.

    Args:
        machine: a model, or a problem for its nominal dynamics.
        barrier: where the GPs are on certificates, the barrier whose GP counts. Without one, such GPs are left out.
    """

    def __init__(self, machine: Model | Problem, barrier: int | None = None) -> None:
        problem = self.problem = machine if isinstance(machine, Problem) else machine.problem
        self._learned = machine.regions if isinstance(machine, Model) else ()
        self._certificate = None if barrier is None else len(problem.goals) + barrier
        rates, still = moving_signals(problem), [sp.S.Zero] * len(problem.inputs)
        self._moving = [*range(len(problem.states)), *rates]
        rows = [*problem.dynamics, *((rate, *still) for rate in rates.values())]
        self._points = cache(partial(coordinates_of, problem))
        self._nominal = problem.evaluator([term for row in rows for term in row])

    def regions(self, x: Array) -> Indices:
        return self.problem.regions.holding(wrap(self.problem.variables, x)).argmax(axis=1)

    def coefficients(self, x: Array, regions: Indices | None = None) -> Array:
        """Of y in the mean derivative of each variable. Shape (N, variables, m+1)."""
        problem, x = self.problem, wrap(self.problem.variables, x)
        terms = len(problem.inputs) + 1
        found = np.zeros((*x.shape, terms))
        found[:, self._moving] = self._nominal(x).reshape(len(x), len(self._moving), terms)
        return found + self.learned(x, regions) if self._learned else found

    def learned(self, x: Array, regions: Indices | None = None) -> Array:
        """The part of `coefficients` that the GPs add."""
        problem, x = self.problem, wrap(self.problem.variables, x)
        found = np.zeros((*x.shape, len(problem.inputs) + 1))
        for process, points, rows, shares in self._processes(x, regions):
            found[rows, : len(problem.states)] += shares[:, :, None] * process.posterior.mean(points)[:, None]
        return found

    def mean(self, x: Array, u: Array, regions: Indices | None = None) -> Array:
        """dx/dt. Shape (N, variables)."""
        found = np.einsum("nki,ni->nk", self.coefficients(x, regions), with_one(u))
        if self.problem.remainders:
            found[:, : len(self.problem.states)] += self.problem.remainders_at(
                wrap(self.problem.variables, x), u
            )
        return found

    def spreads(self, x: Array, regions: Indices | None = None) -> Array:
        """The squared band of each state's derivative, as a form in y. Shape (N, states, m+1, m+1)."""
        problem, x = self.problem, wrap(self.problem.variables, x)
        terms = len(problem.inputs) + 1
        found = np.zeros((len(x), len(problem.states), terms, terms))
        for process, points, rows, shares in self._processes(x, regions):
            covariance = process.posterior.predict(points)[1]
            covariance[:, 0, 0] += process.added_noise
            found[rows] += (process.beta * shares[:, :, None, None]) ** 2 * covariance[:, None]
        return found

    def band(self, x: Array, u: Array, regions: Indices | None = None) -> Array:
        """How far each state's derivative may be from its mean. Shape (N, states)."""
        y = with_one(u)
        return np.sqrt(np.maximum(np.einsum("ni,nkij,nj->nk", y, self.spreads(x, regions), y), 0))

    def jacobian(self, x: Array, u: Array, regions: Indices | None = None) -> Array:
        """Of the states' mean derivatives by the states. Shape (N, states, states)."""
        count = len(self.problem.states)
        regions = self.regions(x) if regions is None else regions
        nudges = _NUDGE * np.diag([variable.span for variable in self.problem.variables])[:count]
        points = (x[:, None] + np.vstack([nudges, -nudges])).reshape(-1, x.shape[1])
        means = self.mean(points, np.repeat(u, 2 * count, axis=0), np.repeat(regions, 2 * count))
        above, below = means[:, :count].reshape(len(x), 2, count, count).swapaxes(0, 1)
        return (above - below).swapaxes(1, 2) / (2 * nudges.sum(axis=1))

    def step(self, x: Array, u: Array, seconds: Array | float, regions: Indices | None = None) -> Array:
        """The states after `u` has acted for so long, by one fourth-order step of the mean."""
        return runge_kutta(lambda at: self.mean(at, u, regions), x, seconds)

    def _processes(self, x: Array, regions: Indices | None) -> list[tuple[Process, Array, Indices, Array]]:
        """Each GP that counts, with the points and the rows of x that it serves, and each state's share of it."""
        if not self._learned:
            return []
        regions = self.regions(x) if regions is None else regions
        served = {region: np.flatnonzero(regions == region) for region in np.unique(regions).tolist()}
        gps = self.problem.gps
        counted = gps.in_states(x, self._certificate)
        points = {c: self._points(c)(x) for c in {gps.point_of(c) for c in counted}}
        return [
            (self._learned[region].processes[c], points[gps.point_of(c)][rows], rows, shares[rows])
            for c, shares in counted.items()
            for region, rows in served.items()
        ]


def input_ranges(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The inputs' limits, with a likely value for each that is missing. `x` are states of the operating range."""
    (low, high), spans = problem.limits, np.array([state.span for state in problem.states])
    gains = np.abs(np.nan_to_num(Dynamics(problem).coefficients(x)[:, : len(spans), 1:])).mean(axis=0)
    fastest = (gains / spans[:, None]).max(axis=0) * _CROSSING_PERIODS * problem.dt
    reach, centre = 1 / np.where(fastest > 0, fastest, 1.0), np.clip(0, low, high)
    return np.where(np.isfinite(low), low, centre - reach), np.where(np.isfinite(high), high, centre + reach)


def with_one(u: Array) -> Array:
    """y = [1, u], along the last axis."""
    y = np.empty((*u.shape[:-1], u.shape[-1] + 1))
    y[..., 0], y[..., 1:] = 1, u
    return y
