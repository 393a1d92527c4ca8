"""The online step's predictor and tightening in NumPy, written from the equations of docs/online.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.estimator_reference import Estimator, Sight
from cbfgen.checking.online_estimates import Actuators, Observers
from cbfgen.design.observer import REFRESH_PERIODS
from cbfgen.dynamics.rollout import EstimatedPast, Past
from cbfgen.learning.model import Model, coordinates
from cbfgen.problem.barriers.checks import initial_slope
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.variables import wrap

Learned = Callable[[Array, int, Array], tuple[Array, Array]]
"""(x, region, u) -> each state's learned coefficients of [1, u], and its band at u."""


class Allowance(NamedTuple):
    predicted: Array
    tightening: Array
    """What is taken from the mean of each barrier's cone."""
    excess: float
    """The largest estimate, as a multiple of that at which off_model rises."""
    past: Past
    lost: Array
    """Of each barrier's h, to outputs that may be outside their bands."""


def exact_learned(model: Model) -> Learned:
    problem = model.problem
    count = len(problem.states)

    def learned(x: Array, region: int, u: Array) -> tuple[Array, Array]:
        y, means, bands = np.append(1, u), np.zeros((count, len(u) + 1)), np.zeros(count)
        for c, process in enumerate(model.regions[region].processes if model.regions else ()):
            j = problem.gps.states[c]
            (means[j],), (covariance,) = process.posterior.predict(coordinates(problem, c, x[None]))
            bands[j] = process.beta * np.sqrt(max(y @ covariance @ y, 0) + process.added_noise)
        return means, bands

    return learned


