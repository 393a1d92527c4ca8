"""Choosing each GP's explicit features, and the regressors that the C must compute for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.spatial.distance import cdist

from cbfgen.arrays import Array, Indices
from cbfgen.learning.gp import priors
from cbfgen.learning.gp.candidates import MOST_PRODUCTS, Candidate, Kind, candidates, row_values
from cbfgen.learning.gp.posterior import Features, Kernel
from cbfgen.learning.gp.regression import Regression, regress
from cbfgen.learning.labels.labels import Labels, rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import coordinates
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample

NOMINAL_ERROR = 0.5
"""Before any label, a term of the nominal model may be off by half."""
# A weight that is given has a prior deviation of this share of itself, so that no label moves it.
_FIXED = 1e-5
# A regressor's size is taken at the logs, but as at least this share of its size over the operating range.
_LEAST_SIZE = 0.3
_SIZE_PROBES = 256
# Products are offered only where there are this many labels for each.
_LABELS_PER_PRODUCT = 5
# A curved drift is made of this many bumps. Their width is this share of the logs' RMS distance from their mean.
_BUMPS, _BUMP_WIDTH = 32, 0.7


@dataclass(frozen=True)
class Given:
    """What a GP is not to learn from its labels."""

    gains: Mapping[int, float] = field(default_factory=dict)
    """By input, the relative error of its gain."""
    is_blind: bool = False
    """Whether the logs cannot tell how the error depends on the state either. Then only its mean is learned."""

    def allows(self, candidate: Candidate) -> bool:
        if self.is_blind and candidate.kind != Kind.CONSTANT:
            return False
        return candidate.kind == Kind.PHYSICAL or all(candidate.row[index + 1] == 0 for index in self.gains)


class _Fit(NamedTuple):
    kept: list[Candidate]
    regression: Regression
    given: list[tuple[Candidate, float]]
    """The features that make up the given gains, with their weights."""


@dataclass(frozen=True)
class Explicit:
    features: Features
    noise: float
    """The variance that they leave unexplained."""
    dropped: float
    """The mean square that the dropped features could have at the labels."""
    dropped_gains: dict[int, float] = field(default_factory=dict)
    """By input, the mean square that the gain of a dropped coupling could have."""
    unexplained: float = 0.0
    """The part of `noise` that a dropped kernel explained."""


def choose_features(
    problem: Problem,
    labels: Labels,
    regions: Sequence[Labels],
    wide: Sequence[Kernel],
    sizes: Array,
    noise: Array,
    given: Mapping[tuple[int, int], Given],
    curved: Collection[tuple[int, int]],
) -> tuple[Problem, dict[tuple[int, int], Explicit]]:
    """The problem with its channels' regressors, and the features of each region and channel.

    Those that are `curved` may have products of their coordinates too.
    """
    if problem.learning.is_kernel_only:
        return problem, {
            (r, c): Explicit(Features(), float(np.mean(labels.residual[:, c] ** 2)), 0.0)
            for r in range(len(regions))
            for c in range(len(wide))
        }
    fits: dict[tuple[int, int], _Fit] = {}
    for c, channel in enumerate(problem.channels):
        offers: dict[int, tuple[list[Candidate], Array]] = {}
        for r, own in enumerate(regions):
            products = min(MOST_PRODUCTS, len(own) // _LABELS_PER_PRODUCT) if (r, c) in curved else 0
            if products not in offers:
                listed = candidates(problem, c, products)
                offers[products] = listed, _expected_variances(problem, listed, labels, c, wide[c])
            (offered, expected), known = offers[products], given.get((r, c), Given())
            fixed = [
                one
                for item in known.gains.items()
                if item[1]
                for one in _gain_features(problem, c, offered, *item)
            ]
            listed, expected = (
                [one for one in offered if known.allows(one)],
                expected[[*map(known.allows, offered)]],
            )
            kinds = np.array([candidate.kind for candidate in listed], dtype=np.intp)
            if len(own):
                residual = own.residual[:, c] - _design(problem, [f for f, _ in fixed], own) @ [
                    w for _, w in fixed
                ]
                least = priors.least_noise(own.residual[:, c], wide[c], sizes, noise[r, c])
                curves = _curved_drift(coordinates(problem, c, own.x)[:, : len(channel.coordinates)], wide[c])
                design, couplings = _design(problem, listed, own), _couplings(problem, c, listed)
                fit = regress(design, residual, kinds, expected, least, wide[c].noise, curves, couplings)
            else:
                constants = np.flatnonzero(kinds == Kind.CONSTANT)
                fit = Regression(constants, expected[constants], wide[c].noise, 0.0)
            fits[r, c] = _Fit([listed[j] for j in fit.kept], fit, fixed)
    return _with_regressors(problem, fits)


def _design(problem: Problem, features: Sequence[Candidate], labels: Labels) -> Array:
    return np.asarray(
        np.einsum("nji,ni->nj", row_values(problem, [f.row for f in features], labels.x), labels.y)
    )


def _gain_features(
    problem: Problem, channel: int, listed: Sequence[Candidate], index: int, error: float
) -> list[tuple[Candidate, float]]:
    """The features, with their weights, that add up to `error` times the nominal gain of input `index`."""
    own = [
        one
        for one in listed
        if one.row[index + 1] != 0 and one.kind in (Kind.CONSTANT, Kind.LINEAR_GAIN, Kind.NOMINAL_TERM)
    ]
    x = sample(problem.variables, _SIZE_PROBES + len(own))
    rows = [problem.channels[channel].derivative, *(one.row for one in own)]
    nominal, *values = row_values(problem, rows, x)[:, :, index + 1].T
    sizes = np.maximum(rms(np.transpose(values)), np.finfo(float).tiny)
    parts = np.linalg.lstsq(np.transpose(values) / sizes, nominal)[0]
    matters = np.abs(error * parts) > _FIXED * rms(nominal)
    return [(own[j], float(error * parts[j] / sizes[j])) for j in np.flatnonzero(matters)]


def _couplings(problem: Problem, channel: int, listed: Sequence[Candidate]) -> dict[int, Indices]:
    """For each input that drives other states but by the model not this one, the features that it multiplies.

    Only a calibrated band has the doubt about each gain that can take their place.
    """
    gains = problem.channels[channel].derivative[1:]
    if not problem.gps.states or problem.learning.beta != "calibrated" or all(g == 0 for g in gains):
        return {}
    return {
        index: np.flatnonzero([candidate.row[index + 1] != 0 for candidate in listed])
        for index, gain in enumerate(gains)
        if gain == 0
    }


def _curved_drift(points: Array, wide: Kernel) -> Array:
    """Smooth bumps across the logged `points`, which together may be as large as the wide prior. Shape (N, bumps)."""
    spread = points.std(axis=0)
    standard = points / np.where(spread > 0, spread, np.inf)
    squares = cdist(standard, standard[evenly(len(points), _BUMPS)], "sqeuclidean")
    bumps = np.exp(-squares / (2 * max(points.shape[1], 1) * _BUMP_WIDTH**2))
    return np.asarray(bumps * np.sqrt(wide.variances[0] / np.square(bumps).sum(axis=1).mean()))


def _with_regressors(
    problem: Problem, fits: dict[tuple[int, int], _Fit]
) -> tuple[Problem, dict[tuple[int, int], Explicit]]:
    """Gives each channel the expressions that its kept features use, and states the features by their places."""
    features = {place: [*fit.kept, *(one for one, _ in fit.given)] for place, fit in fits.items()}

    def regressors_of(channel: int) -> tuple[sp.Expr, ...]:
        point_of = problem.gps.point_of
        used = [f for (_, c), own in features.items() if point_of(c) == point_of(channel) for f in own]
        return tuple(dict.fromkeys(entry for feature in used for entry in feature.row if entry != 0))

    channels = tuple(replace(own, regressors=regressors_of(c)) for c, own in enumerate(problem.channels))
    chosen = {}
    for (r, c), (kept, fit, given) in sorted(fits.items()):
        index = {regressor: place for place, regressor in enumerate(channels[c].regressors)}
        entries = [
            (j, i, index[entry])
            for j, f in enumerate(features[r, c])
            for i, entry in enumerate(f.row)
            if entry != 0
        ]
        weights = np.array([weight for _, weight in given])
        chosen[r, c] = Explicit(
            Features(
                np.array(entries, dtype=np.intp),
                np.append(fit.variances, (_FIXED * weights) ** 2),
                np.append(np.zeros(len(kept) if given else 0), weights),
            ),
            fit.noise,
            fit.dropped,
            fit.dropped_gains,
        )
    return replace(problem, channels=channels), chosen


def _expected_variances(
    problem: Problem, listed: Sequence[Candidate], labels: Labels, channel: int, wide: Kernel
) -> Array:
    """Of each weight before any label: each kind of feature may be as large as the wide prior."""
    some, rows = labels[evenly(len(labels), _SIZE_PROBES)], [candidate.row for candidate in listed]
    logged = row_values(problem, rows, some.x)
    anywhere = rms(row_values(problem, rows, sample(problem.variables, _SIZE_PROBES)))
    lines = len(problem.channels[channel].coordinates)
    variances = []
    for j, (row, kind, _) in enumerate(listed):
        term = next(i for i, entry in enumerate(row) if entry != 0)
        size = max(float(rms(logged[:, j, term])), _LEAST_SIZE * anywhere[j, term]) or 1.0
        if kind == Kind.NOMINAL_TERM:
            variances.append(NOMINAL_ERROR**2)
        elif kind == Kind.PHYSICAL:
            effect = float(rms((logged[:, j] * some.y).sum(axis=1)))
            effect = max(effect, 0.01 * float(np.linalg.norm(anywhere[j] * rms(some.y)))) or 1.0
            variances.append((float(rms(labels.residual[:, channel])) ** 2 + wide.noise) / effect**2)
        elif kind == Kind.CONSTANT:
            variances.append(wide.variances[term] / size**2)
        else:
            variances.append(wide.variances[term] / (lines * (anywhere[j, term] or size) ** 2))
    return np.array(variances) * [candidate.share for candidate in listed]
