"""rate = "auto": class-K functions that brake as late as the inputs allow. docs/method.md derives them.

On the edge of what the filter admits, h falls at the speed alpha(h), and so must be braked by alpha' alpha. With a
braking of A + B h at hand, alpha = sqrt(2 A h + B h**2 + c**2) - c never asks for more. Its slope at zero is A / c.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.braking import Approach, approach, joined, states_of_every_region
from cbfgen.design.expected import expected_noise, response_time
from cbfgen.design.motion import Motion
from cbfgen.design.quiet import nearest_to, quiet_change
from cbfgen.dynamics.machine import input_ranges
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model, barrier_scales
from cbfgen.problem.barriers.checks import initial_slope
from cbfgen.problem.load import rederived
from cbfgen.problem.problem import Problem

# The shares of the braking that a plan may use. The rest is for corrections, of which noisy sensors need more.
_SHARES = (0.9, 0.8, 0.7, 0.6, 0.5)
# The fastest rate, times the period and half of the actuator's dead time and lag.
_FASTEST = 0.25
# The same, times the degree and the time in which an input slews across its range. A rate k makes the input's bound
# move by up to k times that range a second, at each degree.
_SLEWING = 1.4
_NOISE_DEVIATIONS = 2.5
# A state's braking counts if it approaches at this share of the admitted speed, or is among this share nearest.
_NEAR_THE_EDGE, _NEAREST = 0.5, 0.1
# Where some states leave next to no braking, the plan is made for this share of their region's median.
_LEAST_OF_MEDIAN = 0.2
# The braking is taken to grow with h only if it grows by this share over the range.
_WORTH_GROWING = 0.5
_MOST_MEMBERS = 32
# From a relative degree of three, equal rates are tried downwards in these steps, and this share of the first is taken.
_RATE_STEP, _MOST_RATE_STEPS, _RATE_SHARE = 0.85, 80, 0.8

# For the sake of a quiet input, a rate goes down by at most this many of those steps, which is to a twentieth.
_MOST_QUIETING_STEPS = 19


class _Braking(NamedTuple):
    """The least that the inputs can do is at_zero + growth * h."""

    at_zero: float
    growth: float


def with_automatic_rates(model: Model) -> Model:
    """The model with the derived functions in its problem."""
    problem = model.problem
    if not problem.automatic_rates:
        return model
    response, noise = max(map(response_time, model.actuators.values())), expected_noise(model)
    x, alphas = states_of_every_region(problem), {}
    low, high = input_ranges(problem, x)
    swings = (high - low) / (problem.online.slew if problem.online else np.inf)
    for name in problem.automatic_rates:
        motions = [Motion(model, index) for index in _members(problem, name)]
        degree = len(motions[0].barrier.levels)
        is_used = [
            any(motion.barrier.derivative[1 + i] != 0 for motion in motions) for i in range(len(swings))
        ]
        fastest = 1 / max(
            (problem.dt + response / 2) / _FASTEST, swings[is_used].max(initial=0) * degree / _SLEWING
        )
        near = nearest_to(model, motions[0].barrier, x)
        # With no observer, the rates may use its share of the noise too.
        allowed = quiet_change(model, motions[0].barrier, near) * (1 if problem.online else 2)
        levels_noise = _noise_of_levels(motions[0], near, noise)
        fastest = _quiet_rate(fastest, degree, levels_noise, response, allowed)
        if degree > 2:
            alphas[name] = [f"{min(_equal_rate(motion, x, fastest) for motion in motions):.4g}*h"] * degree
            continue
        states = joined([approach(motion, x, with_band=True) for motion in motions])
        threats = states.threats
        braking = _least_braking(threats) if _needs_braking(states, fastest) else None
        alphas[name] = _alphas(degree, braking, threats, fastest, levels_noise)
    problem = rederived(problem, alphas, problem.lower_errors)
    return replace(model, problem=problem, scales=barrier_scales(problem))


def _members(problem: Problem, name: str) -> list[int]:
    """The places among the barriers of a single one, or of some members of a family."""
    names = [name]
    for family in problem.families:
        if family.template.name == name:
            names = [family.members[k].name for k in evenly(len(family.members), _MOST_MEMBERS)]
    return [index for index, barrier in enumerate(problem.barriers) if barrier.name in names]


def _needs_braking(states: Approach, fastest: float) -> bool:
    """False if the inputs stop the fall at once near the barrier, and the fastest rate admits every fall elsewhere."""
    threats = states.threats
    if not len(threats):
        return False
    is_near = threats.h <= np.quantile(states.h[states.h >= 0], _NEAREST)
    return bool((is_near | (threats.speed >= _NEAR_THE_EDGE * fastest * threats.h)).any())


def _least_braking(threats: Approach) -> _Braking | None:
    """The largest that every state has which can lie near the edge of what it admits. None if nothing threatens."""
    if not (threats.braking > 0).any():
        return None
    braking = threats.braking.copy()
    for rows in (threats.region == region for region in np.unique(threats.region)):
        usual = rows & (braking > 0)
        least = _LEAST_OF_MEDIAN * np.median(threats.braking[usual if usual.any() else threats.braking > 0])
        braking[rows] = np.maximum(braking[rows], least)
    # The largest A for which the state still counts.
    counts_up_to = (threats.speed / _NEAR_THE_EDGE) ** 2 / (2 * np.maximum(threats.h, np.finfo(float).eps))
    counts_up_to[threats.h <= np.quantile(threats.h, _NEAREST)] = np.inf
    # A state rules out every A from its own braking up to there.
    order = np.argsort(braking)
    ruled_out_up_to = np.append(0, np.maximum.accumulate(counts_up_to[order])[:-1])
    at_zero = float(braking[order][braking[order] > ruled_out_up_to].max())
    # Growth may use half of what the largest share leaves.
    spare = 1 + (1 - max(_SHARES)) / 2
    growth = float(np.min((spare * braking - at_zero) / np.maximum(threats.h, np.finfo(float).eps)))
    return _Braking(at_zero, growth if growth * threats.h.max() > _WORTH_GROWING * at_zero else 0.0)


def _noise_of_levels(motion: Motion, near: Array, noise: Array) -> tuple[float, float]:
    """What the sensors' noise makes of h, and of dh/dt where that is a function of the state."""
    problem, barrier = motion.problem, motion.barrier
    values = [barrier.levels[0], barrier.levels[:2][-1] - barrier.alphas[0](barrier.levels[0])]
    jolts = np.random.default_rng(0).standard_normal(near.shape) * noise
    levels = problem.evaluator(values)
    of_h, of_speed = np.sqrt(np.mean(np.nan_to_num(levels(near + jolts) - levels(near)) ** 2, axis=0))
    return float(of_h), float(of_speed) if len(barrier.levels) > 1 else 0.0


