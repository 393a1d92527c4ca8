"""A search of the operating range for the step that takes the firmware longest.

A run visits few states, and seldom an infeasible one. The host's build is quick, so it sifts many candidates by
their solver's iterations, and the firmware times the most promising. The slowest are then varied and crossed.
"""

from typing import TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.probes import probe_inputs, probe_states, typical_inputs
from cbfgen.dynamics.machine import Dynamics
from cbfgen.emit.real import REALS
from cbfgen.learning.model import Model
from cbfgen.problem.variables import sample
from cbfgen_runtime import Filter, Status
from cbfgen_runtime.link import Link, Reply

# Candidates that the host sifts in each round, and how many of them the firmware times. At 115200 baud, the whole
# search takes about five seconds.
_SIFTED, _TIMED, _ROUNDS = 3000, 100, 5
# How many of the slowest steps are varied, and the range of a variation as a share of each variable's span.
_PARENTS, _LEAST_CHANGE, _MOST_CHANGE = 6, 1e-3, 0.3
# The chances that an entry of a new candidate is varied, and that it comes from its second parent.
_VARIED, _CROSSED = 0.5, 0.2
# An estimator is given this many periods at each state, since its first doubt ends every rollout early too.
_SETTLING = 4


class SlowestStep(TypedDict):
    time: int
    """In the result's `step_unit`."""
    status: str
    x: list[float]
    u_ref: list[float]
    timed: int
    """How many steps the search timed."""


def slowest_step(model: Model, host: Filter, link: Link, start: Array) -> SlowestStep:
    """`start` is the x and then the u_ref of the slowest step so far."""

    def step(x: Array, u_ref: Array) -> Reply:
        # To an observer, a jump from state to state is a huge push. That would end every rollout early.
        if model.online is not None and (model.backup or model.estimator):
            link.greet()
        if model.estimator:
            return max(
                (link.step(_sensed(model, x, period), u_ref) for period in range(_SETTLING)),
                key=lambda reply: reply.cycles,
            )
        return link.step(x, u_ref)

    variables, real = model.problem.variables, REALS[host.manifest["options"]["real"]]
    random, size = np.random.default_rng(0), len(variables)
    x = np.vstack([probe_states(model, real, _SIFTED // 2, host), sample(variables, _SIFTED // 2, seed=9)])
    candidates = np.hstack([x, probe_inputs(model, real, x, host)])
    low, high = np.array([(v.low, v.high) for v in variables]).T
    spans = np.append(high - low, typical_inputs(model))
    points, replies = [start], [step(start[:size], start[size:])]
    for _ in range(_ROUNDS):
        iterations = [host.step(point[:size], point[size:]).iterations for point in candidates]
        # Half are taken blindly: a step can be slow for other reasons, such as a second region.
        chosen = [*np.argsort(iterations)[-_TIMED // 2 :], *random.choice(len(candidates), _TIMED // 2)]
        points += list(candidates[chosen])
        replies += [step(point[:size], point[size:]) for point in candidates[chosen]]
        parents = np.array(points)[np.argsort([reply.cycles for reply in replies])[-_PARENTS:]]
        candidates = _offspring(parents, spans, random)
        candidates[:, :size] = np.clip(candidates[:, :size], low, high)
    point, reply = max(zip(points, replies, strict=True), key=lambda pair: pair[1].cycles)
    return {
        "time": reply.cycles,
        "status": Status(reply.status).name,
        "x": point[:size].tolist(),
        "u_ref": point[size:].tolist(),
        "timed": len(replies),
    }


def _sensed(model: Model, x: Array, period: int) -> Array:
    """What the sensors read, so many periods after x."""
    problem, u = model.problem, np.array(model.problem.fallback)
    with np.errstate(all="ignore"):
        x = x + period * problem.dt * Dynamics(problem).mean(x[None], u[None])[0]
        values = np.append(x, problem.outputs.mean(x, u))
    return values[problem.places_of(problem.measured)]


def _offspring(parents: Array, spans: Array, random: np.random.Generator) -> Array:
    first, second = (parents[random.integers(len(parents), size=_SIFTED)] for _ in range(2))
    change = np.exp(random.uniform(np.log(_LEAST_CHANGE), np.log(_MOST_CHANGE), first.shape))
    is_varied, is_crossed = (random.random(first.shape) < chance for chance in (_VARIED, _CROSSED))
    return np.where(is_crossed, second, first) + is_varied * change * spans * random.normal(size=first.shape)
