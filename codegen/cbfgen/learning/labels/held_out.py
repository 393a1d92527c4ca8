"""The quick judge of a window or a feature: how a linear model predicts runs that it was not fitted to."""

import numpy as np

from cbfgen.arrays import Array, Indices

MATERIAL = 0.1
"""A richer model must remove this share of a squared error, since a long log makes any trifle significant."""
MOST_JUDGED = 2000
"""Labels. More would not change a choice."""
# A single run is held out in this many blocks, and many runs in this many groups.
_BLOCKS = 5
_MOST_FOLDS = 10
# A run with more than this share of the labels cannot be predicted from the others.
_DOMINANT_RUN = 0.9


def folds(run: Indices) -> Indices:
    """Which labels are held out together: whole runs where there are several, else long blocks."""
    _, index, counts = np.unique(run, return_inverse=True, return_counts=True)
    if len(counts) > 1 and counts.max() <= _DOMINANT_RUN * len(run):
        return index % _MOST_FOLDS
    return np.arange(len(run)) * _BLOCKS // max(len(run), 1)


def linear_design(regressors: Array) -> Array:
    """A constant, and the regressors with a mean of zero and a deviation of one."""
    spread = regressors.std(axis=0)
    centred = (regressors - regressors.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return np.column_stack([np.ones(len(regressors)), centred])


def held_out_misses(regressors: Array, values: Array, region: Indices, run: Indices) -> Array:
    """Of `values`, by a ridge regression in each region on the other folds."""
    misses = np.zeros_like(values)
    for rows in (np.flatnonzero(region == own) for own in np.unique(region)):
        design, own, fold = linear_design(regressors[rows]), values[rows], folds(run[rows])
        for out in (fold == number for number in np.unique(fold)):
            gram = design[~out].T @ design[~out] + np.eye(design.shape[1])
            misses[rows[out]] = own[out] - design[out] @ np.linalg.solve(gram, design[~out].T @ own[~out])
    return misses
