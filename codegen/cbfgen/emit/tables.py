"""The posterior's constants, laid out in the order that the C reads them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen.emit.compact import Compactor, lanes, padded, table_bytes, within_budget
from cbfgen.emit.real import Real
from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model

MAX_TABLE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Tables:
    """What the templates and the manifest need. GPs come by region, then by channel."""

    gps: list[dict[str, Any]]
    most_rows: int
    size: int
    """Bytes."""


NO_TABLES = Tables([], 0, 0)


def compaction(model: Model, real: Real, budget: int | None) -> list[dict[str, Any]]:
    """Choose each GP's centres, and say what that costs in band width at the logged samples."""
    ladders = [Compactor(model, r, c, real).ladder() for r, c in _places(model)]
    cuts = within_budget(ladders, MAX_TABLE_BYTES if budget is None else min(budget, MAX_TABLE_BYTES))
    return [
        _named(model, r, c)
        | {"centres": list(cut.counts), "band": cut.band, "exact_band": cut.exact_band}
        | {"band_without_budget": ladder[-1].band, "target_met": cut.excess <= 1}
        for (r, c), cut, ladder in zip(_places(model), cuts, ladders, strict=True)
    ]


def compact_tables(model: Model, real: Real, centres: Sequence[Sequence[int]]) -> Tables:
    gps: list[dict[str, Any]] = []
    size = 0
    for (r, c), counts in zip(_places(model), centres, strict=True):
        compactor = Compactor(model, r, c, real)
        sizes, width, step = [padded(count, real) for count in counts], compactor.dimensions, lanes(real)
        starts = np.cumsum([0, *sizes])
        places = np.concatenate(
            [start + np.arange(count) for start, count in zip(starts, counts, strict=False)]
        )
        factor = np.zeros((starts[-1], starts[-1]))
        factor[np.ix_(places, places)] = compactor.factor(counts)
        bases: list[dict[str, Any]] = []
        for base, start, rows in zip(compactor.bases(counts), starts, sizes, strict=False):
            points = _fill(base.centres, rows, width).reshape(-1, step, width).transpose(0, 2, 1)
            parts = {
                "centres": points.ravel(),
                "whiten": _blocks(_fill(base.whiten, rows, rows), step),
                "weight": _fill(base.weight, rows),
                "rounding": _fill(base.rounding, rows),
                "factor": _blocks(factor[start:, start : start + rows], step),
            }
            scalars = {
                "reach": _fill(base.reach, width),
                "gain": base.missed_gain,
                "floor": base.missed_floor,
            }
            bases.append({"count": rows, "parts": parts, **scalars})
        process = compactor.process
        gps.append(_named(model, r, c) | {"bases": bases, "noise": process.beta**2 * process.added_noise})
        size += table_bytes(counts, width, real)
    return Tables(gps, max(sum(base["count"] for base in gp["bases"]) for gp in gps), size)


def exact_tables(model: Model, real: Real, budget: int | None) -> Tables:
    width, terms = max(len(c.coordinates) for c in model.problem.channels), len(model.input_sizes)
    counts = [len(model.regions[r].labels) for r, _ in _places(model)]
    size = real.size * sum(
        n * (n + 1) // 2 + n * (width + terms + 1) + terms * (width + 1) + 4 for n in counts
    )
    limit = min(MAX_TABLE_BYTES if budget is None else budget, MAX_TABLE_BYTES)
    if size > limit:
        raise CbfgenError(
            f"the exact posterior's tables need {size} bytes, and the limit is {limit}. "
            "Use the compact posterior, or fewer labels."
        )
    gps = []
    for (r, c), count in zip(_places(model), counts, strict=True):
        process = model.regions[r].processes[c]
        posterior, kernel = process.posterior, process.posterior.kernel
        parts = {
            "points": _fill(posterior.points, count, width).T.ravel(),
            "loads": (posterior.y * kernel.variances).T.ravel(),
            "weights": posterior.weights,
            "factor": posterior.factor.T[np.triu_indices(count)],
        }
        scalars: dict[str, Any] = {
            "reach": _fill(np.sqrt(0.5) / kernel.lengths, terms, width),
            "variances": kernel.variances,
        }
        scalars |= {"beta_squared": process.beta**2, "noise": process.added_noise}
        gps.append(_named(model, r, c) | {"count": count, "parts": parts, **scalars})
    return Tables(gps, max(counts), size)


def _places(model: Model) -> list[tuple[int, int]]:
    return [(r, c) for r, region in enumerate(model.regions) for c in range(len(region.processes))]


def _named(model: Model, region: int, channel: int) -> dict[str, Any]:
    return {"region": model.problem.regions.names[region], "channel": model.problem.channels[channel].name}


def _fill(values: Array, *shape: int) -> Array:
    return np.pad(values, [(0, wanted - size) for wanted, size in zip(shape, values.shape, strict=True)])


def _blocks(matrix: Array, step: int) -> Array:
    """A lower trapezoid in blocks of `step` rows, each column by column, without the zeros to its right."""
    blocks = [matrix[row : row + step, : row + step].T.ravel() for row in range(0, len(matrix), step)]
    return np.concatenate([np.empty(0), *blocks])
