"""The online filter's settings, from the logs' noise, the actuators and the period. docs/online.md derives them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.expected import expected_doubt, expected_noise
from cbfgen.design.margins import barrier_settings, rate_of
from cbfgen.design.observer import DESIGN_CHANGE, estimate_noise
from cbfgen.design.quiet import nearest_to, quiet_change
from cbfgen.design.roughness import Roughness
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.learning.actuator import lag_factors, whole_periods
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.learning.online_record import OnlineSettings, StateSettings
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.certificates import Certificate
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, with_full_slots, wrap

# Bandwidth times period: the most with logs, the most where no log has shown how the actuator answers, and the least.
MOST_BANDWIDTH_PER_PERIOD = 0.8
UNTRIED_BANDWIDTH_PER_PERIOD = 0.4
LEAST_BANDWIDTH_PER_PERIOD = 1e-3
# Bandwidth times the actuator's dead time and lag. A faster observer feeds what those leave out back into the loop.
MOST_BANDWIDTH_PER_LAG = 3.0
# Sensor noise in the estimate stays below this share of the design change, and so does all else that is quick in it.
ESTIMATE_NOISE_SHARE = 0.1
ROUGHNESS_SHARE = 0.05
# The latter slows the observer by at most this factor, since it may be a real disturbance that is to be followed.
MOST_SLOWING = 6.0
# For the sake of a quiet input, it slows by at most this factor more.
MOST_QUIETING = 4.0
# Without logs, the bandwidth is chosen for sensor noise of this share of each state's range.
ASSUMED_NOISE = 2e-4
# However gentle the logs, the inputs' effect is taken to be this share of what the limits allow.
LEAST_EFFECT = 0.1
# A state that never moves is taken to be able to cross this share of its range in a period.
STILL_EFFECT = 1e-4
# The predictor's strides are at most this long, in time constants of the nominal model's fastest mode.
LONGEST_STRIDE = 0.4
# Of the loop from one command to the next, through the allowance for such inputs. Above one it would ring.
MOST_STAND_IN_GAIN = 0.95
# A mean over less than a period has all but caught up with the last command, which would magnify rounding.
LEAST_RECENT_LEFT = math.exp(-1)
_SAMPLES, _MOST_BARRIERS = 600, 16


def with_online_settings(model: Model, runs: Sequence[Run]) -> Model:
    """`runs` hold the acting inputs. Without any, a learned model keeps its observers, and a nominal one goes by the
    operating range and the limits.
    """
    if model.problem.online is None:
        return model
    return replace(model, online=_settings(model, runs))


def _settings(model: Model, runs: Sequence[Run]) -> OnlineSettings:
    problem, count, dt = model.problem, len(model.problem.states), model.problem.dt
    logs = Roughness(model, runs) if runs and not model.estimator else None
    x, u = states_and_inputs(model)
    if logs is not None:
        labels = logs.labels[evenly(len(logs.labels), _SAMPLES)]
        x, u = wrap(problem.variables, labels.x), labels.u
    everywhere = with_full_slots(
        problem.variables, np.vstack([x, sample(problem.variables, _SAMPLES, seed=2)])
    )
    gradients = problem.evaluator([slope for barrier in problem.barriers for slope in barrier.gradient])
    slopes = _finite(gradients(everywhere)).reshape(len(everywhere), -1, count).swapaxes(0, 1)
    involved = _occurs(slopes.swapaxes(0, 1))
    some = everywhere[evenly(len(everywhere), 32)]
    jacobians = _finite(Dynamics(problem).jacobian(some, np.resize(u[evenly(len(u), 32)], (32, u.shape[1]))))
    drives = _occurs(_motion(problem, everywhere)[:, :, 1:])
    is_driven = _occurs(drives.T)

    groups = _groups(_occurs(jacobians), drives, involved)
    delays = np.array([whole_periods(model.actuators[variable.name], dt) for variable in problem.inputs])
    periods, lags = np.array([delays[groups[count:] == group].max(axis=0, initial=0) for group in groups]).T
    effects = effects_of(problem, x, u)
    depths = np.array([_depth_weight(barrier) for barrier in problem.barriers])
    states, noise, quiet = (
        {},
        logs.sensor_noise if logs else expected_noise(model),
        _quiet_pushes(model, everywhere),
    )
    for j, state in enumerate(problem.states):
        effect = float(effects[j])
        weight, response = (
            1.0 if is_driven[j] else float(depths[involved[:, j]].max(initial=1)),
            periods[j] * dt + lags[j],
        )
        bandwidth = _bandwidth(problem, j, logs, DESIGN_CHANGE * effect, response)
        bandwidth = _quiet_bandwidth(
            bandwidth, dt, noise[j] * weight, quiet[j] / (1 + _fastest_rate(problem) * response)
        )
        states[state.name] = StateSettings(
            noise=float(noise[j]),
            roughness=logs.at(j, bandwidth) if logs else 0.0,
            bandwidth=bandwidth,
            effect=effect,
            periods=int(periods[j]),
            lag=float(lags[j]),
            weight=weight,
        )
        if model.estimator:
            accuracy = model.estimator["accuracy"][state.name]
            states[state.name] |= {
                "noise": float(expected_doubt(model)[j]),
                "roughness": accuracy["push_jitter"],
                "bandwidth": accuracy["bandwidth"],
            }
        elif logs is None and model.online is not None:
            own, earlier = states[state.name], model.online["states"][state.name]
            states[state.name] = earlier | {
                "periods": own["periods"],
                "lag": own["lag"],
                "weight": own["weight"],
            }

    heights = problem.evaluator([barrier.levels[0] for barrier in problem.barriers])(everywhere).T
    barriers = {}
    stated = problem.online.margins if problem.online else {}
    for barrier, h, slope in zip(problem.barriers, heights, slopes, strict=True):
        in_use = np.append(_finite(h[: len(x)]), 0)
        h_range = float(np.ptp(in_use) if model.regions else in_use.max() / 2)
        barriers[barrier.name] = barrier_settings(
            barrier,
            h,
            slope,
            h_range=h_range,
            states=list(states.values()),
            is_driven=is_driven,
            dt=dt,
            stated=stated.get(barrier.table),
        )
    fastest = float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(axis=1)))
    names = [variable.name for variable in problem.inputs]
    return OnlineSettings(
        states=states,
        barriers=barriers,
        input_periods=dict(zip(names, periods[count:].astype(int).tolist(), strict=True)),
        input_lags=dict(zip(names, lags[count:].tolist(), strict=True)),
        stand_ins={
            name: _stand_in(
                problem, float(delays[i] @ [dt, 1]), float(periods[count + i] * dt + lags[count + i])
            )
            for i, name in enumerate(names)
        },
        signal_leads=_signal_leads(
            problem, everywhere[-8:], (involved * (periods * dt + lags)[:count]).max(axis=1)
        ),
        strides=int(min(periods.max(), max(1, math.ceil(periods.max() * dt * fastest / LONGEST_STRIDE)))),
    )


def states_and_inputs(model: Model) -> tuple[Array, Array]:
    """Of the labels; without any, of the operating range and the limits."""
    if not model.regions:
        return _possible(model.problem)
    x, u = (np.vstack([getattr(region.labels, part) for region in model.regions]) for part in "xu")
    return x[evenly(len(x), _SAMPLES)], u[evenly(len(x), _SAMPLES)]


def effects_of(problem: Problem, x: Array, u: Array) -> Array:
    """Nearly the most that the inputs do to each state's derivative; if they do nothing, the derivative's size."""
    possible = _possible(problem)
    is_driven = _occurs(_occurs(_motion(problem, np.vstack([x, possible[0]]))[:, :, 1:]).T)
    effects = np.maximum(
        _effects(problem, x, u, is_driven), LEAST_EFFECT * _effects(problem, *possible, is_driven)
    )
    return np.where(
        effects > 0, effects, [STILL_EFFECT * state.span / problem.dt for state in problem.states]
    )


def _possible(problem: Problem) -> tuple[Array, Array]:
    """States of the operating range, and inputs within the limits."""
    x, (low, high) = sample(problem.variables, _SAMPLES), problem.limits
    if not problem.rated_barriers:
        low, high = input_ranges(problem, x)
    # An input without a limit goes as far as it takes to move some state across its range at the barriers' pace.
    spans = np.array([state.span for state in problem.states])
    gains = (np.abs(_motion(problem, x)[:, :, 1:]).mean(axis=0) / spans[:, None]).max(axis=0)
    pace = min((rate_of(barrier.alphas[-1]) for barrier in problem.rated_barriers), default=1.0)
    reach = pace / np.where(gains > 0, gains, pace)
    centre = np.clip(0, low, high)
    low, high = (
        np.where(np.isfinite(low), low, centre - reach),
        np.where(np.isfinite(high), high, centre + reach),
    )
    u = np.random.default_rng(1).uniform(low, high, (len(x), len(low)))
    if problem.robot and problem.servos:
        leads = np.array(
            [
                joint.speed * own["time"]
                for joint, own in zip(problem.robot.joints, problem.servos, strict=True)
            ]
        )
        holding = problem.fallback_at(x)[:, : len(leads)]
        u[:, : len(leads)] = np.clip(u[:, : len(leads)], holding - leads, holding + leads)
    return x, u


def _effects(problem: Problem, x: Array, u: Array, is_driven: Mask) -> Array:
    motion = _motion(problem, x)
    pushes = np.einsum("nji,ni->nj", motion[:, :, 1:], u)
    # A servo's command acts by its lead alone.
    pushes[:, : len(problem.servos)] += motion[:, : len(problem.servos), 0]
    return np.quantile(np.abs(np.where(is_driven, pushes, motion[:, :, 0])), 0.99, axis=0)


def _occurs(values: Array | Mask) -> Mask:
    """Whether each entry is other than zero at some sample, which is the first axis."""
    return np.asarray(values.any(axis=0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _motion(problem: Problem, x: Array) -> Array:
    """The nominal model's coefficients of [1, u]. Shape (N, states, inputs + 1)."""
    return _finite(Dynamics(problem).coefficients(x)[:, : len(problem.states)])


