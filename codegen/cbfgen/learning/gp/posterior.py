"""The exact posterior of one Gaussian process, in NumPy.

With y = [1, u], the residual is sum_j w_j f_j(x) @ y + sum_i y_i g_i(x): explicit features f_j with Gaussian weights,
and a squared-exponential GP g_i for each entry of y. So the posterior mean is mean(x) @ y and the variance is
y @ covariance(x) @ y. The formulas are those of Rasmussen and Williams, Gaussian Processes for Machine Learning,
section 2.7. Everything is in the user's units.

A point holds the kernel's coordinates, and then the regressors: the values that the features are made of.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from cbfgen.arrays import Array, Indices
from cbfgen.learning.gp.extent import Doubt, Extent

# Predictions are made in pieces whose cross-covariance has at most this many entries.
_CHUNK = 4_000_000
# A larger squared distance gives a correlation whose products underflow, which is slow.
_FARTHEST = 200.0


def triangular(matrix: Array) -> Array:
    """An upper triangular R with R'R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True)
class Kernel:
    lengths: Array
    """Shape (m+1, coordinates)."""
    variances: Array
    """Shape (m+1,). Zero for a base kernel that was dropped."""
    noise: float
    """The variance of a label's noise."""

    @property
    def kept(self) -> list[int]:
        return np.flatnonzero(self.variances).tolist()

    def correlation(self, index: int, a: Array, b: Array) -> Array:
        """Base kernel `index` with unit variance, between two sets of points. Shape (len(a), len(b))."""
        lengths = self.lengths[index]
        a, b = a[:, : len(lengths)], b[:, : len(lengths)]
        origin = b[0] if len(b) else 0.0
        squares = cdist((a - origin) / lengths, (b - origin) / lengths, "sqeuclidean")
        return np.exp(-0.5 * np.minimum(squares, _FARTHEST))

    def gram(self, points: Array, y: Array) -> Array:
        total = np.zeros((len(points), len(points)))
        for index in self.kept:
            loads = np.outer(self.variances[index] * y[:, index], y[:, index])
            total += loads * self.correlation(index, points, points)
        return total


@dataclass(frozen=True)
class Features:
    """J explicit features. Feature j is the sum, over its entries, of a regressor times an entry of y."""

    entries: Indices = field(default_factory=lambda: np.empty((0, 3), dtype=np.intp))
    """Rows of (feature, index into y, regressor)."""
    priors: Array = field(default_factory=lambda: np.empty(0))
    """The weights' prior variances. Shape (J,)."""
    means: Array = field(default_factory=lambda: np.empty(0))
    """And their prior means. Empty where all are zero."""

    def __len__(self) -> int:
        return len(self.priors)

    def rows(self, regressors: Array, terms: int) -> Array:
        """Each feature's coefficients of y, times its prior deviation. Shape (P, m+1, J)."""
        feature, term, regressor = self.entries.T
        found = np.zeros((len(regressors), terms, len(self)))
        found[:, term, feature] = regressors[:, regressor] * np.sqrt(self.priors[feature])
        return found


