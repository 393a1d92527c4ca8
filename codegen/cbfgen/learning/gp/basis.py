"""The exact posterior, projected on its explicit features and a few kernel centres. The C tables are cut from it.

For base kernel i, phi_i(x) = L_i^-1 k_i(Z_i, x) is orthonormal in the kernel's space, and P_i^2 = 1 - |phi_i|^2 is
what it misses. The weights on F = [y_i sqrt(variance_i) phi_i, then the explicit features] have the exact posterior
mean and covariance stored here. Coarser bases keep all features, and the leading centres of each base kernel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cbfgen.arrays import Array, Indices
from cbfgen.learning.gp.posterior import Kernel, Posterior, triangular
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import informative

# The band at the logged samples is good enough where, at each quantile, it is within the given factor of the
# exact band or below the given share of the labels' size.
_TARGETS = ((0.5, 1.1, 0.01), (0.95, 1.5, 0.03))
# The stored basis beats the targets by this factor, which leaves room for the C's rounding and its choice of e.
_STORED_EXCESS = 0.96
# A centre that represents less than this share of the prior variance is lost in float64's rounding.
_SMALLEST_PIVOT = 1e-10
# On the centres' diagonal. It absorbs the factorisation's rounding, so that phi is never longer than it should be.
_NUGGET = 1e-13
# Centres are chosen among the labels and points this share of the operating range from them.
_NEARBY = 0.02
_PROBES = 256
# Each attempt has this many times the centres of the one before.
_FIRST_CENTRES, _GROWTH = 8, 1.4


class TooManyCentresError(Exception):
    """A kernel needs more centres than it is worth."""


class Band(NamedTuple):
    """What turns a GP's variance into the band of a cone."""

    beta: float
    added_noise: float
    together: int
    """How many GPs add up in one cone."""


@dataclass(frozen=True)
class Basis:
    counts: Indices
    """Centres for each base kernel. M is their sum."""
    centres: Array
    """Shape (M, coordinates). Each is exactly a float32."""
    whiten: Array
    """The L_i^-1, stacked and padded with zeros. Shape (M, largest count)."""
    mean: Array
    """The centres' weights, then the J features'. Shape (M + J,)."""
    factor: Array
    """R, with covariance R'R. Shape (M + J, M + J)."""
    energy: Array
    """The squared norm of the exact mean's part in the kernel's space, rounded up. A scalar."""
    probes: Indices
    """Labels at which the compact band is compared with the exact one."""
    probe_variance: Array
    """The exact latent variance there."""

    def rows(self, index: int, count: int | None = None) -> slice:
        """Where base kernel `index` has its first `count` centres."""
        first = int(self.counts[:index].sum())
        return slice(first, first + int(self.counts[index] if count is None else count))

    @property
    def feature_rows(self) -> slice:
        return slice(int(self.counts.sum()), None)


def excess(posterior: Posterior, band: Array, exact: Array) -> float:
    """How far a compact band at the probes is from good enough: at most 1 where it is."""
    size = max(float(rms(posterior.labels)), float(np.sqrt(posterior.kernel.noise)))
    return float(
        max(np.quantile(band / np.maximum(factor * exact, share * size), q) for q, factor, share in _TARGETS)
    )


def project(posterior: Posterior, spans: Array, band: Band, most: int | None) -> Basis:
    """The smallest basis that is good enough, or the finest that float64 has.

    Raises TooManyCentresError if that needs more than `most` centres.
    """
    kernel, points = posterior.kernel, posterior.points[:, : len(spans)]
    probes = informative(points / spans, _PROBES)
    variance = posterior.at(posterior.points[probes], posterior.y[probes])[1]
    nearby = points + _NEARBY * spans * np.random.default_rng(0).uniform(-1, 1, points.shape)
    candidates = np.vstack([points, nearby]).astype(np.float32).astype(float)
    pivots = [_Pivots(kernel, index, candidates) for index in range(len(kernel.variances))]
    loads = kernel.variances * np.square(rms(posterior.y))
    count = _FIRST_CENTRES
    while True:
        is_finest = _add_centres(pivots, loads, count)
        basis, phi = _projected(posterior, pivots, probes, variance)
        if not kernel.kept or is_finest or _is_good(posterior, basis, phi, band):
            return basis
        if most is not None and count >= most:
            raise TooManyCentresError
        count = round(_GROWTH * count) if most is None else min(round(_GROWTH * count), most)


