"""Seeded calls of a machine's steps, with all that can go wrong in them. They do not depend on any answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbfgen.dynamics.machine import Dynamics
from cbfgen.problem.variables import wrap

STATES, PERIODS = 4, 32
WILD = [np.nan, np.inf, -np.inf]


class Episode(NamedTuple):
    """A row for each call. `applied` is None for the plain step, whose calls stand alone."""

    x: np.ndarray
    u_ref: np.ndarray
    applied: np.ndarray | None
    is_null: np.ndarray
    """For each of the three. Such an `x` is NaN, and such a `u_ref` zero."""


def episodes_of(model, step: str, seeds: Sequence[int]) -> list[Episode]:
    """`step` is "plain" or "online". An episode depends on its own seed alone."""
    return _online(model, seeds) if step == "online" else [_plain(model, seed) for seed in seeds]


def _plain(model, seed: int) -> Episode:
    problem, random = model.problem, np.random.default_rng([seed, 0])
    x, u_ref = _states(problem, random, STATES, 0.75), _wishes(problem, random, STATES)
    x = np.where(random.random((STATES, 1)) < 0.2, _on_grid(problem.variables, x), x)
    for index, variable in enumerate(problem.variables):
        x[:, index] += variable.periodic * variable.span * random.choice([0, 0, 1, -2], STATES)
    return _spoilt(problem, random, x, u_ref, None, 0.03)


def _online(model, seeds: Sequence[int]) -> list[Episode]:
    """The machine moves under `applied`, with a push and a changed gain that begin on the way."""
    problem, machine, count = model.problem, Dynamics(model), len(model.problem.states)
    randoms = [np.random.default_rng([seed, 1]) for seed in seeds]
    x, applied, pushes, gains = map(np.array, zip(*(_course(problem, one) for one in randoms), strict=True))
    path = []
    for k in range(PERIODS):
        path.append(x := wrap(problem.variables, x))
        with np.errstate(all="ignore"):
            slope = np.nan_to_num(machine.mean(x, gains[:, k] * applied[:, k]))[:, :count]
        x = x + problem.dt * np.pad(slope.clip(-50, 50) + pushes[:, k], ((0, 0), (0, x.shape[1] - count)))
    return [
        _measured(model, random, truth, given)
        for random, truth, given in zip(randoms, np.swapaxes(path, 0, 1), applied, strict=True)
    ]


def _states(problem, random, count, reach):
    """Up to `reach` times their ranges from the middle, and most of them within the range."""
    low, high = np.array([(one.low, one.high) for one in problem.variables]).T
    shares = random.uniform(-1, 1, (count, len(low))) * random.choice([0.25, 0.4, 0.5, reach], (count, 1))
    x = (low + high) / 2 + shares * (high - low)
    is_count = [one.slot is not None and one.slot.row is None for one in problem.variables]
    return np.where(is_count, np.round(x), x)


def _on_grid(variables, x):
    """Onto the ends of ranges, and the round numbers at which borders lie."""
    low, span = np.array([(one.low, one.span) for one in variables]).T
    return low + np.round((x - low) / span * 8) / 8 * span


def _wishes(problem, random, count):
    low, high = problem.limits
    return (low + high) / 2 + random.uniform(-0.65, 0.65, (count, len(low))) * (high - low)


def _course(problem, random):
    """A start, and for each period the applied input, the push and the gain."""
    start, spans = _states(problem, random, 1, 0.65)[0], np.array([one.span for one in problem.states])
    applied = np.repeat(_wishes(problem, random, PERIODS), random.choice([2, 6]), axis=0)[:PERIODS]
    has_begun = np.arange(PERIODS)[:, None] >= random.integers(PERIODS // 2)
    push = random.normal(size=len(spans)) * spans * random.choice([0, 0, 0, 0.05, 0.2, 1.5], len(spans))
    gain = 1 + has_begun * random.choice([0, -0.5, 0.4])
    return start, applied * random.choice([0, 0.2, 0.6, 1]), has_begun * push, gain


def _measured(model, random, truth, applied):
    problem = model.problem
    with np.errstate(all="ignore"):
        outputs = problem.outputs.mean(truth, np.roll(applied, 1, axis=0))
    values = np.hstack([truth, outputs])[:, problem.places_of(problem.measured)]
    sensors = list(model.estimator["sensors"].values()) if model.estimator else [None] * len(problem.states)
    for index, (variable, sensor) in enumerate(zip(problem.measured, sensors, strict=False)):
        deviation = np.sqrt(sensor["variance"]) if sensor else variable.span * random.choice([1e-6, 1e-3])
        read = values[:, index] + deviation * random.normal(size=PERIODS) * random.choice([1, 1, 1, 1e-3, 4])
        if sensor:
            taken = np.arange(PERIODS) // sensor["period"] * sensor["period"]
            is_missing = (taken != np.arange(PERIODS)) & (random.random() < 0.4)
            read = np.where(is_missing, np.nan, read[np.maximum(taken - sensor["late"], 0)])
        if sensor and random.random() < 0.2:
            read = np.round(read / (3 * deviation)) * (3 * deviation)
        for _ in range(random.choice([0, 0, 1, 1, 2] if sensor else [0, 0, 1])):
            _fail(read, random, variable.span, deviation, is_sensor=bool(sensor))
        values[:, index] = read
    u_ref = np.repeat(_wishes(problem, random, PERIODS), 3, axis=0)[:PERIODS]
    whole = _spoilt(problem, random, values, u_ref, np.roll(applied, 1, axis=0), random.choice([0, 0.03]))
    # Sensors take longer to fail and to recover than an observer takes to follow.
    return whole if problem.sensors else Episode(*(part[: PERIODS // 2] for part in whole))


def _fail(read, random, span, deviation, *, is_sensor):
    """For a while it is off by a step, drifts, restarts from zero, is frozen, or is silent."""
    first = max(random.integers(-2, PERIODS - 4 if is_sensor else PERIODS // 2), 0)
    during = read[first : first + random.choice([1, 1, 2, 4, 8, PERIODS])]
    size = random.choice([-1, 1]) * np.exp(random.uniform(np.log(3 * deviation), np.log(span)))
    match random.integers(5 if is_sensor else 3):
        case 0 | 1:
            during += size if is_sensor or random.random() < 0.7 else 1.5 * span
        case 2:
            during += size * np.arange(1, len(during) + 1) / 4
        case 3:
            during[:] = during - during[0] if random.random() < 0.6 else during[0]
        case _:
            during[:] = random.choice([np.nan, np.nan, during[0], 1e5 * span])


def _spoilt(problem, random, x, u_ref, applied, share):
    """A rollout's reference takes many periods at once, so there `applied` never stands for the last answer."""
    has_own_past = applied is not None and not problem.looks_ahead
    for values in (x, u_ref, applied) if has_own_past else (x, u_ref):
        for row in np.flatnonzero(random.random(len(x)) < share):
            values[row, random.integers(values.shape[1])] = random.choice(WILD)
    # The reference takes NaN for NULL. With sensors that still leaves an estimate, for a step or a fallback to use.
    can_lack_state = (
        applied is None or not problem.sensors or bool(problem.signals and not problem.fallback_law)
    )
    shares = [share * can_lack_state, share, has_own_past * random.choice([0, 0.1, 1])]
    is_null = random.random((len(x), 3)) < shares
    x[is_null[:, 0]], u_ref[is_null[:, 1]] = np.nan, 0
    return Episode(x, u_ref, applied, is_null)
