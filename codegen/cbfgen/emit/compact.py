"""The compact posterior: leading blocks of a GP's basis, with a band that contains the exact one.

With F and P as in learning/gp/basis.py, the exact mean is within g P of F'm, and the exact deviation is at most
|R F| + P. So the exact band lies within a + b, where a = beta |R F| and b = (beta + g) P + rounding. For any
e > 0, (a + b)^2 <= (1 + e) a^2 + (1 + 1/e) b^2, which is quadratic in y. The explicit features are all in F, and the
noise and the doubt beyond the logs are part of a. docs/method.md has the derivation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.emit import feature_tables
from cbfgen.emit.feature_tables import doubt_table, feature_table, lanes, padded
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.errors import CbfgenError
from cbfgen.learning.gp.basis import excess
from cbfgen.learning.gp.posterior import triangular
from cbfgen.learning.model import Model, Process

# A kernel value and its product with a table entry err by less than this many roundoffs.
_KERNEL_ROUNDOFFS = 6
# A sum over the centres, taken in lanes, errs by less than this many roundoffs of each term.
_SUM_ROUNDOFFS = 8
# The steepest slope of exp(-s^2 / 2), rounded up: how far a coordinate's error, in lengths, can move a kernel value.
_STEEPEST_KERNEL = 0.61
# A library's sine or cosine errs by at most this many roundoffs, and the angle's scaling by this many of its size.
_SINE_ROUNDOFFS = 4
# Where the targets are out of reach, a cut within this factor of the best is as good.
_NEARLY_THE_BEST = 1.1
# The pointer and count of a base kernel, on a 64-bit target.
_BASE_BYTES = 16


def blend_bounds(has_kernels: bool) -> tuple[float, float]:
    """The bounds on e. Within them the C picks b / a for a typical input, which is best for that input.

    Without kernels b is rounding alone, for any input, and the least e serves only to cover the rounding of a.
    """
    return (0.1 if has_kernels else 0.01), 3.0


def rounding_split(real: Real) -> float:
    """The s of (b + r)^2 <= (1 + s) b^2 + (1 + 1/s) r^2, for a rounding error r: about the size of r over b."""
    return 1e-3 if real == FLOAT64 else 0.25


def has_kernels(model: Model) -> bool:
    return any(process.posterior.kernel.kept for region in model.regions for process in region.processes)


def channels_in_a_cone(model: Model) -> int:
    """They may all err the same way."""
    return model.problem.gps.per_cone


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


class Compactor:
    """Cuts one GP's basis to size."""

    def __init__(self, model: Model, region: int, channel: int, real: Real) -> None:
        problem = model.problem
        self.process: Process = model.regions[region].processes[channel]
        self.real, self.sizes = real, model.input_sizes
        self.dimensions = max(len(c.coordinates) for c in problem.channels)
        self.together, self.has_kernels = channels_in_a_cone(model), has_kernels(model)
        self.descriptor_bytes = feature_tables.descriptor_bytes(model, real)
        self.doubt = doubt_table(
            self.process, self.dimensions, real, has_own_extent=problem.gps.point_of(channel) == channel
        )
        # A state is exact as given, but the sine and cosine of an angle are rounded.
        roundoffs: list[float] = []
        for feature in problem.channels[channel].features:
            largest_angle = math.pi * max(-feature.low, feature.high) / feature.span
            roundoffs += [_SINE_ROUNDOFFS * (1 + largest_angle)] * 2 if feature.periodic else [0.0]
        self.coordinate_roundoffs = np.array(roundoffs or [0.0])

    def bases(self, counts: Sequence[int]) -> list[Base]:
        basis = self.process.basis
        means = [basis.mean[basis.rows(index, count)] for index, count in enumerate(counts)]
        energy_left_out = max(0.0, float(basis.energy) - sum(float(mean @ mean) for mean in means))
        mean_left_out = math.sqrt(self.together * energy_left_out)
        return [self._base(index, count, mean_left_out) for index, count in enumerate(counts)]

    def factor(self, counts: Sequence[int]) -> Array:
        """A lower triangular R for the kept centres and then the features, with beta and the prior deviations in it."""
        process, basis = self.process, self.process.basis
        features = (
            process.beta * basis.factor[:, basis.feature_rows] * np.sqrt(process.posterior.features.priors)
        )
        columns = np.hstack([*(self._columns(index, count) for index, count in enumerate(counts)), features])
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
            cuts.append(self._cut(tuple(map(int, counts)), phis))
            if cuts[-1].excess <= 1 or (counts == basis.counts).all():
                break
            missed = [
                1 - np.square(phi[:, :count]).sum(axis=1) for phi, count in zip(phis, counts, strict=True)
            ]
            need = posterior.kernel.variances * (np.array(missed).T * y**2).mean(axis=0)
            neediest = np.where(counts < basis.counts, need, -np.inf).argmax()
            counts[neediest] = min(counts[neediest] + step, basis.counts[neediest])
        enough = 1.0 if cuts[-1].excess <= 1 else _NEARLY_THE_BEST * min(cut.excess for cut in cuts)
        cuts = cuts[: 1 + next(index for index, cut in enumerate(cuts) if cut.excess <= enough)]
        return [cut for index, cut in enumerate(cuts) if all(cut.excess < c.excess for c in cuts[:index])]

    def table_bytes(self, counts: Sequence[int]) -> int:
        """Of this GP, with its descriptors as a 64-bit target lays them out."""
        count = len(self.process.posterior.features)
        features = feature_table(self.process, np.zeros((count, count)), self.dimensions, self.real)
        size = (
            self.real.size
            + self.descriptor_bytes
            + feature_tables.table_bytes(features, self.doubt, self.real)
        )
        if not self.has_kernels:
            return size
        blocks = [padded(centres, self.real) for centres in counts]
        rows = sum(blocks) + features.rows
        for block in blocks:
            triangle = block * (block + lanes(self.real)) // 2
            entries = (block + 1) * self.dimensions + 2 * block + 2 + 2 * triangle + (rows - block) * block
            size += entries * self.real.size + _BASE_BYTES
            rows -= block
        return size

    def _base(self, index: int, count: int, mean_left_out: float) -> Base:
        basis, kernel, beta = self.process.basis, self.process.posterior.kernel, self.process.beta
        rows, roundoff = basis.rows(index, count), self.real.roundoff
        deviation, whiten = math.sqrt(kernel.variances[index]), basis.whiten[rows, :count]
        from_coordinates = _STEEPEST_KERNEL * float((self.coordinate_roundoffs / kernel.lengths[index]).sum())
        phi_error = (_KERNEL_ROUNDOFFS + from_coordinates) * roundoff * np.abs(whiten).sum(axis=1)
        # What the errors of phi, and the sums over it, can do to the mean and to a.
        term_error = phi_error + _SUM_ROUNDOFFS * roundoff
        band_error = term_error @ np.abs(basis.mean[rows]) + beta * np.linalg.norm(term_error)
        band_error *= math.sqrt(len(kernel.variances) * self.together) * deviation
        split = rounding_split(self.real)
        gain = (1 + split) * ((beta + mean_left_out) * deviation) ** 2
        floor = gain * (phi_error @ phi_error + _SUM_ROUNDOFFS * roundoff) + (1 + 1 / split) * band_error**2
        reach = math.sqrt(0.5) / kernel.lengths[index]
        return Base(
            reach, basis.centres[rows], whiten, deviation * basis.mean[rows], 2 * phi_error, gain, floor
        )

    def _columns(self, index: int, count: int) -> Array:
        basis = self.process.basis
        scale = self.process.beta * math.sqrt(self.process.posterior.kernel.variances[index])
        return scale * basis.factor[:, basis.rows(index, count)]

    def _cut(self, counts: tuple[int, ...], phis: Sequence[Array]) -> Cut:
        """The band at the probes, formed as the C forms it."""
        process, basis, posterior = self.process, self.process.basis, self.process.posterior
        points, y = posterior.points[basis.probes], posterior.y[basis.probes]
        if not len(y):
            return Cut(counts, self.table_bytes(counts), 0.0, 0.0, 0.0)
        rows = process.beta * posterior.feature_rows(points) @ basis.factor[:, basis.feature_rows].T
        missed = np.empty_like(y)
        for index, (base, count) in enumerate(zip(self.bases(counts), counts, strict=True)):
            phi = phis[index][:, :count]
            rows[:, index] += phi @ self._columns(index, count).T
            share = np.maximum(1 - np.square(phi).sum(axis=1) + np.abs(phi) @ base.rounding, 0)
            missed[:, index] = base.missed_gain * share + base.missed_floor
        known = rows @ rows.transpose(0, 2, 1) + process.beta**2 * posterior.doubt_at(points)
        known[:, 0, 0] += process.beta**2 * process.added_noise
        typical = np.maximum(np.einsum("pii,i->p", known, self.sizes**2), np.finfo(float).tiny ** 0.5)
        blend = np.clip(np.sqrt(missed @ self.sizes**2 / typical), *blend_bounds(self.has_kernels))
        a_squared, b_squared = np.einsum("pi,pij,pj->p", y, known, y), (missed * y**2).sum(axis=1)
        band = np.sqrt((1 + blend) * np.maximum(a_squared, 0) + (1 + 1 / blend) * b_squared)
        exact = process.beta * np.sqrt(basis.probe_variance + process.added_noise)
        medians = float(np.median(band)), float(np.median(exact))
        return Cut(counts, self.table_bytes(counts), *medians, excess(posterior, band, exact))


def within_budget(ladders: Sequence[Sequence[Cut]], budget: int, real: Real) -> list[Cut]:
    """One cut from each ladder. Rungs are given up where the band widens least for the bytes saved."""
    least = sum(ladder[0].table_bytes for ladder in ladders)
    if least > budget:
        raise CbfgenError(
            f"the flash budget of {budget:,} bytes is too small: the tables need at least {least} bytes. "
            f"Raise it to that, or use {'float32, ' * (real == FLOAT64)}fewer regions or fewer features."
        )
    rungs = [len(ladder) - 1 for ladder in ladders]

    def price(index: int) -> float:
        lower, upper = ladders[index][rungs[index] - 1 : rungs[index] + 1]
        return math.log(lower.excess / upper.excess) / (upper.table_bytes - lower.table_bytes)

    while sum(ladder[rung].table_bytes for ladder, rung in zip(ladders, rungs, strict=True)) > budget:
        rungs[min((index for index, rung in enumerate(rungs) if rung), key=price)] -= 1
    return [ladder[rung] for ladder, rung in zip(ladders, rungs, strict=True)]
