"""The exact posterior, projected on a few kernel centres. `compact` cuts the C tables from it.

For base kernel i, phi_i(x) = L_i^-1 k_i(Z_i, x) is orthonormal in the kernel's space, and P_i^2 = 1 - |phi_i|^2 is
what it misses. The weights on F = [y_i sqrt(variance_i) phi_i] have the exact posterior mean and covariance
stored here. Coarser bases are leading blocks of these.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from cbfgen.arrays import Array, Indices
from cbfgen.learning.posterior import Kernel, Posterior, triangular
from cbfgen.learning.selection import informative

_SMALLEST_PIVOT = 1e-10
# On the centres' diagonal. It absorbs the factorisation's rounding, so that phi is never longer than it should be.
_NUGGET = 1e-13
_NEARBY = 0.02
_PROBES = 256


@dataclass(frozen=True)
class Basis:
    counts: Indices
    """Centres for each base kernel. M is their sum."""
    centres: Array
    """Shape (M, coordinates). Each is exactly a float32."""
    whiten: Array
    """The L_i^-1, stacked and padded with zeros. Shape (M, largest count)."""
    mean: Array
    """Shape (M,)."""
    factor: Array
    """R, with covariance R'R. Shape (M, M)."""
    energy: Array
    """The exact mean's squared norm in the kernel's space, rounded up. A scalar."""
    probes: Indices
    """Labels at which the compact band is compared with the exact one."""
    probe_variance: Array
    """The exact latent variance there."""

    def rows(self, index: int, count: int | None = None) -> slice:
        """Where base kernel `index` has its first `count` centres."""
        first = int(self.counts[:index].sum())
        return slice(first, first + int(self.counts[index] if count is None else count))


def project(posterior: Posterior, spans: Array) -> Basis:
    kernel, points, y = posterior.kernel, posterior.points, posterior.y
    terms = len(kernel.variances)
    nearby = points + _NEARBY * spans * np.random.default_rng(0).uniform(-1, 1, points.shape)
    candidates = np.vstack([points, nearby]).astype(np.float32).astype(float)
    centres, whitens, features = [], [], []
    for index in range(terms):
        chosen, lower = _pivot(kernel, index, candidates, most=max(32, 384 // terms // 8 * 8))
        phi = solve_triangular(lower, kernel.correlation(index, chosen, points), lower=True)
        centres.append(chosen)
        whitens.append(solve_triangular(lower, np.eye(len(lower)), lower=True))
        features.append(phi * (np.sqrt(kernel.variances[index]) * y[:, index]))
    counts = np.array([len(chosen) for chosen in centres], dtype=np.intp)
    stacked = np.vstack(features)
    explained = solve_triangular(posterior.factor, stacked.T, lower=True)
    values, vectors = np.linalg.eigh(np.eye(len(stacked)) - explained.T @ explained)
    weights = posterior.weights
    rounding = 8 * np.finfo(float).eps * np.square(np.abs(weights) @ np.sqrt(np.square(y) @ kernel.variances))
    probes = informative(points / spans, _PROBES)
    return Basis(
        counts=counts,
        centres=np.vstack(centres),
        whiten=np.vstack([np.pad(whiten, ((0, 0), (0, counts.max() - len(whiten)))) for whiten in whitens]),
        mean=stacked @ weights,
        factor=triangular(np.sqrt(np.maximum(values, 0) + _NUGGET)[:, None] * vectors.T),
        energy=np.array(weights @ posterior.labels - kernel.noise * weights @ weights + rounding),
        probes=probes,
        probe_variance=posterior.at(points[probes], y[probes])[1],
    )


def _pivot(kernel: Kernel, index: int, candidates: Array, most: int) -> tuple[Array, Array]:
    """Pivoted Cholesky: the centres, each the worst represented by those before it, and their factor."""
    missed = np.ones(len(candidates))
    rows = np.zeros((most, len(candidates)))
    chosen: list[int] = []
    diagonal = []
    while len(chosen) < most and missed.max(initial=0) > _SMALLEST_PIVOT:
        # Among near ties the first is taken, so that rounding does not choose.
        pick, done = int(np.argmax(missed >= (1 - 1e-3) * missed.max())), len(chosen)
        diagonal.append(np.sqrt(missed[pick] + _NUGGET))
        column = kernel.correlation(index, candidates, candidates[[pick]])[:, 0]
        rows[done] = (column - rows[:done, pick] @ rows[:done]) / diagonal[-1]
        missed -= rows[done] ** 2
        chosen.append(pick)
    return candidates[chosen], np.tril(rows[: len(chosen), chosen].T, -1) + np.diag(diagonal)
