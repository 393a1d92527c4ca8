"""The compact posterior: leading blocks of a GP's basis, with a band that contains the exact one.

With F and P as in learning/basis.py, the exact mean is within g P of F'm, and the exact deviation is at most
|R F| + P. So the exact band lies within a + b, where a = beta |R F| and b = (beta + g) P + rounding. For any
e > 0, (a + b)^2 <= (1 + e) a^2 + (1 + 1/e) b^2, which is quadratic in y. docs/method.md has the derivation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.emit.real import Real
from cbfgen.errors import CbfgenError
from cbfgen.learning.labels import rms
from cbfgen.learning.model import Model, Process
from cbfgen.learning.posterior import triangular

BLEND = (0.1, 3.0)
"""The bounds on e. Within them the C picks b / a for a typical input, which is best for that input."""

# A kernel value and its product with a table entry err by less than this many roundoffs.
_KERNEL_ROUNDOFFS = 6
# The band at the logged samples is good enough where, at each quantile, it is within the given factor of the
# exact band or below the given share of the labels' size.
_TARGETS = ((0.5, 1.1, 0.01), (0.95, 1.5, 0.03))


@dataclass(frozen=True)
class Base:
    """The tables of one base kernel. They include its prior deviation and beta."""

    reach: Array
    """The kernel is exp(-|(point - centre) * reach|^2)."""
    centres: Array
    whiten: Array
    weight: Array
    rounding: Array
    """Twice the bound on the error of each entry of phi."""
    missed_gain: float
    missed_floor: float
    """This kernel's share of b^2 is y_i^2 (gain * (1 - |phi|^2 + rounding . |phi|) + floor)."""


@dataclass(frozen=True)
class Cut:
    """How many centres each base kernel keeps, and the band that results at the logged samples."""

    counts: tuple[int, ...]
    table_bytes: int
    band: float
    """The median."""
    exact_band: float
    excess: float
    """At most 1 where the targets are met."""


def lanes(real: Real) -> int:
    """The tables come in blocks of this many rows, which a compiler turns into vector operations."""
    return 8 if real.size == 8 else 4


