"""Each output's error in each region: features that held-out samples support, and a band from those samples' errors.

The result is an expression of the problem file, so that every barrier, rollout and constraint can take it in.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.fit_summary import OutputSummary
from cbfgen.learning.labels.held_out import folds
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.sensors.delays import input_before
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.load import rederived
from cbfgen.problem.outputs import OutputError, bounded
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable

FEWEST_SAMPLES = 30
_MOST_SAMPLES, _MOST_VARIABLES, _MOST_GROUPS = 4000, 8, 8
# A group of features is taken if it leaves less than one of these shares of the held-out squared error.
_WORTHWHILE, _FAR_BETTER = 0.9, 0.4
_RIDGE = 1e-7
# The points of the tables in one variable, and of one that multiplies an input.
_POINTS, _GAIN_POINTS = (6, 10, 16), 4
# An output's error is felt at once, where a derivative's is averaged. So the band misses this much less often.
_RARER = 10
# The band gives up this many deviations of sensor noise, and keeps at least that share of itself.
_NOISE_DEVIATIONS, _LEAST_LEFT = 2.8, 0.3
# A sample is a stray if it is this many times further from its neighbours than nearly all are.
_STRAY, _NEARLY_ALL = 8, 0.95
# The errors count as this many independent ones, and an input's gain is at most this share off.
_INDEPENDENT, _MOST_GAIN_ERROR = 10, 0.5
# The logs count as covering at least this share of a range.
_LEAST_COVER = 0.25


class Samples(NamedTuple):
    """Of one output, in the order of runs and time. `u` acted just before."""

    x: Array
    u: Array
    value: Array
    run: Indices
    time: Array
    region: Indices

    def of(self, rows: Indices | Mask) -> "Samples":
        return Samples._make(part[rows] for part in self)


class _Feature(NamedTuple):
    text: str
    values: Array


_Group = tuple[str, list[_Feature]]
"""Features that are taken or left together. Of the groups with one key, at most one is taken."""


def samples_of(problem: Problem, runs: Sequence[Run], name: str) -> Samples:
    parts = []
    for index, run in enumerate(runs):
        values = run.readings.get(name, np.full(len(run.time), np.nan))
        holding = problem.regions.holding(run.x)
        # What acted before a stretch began is not known, nor which region gave a sample at a border.
        is_used = np.append(False, run.connected & (holding[1:] == holding[:-1]).all(axis=1))
        is_used &= ~np.isnan(values) & (holding.sum(axis=1) == 1)
        own = Samples(
            run.x, input_before(run), values, np.full(len(values), index), run.time, holding.argmax(axis=1)
        )
        parts.append(own.of(is_used))
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def noise_in(errors: Array) -> float:
    """The deviation of what changes from one sample to the next."""
    return float(1.05 * np.median(np.abs(np.diff(errors)))) if len(errors) > 1 else 0.0


def with_output_errors(
    problem: Problem, runs: Sequence[Run]
) -> tuple[Problem, dict[str, dict[str, OutputSummary]]]:
    """`runs` hold the acting inputs. Also gives the figures of each output that they hold, by region."""
    errors, figures = {}, {}
    for index, name in enumerate(problem.outputs.names):
        samples = samples_of(problem, runs, name)
        misses = samples.value - problem.outputs.nominal(samples.x, samples.u)[:, index]
        samples, misses = samples.of(np.isfinite(misses)), misses[np.isfinite(misses)]
        if len(misses) < FEWEST_SAMPLES:
            continue
        # A region without samples may be off by as much again as the worst of the others.
        wide = 2 * float(np.quantile(np.abs(misses), 1 - (1 - problem.learning.confidence) / _RARER))
        found = [
            _learned(problem, index, samples.of(rows), misses[rows])
            if (rows := samples.region == region).sum() >= FEWEST_SAMPLES
            else (OutputError(mean="0", band=repr(wide), radius=wide), None)
            for region in range(len(problem.regions.names))
        ]
        errors[name] = [error for error, _ in found]
        figures[name] = {
            region: own for region, (_, own) in zip(problem.regions.names, found, strict=True) if own
        }
    if not errors:
        return problem, {}
    return rederived(
        replace(problem, output_errors=errors), problem.automatic_rates, problem.lower_errors
    ), figures


def _learned(
    problem: Problem, index: int, samples: Samples, misses: Array
) -> tuple[OutputError, OutputSummary]:
    output, count = problem.outputs.listed[index], len(misses)
    used = symbols_in([output.nominal])
    inputs = [
        _Feature(u.name, own) for u, own in zip(problem.inputs, samples.u.T, strict=True) if u.symbol in used
    ]
    first = _design([_Feature("1", np.ones(count)), *inputs])
    rough = misses - first @ _weights(first, misses)
    apart = np.abs(rough - median_filter(rough, 3, mode="mirror"))
    is_kept = apart <= _STRAY * np.quantile(apart, _NEARLY_ALL) + np.quantile(np.abs(rough), _NEARLY_ALL)
    samples, misses = samples.of(is_kept), misses[is_kept]
    inputs = [one._replace(values=one.values[is_kept]) for one in inputs]

    # Another state in a barrier with a rate would change its relative degree, and a kink would make it jump.
    must_be_smooth = not inputs and any(one.outputs and one.alphas for one in problem.barriers)
    variables = [
        (one, own)
        for one, own in zip(problem.variables, samples.x.T, strict=True)
        if one.slot is None
        and np.ptp(own) > 0
        and (one.symbol in used or one in problem.signals or not must_be_smooth)
    ]
    variables = sorted(variables, key=lambda pair: pair[0].symbol not in used)[:_MOST_VARIABLES]
    taken = {"": [_Feature("1", np.ones(len(misses))), *(one for one in inputs if np.ptp(one.values) > 0)]}
    # In similar runs any state can pass for another, so those that the formula lacks must do far better.
    for own, share in (
        ([pair for pair in variables if pair[0].symbol in used], _WORTHWHILE),
        (variables, _FAR_BETTER),
    ):
        taken = _chosen(taken, list(_groups(own, inputs, must_be_smooth)), misses, samples.run, share)
    design = _design(chosen := _flat(taken))
    weights, held_out = _weights(design, misses), _held_out(design, misses, folds(samples.run))

    noise, worst = (
        noise_in(held_out),
        np.quantile(np.abs(held_out), 1 - (1 - problem.learning.confidence) / _RARER),
    )
    radius = float(np.sqrt(max(worst**2 - (_NOISE_DEVIATIONS * noise) ** 2, (_LEAST_LEFT * worst) ** 2)))
    radius += float(_beyond_logged_inputs(problem, index, samples, float(rms(held_out))))
    matters = used | {
        symbol
        for one, _ in variables
        if any(one.name in own.text for own in chosen)
        for symbol in [one.symbol]
    }
    growth = [
        _beyond(one, own, float(rms(misses - misses.mean())) + radius)
        for one, own in variables
        if one.symbol in matters
    ]
    mean = " + ".join(f"({weight:.9g})*{one.text}" for weight, one in zip(weights, chosen, strict=True))
    summary = OutputSummary(
        samples=count,
        error_before=float(rms(misses)),
        error_after=float(rms(held_out)),
        noise=noise,
        band=radius,
        change=float(np.sqrt(max(np.mean(np.diff(held_out) ** 2) - 2 * noise**2, 0))),
    )
    return OutputError(
        mean=mean, band=" + ".join([f"{radius:.6g}", *filter(None, growth)]), radius=radius
    ), summary


def _groups(
    variables: Sequence[tuple[Variable, Array]], inputs: Sequence[_Feature], must_be_smooth: bool
) -> Iterator[_Group]:
    """Beyond the logs, all but a straight line by itself are level."""
    level = []
    for variable, values in variables:
        name, (low, high) = variable.name, (float(f"{end:.9g}") for end in (values.min(), values.max()))
        if variable.periodic:
            turns = [k * 2 * np.pi / variable.span for k in (1, 2)]
            waves = [
                _Feature(f"{f.__name__}({turn!r}*{name})", f(turn * values))
                for turn in turns
                for f in (np.sin, np.cos)
            ]
            level += waves[:2]
            yield from ((name, waves[:count]) for count in (2, 4))
        elif low < high:
            middle, half = (low + high) / 2, (high - low) / 2
            line = _Feature(f"(({name} - ({middle!r}))/{half!r})", (values - middle) / half)
            level.append(held := line._replace(text=f"clip({line.text}, -1, 1)"))
            powers = [_Feature(f"{held.text}**{k}", held.values**k) for k in range(1, 6)]
            yield from ((name, shape) for shape in ([line], powers[:2], powers[:3], powers))
            for count in () if must_be_smooth else _POINTS:
                yield name, _ramps(name, values, count)
            for u in inputs:
                yield (
                    f"{held.text}*{u.text}",
                    [_product(ramp, u) for ramp in _ramps(name, values, _GAIN_POINTS)],
                )
    for pair in [*itertools.combinations(level, 2), *itertools.product(level, inputs)]:
        yield (product := _product(*pair)).text, [product]


def _ramps(name: str, values: Array, count: int) -> list[_Feature]:
    points = np.unique(
        [float(f"{point:.9g}") for point in np.linspace(values.min(), values.max(), count)]
    ).tolist()
    return [
        _Feature(f"(clip({name}, {low!r}, {high!r}) - ({low!r}))", np.clip(values, low, high) - low)
        for low, high in itertools.pairwise(points)
    ]


def _product(first: _Feature, second: _Feature) -> _Feature:
    return _Feature(f"{first.text}*{second.text}", first.values * second.values)


def _chosen(
    chosen: dict[str, list[_Feature]], groups: list[_Group], misses: Array, run: Indices, share: float
) -> dict[str, list[_Feature]]:
    """One group at a time, for as long as one leaves less than this share of the held-out squared error."""
    rows = evenly(len(misses), _MOST_SAMPLES)
    fold, floor = folds(run[rows]), 1e-12 * float(np.mean(misses**2))

    def error(tried: dict[str, list[_Feature]]) -> float:
        return float(np.mean(_held_out(_design(_flat(tried))[rows], misses[rows], fold) ** 2)) + floor

    least = error(chosen)
    for _ in range(_MOST_GROUPS if groups else 0):
        richer = [chosen | {key: features} for key, features in groups]
        errors = [error(tried) for tried in richer]
        # Of groups that do about as well, the smallest.
        near = [k for k, own in enumerate(errors) if own <= min(errors) / np.sqrt(_WORTHWHILE)]
        best = min(near, key=lambda k: (len(_flat(richer[k])), errors[k]))
        if errors[best] >= share * least:
            break
        chosen, least = richer[best], errors[best]
    return chosen


def _flat(groups: dict[str, list[_Feature]]) -> list[_Feature]:
    return [feature for features in groups.values() for feature in features]


def _design(features: Sequence[_Feature]) -> Array:
    return np.column_stack([feature.values for feature in features])


def _weights(design: Array, values: Array) -> Array:
    sizes = np.where(rms(design) > 0, rms(design), 1.0)
    scaled = design / sizes
    return (
        np.linalg.solve(scaled.T @ scaled + _RIDGE * len(values) * np.eye(len(sizes)), scaled.T @ values)
        / sizes
    )


def _held_out(design: Array, values: Array, fold: Indices) -> Array:
    errors = np.empty(len(values))
    for out in (fold == number for number in np.unique(fold)):
        errors[out] = values[out] - design[out] @ _weights(design[~out], values[~out])
    return errors


def _beyond_logged_inputs(problem: Problem, index: int, samples: Samples, error: float) -> float:
    """What a wrong gain does between the logged inputs and their limits. The band has no input to depend on."""
    total, some = 0.0, samples.of(evenly(len(samples.u), 100))
    for i, u in enumerate(map(bounded, problem.inputs)):
        own, nudged = samples.u[:, i], some.u + u.span / 100 * np.eye(len(problem.inputs))[i]
        change = problem.outputs.nominal(some.x, nudged) - problem.outputs.nominal(some.x, some.u)
        gain = float(rms(np.nan_to_num(change[:, index]))) * 100 / u.span
        doubt = min(
            _MOST_GAIN_ERROR * gain, 2 * error / np.sqrt(_INDEPENDENT) / (own.std() or np.finfo(float).tiny)
        )
        total += doubt * max(own.min() - u.low, u.high - own.max(), 0)
    return total


def _beyond(variable: Variable, values: Array, size: float) -> str:
    """The band grows by `size` for each half of the logged range that the variable is beyond it."""
    low, high = float(values.min()), float(values.max())
    sides = [f"({low:.6g}) - {variable.name}"] * (low > variable.low) + [
        f"{variable.name} - ({high:.6g})"
    ] * (high < variable.high)
    slope = 2 * size / max(high - low, _LEAST_COVER * variable.span)
    return f"{slope:.6g}*max({', '.join(sides)}, 0)" if sides and not variable.periodic else ""
