"""The explicit features that a channel's GP may use: a constant, linear terms and the nominal model's own terms.

Most of a real model's error is a wrong coefficient, which one such feature states exactly and a kernel only with
many centres. A feature is affine in the inputs: a row of expressions whose value is row(x) @ y.
"""

import itertools
import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.errors import ModelError
from cbfgen.problem.algebra import graph
from cbfgen.problem.barriers.certificates import Affine, Channel
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample

# A certificate's error is its gradient times the states' errors, so each linear term could come once for every
# driven state. Past this many, they come once in all.
_MOST_LINEAR_TERMS = 128
# An input that the model does not let drive a state is expected to have this share of a modelled gain's variance.
_UNFORESEEN_SHARE = 0.05
# A sum in the nominal model is split into at most this many terms.
_MOST_SUMMANDS = 12
# Products of the coordinates are offered degree by degree, for as long as there are at most this many.
MOST_PRODUCTS = 160
# A candidate repeats those before it if all but this share of it is a combination of them, at this many states.
_REPEATED = 1e-7
_PROBES = 1024
# A stored regressor is known again by its values at this many states, to this relative error.
_FINGERPRINT_STATES, _SAME_VALUES = 32, 1e-9


class Kind(IntEnum):
    """Features of one kind share the scale of their prior."""

    CONSTANT = 0
    LINEAR_DRIFT = 1
    LINEAR_GAIN = 2
    NOMINAL_TERM = 3
    PHYSICAL = 4
    PRODUCT = 5


class Candidate(NamedTuple):
    row: Affine
    kind: Kind
    share: float = 1.0
    """Of its kind's expected variance."""


def candidates(problem: Problem, channel: int, products: int) -> list[Candidate]:
    """The channel's features, linearly independent over the operating range, and the simplest first.

    At most `products` of them are products of two or three coordinates.
    """
    allowed = {feature.symbol for feature in problem.channels[channel].features}
    listed = [
        candidate
        for candidate in _all_candidates(problem, channel, products)
        if all(entry.free_symbols <= allowed for entry in candidate.row)
    ]
    x = sample(problem.variables, _PROBES, seed=3)
    y = np.random.default_rng(3).standard_normal((_PROBES, len(problem.inputs) + 1))
    values = row_values(problem, [candidate.row for candidate in listed], x)
    # Each entry of y is scaled so that no term of a row hides another, whatever the units.
    sizes = np.abs(values).max(axis=(0, 1))
    design = np.einsum("nji,ni->jn", values / np.where(sizes > 0, sizes, 1), y)
    return [listed[index] for index in _independent(design)]


def row_values(problem: Problem, rows: Sequence[Affine], x: Array) -> Array:
    """Shape (N, rows, m+1). An undefined value counts as zero."""
    values = problem.evaluator([entry for row in rows for entry in row])(x)
    return np.where(np.isfinite(values), values, 0).reshape(len(x), len(rows), len(problem.inputs) + 1)


def fingerprints(problem: Problem, regressors: Sequence[sp.Expr]) -> Array:
    """The regressors' values at fixed states, by which a model file names them. Shape (regressors, states).

    Values outlast any change in how expressions are ordered, printed or simplified.
    """
    low, span = np.array([(variable.low, variable.span) for variable in problem.variables]).T
    # An additive recurrence on the roots of whole numbers, which no library version changes.
    steps = np.outer(np.arange(1, _FINGERPRINT_STATES + 1), np.cbrt(np.arange(len(low)) + 1.5))
    return problem.evaluator(regressors)(low + span * (steps % 1)).T


def with_regressors(problem: Problem, stored: Sequence[Array]) -> tuple[Channel, ...]:
    """The problem's channels, each with the regressors whose fingerprints are stored for it."""
    if not any(len(own) for own in stored):
        return problem.channels
    rows = (
        candidate.row
        for channel in range(len(problem.channels))
        for candidate in _all_candidates(problem, channel, MOST_PRODUCTS)
    )
    known = list(dict.fromkeys(entry for row in rows for entry in row if entry != 0))
    values = np.nan_to_num(fingerprints(problem, known), nan=0, posinf=0, neginf=0)

    def regressor(fingerprint: Array) -> sp.Expr:
        wanted = np.nan_to_num(fingerprint, nan=0, posinf=0, neginf=0)
        errors = np.abs(values - wanted).max(axis=1)
        if errors.min() > _SAME_VALUES * np.abs(wanted).max():
            raise ModelError(
                f"{problem.source}: it has a feature that this cbfgen does not derive from its problem. "
                "Upgrade cbfgen, or fit it again."
            )
        return known[int(errors.argmin())]

    return tuple(
        replace(channel, regressors=tuple(map(regressor, own)))
        for channel, own in zip(problem.channels, stored, strict=True)
    )


