"""The exact posterior of one Gaussian process, in NumPy.

With y = [1, u] the kernel is sum_i y_i y'_i k_i(x, x'), and each k_i is squared-exponential. So the posterior
mean is mean(x) @ y and the variance is y @ covariance(x) @ y. Everything is in the user's units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from cbfgen.arrays import Array, Indices

_CHUNK = 4_000_000


def triangular(matrix: Array) -> Array:
    """An upper triangular R with R'R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True)
class Kernel:
    lengths: Array
    """Shape (m+1, coordinates)."""
    variances: Array
    """Shape (m+1,)."""
    noise: float
    """The variance of a label's noise."""

    def correlation(self, index: int, a: Array, b: Array) -> Array:
        """Base kernel `index` with unit variance, between two sets of points. Shape (len(a), len(b))."""
        origin = b[0] if len(b) else 0.0
        squares = cdist((a - origin) / self.lengths[index], (b - origin) / self.lengths[index], "sqeuclidean")
        return np.exp(-0.5 * np.minimum(squares, 200.0))

    def gram(self, points: Array, y: Array) -> Array:
        total = np.zeros((len(points), len(points)))
        for index, variance in enumerate(self.variances):
            total += np.outer(variance * y[:, index], y[:, index]) * self.correlation(index, points, points)
        return total


@dataclass(frozen=True)
class Posterior:
    kernel: Kernel
    points: Array
    """The labels' coordinates. Shape (N, coordinates)."""
    y: Array
    labels: Array

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of K + noise I."""
        gram = self.kernel.gram(self.points, self.y)
        gram[np.diag_indices_from(gram)] += self.kernel.noise
        return cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def weights(self) -> Array:
        """(K + noise I)^-1 labels."""
        return cho_solve((self.factor, True), self.labels)

    @property
    def information(self) -> float:
        """logdet(I + K / noise), which is twice the information that the labels carry."""
        return float(2 * np.log(np.diag(self.factor) / np.sqrt(self.kernel.noise)).sum())

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean, shape (P, m+1), and covariance, shape (P, m+1, m+1), of the residual's coefficients."""
        pieces = 1 + len(points) * self.y.size // _CHUNK
        means, covariances = zip(*map(self._predict, np.array_split(points, pieces)), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def at(self, points: Array, y: Array) -> tuple[Array, Array]:
        """The residual's mean and variance at each (point, y)."""
        mean, covariance = self.predict(points)
        return (mean * y).sum(axis=1), np.maximum(np.einsum("pi,pij,pj->p", y, covariance, y), 0)

    def held_out(self, folds: Indices) -> tuple[Array, Array]:
        """Each label's error and its predicted variance, noise included, given only the other folds."""
        inverse = solve_triangular(self.factor, np.eye(len(folds)), lower=True)
        error, variance = np.empty(len(folds)), np.empty(len(folds))
        for fold in np.unique(folds):
            rows = folds == fold
            # The fold's precision is B'B; a QR of B inverts it without squaring its condition number.
            root = solve_triangular(triangular(inverse[:, rows]), np.eye(rows.sum()))
            error[rows], variance[rows] = root @ (root.T @ self.weights[rows]), np.square(root).sum(axis=1)
        return error, variance

    def _predict(self, points: Array) -> tuple[Array, Array]:
        variances = self.kernel.variances
        cross = np.stack(
            [
                v * self.y[:, i] * self.kernel.correlation(i, points, self.points)
                for i, v in enumerate(variances)
            ],
            axis=1,
        )
        flat = cross.reshape(len(points) * len(variances), len(self.points))
        white = solve_triangular(self.factor, flat.T, lower=True, check_finite=False).T.reshape(cross.shape)
        return cross @ self.weights, np.diag(variances) - white @ white.transpose(0, 2, 1)