class _Pivots:
    """Pivoted Cholesky of one base kernel: each new centre is the candidate that those before it represent worst."""

    def __init__(self, kernel: Kernel, index: int, candidates: Array) -> None:
        self.kernel, self.index, self.candidates = kernel, index, candidates
        self.missed = np.full(len(candidates), float(index in kernel.kept))
        self.rows = np.empty((0, len(candidates)))
        self.chosen: list[int] = []
        self.diagonal: list[float] = []

    def add(self) -> None:
        # Among near ties the first is taken, so that rounding does not choose.
        pick = int(np.argmax(self.missed >= (1 - 1e-3) * self.missed.max()))
        self.diagonal.append(np.sqrt(self.missed[pick] + _NUGGET))
        column = self.kernel.correlation(self.index, self.candidates, self.candidates[[pick]])[:, 0]
        self.rows = np.vstack([self.rows, (column - self.rows[:, pick] @ self.rows) / self.diagonal[-1]])
        self.missed -= self.rows[-1] ** 2
        self.chosen.append(pick)

    @property
    def lower(self) -> Array:
        return np.tril(self.rows[:, self.chosen].T, -1) + np.diag(self.diagonal)


def _add_centres(pivots: list[_Pivots], loads: Array, total: int) -> bool:
    """Add centres where the most variance is missed, up to `total` in all. Whether none is left to add."""
    while sum(len(own.chosen) for own in pivots) < total:
        is_open = np.array([own.missed.max(initial=0) > _SMALLEST_PIVOT for own in pivots])
        if not is_open.any():
            return True
        missed = loads * np.array([own.missed.mean() for own in pivots])
        pivots[int(np.where(is_open, missed, -1).argmax())].add()
    return False


def _projected(
    posterior: Posterior, pivots: list[_Pivots], probes: Indices, probe_variance: Array
) -> tuple[Basis, Array]:
    """The basis on these centres, and the kernel's part of F at the labels, shape (M, N)."""
    kernel, y = posterior.kernel, posterior.y
    centres, whitens, parts = [], [], []
    for index, own in enumerate(pivots):
        centres.append(own.candidates[own.chosen])
        whitens.append(solve_triangular(own.lower, np.eye(len(own.chosen)), lower=True))
        phi = solve_triangular(
            own.lower, kernel.correlation(index, centres[-1], posterior.points), lower=True
        )
        parts.append(phi * (np.sqrt(kernel.variances[index]) * y[:, index]))
    counts = np.array([len(own.chosen) for own in pivots], dtype=np.intp)
    stacked = np.vstack(parts)
    explained = posterior.whitened(stacked.T)
    values, vectors = np.linalg.eigh(np.eye(len(stacked)) - explained.T @ explained)
    given_features = np.sqrt(np.maximum(values, 0) + _NUGGET)[:, None] * vectors.T
    root = posterior.feature_root
    factor = np.block(
        [
            [given_features, np.zeros((len(stacked), len(root)))],
            [-root @ (posterior.white_design.T @ explained), root],
        ]
    )
    weights, left = posterior.weights, posterior.labels - posterior.design @ posterior.feature_mean
    rounding = 8 * np.finfo(float).eps * np.square(np.abs(weights) @ np.sqrt(np.square(y) @ kernel.variances))
    basis = Basis(
        counts=counts,
        centres=np.vstack(centres),
        whiten=np.vstack([np.pad(whiten, ((0, 0), (0, counts.max() - len(whiten)))) for whiten in whitens]),
        mean=np.append(stacked @ weights, posterior.feature_mean),
        factor=triangular(factor),
        energy=np.array(weights @ left - kernel.noise * weights @ weights + rounding if kernel.kept else 0.0),
        probes=probes,
        probe_variance=probe_variance,
    )
    return basis, stacked


def _is_good(posterior: Posterior, basis: Basis, stacked: Array, band: Band) -> bool:
    """Whether a + b of emit/compact.py meets the targets at the probes."""
    probes, y, phi = basis.probes, posterior.y[basis.probes], stacked[:, basis.probes]
    known = np.square(basis.factor @ np.vstack([phi, posterior.design[probes].T])).sum(axis=0)
    known += np.einsum("pi,pij,pj->p", y, posterior.doubt_at(posterior.points[probes]), y) + band.added_noise
    missed = np.maximum(np.square(y) @ posterior.kernel.variances - np.square(phi).sum(axis=0), 0)
    left_out = np.sqrt(max(float(basis.energy) - float(np.square(basis.mean[: len(phi)]).sum()), 0))
    compact = band.beta * np.sqrt(known) + (band.beta + np.sqrt(band.together) * left_out) * np.sqrt(missed)
    exact = band.beta * np.sqrt(basis.probe_variance + band.added_noise)
    return excess(posterior, compact, exact) <= _STORED_EXCESS
