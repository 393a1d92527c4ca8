"""The online step's observer and predictor in NumPy, written from the equations of docs/online.md."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.observer import (
    GATE_PER_PEAK,
    LARGEST_GAIN,
    PEAK_FADING,
    REFRESH_PERIODS,
    Observer,
    observer_of,
)
from cbfgen.design.online_settings import OnlineSettings, whole_periods
from cbfgen.learning.actuator import lag_factors
from cbfgen.learning.model import Model, coordinates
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


def exact_learned(model: Model) -> Learned:
    problem = model.problem
    names = [state.name for state in problem.states]

    def learned(x: Array, region: int, u: Array) -> tuple[Array, Array]:
        y, means, bands = np.append(1, u), np.zeros((len(names), len(u) + 1)), np.zeros(len(names))
        for c, process in enumerate(model.regions[region].processes if model.regions else ()):
            j = names.index(problem.channels[c].name)
            (means[j],), (covariance,) = process.posterior.predict(coordinates(problem, c, x[None]))
            bands[j] = process.beta * np.sqrt(max(y @ covariance @ y, 0) + process.added_noise)
        return means, bands

    return learned


class Actuators:
    """All the commands since the reset, and what follows from them."""

    def __init__(self, model: Model, first: Array) -> None:
        dt, settings = model.problem.dt, model.summary["online"]
        periods, self.lags = np.array(
            [whole_periods(one, dt) for one in model.summary["actuators"].values()]
        ).T
        self.periods = periods.astype(int)
        self.horizons = np.array(list(settings["input_periods"].values()))
        self.shared_lags = np.array(list(settings["input_lags"].values()))
        self._left_after, self._left_on_average = np.array([lag_factors(lag, dt) for lag in self.lags]).T
        self._recent_left = np.array(
            [lag_factors(time, dt)[0] for time in self.horizons * dt + self.shared_lags]
        )
        self._stand_ins = np.array(list(settings["stand_ins"].values()))
        self._lagged, self._recent, self._means = first, first, [first] * (self.periods.max() + 1)

    def give(self, command: Array) -> Array:
        """Add the last period's command, and return the input that acted in that period."""
        self._means = [*self._means[1:], command + self._left_on_average * (self._lagged - command)]
        self._lagged = command + self._left_after * (self._lagged - command)
        self._recent = command + self._recent_left * (self._recent - command)
        return np.array([self._means[-1 - wait][i] for i, wait in enumerate(self.periods)])

    def ahead(self, index: int, period: int) -> float:
        """The input that will act in a coming period. One that is not yet commanded is taken to be as of late."""
        wait = self.periods[index]
        return float(self._means[period - wait][index] if period < wait else self._recent[index])

    def further(self, command: Array) -> Array:
        """What the error of the stand-in for later commands adds to each input."""
        return self._stand_ins * (command - self._recent)

    def at_horizon(self) -> Array:
        share = np.divide(
            self.lags, self.shared_lags, out=np.ones_like(self.lags), where=self.shared_lags > 0
        )
        return share * self._lagged + (1 - share) * self._recent


class Observers:
    """Every state's observer. Row 0 of `error` and `estimate` is of the departure, and row 1 of the inputs' effect."""

    def __init__(self, model: Model) -> None:
        problem, settings = model.problem, model.summary["online"]["states"]
        constants = [observer_of(settings[state.name], state.span, problem.dt) for state in problem.states]
        self.constants = Observer(*np.array(constants).T)
        self.error, self.estimate = np.zeros((2, 2, len(constants)))
        self.cross, self.square, self.gain, self.last, self.peak, self.band = np.zeros((6, len(constants)))

    def update(self, departure: Array, effect: Array) -> None:
        c = self.constants
        innovations = self.error + np.array([departure, effect]) - self.estimate
        size, before, gate = np.abs(innovations[0]), np.abs(self.last), c.gate + GATE_PER_PEAK * self.peak
        is_alike = (innovations[0] > 0) == (self.last > 0)
        has_turned_back = (~is_alike & (size > gate) & (before > gate)).any()
        widened = gate + GATE_PER_PEAK * before * (is_alike & ~has_turned_back)
        belief = np.clip(2 * widened / np.maximum(size, widened) - 1, 0, 1)
        believed = belief * np.clip(innovations, -c.largest_push, c.largest_push)
        self.error = c.pole**2 * believed
        self.estimate = np.clip(self.estimate + (1 - c.pole) ** 2 * believed, -c.largest_push, c.largest_push)
        self.square = c.gain_fading * self.square + believed[1] ** 2
        evidence = self.square + c.gain_prior
        cross = c.gain_fading * self.cross + believed[0] * believed[1]
        self.gain = np.clip(cross / evidence, -LARGEST_GAIN, LARGEST_GAIN)
        self.cross = self.gain * evidence
        self.peak = np.maximum(PEAK_FADING * self.peak, np.minimum(before, np.minimum(gate, c.largest_peak)))
        self.last = np.clip(innovations[0], -c.largest_push, c.largest_push)

    def excess(self, band: Array) -> float:
        c = self.constants
        self.band = np.minimum(np.maximum(c.pole * self.band, band), c.largest_push)
        return float(
            (np.abs(self.estimate[0]) / (self.band + np.maximum(c.alarm, c.alarm_per_peak * self.peak))).max()
        )

    def departure(self, effect: Array) -> Array:
        return self.estimate[0] + self.gain * (effect - self.estimate[1])


class OnlineMemory:
    """In each period call `command`, and then `allowance` or `skip`."""

    def __init__(self, model: Model, learned: Learned) -> None:
        problem = self._problem = model.problem
        self._model, self._learned = model, learned
        self._settings: OnlineSettings = model.summary["online"]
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
        self._observers = Observers(self._model)
        self.skip()

    def command(self, command: Array) -> None:
        """What reached the actuators in the last period."""
        self._actuators = self._actuators or Actuators(self._model, command)
        self._command, self._acting = command, self._actuators.give(command)

    def skip(self) -> None:
        """This period has no usable state."""
        self._previous: tuple[Array, Array] | None = None
        self._region, self._age = -1, 0

    def allowance(self, x: Array, region: int) -> Allowance | None:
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
        if self._previous is not None:
            move = (x - self._previous[0])[: len(states)]
            spans = np.array([state.span for state in states])
            move -= [state.periodic for state in states] * spans * np.round(move / spans)
            mean_terms = (terms + self._previous[1]) / 2
            effect = mean_terms[:, 1:] @ self._acting
            self._observers.update(move / self._problem.dt - mean_terms[:, 0] - effect, effect)
        self._previous = x, terms
        predicted = self._predicted(x)
        return Allowance(predicted, self._tightening(x, predicted), self._observers.excess(self._band))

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
        beyond_band = np.maximum(needed - np.linalg.norm(gradients * self._band, axis=1), 0)
        is_prompt = self._by_state("periods") + self._by_state("lag") == 0
        behind = np.append(x[:count], predicted[count:])
        behind -= self._problem.dt * np.where(is_prompt, self._derivative(x, self._command), 0)
        second_order = self._tops(behind) - self._tops(there) + gradients @ (predicted - behind)[:count]
        return beyond_band + np.fmax([barrier["curvature_weight"] for barrier in barriers] * second_order, 0)
