"""Least squares on a survey's errors, and the evidence for more regressors. Evidence is a log-likelihood ratio."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from cbfgen.arrays import Array, Indices

# Regressors are of size one, so this only settles those that the logs cannot tell apart.
_RIDGE = 1e-3
# Windows overlap by half.
_INDEPENDENT = 0.5
# Held-out errors are scored as Student's with this many degrees of freedom, so that no single burst decides.
_FREEDOM = 4
_MOST_CORRELATION = 0.9


class Fit:
    """Of `errors`, whose unit is what is negligible, by the columns of `design`."""

    def __init__(self, design: Array, errors: Array) -> None:
        factor = cholesky(design.T @ design + _RIDGE * np.eye(design.shape[1]), lower=True)
        self._basis = solve_triangular(factor, design.T, lower=True, check_finite=False).T
        self.left = errors - self._basis @ (self._basis.T @ errors)
        self._squares = np.square(self.left).sum(axis=0) + len(errors)

    def evidence(self, columns: Array) -> Array:
        """For adding these columns, by state."""
        return self._evidence(columns.T @ np.hstack([columns, self._basis, self.left]))

    def evidence_of_tails(self, columns: Array, order: Indices, firsts: Indices) -> Array:
        """For adding the columns in the rows order[first:] alone, for each of the rising `firsts`."""
        columns, both = columns[order], np.hstack([columns, self._basis, self.left])[order]
        parts = [columns[a:b].T @ both[a:b] for a, b in zip(firsts, [*firsts[1:], len(order)], strict=True)]
        return self._evidence(np.cumsum(parts[::-1], axis=0)[::-1])

    def net(self, evidence: Array, columns: int) -> Array:
        """Of all states together, less Schwarz's price of so many weights. A state that gains less pays nothing."""
        price = columns / 2 * np.log(_INDEPENDENT * len(self.left))
        return np.asarray(np.maximum(evidence - price, 0).sum(axis=-1))

    def _evidence(self, products: Array) -> Array:
        count = products.shape[-2]
        own, known, left = np.split(products, [count, count + self._basis.shape[1]], axis=-1)
        free = own - known @ known.swapaxes(-1, -2) + _RIDGE * np.eye(count)
        explained = np.minimum(
            (left * np.linalg.solve(free, left)).sum(axis=-2), self._squares - len(self.left)
        )
        return np.asarray(-_INDEPENDENT * len(self.left) / 2 * np.log1p(-explained / self._squares))


def held_out(design: Array, errors: Array, folds: Indices) -> Array:
    """What is left of each error by the fit to the other folds."""
    parts = [(rows, design[rows]) for rows in (folds == fold for fold in np.unique(folds))]
    grams, sums = [own.T @ own for _, own in parts], [own.T @ errors[rows] for rows, own in parts]
    gram, total, left = sum(grams) + _RIDGE * np.eye(design.shape[1]), sum(sums), errors.copy()
    for (rows, own), own_gram, own_sum in zip(parts, grams, sums, strict=True):
        left[rows] -= own @ cho_solve(cho_factor(gram - own_gram), total - own_sum)
    return left


def independence(left: Array) -> Array:
    """By state, the share of the windows that count as independent. A misfit that lasts is one mistake, not many."""
    correlation = (left[1:] * left[:-1]).sum(axis=0) / (np.square(left).sum(axis=0) + len(left))
    correlation = np.clip(correlation, 0, _MOST_CORRELATION)
    return np.asarray(np.minimum((1 - correlation) / (1 + correlation), _INDEPENDENT))


def advantage(left: Array, rival: Array) -> float:
    """The evidence for the model with the first held-out errors, over that with the second."""
    variance = np.quantile(np.square(left), 0.68, axis=0) + 1
    ours, theirs = (np.log1p(np.square(own) / (_FREEDOM * variance)).sum(axis=0) for own in (left, rival))
    clipped = np.clip(left, -3 * np.sqrt(variance), 3 * np.sqrt(variance))
    return float((_FREEDOM + 1) / 2 * (theirs - ours) @ independence(clipped))