@dataclass(frozen=True)
class Posterior:
    """Below, K is the kernel's Gram matrix with the noise added, and H holds the features at the labels."""

    kernel: Kernel
    points: Array
    """The labels' coordinates and regressors. Shape (N, coordinates + regressors)."""
    y: Array
    labels: Array
    features: Features = field(default_factory=Features)
    extent: Extent | None = None
    doubt: Doubt | None = None

    @cached_property
    def factor(self) -> Array:
        """L, the lower Cholesky factor of K."""
        gram = self.kernel.gram(self.points, self.y)
        gram[np.diag_indices_from(gram)] += self.kernel.noise
        return cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    def whitened(self, values: Array, *, transposed: bool = False) -> Array:
        """L^-1 values, or its transpose times them. Without a kernel, L is never formed."""
        if not self.kernel.kept:
            return values / np.sqrt(self.kernel.noise)
        return solve_triangular(self.factor, values, lower=True, trans=int(transposed), check_finite=False)

    @cached_property
    def design(self) -> Array:
        """H. Shape (N, J)."""
        return np.einsum("nij,ni->nj", self.feature_rows(self.points), self.y)

    @cached_property
    def white_design(self) -> Array:
        """L^-1 H."""
        return self.whitened(self.design)

    @cached_property
    def feature_root(self) -> Array:
        """R, with R'R = (I + H' K^-1 H)^-1 the covariance of the weights, in units of their prior deviations."""
        identity = np.eye(len(self.features))
        return solve_triangular(triangular(np.vstack([self.white_design, identity])), identity).T

    @cached_property
    def feature_mean(self) -> Array:
        """The weights' mean, in the same units."""
        return self._prior_mean + self.feature_root.T @ (self._explained.T @ self.whitened(self.centred))

    @property
    def centred(self) -> Array:
        """The labels less their prior mean."""
        return self.labels - self.design @ self._prior_mean

    @property
    def _prior_mean(self) -> Array:
        features = self.features
        return features.means / np.sqrt(features.priors) if len(features.means) else np.zeros(len(features))

    @cached_property
    def weights(self) -> Array:
        """K^-1 times what the features leave of the labels."""
        return self.whitened(self.whitened(self.labels - self.design @ self.feature_mean), transposed=True)

    @property
    def information(self) -> float:
        """logdet(I + (Gram matrix + H H') / noise), which is twice the information that the labels carry."""
        from_features = -2 * np.log(np.abs(np.diag(self.feature_root))).sum()
        if not self.kernel.kept:
            return float(from_features)
        return float(from_features + 2 * np.log(np.diag(self.factor) / np.sqrt(self.kernel.noise)).sum())

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, but for a constant."""
        volume = self.information + len(self.labels) * np.log(self.kernel.noise)
        return float(-(self.centred @ self.weights + volume) / 2)

    @property
    def prior_variances(self) -> Array:
        """At each label."""
        return np.square(self.y) @ self.kernel.variances + np.square(self.design).sum(axis=1)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean, shape (P, m+1), and covariance, shape (P, m+1, m+1), of the residual's coefficients."""
        pieces = 1 + len(points) * self.y.size // _CHUNK if self.kernel.kept else 1
        means, covariances = zip(*map(self._predict, np.array_split(points, pieces)), strict=True)
        return np.concatenate(means), np.concatenate(covariances) + self.doubt_at(points)

    def mean(self, points: Array) -> Array:
        """The mean alone, which costs far less. Shape (P, m+1)."""
        mean = self.feature_rows(points) @ self.feature_mean
        for i in self.kernel.kept:
            loads = self.kernel.variances[i] * self.y[:, i] * self.weights
            mean[:, i] += self.kernel.correlation(i, points, self.points) @ loads
        return mean

    def mean_at(self, points: Array, y: Array) -> Array:
        """The residual's mean at each (point, y)."""
        return (self.mean(points) * y).sum(axis=1)

    def at(self, points: Array, y: Array) -> tuple[Array, Array]:
        """The residual's mean and variance at each (point, y)."""
        mean, covariance = self.predict(points)
        return (mean * y).sum(axis=1), np.maximum(np.einsum("pi,pij,pj->p", y, covariance, y), 0)

    def doubt_at(self, points: Array) -> Array:
        """The part of the covariance that comes from being beyond the logs."""
        terms, coordinates = self.kernel.lengths.shape
        if self.extent is None or self.doubt is None:
            return np.zeros((len(points), terms, terms))
        return self.doubt.covariance(self.extent, points[:, :coordinates])

    @property
    def doubt_at_labels(self) -> Array:
        return np.asarray(np.einsum("ni,nij,nj->n", self.y, self.doubt_at(self.points), self.y))

    def held_out(self, folds: Indices) -> tuple[Array, Array]:
        """Each label's error and its predicted variance, noise included, given only the other folds."""
        predict = self._fold_by_precision if self.kernel.kept else self._fold_by_refitting
        error, variance = np.empty(len(folds)), np.empty(len(folds))
        for fold in np.unique(folds):
            error[folds == fold], variance[folds == fold] = predict(folds == fold)
        return error, variance

    def _fold_by_refitting(self, rows: Indices) -> tuple[Array, Array]:
        rest = Posterior(self.kernel, self.points[~rows], self.y[~rows], self.labels[~rows], self.features)
        design = self.design[rows]
        latent = np.square(design @ rest.feature_root.T).sum(axis=1)
        return self.labels[rows] - design @ rest.feature_mean, latent + self.kernel.noise

    def _fold_by_precision(self, rows: Indices) -> tuple[Array, Array]:
        """The fold's precision is B'B; a QR of B inverts it without squaring its condition number."""
        columns = self._inverse_factor[:, rows]
        explained = self._explained.T @ columns
        stacked = np.vstack([columns - self._explained @ explained, self.feature_root.T @ explained])
        root = solve_triangular(triangular(stacked), np.eye(rows.sum()))
        return root @ (root.T @ self.weights[rows]), np.square(root).sum(axis=1)

    @cached_property
    def _inverse_factor(self) -> Array:
        return self.whitened(np.eye(len(self.labels)))

    @cached_property
    def _explained(self) -> Array:
        """L^-1 H R'."""
        return self.white_design @ self.feature_root.T

    def feature_rows(self, points: Array) -> Array:
        terms, coordinates = self.kernel.lengths.shape
        return self.features.rows(points[:, coordinates:], terms)

    def _predict(self, points: Array) -> tuple[Array, Array]:
        kernel, kept = self.kernel, np.flatnonzero(self.kernel.variances)
        rows = self.feature_rows(points)
        mean = rows @ self.feature_mean
        covariance = np.tile(np.diag(kernel.variances), (len(points), 1, 1))
        if kept.size:
            loads = kernel.variances * self.y
            cross = np.stack(
                [loads[:, i] * kernel.correlation(i, points, self.points) for i in kernel.kept], axis=1
            )
            flat = cross.reshape(len(points) * len(kept), len(self.points))
            white = self.whitened(flat.T).T.reshape(cross.shape)
            mean[:, kept] += cross @ self.weights
            covariance[np.ix_(np.arange(len(points)), kept, kept)] -= white @ white.transpose(0, 2, 1)
            rows[:, kept] -= white @ self.white_design
        roots = rows @ self.feature_root.T
        return mean, covariance + roots @ roots.transpose(0, 2, 1)
