"""States with a positive status from which the inputs can no longer save the machine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.braking import Approach, approach, joined, states_of_every_region
from cbfgen.design.motion import Motion
from cbfgen.findings import Finding, Severity
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.barriers.checks import initial_slope
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import describe
from cbfgen_runtime import Filter

_MOST_STATES, _MOST_BARRIERS = 1024, 16
# Of a family, this many members are tried.
_MOST_MEMBERS = 3
# The search moves this many of the riskiest states, each in this many ways, by these shares of the ranges in turn.
_KEPT, _MOVES, _STRIDES = 16, 16, (0.1, 0.05, 0.02, 0.01)
# It starts only if some state's stopping distance is this share of its h.
_WORTH_SEARCHING = 0.3
# Each barrier is tried from three times this many states, in this many steps.
_TRIED, _STEPS = 12, 30
# A dip below zero counts from this share of the largest h.
_DEEP = 0.01
# A run is followed this share of each range beyond it, as a barrier may lie on the range's end.
_BEYOND = 0.1
# With a braking A, a state is lost from speed / h = 2 A / speed, and a rate of A / speed keeps the filter feasible.
_RATE_SHARE = 0.45
_MOST_NAMED = 3


def lateness_warnings(model: Model, compiled: Filter) -> Iterator[Finding]:
    problem = model.problem
    x = _positive(compiled, states_of_every_region(problem))
    x, found = x[evenly(len(x), _MOST_STATES)], dict[str, Finding]()
    for index, name in _examined(problem).items() if len(x) else ():
        if name not in found and (late := _late(Motion(model, index), compiled, x, name)):
            found[name] = late
    named, others = list(found.values())[:_MOST_NAMED], list(found)[_MOST_NAMED:]
    if others:
        named[-1] = replace(named[-1], cure=f"{named[-1].cure} Also late: {', '.join(others)}.")
    yield from named


def _examined(problem: Problem) -> dict[int, str]:
    """Some barriers' places, and the names of the tables that state them."""
    first = len(problem.single_barriers)
    chosen = evenly(first, _MOST_BARRIERS).tolist()
    for family in problem.families:
        chosen += (first + evenly(len(family.members), _MOST_MEMBERS)).tolist()
        first += len(family.members)
    return {index: problem.barriers[index].table for index in chosen if not problem.barriers[index].is_plain}


def _positive(compiled: Filter, x: Array) -> Array:
    return np.asarray(x[compiled.step_many(x).status > 0])


def _risky_states(motion: Motion, compiled: Filter, threats: Approach) -> Approach:
    """States with a positive status whose stopping distance, were they in the weakest region, is more than h.

    They can be a sliver of the range, so a random search moves the riskiest of the given ones further.
    """
    problem, random = motion.problem, np.random.default_rng(0)
    usual = np.full(len(problem.regions.names), np.nan)
    for region in np.unique(threats.region[threats.braking > 0]):
        usual[region] = np.median(threats.braking[(threats.region == region) & (threats.braking > 0)])
    weakening = np.nan_to_num(np.nanmin(usual, initial=np.inf) / usual, nan=1.0)

    def weakened(states: Approach) -> Approach:
        return replace(states, braking=states.braking * weakening[states.region])

    low, high = np.array([(variable.low, variable.high) for variable in problem.variables]).T
    spans = np.array([0 if variable.slot else variable.span for variable in problem.variables])
    found = weakened(threats)
    for stride in _STRIDES if (found.stopping_distance > _WORTH_SEARCHING * found.h).any() else ():
        riskiest = found.x[np.argsort(found.h - found.stopping_distance)[:_KEPT]].repeat(_MOVES, axis=0)
        moved = np.clip(riskiest + stride * spans * random.standard_normal(riskiest.shape), low, high)
        if len(moved := _positive(compiled, moved)):
            found = joined([found, weakened(approach(motion, moved, with_band=False).threats)])
    return found[found.stopping_distance > found.h]


def _late(motion: Motion, compiled: Filter, x: Array, name: str) -> Finding | None:
    every = approach(motion, x, with_band=False)
    risky = _risky_states(motion, compiled, every.threats)
    if not len(risky):
        return None
    urgency = risky.speed / np.maximum(risky.h, np.finfo(float).tiny)
    orders = (np.argsort(urgency), np.argsort(risky.h - risky.stopping_distance), evenly(len(risky), _TRIED))
    tried = risky[np.unique(np.concatenate([order[:_TRIED] for order in orders]))]
    size = float(np.nanmax(every.h))
    lowest = _lowest_under_best_input(motion, tried, size)
    if not (is_lost := lowest < -_DEEP * size).any():
        return None
    problem, worst = motion.problem, int(lowest.argmin())
    state = describe(problem.states, tried.x[worst, : len(problem.states)], digits=3)
    return Finding(
        f"the filter brakes too late for barrier '{name}'. At {state} its status is positive, but even with the "
        f"inputs fully against the fall from there on, h reaches {lowest[worst]:.2g}.",
        _cure(motion, name, tried[is_lost]),
        f"barriers.{name}",
        Severity.UNSAFE,
    )


def _lowest_under_best_input(motion: Motion, start: Approach, size: float) -> Array:
    """For each state, the lowest h on the learned mean while the run stays near the operating range."""
    variables = motion.problem.variables
    low, high = np.array(
        [
            (-np.inf, np.inf) if v.periodic else (v.low - _BEYOND * v.span, v.high + _BEYOND * v.span)
            for v in variables
        ]
    ).T
    with np.errstate(all="ignore"):
        stopping = np.where(start.braking > 0, start.speed / start.braking, np.inf)
        # At a constant braking, a lost state reaches zero within 2 h / speed.
        seconds = np.maximum(3 * start.h / start.speed, np.minimum(stopping, size / start.speed))
        x, lowest, is_followed = start.x, start.h, np.ones(len(start), dtype=bool)
        for _ in range(_STEPS):
            regions = motion.regions(x)
            u, is_unlimited = motion.best_input(x, regions)
            moved = motion.step(x, u, seconds[:, None] / _STEPS, regions)
            is_followed &= ((low <= moved) & (moved <= high)).all(axis=1) & ~is_unlimited
            if not is_followed.any():
                break
            x = np.where(is_followed[:, None], moved, x)
            lowest = np.fmin(lowest, motion.height(x))
    return lowest


def _cure(motion: Motion, name: str, lost: Approach) -> str:
    alphas = motion.barrier.alphas
    if name in motion.problem.automatic_rates or (len(alphas) < 3 and lost.braking.max() <= 0):
        return (
            "The inputs can hardly slow the fall there, so no rate helps. Widen their limits, or add a barrier that "
            "keeps the machine from such states."
        )
    automatic = 'With rate = "auto" it brakes as late as the inputs allow'
    if len(alphas) > 2:
        return f"{automatic}."
    first = f"{_RATE_SHARE * np.min(lost.speed / np.maximum(lost.h, np.finfo(float).tiny)):.2g}"
    rates = f"[{first}, {initial_slope(alphas[1]):.3g}]" if len(alphas) == 2 else first
    return f"{automatic}; rate = {rates} would do too."