class OnlineMemory:
    """In each period call `command`, and then `allowance` or `skip`."""

    def __init__(self, model: Model, learned: Learned, roundoff: float) -> None:
        self._roundoff = roundoff
        problem = self._problem = model.problem
        self._model, self._learned = model, learned
        assert model.online is not None
        self._settings = model.online
        self._motion = problem.evaluator([term for row in problem.dynamics for term in row])
        self._tops = problem.evaluator([barrier.levels[-1] for barrier in problem.barriers])
        self._gradients = problem.evaluator(
            [slope for barrier in problem.barriers for slope in barrier.gradient]
        )
        self._moving = moving_signals(problem)
        self._rates = problem.evaluator(list(self._moving.values()))
        self.reset()

    def reset(self) -> None:
        self._actuators: Actuators | None = None
        self.estimator = Estimator(self._model, self._roundoff) if self._model.estimator else None
        self._observers = self.estimator or Observers(self._problem, self._settings)
        self._mean = np.zeros((len(self._problem.states), len(self._problem.inputs) + 1))
        self.skip()

    def command(self, command: Array, *, is_first: bool) -> None:
        """What reached the actuators in the last period. They have settled at the first."""
        if is_first or self._actuators is None:
            self._actuators = Actuators(self._model, self._settings, command)
        self._command, self._acting = command, self._actuators.give(command)

    def estimate(self, measured: Array) -> tuple[Array, Sight]:
        """With sensors, this comes after `command`. Returns the estimated states, and the signals as given."""
        assert self.estimator is not None
        sight = self.estimator.step(measured, self._acting, self._mean)
        if self.estimator.has_forgotten:
            self._mean, self._region = 0 * np.nan_to_num(self._mean), -1
        return np.append(
            self.estimator.mean[: len(self._mean)], measured[len(self._problem.sensors) :]
        ), sight

    def skip(self) -> None:
        """This period has no usable state."""
        self._previous: tuple[Array, Array] | None = None
        self._region, self._age = -1, 0

    def allowance(self, x: Array, region: int, is_out_of_range: bool) -> Allowance | None:
        """At the measured state, wrapped. None where the model is not finite."""
        self._age += 1
        if region != self._region or self._age == REFRESH_PERIODS:
            (self._mean, self._band), self._region, self._age = (
                self._learned(x, region, self._command),
                region,
                0,
            )
        terms, states = self._terms(x), self._problem.states
        if not np.isfinite(terms[:, 0] + terms[:, 1:] @ self._acting).all():
            self.skip()
            return None
        if self._previous is not None and isinstance(self._observers, Observers):
            move = (x - self._previous[0])[: len(states)]
            spans = np.array([state.span for state in states])
            move -= [state.periodic for state in states] * spans * np.round(move / spans)
            mean_terms = (terms + self._previous[1]) / 2
            effect = mean_terms[:, 1:] @ self._acting
            drift = mean_terms[:, 0] + self._problem.remainders_at(x, self._acting)
            is_believed = self._observers.update(move / self._problem.dt - drift - effect, effect)
            self._region = -1 if is_out_of_range and not is_believed else self._region
        self._previous = x, terms
        predicted = self._predicted(x)
        excess = self._observers.excess(self._band)
        lost = self.estimator.lost if self.estimator else np.zeros(len(self._problem.barriers))
        return Allowance(predicted, self._tightening(x, predicted), excess, self._past(), lost)

    def _past(self) -> Past:
        assert self._actuators is not None
        actuators, inputs = self._actuators, range(len(self._command))
        queue = [[actuators.ahead(i, period) for i in inputs] for period in range(actuators.periods.max())]
        parts = (
            actuators.lagged,
            self._command,
            np.reshape(queue, (-1, len(inputs))),
            *self._observers.lasting(),
        )
        if self.estimator:
            return EstimatedPast(
                *(part[None] for part in (*parts, self.estimator.doubt, self.estimator.lost))
            )
        return Past(*(part[None] for part in parts))

    def _terms(self, x: Array) -> Array:
        return self._motion(x).reshape(self._mean.shape) + self._mean

    def _derivative(self, x: Array, u: Array) -> Array:
        """Of all of x, by the model and the estimated departure. The signals stand still."""
        terms = self._terms(x)
        effect = terms[:, 1:] @ u
        return np.pad(terms[:, 0] + effect + self._observers.departure(effect), (0, len(x) - len(terms)))

    def _by_state(self, key: str) -> Array:
        values = [dict(state)[key] for state in self._settings["states"].values()]
        return np.pad(np.array(values, dtype=float), (0, len(self._problem.signals)))

    def _predicted(self, x: Array) -> Array:
        assert self._actuators is not None
        actuators, strides, periods = self._actuators, self._settings["strides"], self._by_state("periods")
        moves = np.zeros(len(x))
        moves[list(self._moving)] = self._rates(x) * list(self._settings["signal_leads"].values())
        for stride in range(strides):
            mean, early = np.zeros((2, len(actuators.horizons)))
            for i, horizon in enumerate(actuators.horizons):
                first, end = stride * horizon // strides, (stride + 1) * horizon // strides
                coming = [actuators.ahead(i, period) for period in range(first, max(end, first + 1))]
                mean[i], early[i] = (
                    np.mean(coming),
                    np.average(coming, weights=np.arange(len(coming))[::-1] + 0.5),
                )
            seconds = self._problem.dt * ((stride + 1) * periods // strides - stride * periods // strides)
            x = x + seconds * self._derivative(x + seconds / 2 * self._derivative(x, early), mean)
        if self._by_state("lag").any():
            x = x + self._by_state("lag") * self._derivative(x, actuators.at_horizon())
        return x + moves

    def _tightening(self, x: Array, predicted: Array) -> Array:
        count, barriers = len(self._problem.states), self._settings["barriers"].values()
        there = wrap(self._problem.variables, predicted)
        gradients = self._gradients(there).reshape(-1, count)
        assert self._actuators is not None
        gains = self._terms(x)[:, 1:]
        push = self._by_state("weight")[:count] * self._observers.departure(gains @ self._command)
        push += gains @ self._actuators.further(self._command)
        needed = np.maximum(-gradients @ push, 0) + [barrier["reserve"] for barrier in barriers]
        if self.estimator:
            rates = [[initial_slope(alpha) for alpha in barrier.alphas] for barrier in self._problem.barriers]
            doubts = np.sqrt(
                np.maximum(np.einsum("bj,jk,bk->b", gradients, self.estimator.doubt, gradients), 0)
            )
            needed += [sum(own[-1:]) for own in rates] * doubts + list(
                map(math.prod, rates)
            ) * self.estimator.lost
        beyond_band = np.maximum(needed - np.linalg.norm(gradients * self._band, axis=1), 0)
        is_prompt = self._by_state("periods") + self._by_state("lag") == 0
        behind = np.append(x[:count], predicted[count:])
        behind -= self._problem.dt * np.where(is_prompt, self._derivative(x, self._command), 0)
        second_order = self._tops(behind) - self._tops(there) + gradients @ (predicted - behind)[:count]
        return beyond_band + np.fmax([barrier["curvature_weight"] for barrier in barriers] * second_order, 0)
