"""Bayesian linear regression on the explicit features: their prior variances, and which of them the logs support.

The variances and the noise maximise the evidence, by MacKay's fixed point (Bishop, Pattern Recognition and Machine
Learning, section 3.5). Features are then removed one at a time, the least useful first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.learning.gp.candidates import Kind

_ROUNDS = 12
# However well the logs fit without a kind of feature, its prior keeps this share of its expected variance. The
# constants keep all of theirs, so that the gain of an input that was never excited stays uncertain.
_LEAST_PRIOR_SHARE = 0.01
# A weight's own prior grows only where its mean is this many deviations. Features that the logs cannot tell apart
# would otherwise grow together, and cancel only within the logs.
_CLEAR = 5.0
# Up to this many features cost next to nothing, and one is dropped only if the logs show it to be negligible:
# if its weight's mean and doubt together explain less than this share of the noise's variance.
_FREE_FEATURES = 24
_NEGLIGIBLE = 0.03
# Past that, tables grow with the square of the count J, so a feature stays if it explains over 1/J of the error
# that is left. The noise counts as at least this share of the labels' size: a smaller error matters to no filter.
IMMATERIAL = 0.03


@dataclass(frozen=True)
class Regression:
    kept: Indices
    """The supported features, in the order given."""
    variances: Array
    """Of their weights' priors."""
    noise: float
    """The variance of what they leave unexplained."""
    dropped: float
    """The mean square that the other features could have, by their posterior, at the labels."""
    dropped_gains: dict[int, float] = field(default_factory=dict)
    """By input, the mean square that the gain of a dropped coupling could have."""


def regress(
    design: Array,
    labels: Array,
    kinds: Indices,
    expected: Array,
    least_noise: float,
    expected_noise: float,
    curved_drift: Array,
    couplings: Mapping[int, Indices],
) -> Regression:
    """Fit `labels`, shape (N,), by the columns of `design`, shape (N, J), whose weights have variances `expected`.

    Under feedback the input follows the state, so a gain that varies with the state can pass for a curved drift.
    Beyond the logs such a gain can even change its sign. So its prior is no wider than the evidence makes it beside
    `curved_drift`: further columns, whose weights have a variance of one, and which are not kept.

    `couplings` lists the features of each input that the model gives no effect here. Where the logs show none
    either, its constant is dropped too. Otherwise an infeasible step would drive that input to a limit, for a gain
    that is only noise.
    """
    scaled = design * np.sqrt(expected)
    every = np.arange(len(kinds))

    def evidence(columns: Array, kinds: Indices, most: Array | float) -> tuple[Array, float]:
        return _evidence(columns, labels, kinds, most, least_noise, expected_noise)

    with_curves = np.append(kinds, np.full(curved_drift.shape[1], Kind.PRODUCT))
    beside_curves = evidence(np.hstack([scaled, curved_drift]), with_curves, np.inf)[0][every]
    most = np.where(kinds == Kind.LINEAR_GAIN, beside_curves, np.inf)
    shares, noise = evidence(scaled, kinds, most)
    kept, dropped, left = _prune(scaled, labels, kinds, shares, noise)
    dropped_gains = {}
    for index, features in couplings.items():
        # Its constant is still there, so a feature that is alone is that one.
        if (own := np.isin(kept, features)).sum() == 1:
            (place,), (feature,) = np.flatnonzero(own), kept[own]
            mean, covariance = _posterior(scaled[:, kept], labels, shares[kept], noise)
            square = mean[place] ** 2 + covariance[place, place]
            if square * scaled[:, feature].var() <= _NEGLIGIBLE * left:
                dropped_gains[index] = float(square * expected[feature])
                kept = kept[~own]
    if len(kept) < len(every):
        shares, noise = evidence(scaled[:, kept], kinds[kept], most[kept])
    return Regression(kept, shares * expected[kept], noise, dropped, dropped_gains)


def _prune(
    scaled: Array, labels: Array, kinds: Indices, shares: Array, noise: float
) -> tuple[Indices, float, float]:
    """Removes features other than constants, the least useful first.

    Returns those that stay, the mean square that the others could have, and the variance that is then unexplained.
    """
    mean, covariance = _posterior(scaled, labels, shares, noise)
    # Only what a feature adds to the constants can be lost.
    constants = scaled[:, kinds == Kind.CONSTANT]
    beyond_constants = scaled - constants @ np.linalg.lstsq(constants, scaled, rcond=1e-9)[0]
    sizes = np.square(beyond_constants).mean(axis=0)
    immaterial = IMMATERIAL**2 * float(np.mean(labels**2))
    kept, dropped, left = np.arange(len(kinds)), 0.0, noise
    while (optional := np.flatnonzero(kinds[kept] != Kind.CONSTANT)).size:
        doubt = np.maximum(np.diag(covariance), np.finfo(float).tiny)
        possible = (mean**2 + doubt) * sizes[kept]
        explained = mean**2 / doubt * noise / len(labels)
        if len(kept) > _FREE_FEATURES:
            worst = optional[explained[optional].argmin()]
            if explained[worst] > (left + immaterial) / len(kept):
                break
        else:
            worst = optional[possible[optional].argmin()]
            if possible[worst] > _NEGLIGIBLE * left:
                break
        dropped += min(possible[worst], explained[worst] + _NEGLIGIBLE * left)
        left += explained[worst]
        kept = np.delete(kept, worst)
        mean, covariance = _posterior(scaled[:, kept], labels, shares[kept], noise)
    return kept, dropped, left


def _evidence(
    design: Array,
    labels: Array,
    kinds: Indices,
    most: Array | float,
    least_noise: float,
    expected_noise: float,
) -> tuple[Array, float]:
    """Each weight's prior variance over its expected one, up to `most`; and the noise. Each has one imagined label."""
    shares, noise = np.ones(len(kinds)), max(expected_noise, least_noise)
    floor = np.where(kinds == Kind.CONSTANT, 1.0, _LEAST_PRIOR_SHARE)
    for _ in range(_ROUNDS):
        mean, covariance = _posterior(design, labels, shares, noise)
        determined = np.clip(1 - np.diag(covariance) / shares, 0, 1)
        by_kind = (np.bincount(kinds, np.minimum(mean**2, 1)) + _LEAST_PRIOR_SHARE) / (
            np.bincount(kinds, determined) + _LEAST_PRIOR_SHARE
        )
        # A weight that the logs clearly show to be larger than its kind's is let be.
        is_clear = mean**2 > _CLEAR**2 * np.diag(covariance)
        shares = np.maximum(np.maximum(np.minimum(by_kind[kinds], 1), floor), np.where(is_clear, mean**2, 0))
        shares = np.minimum(shares, most)
        misfit = float(np.square(labels - design @ mean).sum())
        freedom = len(labels) - determined.sum()
        noise = max((misfit + expected_noise / len(labels)) / (freedom + 1 / len(labels)), least_noise)
    return shares, noise


def _posterior(design: Array, labels: Array, variances: Array, noise: float) -> tuple[Array, Array]:
    """The weights' mean and covariance."""
    deviations = np.sqrt(variances)
    values, vectors = np.linalg.eigh((design.T @ design) * np.outer(deviations, deviations) / noise)
    root = deviations[:, None] * vectors / np.sqrt(1 + np.maximum(values, 0))
    return root @ (root.T @ (design.T @ labels)) / noise, root @ root.T