def _all_candidates(problem: Problem, index: int, products: int) -> Iterator[Candidate]:
    channel, terms = problem.channels[index], len(problem.inputs) + 1

    def single(term: int, slope: sp.Expr, value: sp.Expr, kind: Kind) -> Candidate:
        row = tuple(slope * value if i == term else sp.S.Zero for i in range(terms))
        is_foreseen = term == 0 or slope.is_number or (slope, term) in modelled
        return Candidate(row, kind, 1.0 if is_foreseen else _UNFORESEEN_SHARE)

    moving = [(k, slope) for k, slope in enumerate(problem.gps.gradient(index)) if slope != 0]
    driven = [slope for k, slope in moving if any(gain != 0 for gain in problem.dynamics[k][1:])]
    slopes = list(dict.fromkeys(sp.S.One if slope.is_number else slope for slope in driven)) or [sp.S.One]
    modelled = {(slope, i) for k, slope in moving for i, gain in enumerate(problem.dynamics[k]) if gain != 0}
    lines = _centred_coordinates(channel)

    for slope in slopes:
        yield from (single(i, slope, sp.S.One, Kind.CONSTANT) for i in range(terms))
    for slope in slopes if len(slopes) * terms * len(lines) <= _MOST_LINEAR_TERMS else [sp.S.One]:
        for i in range(terms):
            kind = Kind.LINEAR_GAIN if i else Kind.LINEAR_DRIFT
            yield from (single(i, slope, line, kind) for line in lines)
    physical = problem.error_terms
    for rows in zip(*(physical[k] for k, _ in moving if physical and physical[k]), strict=True):
        factors = [slope for k, slope in moving if physical[k]]
        columns = zip(*rows, strict=True)
        row = tuple(sp.Add(*(a * b for a, b in zip(factors, column, strict=True))) for column in columns)
        yield Candidate(row, Kind.PHYSICAL)
    for k, slope in moving:
        yield single(0, slope, sp.S.One, Kind.LINEAR_DRIFT)
        for i, entry in enumerate(problem.dynamics[k]):
            yield from (single(i, slope, part, Kind.NOMINAL_TERM) for part in _summands(entry) if part != 0)
    # A gain may bend with the pose, and a drift may be a product of two speeds and the pose.
    offers = [(lines, 2, terms), (lines, 3, 1)]
    # A joint's inertia and centrifugal force follow its cosine and sine, which a polynomial leaves beyond the logs.
    if products and (turning := _centred_coordinates(channel, _angles(problem))) != lines:
        offers += [(turning, 1, terms), (turning, 2, terms), (turning, 3, 1)]
    for factors, degree, affected in offers:
        products -= len(slopes) * affected * math.comb(len(factors) + degree - 1, degree)
        if products < 0:
            return
        for slope, i in itertools.product(slopes, range(affected)):
            for powers in itertools.combinations_with_replacement(factors, degree):
                yield single(i, slope, sp.Mul(*powers), Kind.PRODUCT)


def _angles(problem: Problem) -> set[sp.Expr]:
    """The states whose sine or cosine, or that of a sum with them, the dynamics or a barrier takes."""
    stated = [*(entry for row in problem.dynamics for entry in row), *problem.levels]
    arguments = [part.args[0] for part in graph.parts(stated) if isinstance(part, (sp.sin, sp.cos))]
    return {term for argument in arguments for term in sp.Add.make_args(argument) if term.is_Symbol}


def _centred_coordinates(channel: Channel, angles: Container[sp.Expr] = ()) -> list[sp.Expr]:
    """Each feature's distance from the middle of its range; for an angle, its cosine and sine."""
    lines: list[sp.Expr] = []
    for feature in channel.features:
        if feature.periodic:
            angle = feature.symbol * (2 * math.pi / feature.span)
            lines += [sp.cos(angle), sp.sin(angle)]
        elif feature.symbol in angles:
            lines += [sp.cos(feature.symbol), sp.sin(feature.symbol)]
        else:
            middle = (feature.low + feature.high) / 2
            lines.append(feature.symbol - middle if middle else feature.symbol)
    return lines


def _summands(expression: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum, with brackets multiplied out for as long as the terms stay few."""
    parts = [expression]
    while True:
        finer = [piece for part in parts for piece in _split_once(part)]
        if len(finer) == len(parts) or len(finer) > _MOST_SUMMANDS:
            return parts
        parts = finer


def _split_once(expression: sp.Expr) -> list[sp.Expr]:
    factors = sp.Mul.make_args(expression)
    sums = [factor for factor in factors if factor.is_Add]
    if not sums:
        return [expression]
    longest = max(sums, key=lambda total: len(total.args))
    rest = sp.Mul(*(factor for factor in factors if factor is not longest))
    return [rest * term for term in longest.args]


def _independent(rows: Array) -> list[int]:
    """Gram-Schmidt, in order: the rows that are no combination of those before them."""
    basis, kept = np.empty((0, rows.shape[1])), []
    for index, row in enumerate(rows):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > _REPEATED * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return kept
