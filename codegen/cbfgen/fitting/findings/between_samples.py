"""How far each h can fall between samples, because the input is held for a period.

With psi the barrier's last level, holding the input changes d(psi)/dt by about dt psi'' / 2 on average. That builds up
only while the machine slides along the barrier, where psi settles at dt psi'' / (2 rate). So psi'' is taken at states
of ordinary use moved onto the barrier, under inputs of ordinary size that keep them on it.
"""

from functools import reduce

import numpy as np

from cbfgen.arrays import Array
from cbfgen.dynamics.machine import Dynamics
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Certificate, level_of
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, with_full_slots

# The states nearest to each barrier are taken, this many of them, out of this many.
_NEAREST, _MOST_STATES = 200, 2000
# Of a problem with more barriers, this many are examined: those that the states come nearest to.
_MOST_BARRIERS = 32
_NEWTON_STEPS = 6
_QUANTILE = 0.95
# The controller of [plant] is run on the nominal model for at most this many periods.
_MOST_PERIODS = 2000
# Slopes are taken over this share of a range, or of a period.
_NUDGE = 1e-4


def ordinary_use(problem: Problem) -> tuple[Array, Array] | None:
    """Without logs: the states and inputs of [plant]'s own controller on the nominal model, while in range."""
    plant = problem.plant
    if plant is None:
        return None
    symbols = [*(variable.symbol for variable in problem.variables), plant.time]
    reference, signals = vectorised(plant.reference, symbols), vectorised(plant.signals, symbols)
    dynamics, count = Dynamics(problem), len(problem.states)
    low, high = np.array([(-np.inf, np.inf) if s.periodic else (s.low, s.high) for s in problem.states]).T
    x, rows = np.append(plant.start, np.zeros(len(problem.signals))), []
    for period in range(min(round(plant.duration / problem.dt), _MOST_PERIODS)):
        x[count:] = signals(np.append(x, period * problem.dt))
        u = np.clip(reference(np.append(x, period * problem.dt)), *problem.limits)
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            break
        rows.append((x.copy(), u))
        x[:count] = np.clip((x + problem.dt * dynamics.mean(x[None], u[None])[0])[:count], low, high)
    return (np.array([x for x, _ in rows]), np.array([u for _, u in rows])) if rows else None


def extreme_use(problem: Problem) -> tuple[Array, Array]:
    """States all over the operating range, and inputs all over their limits."""
    x = sample(problem.variables, _MOST_STATES)
    low, high = np.nan_to_num(problem.limits, posinf=0, neginf=0)
    return x, low + (high - low) * np.random.default_rng(1).random((len(x), len(low)))


def falls_between_samples(problem: Problem, x: Array, u: Array) -> list[float]:
    """For each barrier, about how far h can fall, given the states `x` and inputs `u` of ordinary use."""
    rows = evenly(len(x), _MOST_STATES)
    x, u = with_full_slots(problem.variables, x[rows]), u[rows]
    heights = np.abs(problem.evaluator([barrier.levels[0] for barrier in problem.barriers])(x))
    heights[np.isnan(heights)] = np.inf
    # A rollout holds each input for its period, so a plain barrier does not fall.
    dynamics, found = Dynamics(problem), dict.fromkeys(problem.plain_barriers, 0.0)
    examined = [k for k in np.argsort(heights.min(axis=0), kind="stable").tolist() if k not in found][
        :_MOST_BARRIERS
    ]
    with np.errstate(all="ignore"):
        for k in examined:
            nearest = np.argsort(heights[:, k], kind="stable")[:_NEAREST]
            found[k] = _fall(problem, problem.barriers[k], dynamics, x[nearest], u[nearest])
    typical = float(np.median([found[k] for k in examined] or 0))
    return [found.get(k, typical) for k in range(len(problem.barriers))]


def _fall(problem: Problem, barrier: Certificate, dynamics: Dynamics, x: Array, u: Array) -> float:
    count, derivative = len(problem.states), problem.evaluator(barrier.derivative)
    sliding = onto_barrier(problem, barrier, x)
    before, after = (np.nan_to_num(dynamics.coefficients(at)[:, :count]) for at in (x, sliding))
    y = np.column_stack(
        [np.ones(len(x)), _sliding_inputs(before, after, np.nan_to_num(derivative(sliding)), u)]
    )
    y[:, 1:] = np.clip(y[:, 1:], *problem.limits)
    step = np.zeros_like(x)
    step[:, :count] = _NUDGE * problem.dt * np.einsum("nki,ni->nk", after, y)
    # dt psi'', by central differences along the motion.
    losses = ((derivative(sliding - step) - derivative(sliding + step)) * y).sum(axis=1) / (2 * _NUDGE)
    losses = losses[np.isfinite(losses)]
    loss = max(float(np.quantile(losses, _QUANTILE)), 0.0) / 2 if len(losses) else 0.0
    return reduce(lambda level, alpha: level_of(alpha, level), reversed(barrier.alphas), loss)


def onto_barrier(problem: Problem, barrier: Certificate, x: Array) -> Array:
    """The nearest states at which every level is zero, by Gauss-Newton steps; NaN where none was found."""
    levels, count = problem.evaluator(barrier.levels), len(problem.states)
    spans = np.array([state.span for state in problem.states])
    nudges = np.eye(count, x.shape[1]) * (_NUDGE * spans[:, None])
    x, size = x.copy(), np.nanmax(np.abs(levels(x)), axis=0, initial=0)
    for _ in range(_NEWTON_STEPS):
        here = np.nan_to_num(levels(x))
        around = levels((x[:, None] + nudges).reshape(-1, x.shape[1])).reshape(len(x), count, -1)
        slopes = np.nan_to_num((around - here[:, None]).transpose(0, 2, 1) / _NUDGE, posinf=0, neginf=0)
        steps = np.einsum("nkl,nl->nk", np.linalg.pinv(slopes), here)
        x[:, :count] -= spans * np.clip(steps, -0.25, 0.25)
    return np.where((np.abs(levels(x)) <= 0.01 * size + 1e-9).all(axis=1, keepdims=True), x, np.nan)


def _sliding_inputs(before: Array, after: Array, derivative: Array, u: Array) -> Array:
    """Inputs that keep psi at zero, and drive the machine along the barrier as hard as `u` drove it.

    `before` and `after` are the dynamics' coefficients at the states of use and on the barrier.
    """

    def holding(coefficients: Array) -> Array:
        return -np.einsum("nik,nk->ni", np.linalg.pinv(coefficients[:, :, 1:]), coefficients[:, :, 0])

    # Each input is measured by its effect, and from the value that holds the driven states still.
    effects, rest = np.maximum(np.linalg.norm(after[:, :, 1:], axis=1), np.finfo(float).tiny), holding(after)
    push, gains = (u - holding(before)) * effects, derivative[:, 1:] / effects
    steepness = np.maximum(np.linalg.norm(gains, axis=1, keepdims=True), np.finfo(float).tiny)
    normal = gains / steepness
    across = -(derivative[:, :1] + (derivative[:, 1:] * rest).sum(axis=1, keepdims=True)) / steepness
    size = np.linalg.norm(push, axis=1, keepdims=True)
    # A push straight at the barrier turns along it in some direction.
    along = push + 1e-3 * size * np.random.default_rng(0).standard_normal(push.shape)
    along -= normal * (along * normal).sum(axis=1, keepdims=True)
    length = np.linalg.norm(along, axis=1, keepdims=True)
    along = np.where(length > 1e-9 * size, along * size / length, 0)
    return np.asarray(rest + (across * normal + along) / effects)