def _quiet_rate(
    fastest: float, degree: int, noise: tuple[float, float], response: float, allowed: float
) -> float:
    """The cone asks (D + k)**degree h >= 0, with D the time derivative, at the state that is `response` ahead."""

    def passed_on(k: float) -> float:
        return math.hypot(
            k**degree * noise[0], (degree * k ** (degree - 1) + k**degree * response) * noise[1]
        )

    rates = fastest * _RATE_STEP ** np.arange(_MOST_QUIETING_STEPS)
    return next((rate for rate in rates.tolist() if passed_on(rate) <= allowed), float(rates[-1]))


def _alphas(
    degree: int, braking: _Braking | None, threats: Approach, fastest: float, noise: tuple[float, float]
) -> list[str]:
    """With the share of the braking that gives the shortest stop. The rest must cover the rate times the noise."""
    if braking is None:
        return [f"{fastest:.4g}*h"] * degree
    of_h, of_speed = (max(_NOISE_DEVIATIONS * one, np.finfo(float).eps) for one in noise)

    def rate_for(share: float) -> float:
        return min(fastest, (1 - share) * braking.at_zero / of_speed, math.sqrt(braking.at_zero / of_h))

    def distance(share: float) -> float:
        planned = share * braking.at_zero
        return float((threats.speed.max() + degree * planned / rate_for(share)) ** 2 / (2 * planned))

    share = min(_SHARES, key=distance)
    planned, rate = share * braking.at_zero, rate_for(share)
    energy, offset = f"{2 * planned:.4g}*h", f"{planned / rate:.4g}"
    if braking.growth:
        energy = f"({energy} + {share * braking.growth:.4g}*h**2)"
    # This form of sqrt(energy + c**2) - c loses no digits near zero.
    return [f"{energy}/(sqrt({energy} + {offset}**2) + {offset})", f"{rate:.4g}*h"][:degree]


def _equal_rate(motion: Motion, x: Array, fastest: float) -> float:
    """The largest rate k, the same at every degree, at which the inputs can hold the last level at every safe state.

    The barrier's levels are (D + k0)**j h, with D the time derivative. The binomial theorem turns them into those of k.
    """
    problem, barrier, regions = motion.problem, motion.barrier, motion.regions(x)
    spreads = motion.spreads(x, regions)
    u, is_unlimited = motion.best_input(x, regions, spreads)
    slope = motion.mean(x, u, regions) + motion.worst_error(x, u, spreads)
    own, levels = initial_slope(barrier.alphas[0]), problem.evaluator(barrier.levels)(x)
    gradient = problem.evaluator([*barrier.gradient, barrier.signal_drift])(x)
    rise = (gradient[:, :-1] * slope[:, : len(problem.states)]).sum(axis=1) + gradient[:, -1]
    ladder = np.column_stack([levels, rise + own * levels[:, -1]])[~is_unlimited]
    orders, rate = range(ladder.shape[1]), fastest
    for rate in fastest * _RATE_STEP ** np.arange(_MOST_RATE_STEPS):
        tried = ladder @ [[math.comb(j, i) * (rate - own) ** max(j - i, 0) for j in orders] for i in orders]
        is_safe = (tried[:, :-1] >= 0).all(axis=1)
        if not (tried[is_safe, -1] < rate * tried[is_safe, -2]).any():
            break
    return _RATE_SHARE * float(rate)
