"""The online reference's actuators and observers.

They share the design's named numbers with the generator, and none of its formulas.
"""

import numpy as np
from scipy.special import exprel

from cbfgen.arrays import Array
from cbfgen.design import observer as rules
from cbfgen.learning.model import Model
from cbfgen.learning.online_record import OnlineSettings
from cbfgen.problem.problem import Problem

# A dead time within this share of a period of a whole number of them is that number.
_WHOLE_PERIOD = 1e-6
# After this many time constants, nothing is left of an impulse in float64.
_IMPULSE_LENGTH = 40


class Actuators:
    """All the commands since the reset, and what follows from them."""

    def __init__(self, model: Model, settings: OnlineSettings, first: Array) -> None:
        dt = model.problem.dt
        delays, lags = np.array([(one["delay"], one["lag"]) for one in model.actuators.values()]).T
        periods, rest = np.divmod(delays / dt + _WHOLE_PERIOD, 1)
        self.periods = periods.astype(int)
        self.lags = lags + np.where(rest > 2 * _WHOLE_PERIOD, delays - periods * dt, 0)
        self.horizons = np.array(list(settings["input_periods"].values()))
        self.shared_lags = np.array(list(settings["input_lags"].values()))
        # What is left of a step decays as exp(-t / lag), and exprel(-a) is the mean of exp(-s) from 0 to a.
        with np.errstate(divide="ignore"):
            self._left_after, self._left_on_average = np.exp(-dt / self.lags), exprel(-dt / self.lags)
            self._recent_left = np.exp(-dt / (self.horizons * dt + self.shared_lags))
        self._stand_ins = np.array(list(settings["stand_ins"].values()))
        self.lagged, self._recent, self._means = first, first, [first] * (self.periods.max() + 1)

    def give(self, command: Array) -> Array:
        """Add the last period's command, and return the input that acted in that period."""
        self._means = [*self._means[1:], command + self._left_on_average * (self.lagged - command)]
        self.lagged = command + self._left_after * (self.lagged - command)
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
        return share * self.lagged + (1 - share) * self._recent


class Observers:
    """Every state's observer. Row 0 of `error` and `estimate` is of the departure, and row 1 of the inputs' effect."""

    def __init__(self, problem: Problem, settings: OnlineSettings) -> None:
        dt, states = problem.dt, settings["states"].values()
        noise, roughness, bandwidth, effect = np.array(
            [(one["noise"], one["roughness"], one["bandwidth"], one["effect"]) for one in states]
        ).T
        self.pole = np.exp(-bandwidth * dt)
        in_innovation, in_estimate = np.array([_noise_gains(pole) for pole in self.pole]).T / dt
        jitter = noise * in_innovation
        self.gate = rules.GATE_DEVIATIONS * jitter + 2 * rules.DESIGN_CHANGE * effect
        self.largest_peak = rules.LARGEST_NOISE * np.array([state.span for state in problem.states]) / dt
        self.largest_push = rules.LARGEST_PUSH * np.maximum(effect, self.gate)
        excitation = (rules.GAIN_EXCITATION * effect) ** 2 + (rules.GAIN_EXCITATION_DEVIATIONS * jitter) ** 2
        self.gain_prior, self.gain_fading = (
            np.maximum(excitation, 1e-30),
            self.pole ** (1 / rules.GAIN_MEMORY),
        )
        deviation = np.maximum(noise * in_estimate, roughness)
        self.alarm = rules.ALARM_DEVIATIONS * deviation + rules.ALARM_SHARE * effect
        self.alarm_per_peak = rules.ALARM_DEVIATIONS * in_estimate / (rules.PEAK_DEVIATIONS * in_innovation)
        self.error, self.estimate = np.zeros((2, 2, len(states)))
        self.cross, self.square, self.gain, self.last, self.peak, self.band = np.zeros((6, len(states)))

    def update(self, departure: Array, effect: Array) -> bool:
        """Whether every innovation was believed, in part at least."""
        innovations = self.error + np.array([departure, effect]) - self.estimate
        size, before, gate = (
            np.abs(innovations[0]),
            np.abs(self.last),
            self.gate + rules.GATE_PER_PEAK * self.peak,
        )
        is_alike = (innovations[0] > 0) == (self.last > 0)
        has_turned_back = (~is_alike & (size > gate) & (before > gate)).any()
        widened = gate + rules.GATE_PER_PEAK * before * (is_alike & ~has_turned_back)
        belief = np.clip(2 * widened / np.maximum(size, widened) - 1, 0, 1)
        believed = belief * np.clip(innovations, -self.largest_push, self.largest_push)
        self.error = self.pole**2 * believed
        self.estimate = np.clip(
            self.estimate + (1 - self.pole) ** 2 * believed, -self.largest_push, self.largest_push
        )
        self.square = self.gain_fading * self.square + believed[1] ** 2
        evidence = self.square + self.gain_prior
        cross = self.gain_fading * self.cross + believed[0] * believed[1]
        self.gain = np.clip(cross / evidence, -rules.LARGEST_GAIN, rules.LARGEST_GAIN)
        self.cross = self.gain * evidence
        self.peak = np.maximum(
            rules.PEAK_FADING * self.peak, np.minimum(before, np.minimum(gate, self.largest_peak))
        )
        self.last = np.clip(innovations[0], -self.largest_push, self.largest_push)
        return bool((belief > 0).all())

    def excess(self, band: Array) -> float:
        self.band = np.minimum(np.maximum(self.pole * self.band, band), self.largest_push)
        return float((np.abs(self.estimate[0]) / self._threshold()).max())

    def lasting(self) -> tuple[Array, Array]:
        """For a rollout: the departure with no input, and the change of the gain, which may only weaken it."""
        push, gain = self.estimate[0], np.minimum(self.gain, 0)
        counted = np.sign(push) * np.clip(2 * (np.abs(push) - self._threshold()), 0, np.abs(push))
        return counted - gain * self.estimate[1], gain

    def _threshold(self) -> Array:
        return self.band + np.maximum(self.alarm, self.alarm_per_peak * self.peak)

    def departure(self, effect: Array) -> Array:
        return self.estimate[0] + self.gain * (effect - self.estimate[1])


def _noise_gains(pole: float) -> tuple[float, float]:
    """The deviations of the innovation and of the estimate, for white noise of deviation 1 and a period of 1."""
    ages = np.arange(int(_IMPULSE_LENGTH / -np.log(pole)) + 3)
    # After one stray sample of the state: the second difference of the double pole's impulse response.
    innovations = np.diff((ages + 1) * pole**ages, 2, prepend=[0, 0])
    return float(np.linalg.norm(innovations)), float(np.linalg.norm((1 - pole) ** 2 * np.cumsum(innovations)))
