"""The states and reference inputs on which a bundle is checked.

In many dimensions a random state is almost never both safe and feasible, so most states are found by a walk
among those where the compiled filter gives a positive status. The rest are chosen without asking it.
"""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
from cbfgen.emit.real import FLOAT32, FLOAT64, Real
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.conditions import as_threshold, compared
from cbfgen.problem.algebra.error_bounds import radii_of
from cbfgen.problem.algebra.numeric import Evaluator
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, wrap
from cbfgen_runtime import Filter, Status

# The shares of states that are logged, in each region's middle, at a border, and working. The rest are random.
_LOGGED, _MIDDLES, _BORDERS, _WORKING = 0.12, 0.04, 0.18, 0.6
# The most levels whose borders are found by bisection, from this many random states.
_MOST_LEVELS, _BORDER_STARTS = 8, 512
# The walk's steps, and the halvings that find where each leaves the working states.
_WALK_STEPS, _WALK_HALVINGS = 3, 7
# Where no start works, a population of this size climbs the smallest level for this many generations.
_POPULATION, _GENERATIONS = 256, 20
# Reference inputs that are tried at a state in search of one that makes a barrier active.
_ATTEMPTS = 6


def probe_states(model: Model, real: Real, count: int, compiled: Filter) -> Array:
    """`count` states: logged ones, some at the borders of the regions and the safe set, working and random ones."""
    problem = model.problem
    random = sample(problem.variables, 2 * count + _BORDER_STARTS, seed=1)
    levels = [problem.levels[index] for index in evenly(len(problem.levels), _MOST_LEVELS)]
    borders = [*compared(*problem.regions.conditions, *problem.regions.guarded), *levels]
    halvings = 36 if real == FLOAT64 else 14
    near = [
        side for value in borders for side in problem.regions.border(value, random[:_BORDER_STARTS], halvings)
    ]
    kinds = [
        (model.logged_states, _LOGGED),
        (problem.regions.probes[0][:32], _MIDDLES),
        (np.vstack(near), _BORDERS),
        (_working_states(model, compiled, round(_WORKING * count) + 1), _WORKING),
    ]
    x = np.vstack(
        [*(states[evenly(len(states), max(1, int(share * count)))] for states, share in kinds), random]
    )
    x = wrap(problem.variables, x).astype(real.name).astype(float)
    return x[~_is_ambiguous(problem, real, x)][:count]


def typical_inputs(model: Model) -> Array:
    """The span of each input's limits; without limits, its size in the logs or by its cost."""
    low, high = model.problem.limits
    unlimited = model.input_sizes[1:] if model.regions else np.array(model.problem.cost) ** -0.5
    return np.where(np.isfinite(high - low), high - low, unlimited)


def probe_inputs(model: Model, real: Real, x: Array, compiled: Filter) -> Array:
    """A quarter are zero; the others range from small to beyond the limits. Half seek an active barrier."""
    random, sizes = np.random.default_rng(2), typical_inputs(model)

    def drawn(count: int) -> Array:
        wanted = (
            random.standard_normal((count, len(sizes))) * sizes * 10 ** random.uniform(-1.5, 0.3, (count, 1))
        )
        return wanted.astype(real.name).astype(float)

    u_refs, seeking = drawn(len(x)), np.arange(1, len(x), 2)
    u_refs[::4] = 0
    for _ in range(_ATTEMPTS):
        if len(seeking):
            seeking = seeking[compiled.step_many(x[seeking], u_refs[seeking]).status == Status.OK]
            u_refs[seeking] = drawn(len(seeking))
    return u_refs


def roundings(problem: Problem, expressions: Sequence[sp.Expr]) -> Evaluator:
    """About how many roundoffs each expression can be off by, as a function of x."""
    evaluate = problem.evaluator(radii_of(expressions, {}, roundoff=FLOAT32.roundoff))
    return lambda x: evaluate(x) / FLOAT32.roundoff


def _working_states(model: Model, compiled: Filter, count: int) -> Array:
    """Safe and feasible states, half of them near the border of that set. None if no start is found."""
    variables, random = model.problem.variables, np.random.default_rng(3)

    def works(x: Array) -> Mask:
        return compiled.step_many(x).status > 0

    # Speeds near zero and joints near their middles are the likeliest to work, so pull some variables inwards.
    points, middle = sample(variables, _POPULATION, seed=4), np.array([v.middle for v in variables])
    pulled = middle + (points - middle) * random.random(points.shape) ** random.integers(
        1, 9, (len(points), 1)
    )
    logged = model.logged_states
    starts = np.vstack([logged[evenly(len(logged), _POPULATION)], points, pulled, middle])
    x = starts[works(starts)]
    if not len(x):
        x = _climb(model.problem, starts, works, random)
    if not len(x):
        return x
    x = x[random.permutation(count) % len(x)] if len(x) < count else x[evenly(len(x), count)]
    for step in range(_WALK_STEPS):
        # Some variables at a time, or the one that is most hemmed in would hold back all the others.
        moves = random.random(x.shape) < random.uniform(0.2, 1, (count, 1))
        inside, outside = x, np.where(moves, sample(variables, count, seed=5 + step), x)
        for _ in range(_WALK_HALVINGS):
            halfway = (inside + outside) / 2
            is_working = works(halfway)[:, None]
            inside, outside = np.where(is_working, halfway, inside), np.where(is_working, outside, halfway)
        stays_near = (step == _WALK_STEPS - 1) & (random.random((count, 1)) < 0.5)
        ahead = np.where(stays_near, inside, x + random.random((count, 1)) * (inside - x))
        x = np.where(works(ahead)[:, None], ahead, x)
    return x


def _climb(problem: Problem, x: Array, works: Callable[[Array], Mask], random: np.random.Generator) -> Array:
    """The cross-entropy method on the levels' shortfall, each over its spread, until some state works."""
    levels = problem.evaluator(problem.levels)
    low, high = np.array([(v.low, v.high) for v in problem.variables]).T
    spread = np.nan_to_num(levels(x), nan=0, posinf=0, neginf=0).std(axis=0)
    for _ in range(_GENERATIONS):
        values = np.nan_to_num(levels(x) / np.where(spread > 0, spread, 1), nan=-np.inf)
        best = x[np.argsort(-np.minimum(values, 0.1).sum(axis=1))[: _POPULATION // 8]]
        x = np.clip(random.normal(best.mean(axis=0), best.std(axis=0), (_POPULATION, len(low))), low, high)
        if (is_working := works(x)).any():
            return x[is_working]
    return x[:0]


def _is_ambiguous(problem: Problem, real: Real, x: Array) -> Mask:
    """Within rounding of a curved border, either region is right. Plain thresholds are compared exactly."""
    values = compared(*problem.regions.conditions, *problem.regions.guarded)
    values = [value for value in values if value.free_symbols and as_threshold(value) is None]
    is_close = np.abs(problem.evaluator(values)(x)) < 4 * real.roundoff * roundings(problem, values)(x)
    return np.count_nonzero(is_close, axis=1) > 0