def _groups(depends: Mask, drives: Mask, barriers: Mask) -> Indices:
    """A label for each state and then each input, shared by those that the dynamics or a barrier ties together."""
    count = len(depends)
    ties = np.zeros((count + drives.shape[1],) * 2, dtype=bool)
    ties[:count] = np.hstack([depends, drives])
    for involved in np.unique(barriers, axis=0):
        ties[:count, :count] |= np.outer(involved, involved)
    return np.asarray(connected_components(ties, directed=False)[1])


def _stand_in(problem: Problem, own: float, shared: float) -> float:
    """For an input that answers in `own` seconds, and is predicted over `shared` with the mean of recent commands.

    As that mean moves, it adds the gap times its rate to the input. It also trails the commands that it stands in
    for, which offsets the predicted state. The allowance feeds the last command back, so its gain stays below one.
    """
    gap = shared - own
    if gap < 1e-6 * problem.dt:
        return 0.0
    left = lag_factors(shared, problem.dt)[0]
    gain = gap * (1 - left) / problem.dt * (1 + _fastest_rate(problem) * (shared + gap / 2))
    return min(gain, MOST_STAND_IN_GAIN) / max(left, LEAST_RECENT_LEFT)


def _fastest_rate(problem: Problem) -> float:
    return max((rate_of(barrier.alphas[-1]) for barrier in problem.rated_barriers), default=0.0)


