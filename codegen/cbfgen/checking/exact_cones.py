"""A model's cones by the exact posterior, which both Python references enforce."""

from collections.abc import Iterable

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.model import Model, coordinates
from cbfgen.problem.variables import wrap
from cbfgen_runtime import Cone


def are_finite(cones: Iterable[Cone], levels: Array) -> bool:
    return all(np.isfinite(part).all() for part in (levels, *(part for cone in cones for part in cone)))


class ExactCones:
    def __init__(self, model: Model) -> None:
        self._model = model
        problem = self._problem = model.problem
        self._nominal = problem.evaluator([term for c in problem.certificates for term in c.nominal])
        self._levels = problem.evaluator(problem.levels)

    def levels_at(self, x: Array) -> Array:
        return self._levels(wrap(self._problem.variables, x))

    def cones_at(self, x: Array) -> list[dict[str, Cone]]:
        """For each state, the goals of the first region that holds, then the barriers of each enforced region."""
        problem, x = self._problem, wrap(self._problem.variables, x)
        holding, enforced = problem.regions.holding(x), problem.regions.enforced(x)
        blocks = [self._region_cones(region, x, rows) for region, rows in enumerate(enforced.T)]
        names, found = [certificate.name for certificate in problem.certificates], []
        for row in range(len(x)):
            regions = [*np.flatnonzero(holding[row]), *np.flatnonzero(enforced[row] & ~holding[row])]
            cones: dict[str, Cone] = {}
            for slot, region in enumerate(regions if holding[row].any() else ()):
                suffix = f"@{problem.regions.names[region]}" if len(regions) > 1 else ""
                first = len(problem.goals) if slot else 0
                means, spreads = (part[row, first:] for part in blocks[region])
                cones |= zip(
                    [name + suffix for name in names[first:]], map(Cone, means, spreads), strict=True
                )
            found.append(cones)
        return found

    def _region_cones(self, region: int, x: Array, rows: Mask) -> tuple[Array, Array]:
        """Means (N, certificates, m+1) and spreads (N, certificates, m+1, m+1), learned at `rows`."""
        problem, count = self._problem, len(self._problem.certificates)
        mean = self._nominal(x).reshape(len(x), count, -1)
        spread = np.zeros((*mean.shape, mean.shape[-1]))
        if self._model.regions and rows.any():
            slopes, means, spreads = problem.gps.in_cones(x[rows]), [], []
            for c, process in enumerate(self._model.regions[region].processes):
                learned, covariance = process.posterior.predict(coordinates(problem, c, x[rows]))
                covariance[:, 0, 0] += process.added_noise
                means.append(learned)
                spreads.append(process.beta**2 * covariance.reshape(len(covariance), -1))
            mean[rows] += slopes @ np.stack(means, axis=1)
            spread[rows] = (slopes**2 @ np.stack(spreads, axis=1)).reshape(-1, *spread.shape[1:])
        return mean, spread
