"""The posterior's constants, laid out in the order that the C reads them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen.emit import feature_tables
from cbfgen.emit.compact import Compactor, channels_in_a_cone, has_kernels, rounding_split, within_budget
from cbfgen.emit.feature_tables import constant_variance, doubt_table, feature_table, fill, lanes, padded
from cbfgen.emit.real import Real
from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model
from cbfgen_runtime.manifest import Compaction

# A compiler needs minutes and gigabytes for more.
MAX_TABLE_BYTES = 64 * 2**20
# Beside the additions, a feature's term is rounded as its weight is stored and as it is multiplied.
_PRODUCT_ROUNDOFFS = 3


@dataclass(frozen=True)
class Tables:
    """What the templates and the manifest need. GPs come by region, then by channel."""

    gps: list[dict[str, Any]]
    most_rows: int
    size: int
    """Bytes."""
    has_kernels: bool = False
    rounding_split: float = 0.0
    rounding_gain: float = 0.0
    """In float32, the factor from a feature term's squared rounding error to b^2 of emit/compact.py."""

    @property
    def has_features(self) -> bool:
        return any(gp["features"].rows for gp in self.gps)

    @property
    def has_doubt(self) -> bool:
        return any(gp["doubt"] for gp in self.gps)

    @property
    def shares_extents(self) -> bool:
        return any(not gp["doubt"].extent for gp in self.gps if gp["doubt"])

    @property
    def has_novel_limits(self) -> bool:
        return any(len(gp["doubt"].novel_precision) for gp in self.gps if gp["doubt"])

    @property
    def most_balls(self) -> int:
        return max(gp["doubt"].balls for gp in self.gps if gp["doubt"])

    @property
    def feature_roundoffs(self) -> int:
        """A bound on the relative error of a term in a sum over the features."""
        return _PRODUCT_ROUNDOFFS + max(gp["features"].most_summands for gp in self.gps)


NO_TABLES = Tables([], 0, 0)


def compaction(model: Model, real: Real, budget: int | None) -> list[Compaction]:
    """Choose each GP's centres, and say what that costs in band width at the logged samples."""
    ladders = [Compactor(model, r, c, real).ladder() for r, c in _places(model)]
    cuts = within_budget(ladders, MAX_TABLE_BYTES if budget is None else min(budget, MAX_TABLE_BYTES), real)
    return [
        Compaction(
            region=model.problem.regions.names[r],
            channel=model.problem.channels[c].name,
            features=len(model.regions[r].processes[c].posterior.features),
            centres=list(cut.counts),
            band=cut.band,
            exact_band=cut.exact_band,
            band_without_budget=ladder[-1].band,
            bytes_without_budget=ladder[-1].table_bytes,
            target_met=cut.excess <= 1,
        )
        for (r, c), cut, ladder in zip(_places(model), cuts, ladders, strict=True)
    ]


def compact_tables(model: Model, real: Real, centres: Sequence[Sequence[int]]) -> Tables:
    gps: list[dict[str, Any]] = []
    size = 0
    for (r, c), counts in zip(_places(model), centres, strict=True):
        compactor = Compactor(model, r, c, real)
        process, factor, first = compactor.process, compactor.factor(counts), sum(counts)
        own = {
            "bases": _bases(compactor, counts, factor) if compactor.has_kernels else [],
            "features": feature_table(process, factor[first:, first:], compactor.dimensions, real),
            "doubt": compactor.doubt,
            "noise": constant_variance(process),
        }
        gps.append(_named(model, r, c) | own)
        size += compactor.table_bytes(counts)
    most_rows = max(sum(base["count"] for base in gp["bases"]) + gp["features"].rows for gp in gps)
    split = rounding_split(real)
    gain = len(model.input_sizes) * channels_in_a_cone(model) * (1 + 1 / split if has_kernels(model) else 1)
    return Tables(gps, most_rows, size, has_kernels(model), split, gain)