def _signal_leads(problem: Problem, x: Array, responses: Array) -> dict[str, float]:
    """For each moving signal, the longest of the `responses` of the barriers whose h it changes at the states `x`."""
    moving = [problem.variables[index] for index in moving_signals(problem)]
    if not moving:
        return {}
    nudges = [[0.01 * one.span * (one == other) for other in problem.variables] for one in moving]
    heights = problem.evaluator([barrier.levels[0] for barrier in problem.barriers])
    nudged = heights((x[:, None] + nudges).reshape(-1, x.shape[1])).reshape(len(x), len(moving), -1)
    changes = _occurs(_finite(nudged - heights(x)[:, None]))
    return {
        one.name: float(lead) for one, lead in zip(moving, (changes * responses).max(axis=1), strict=True)
    }


def _bandwidth(problem: Problem, state: int, logs: Roughness | None, change: float, response: float) -> float:
    """The highest that the period, the actuator's `response` time, the noise and the logs' roughness allow."""
    dt = problem.dt
    noise = logs.sensor_noise[state] if logs else ASSUMED_NOISE * problem.states[state].span
    bandwidth = (MOST_BANDWIDTH_PER_PERIOD if logs else UNTRIED_BANDWIDTH_PER_PERIOD) / dt
    bandwidth = min(bandwidth, MOST_BANDWIDTH_PER_LAG / max(response, dt))
    lowest = bandwidth / MOST_SLOWING

    def white(at: float) -> float:
        return float(noise * estimate_noise(at, dt)[1])

    while white(bandwidth) > ESTIMATE_NOISE_SHARE * change and bandwidth * dt > LEAST_BANDWIDTH_PER_PERIOD:
        bandwidth *= 0.95
    while (
        logs
        and bandwidth > lowest
        and logs.at(state, bandwidth) > math.hypot(ROUGHNESS_SHARE * change, white(bandwidth))
    ):
        bandwidth *= 0.9
    return float(f"{bandwidth:.3g}")


def _quiet_pushes(model: Model, x: Array) -> Array:
    """For each state, the noise in its estimated push that leaves the input quiet at every barrier with a rate."""
    barriers, found = model.problem.rated_barriers, np.full(len(model.problem.states), np.inf)
    for barrier in (barriers[k] for k in evenly(len(barriers), _MOST_BARRIERS)):
        near = nearest_to(model, barrier, x)
        slopes = np.median(np.abs(_finite(model.problem.evaluator(barrier.gradient)(near))), axis=0)
        with np.errstate(divide="ignore"):
            found = np.minimum(found, quiet_change(model, barrier, near) / slopes)
    return found


def _quiet_bandwidth(bandwidth: float, dt: float, noise: float, allowed: float) -> float:
    lowest = bandwidth / MOST_QUIETING
    while noise * estimate_noise(bandwidth, dt)[1] > allowed and bandwidth > lowest:
        bandwidth *= 0.95
    return float(f"{bandwidth:.3g}")


def _depth_weight(barrier: Certificate) -> float:
    """A push on a state that no input drives also enters the lower derivatives, where the gradient does not see it."""
    rates = [rate_of(alpha) for alpha in barrier.alphas]
    return rates[-1] * sum(1 / rate for rate in rates) if rates else 1.0
