"""What each run of a trial does: where it starts, its machine, and its reference. All is seeded."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.backup.trials import in_trial_slots
from cbfgen.design.expected import response_time
from cbfgen.learning.labels.selection import evenly
from cbfgen.trying.course import Course
from cbfgen_runtime import Filter

HELD_VALUES = 16
# A machine's error is at most this share of the band, which is evaluated only now and then.
MOST_ERROR = 0.9
# A start has at least this share of each barrier's usual h, since the online step must first gain its margin.
CLEARANCE = 0.05
# A start at the edge of what is admitted lies this share of the way there.
_TOWARDS_EDGE, _HALVINGS = 0.93, 6
_MOST_LOGGED = 64
# An input is held for between these shares of a run.
_SHORTEST_HOLD, _LONGEST_HOLD = 0.02, 0.3
# A run that is to come to rest pushes with this share of the inputs.
_GENTLE = 0.3
# The search changes a run by up to this share of each of its ranges.
_MOST_CHANGE = 0.3


class Kind(IntEnum):
    REST = 0
    """Pushes gently at one barrier, on the mean machine, to see the input at rest there."""
    PUSH = 1
    """Pushes at one barrier with all that the inputs have, in part along it."""
    CORNER = 2
    """Pushes at two."""
    RANDOM = 3
    """Holds random inputs."""


_KINDS = (Kind.PUSH, Kind.RANDOM, Kind.REST, Kind.CORNER, Kind.PUSH, Kind.RANDOM, Kind.PUSH)


@dataclass(frozen=True)
class Plans:
    """Each field has a row for each run. A reference is `push` at the barriers plus `sway` times the held values."""

    kind: Indices
    start: Array
    targets: Indices
    """Two places among the course's targets. They are the same unless it pushes at a corner."""
    push: Array
    sway: Array
    hold: Indices
    """Periods."""
    held: Array
    """From -1 to 1, over the inputs' ranges. Shape (N, HELD_VALUES, m)."""
    error: Array
    """Of each state's derivative, as a share of its band."""
    seed: Indices

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def on_the_mean(self) -> Self:
        return replace(self, error=0 * self.error)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(np.concatenate([getattr(one, f.name) for one in (self, other)]) for f in fields(self))
        )


def holding_input(course: Course, x: Array) -> Array:
    """The input that comes nearest to keeping the driven states still, from -1 to 1 over the inputs' ranges."""
    drift = np.nan_to_num(course.nominal.mean(x, np.tile(course.centre, (len(x), 1))), posinf=0, neginf=0)
    inverse = np.linalg.pinv(course.gains(x)[:, course.driven], rcond=1e-6)
    return np.clip(-np.einsum("nik,nk->ni", inverse, drift[:, course.driven]), -1, 1)


def settled_input(course: Course, compiled: Filter, x: Array) -> tuple[Array, Mask]:
    """What a run's actuators start at: the holding input, filtered. Also whether the filter admits that state."""
    batch = compiled.step_many(x, course.centre + course.half * holding_input(course, x))
    return batch.u, batch.status > 0


def is_start(course: Course, compiled: Filter, x: Array) -> Mask:
    """Whether a state is admitted with a little room, and so is the one at which the first command acts."""
    u, is_admitted = settled_input(course, compiled, x)
    is_admitted &= (course.heights(x) >= CLEARANCE * course.scales).all(axis=1)
    if response := max(map(response_time, course.actuators)):
        with np.errstate(all="ignore"):
            is_admitted &= compiled.step_many(x + response * course.nominal.mean(x, u), u).status > 0
    return is_admitted