def _bases(compactor: Compactor, counts: Sequence[int], factor: Array) -> list[dict[str, Any]]:
    real, width, step = compactor.real, compactor.dimensions, lanes(compactor.real)
    parts = [*counts, len(factor) - sum(counts)]
    starts = np.cumsum([0, *(padded(count, real) for count in parts)])
    places = np.concatenate([start + np.arange(count) for start, count in zip(starts, parts, strict=False)])
    spread_out = np.zeros((starts[-1], starts[-1]))
    spread_out[np.ix_(places, places)] = factor
    bases = []
    for base, start, rows in zip(compactor.bases(counts), starts, np.diff(starts).tolist(), strict=False):
        table = {
            "centres": fill(base.centres, rows, width).reshape(-1, step, width).transpose(0, 2, 1).ravel(),
            "whiten": _blocks(fill(base.whiten, rows, rows), step),
            "weight": fill(base.weight, rows),
            "rounding": fill(base.rounding, rows),
            "factor": _blocks(spread_out[start:, start : start + rows], step),
        }
        scalars = {"reach": fill(base.reach, width), "gain": base.missed_gain, "floor": base.missed_floor}
        bases.append({"count": rows, "parts": table, **scalars})
    return bases


def exact_tables(model: Model, real: Real, budget: int | None) -> Tables:
    width, terms = max(len(c.coordinates) for c in model.problem.channels), len(model.input_sizes)
    gps: list[dict[str, Any]] = []
    size = 0
    for r, c in _places(model):
        process = model.regions[r].processes[c]
        posterior = process.posterior
        factor = process.beta * posterior.feature_root * np.sqrt(posterior.features.priors)
        features = feature_table(process, factor, width, real)
        doubt = doubt_table(process, width, real, has_own_extent=model.problem.gps.point_of(c) == c)
        count = len(posterior.labels) if posterior.kernel.kept else 0
        entries = (
            count * (count + 1) // 2 + count * (width + terms + 1 + features.rows) + terms * (width + 1) + 4
        )
        size += real.size * entries + feature_tables.table_bytes(features, doubt, real)
        size += feature_tables.descriptor_bytes(model, real)
        own = {
            "count": count,
            "reach": fill(np.sqrt(0.5) / posterior.kernel.lengths, terms, width),
            "variances": posterior.kernel.variances,
            "beta_squared": process.beta**2,
            "noise": constant_variance(process),
        }
        gps.append(_named(model, r, c) | own | {"features": features, "doubt": doubt, "parts": {}})
    limit = min(MAX_TABLE_BYTES if budget is None else budget, MAX_TABLE_BYTES)
    if size > limit:
        raise CbfgenError(
            f"the exact posterior's tables need {size} bytes, and the limit is {limit}. "
            "Use the compact posterior, or fewer labels."
        )
    for (r, c), gp in zip(_places(model), gps, strict=True):
        process, count = model.regions[r].processes[c], gp["count"]
        if count:
            posterior = process.posterior
            coupling = process.beta * posterior.feature_root @ posterior.white_design.T
            gp["parts"] = {
                "points": fill(
                    posterior.points[:, : posterior.kernel.lengths.shape[1]], count, width
                ).T.ravel(),
                "loads": (posterior.y * posterior.kernel.variances).T.ravel(),
                "weights": posterior.weights,
                "factor": posterior.factor.T[np.triu_indices(count)],
                "coupling": fill(coupling, gp["features"].rows, count).ravel(),
            }
    # One row to spare, so that the C can point at the features' rows where there are none.
    return Tables(gps, max(gp["count"] + gp["features"].rows for gp in gps) + 1, size, has_kernels=True)


def _places(model: Model) -> list[tuple[int, int]]:
    return [(r, c) for r, region in enumerate(model.regions) for c in range(len(region.processes))]


def _named(model: Model, region: int, channel: int) -> dict[str, Any]:
    return {"region": model.problem.regions.names[region], "channel": model.problem.channels[channel].name}


def _blocks(matrix: Array, step: int) -> Array:
    """A lower trapezoid in blocks of `step` rows, each column by column, without the zeros to its right."""
    blocks = [matrix[row : row + step, : row + step].T.ravel() for row in range(0, len(matrix), step)]
    return np.concatenate([np.empty(0), *blocks])