def padded(count: int, real: Real) -> int:
    return -(-count // lanes(real)) * lanes(real)


class Compactor:
    """Cuts one GP's basis to size."""

    def __init__(self, model: Model, region: int, channel: int, real: Real) -> None:
        self.process: Process = model.regions[region].processes[channel]
        self.real, self.sizes = real, model.input_sizes
        problem = model.problem
        self.dimensions = max(len(c.coordinates) for c in problem.channels)
        # The channels of one cone may all err the same way.
        self.together = len(problem.channels) if problem.learning.shared else 1
        # A state is exact as given, but the sine and cosine of an angle are rounded.
        features = problem.channels[channel].features
        slips = [
            [4 + 4 * math.pi * max(-f.low, f.high) / f.span] * 2 if f.periodic else [0.0] for f in features
        ]
        self.slips = np.array([slip for pair in slips for slip in pair] or [0.0])

    def bases(self, counts: Sequence[int]) -> list[Base]:
        basis, kernel, beta = self.process.basis, self.process.posterior.kernel, self.process.beta
        kept = [basis.rows(index, count) for index, count in enumerate(counts)]
        left_out = math.sqrt(
            self.together
            * max(0.0, float(basis.energy) - sum(float(basis.mean[r] @ basis.mean[r]) for r in kept))
        )
        roundoff, found = self.real.roundoff, []
        for index, rows in enumerate(kept):
            deviation, whiten = math.sqrt(kernel.variances[index]), basis.whiten[rows, : counts[index]]
            roundoffs = _KERNEL_ROUNDOFFS + 0.61 * float((self.slips / kernel.lengths[index]).sum())
            error = roundoffs * roundoff * np.abs(whiten).sum(axis=1)
            # What the errors of phi, and the sums over it, can do to the mean and to a.
            loose = error + 8 * roundoff
            slip = loose @ np.abs(basis.mean[rows]) + beta * np.linalg.norm(loose)
            slip *= math.sqrt(len(counts) * self.together) * deviation
            split = 1e-3 if self.real.size == 8 else 0.25
            gain = (1 + split) * ((beta + left_out) * deviation) ** 2
            floor = gain * (error @ error + 8 * roundoff) + (1 + 1 / split) * slip**2
            reach = math.sqrt(0.5) / kernel.lengths[index]
            found.append(
                Base(reach, basis.centres[rows], whiten, deviation * basis.mean[rows], 2 * error, gain, floor)
            )
        return found

    def factor(self, counts: Sequence[int]) -> Array:
        """A lower triangular R for the kept centres, with beta and the prior deviations in it."""
        columns = np.hstack([self._columns(index, count) for index, count in enumerate(counts)])
        lower = triangular(columns[:, ::-1])[::-1, ::-1]
        return lower * np.where(np.diag(lower) < 0, -1, 1)[:, None]

    def ladder(self) -> list[Cut]:
        """Ever larger cuts with ever narrower bands, up to the first that is good enough or nearly the best."""
        posterior, basis, step = self.process.posterior, self.process.basis, lanes(self.real)
        points, y = posterior.points[basis.probes], posterior.y[basis.probes]
        phis = [
            posterior.kernel.correlation(index, points, base.centres) @ base.whiten.T
            for index, base in enumerate(self.bases(list(basis.counts)))
        ]
        counts, cuts = np.minimum(basis.counts, step), []
        while True:
            cuts.append(self._cut(tuple(map(int, counts)), phis, y))
            if cuts[-1].excess <= 1 or (counts == basis.counts).all():
                break
            missed = [
                1 - np.square(phi[:, :count]).sum(axis=1) for phi, count in zip(phis, counts, strict=True)
            ]
            need = posterior.kernel.variances * (np.array(missed).T * y**2).mean(axis=0)
            neediest = np.where(counts < basis.counts, need, -np.inf).argmax()
            counts[neediest] = min(counts[neediest] + step, basis.counts[neediest])
        enough = max(1.0, 1.1 * min(cut.excess for cut in cuts)) if cuts[-1].excess > 1 else 1.0
        cuts = cuts[: 1 + next(index for index, cut in enumerate(cuts) if cut.excess <= enough)]
        return [cut for index, cut in enumerate(cuts) if all(cut.excess < c.excess for c in cuts[:index])]

    def _columns(self, index: int, count: int) -> Array:
        basis = self.process.basis
        scale = self.process.beta * math.sqrt(self.process.posterior.kernel.variances[index])
        return scale * basis.factor[:, basis.rows(index, count)]

    def _cut(self, counts: tuple[int, ...], phis: Sequence[Array], y: Array) -> Cut:
        process, size = self.process, table_bytes(counts, self.dimensions, self.real)
        if not len(y):
            return Cut(counts, size, 0.0, 0.0, 0.0)
        noise = process.beta**2 * process.added_noise
        known, missed = [], []
        for index, (base, count) in enumerate(zip(self.bases(counts), counts, strict=True)):
            phi = phis[index][:, :count]
            known.append(phi @ self._columns(index, count).T)
            share = np.maximum(1 - np.square(phi).sum(axis=1) + np.abs(phi) @ base.rounding, 0)
            missed.append(base.missed_gain * share + base.missed_floor)
        typical = np.einsum("ipr,ipr,i->p", known, known, self.sizes**2) + noise
        blend = np.clip(
            np.sqrt(self.sizes**2 @ missed / np.maximum(typical, np.finfo(float).tiny ** 0.5)), *BLEND
        )
        a2 = np.square(np.einsum("ipr,pi->pr", known, y)).sum(axis=1) + noise
        band = np.sqrt((1 + blend) * a2 + (1 + 1 / blend) * (np.array(missed).T * y**2).sum(axis=1))
        exact = process.beta * np.sqrt(process.basis.probe_variance + process.added_noise)
        labels = max(float(rms(process.posterior.labels)), math.sqrt(process.posterior.kernel.noise))
        excess = max(
            np.quantile(band / np.maximum(factor * exact, share * labels), q) for q, factor, share in _TARGETS
        )
        return Cut(counts, size, float(np.median(band)), float(np.median(exact)), float(excess))


def table_bytes(counts: Sequence[int], dimensions: int, real: Real) -> int:
    """Of one GP, with its descriptors as a 64-bit target lays them out."""
    step = lanes(real)
    sizes = [padded(count, real) for count in counts]
    entries, rows = 1, sum(sizes)
    for size in sizes:
        triangle = size * (size + step) // 2
        entries += (size + 1) * dimensions + 2 * size + 2 + triangle + triangle + (rows - size) * size
        rows -= size
    return entries * real.size + 16 * len(counts) + 4


def within_budget(ladders: Sequence[Sequence[Cut]], budget: int) -> list[Cut]:
    """One cut from each ladder. Rungs are given up where the band widens least for the bytes saved."""
    least = sum(ladder[0].table_bytes for ladder in ladders)
    if least > budget:
        raise CbfgenError(
            f"the flash budget of {budget:,} bytes is too small: the tables need at least {least} bytes. "
            "Raise it, or use float32, fewer regions or fewer features."
        )
    rungs = [len(ladder) - 1 for ladder in ladders]

    def price(index: int) -> float:
        lower, upper = ladders[index][rungs[index] - 1 : rungs[index] + 1]
        return math.log(lower.excess / upper.excess) / (upper.table_bytes - lower.table_bytes)

    while sum(ladder[rung].table_bytes for ladder, rung in zip(ladders, rungs, strict=True)) > budget:
        rungs[min((index for index, rung in enumerate(rungs) if rung), key=price)] -= 1
    return [ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True)]
