"""One state's observer: its settings, and the constants that follow from them. docs/online.md gives the equations."""

import math
from typing import NamedTuple

from cbfgen.learning.online_record import StateSettings

# The change that the observer is made for: this share of the most that the inputs do to a state's derivative.
DESIGN_CHANGE = 0.25
# The GPs are evaluated at the measured state once in this many periods, and whenever the region changes.
REFRESH_PERIODS = 2
# An innovation is believed up to this many of its standard deviations, plus twice the design change: a changed gain
# gives that much when the input swings from one end to the other.
GATE_DEVIATIONS = 5.0
# The gate widens by this many times the largest recent innovation, so that it adapts to a noisier or coarser sensor.
GATE_PER_PEAK = 2.0
# That maximum fades over about 50 periods. For Gaussian noise it then stands near 2.2 standard deviations.
PEAK_FADING = 0.98
PEAK_DEVIATIONS = 2.2
# The maximum counts moves of at most this share of the state's range, so that frequent strays cannot open the gate.
LARGEST_NOISE = 0.01
# The estimate is at most this many times what the inputs can do. That bounds the time to recover from any data.
LARGEST_PUSH = 20.0
LARGEST_GAIN = 0.5
# The gain is estimated from about this many of the observer's time constants.
GAIN_MEMORY = 25.0
# The gain's estimate moves once the inputs' effect has varied by this share of its most, or this many times the noise.
GAIN_EXCITATION = 0.1
GAIN_EXCITATION_DEVIATIONS = 10.0
# off_model rises beyond the band, this many standard deviations of the estimate, and this share of the inputs' effect.
ALARM_DEVIATIONS = 4.0
ALARM_SHARE = 0.02


class Observer(NamedTuple):
    """The C's state_settings says what each is."""

    pole: float
    gate: float
    largest_peak: float
    largest_push: float
    gain_prior: float
    gain_fading: float
    alarm: float
    alarm_per_peak: float


class Alarm(NamedTuple):
    """All that is left of an observer's settings where the estimator takes over."""

    pole: float
    largest_push: float
    alarm: float


def alarm_of(settings: StateSettings, dt: float) -> Alarm:
    return Alarm(
        pole=math.exp(-settings["bandwidth"] * dt),
        largest_push=LARGEST_PUSH * settings["effect"],
        alarm=ALARM_DEVIATIONS * settings["roughness"] + ALARM_SHARE * settings["effect"],
    )


def estimate_noise(bandwidth: float, dt: float) -> tuple[float, float]:
    """Standard deviations of the observer's innovation and estimate, for white sensor noise of deviation 1."""
    p = math.exp(-bandwidth * dt)
    # The sums of the squared impulse responses of (1 - 1/z)^2 / (1 - p/z)^2 and (1 - p)^2 (1 - 1/z) / (1 - p/z)^2.
    return math.sqrt(2 * (3 + p) / (1 + p) ** 3) / dt, math.sqrt(2 * (1 - p) ** 3 / (1 + p) ** 3) / dt


def reaction_time(bandwidth: float, dt: float) -> float:
    """The integral of the estimate's error after a unit step, the period before it is first seen included."""
    p = math.exp(-bandwidth * dt)
    return dt * (1 + p) / (1 - p)


def observer_of(settings: StateSettings, span: float, dt: float) -> Observer:
    effect, bandwidth = settings["effect"], settings["bandwidth"]
    innovation, estimate = estimate_noise(bandwidth, dt)
    jitter = settings["noise"] * innovation
    gate = GATE_DEVIATIONS * jitter + 2 * DESIGN_CHANGE * effect
    return Observer(
        pole=math.exp(-bandwidth * dt),
        gate=gate,
        largest_peak=LARGEST_NOISE * span / dt,
        largest_push=LARGEST_PUSH * max(effect, gate),
        gain_prior=max(math.hypot(GAIN_EXCITATION * effect, GAIN_EXCITATION_DEVIATIONS * jitter) ** 2, 1e-30),
        gain_fading=math.exp(-bandwidth * dt / GAIN_MEMORY),
        alarm=ALARM_DEVIATIONS * max(settings["noise"] * estimate, settings["roughness"])
        + ALARM_SHARE * effect,
        alarm_per_peak=ALARM_DEVIATIONS * estimate / innovation / PEAK_DEVIATIONS,
    )