def first_plans(course: Course, compiled: Filter) -> Plans:
    """Half start anywhere that is admitted, or where the logs were, and half near the edge of that."""
    problem, random, count = course.problem, np.random.default_rng(0), course.runs
    logged = course.model.logged_states
    x = np.vstack([course.inside, in_trial_slots(problem, logged[evenly(len(logged), _MOST_LOGGED)])])
    x = random.permutation(x[is_start(course, compiled, x)] if len(x) else x)
    count *= len(x) > 0
    x, kind = np.resize(x, (count, x.shape[1])), np.resize(np.array(_KINDS, dtype=np.intp), count)
    if count:
        x[1::2] = _near_the_edge(course, compiled, x[1::2])
        x[kind == Kind.REST] = _calmed(course, compiled, x[kind == Kind.REST])
    targets = random.integers(len(course.targets), size=(count, 2))
    for one in Kind:
        targets[kind == one, 0] = np.arange((kind == one).sum()) % len(course.targets)
    targets[kind != Kind.CORNER, 1] = targets[kind != Kind.CORNER, 0]
    held = random.uniform(-1, 1, (count, HELD_VALUES, len(problem.inputs)))
    held[::2] = np.sign(held[::2])
    hold = course.periods * np.exp(random.uniform(np.log(_SHORTEST_HOLD), np.log(_LONGEST_HOLD), count))
    is_rest, is_random = kind == Kind.REST, kind == Kind.RANDOM
    return Plans(
        kind=kind,
        start=x,
        targets=targets,
        push=np.select([is_rest, is_random], [_GENTLE, 0.0], 1.0),
        sway=np.select([is_rest, is_random], [0.0, 1.0], 2 * random.random(count) ** 2),
        hold=np.ceil(hold).astype(np.intp),
        held=held,
        error=_within_band(course, 2 * random.standard_normal((count, course.count))) * ~is_rest[:, None],
        seed=np.arange(count),
    )


def plans_from(course: Course, x: Array) -> Plans:
    """Three runs from one state, on the mean machine: at the middle of the inputs' ranges, and at their ends."""
    sway = np.array([0.0, 1.0, -1.0])
    count, zeros = len(sway), np.zeros(len(sway), dtype=np.intp)
    held = np.ones((count, HELD_VALUES, len(course.half)))
    targets, error = np.column_stack([zeros, zeros]), np.zeros((count, course.count))
    return Plans(
        zeros + Kind.RANDOM, np.tile(x, (count, 1)), targets, 0 * sway, sway, zeros + 1, held, error, zeros
    )


def varied(course: Course, compiled: Filter, parents: Plans, count: int, seed: int) -> Plans:
    """Runs like these, with other starts, machines and references."""
    random = np.random.default_rng(seed)
    plans = parents[np.arange(count) % len(parents)]
    size = _MOST_CHANGE * random.random(count) ** 2

    def change(like: Array) -> Array:
        return size.reshape(-1, *[1] * (like.ndim - 1)) * random.standard_normal(like.shape)

    low, high = np.array([(variable.low, variable.high) for variable in course.problem.variables]).T
    x = in_trial_slots(course.problem, np.clip(plans.start + (high - low) * change(plans.start), low, high))
    return replace(
        plans,
        kind=np.where(plans.kind == Kind.REST, Kind.PUSH, plans.kind),
        start=np.where(is_start(course, compiled, x)[:, None], x, plans.start),
        push=np.clip(plans.push + 2 * change(plans.push), 0, 2),
        sway=np.abs(plans.sway + 2 * change(plans.sway)),
        hold=np.ceil(plans.hold * np.exp(2 * change(plans.push))).astype(np.intp),
        held=np.clip(plans.held + 4 * change(plans.held), -1, 1),
        error=_within_band(course, plans.error + 6 * change(plans.error)),
        seed=seed * course.runs + np.arange(count),
    )


def _within_band(course: Course, error: Array) -> Array:
    """A barrier's band is the root of the sum of the states' squares, so their shares lie within a ball."""
    error = error * np.isin(np.arange(course.count), course.problem.gps.states or course.driven)
    return error / np.maximum(np.linalg.norm(error, axis=1, keepdims=True) / MOST_ERROR, 1)


def _near_the_edge(course: Course, compiled: Filter, x: Array) -> Array:
    """By bisection towards a corner of the operating range."""
    low, high = np.array([(variable.low, variable.high) for variable in course.problem.variables]).T
    corners = low + (high - low) * (course.drawn(len(x), seed=1) > (low + high) / 2)
    inner, outer = x, in_trial_slots(course.problem, corners)
    for _ in range(_HALVINGS):
        is_admitted = is_start(course, compiled, middle := (inner + outer) / 2)[:, None]
        inner, outer = np.where(is_admitted, middle, inner), np.where(is_admitted, outer, middle)
    near = x + _TOWARDS_EDGE * (inner - x)
    return np.where(is_start(course, compiled, near)[:, None], near, x)


def _calmed(course: Course, compiled: Filter, x: Array) -> Array:
    """With the driven states, which are mostly speeds, at zero, where that is admitted."""
    calm = x.copy()
    for j in course.driven.tolist():
        calm[:, j] = np.clip(0, course.problem.states[j].low, course.problem.states[j].high)
    return np.where(is_start(course, compiled, calm)[:, None], calm, x)
