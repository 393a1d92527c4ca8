"""The filter in plain Python: the exact posterior, and the cone program by Clarabel."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array, Mask
from cbfgen.checking.socp import ConeProgram, Solution
from cbfgen.learning.model import coordinates
from cbfgen.learning.model_file import ModelSource, load_model
from cbfgen.problem.barriers.channels import sources_of
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unused, wrap
from cbfgen_runtime import Cone, Result, Status

if TYPE_CHECKING:
    from cbfgen.checking.online_reference import OnlineReference


def cone_program(problem: Problem) -> ConeProgram:
    return ConeProgram(*problem.limits, problem.cost_matrix, [goal.weight or 0.0 for goal in problem.goals])


def are_finite(cones: Iterable[Cone], levels: Array) -> bool:
    return all(np.isfinite(part).all() for part in (levels, *(part for cone in cones for part in cone)))


class Reference:
    """The filter in plain Python, with the exact posterior and Clarabel. It is far slower than the compiled one.

    Its public methods are `step`, `cones`, `constraints` and `online`. They take and return what those of
    `cbfgen_runtime.Filter` do.

    Args:
        model: a `Model`, a model file's path, or a bundle's folder.
    """

    def __init__(self, model: ModelSource) -> None:
        self._model = load_model(model)
        problem = self._problem = self._model.problem
        self._program = cone_program(problem)
        self._nominal = problem.evaluator([term for c in problem.certificates for term in c.nominal])
        self._levels = problem.evaluator(problem.levels)
        learned = [
            index
            for index, state in enumerate(problem.states)
            if state.name in {c.name for c in problem.channels}
        ]
        self._slopes = problem.evaluator(
            [c.gradient[index] for c in problem.certificates for index in learned]
        )

    def cones(self, x: ArrayLike) -> dict[str, Cone]:
        return self.cones_at(np.asarray(x, dtype=float).reshape(1, -1))[0]

    def constraints(self, x: ArrayLike) -> dict[str, Cone]:
        constraints = self._problem.constraints
        return dict(zip(constraints.names, constraints.cones(np.asarray(x, dtype=float)), strict=True))

    def step(self, x: ArrayLike, u_ref: ArrayLike | None = None) -> Result:
        problem = self._problem
        state = np.asarray(x, dtype=float).reshape(1, -1)
        wanted = np.zeros(len(problem.inputs)) if u_ref is None else np.asarray(u_ref, dtype=float).ravel()
        entries = zip(problem.variables, state[0], unused(problem.variables, state[0]), strict=True)
        is_within = all(
            v.periodic or is_unused or v.low <= value <= v.high for v, value, is_unused in entries
        )
        region, status, fallback = None, Status.BAD_INPUT, np.array(problem.fallback)
        if np.isfinite(wrap(problem.variables, state)).all() and np.isfinite(wanted).all():
            cones, levels = list(self.cones(state).values()), self.levels_at(state)
            constraints = problem.constraints.cones(state)
            if not cones:
                status = Status.NO_REGION
            elif are_finite(cones + constraints, levels):
                region = problem.regions.names[
                    problem.regions.holding(wrap(problem.variables, state))[0].argmax()
                ]
                u, status, margin = self.solve(cones, wanted, constraints)
                if status != Status.NOT_CONVERGED:
                    status = Status.OUTSIDE if status > 0 and (levels < 0).any() else status
                    return Result(u, status, region, margin, 0, not is_within)
        return Result(fallback, status, region, 0.0, 0, not is_within)

    def online(self) -> "OnlineReference":
        """The step with memory, of a problem that has [online]."""
        from cbfgen.checking.online_reference import OnlineReference  # It is built on this class.

        return OnlineReference(self._model)

    def solve(self, cones: Sequence[Cone], u_ref: Array, constraints: Sequence[Cone] = ()) -> Solution:
        goals = len(self._problem.goals)
        scales = np.resize(self._model.scales, len(cones) - goals).tolist()
        return self._program.solve(cones[:goals], cones[goals:], scales, u_ref, constraints)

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
            if problem.learning.shared:
                slopes = self._slopes(x[rows]).reshape(rows.sum(), count, -1)
            else:
                channels, signs = np.array(sources_of(problem.channels)).T
                slopes = (signs[:, None] * np.eye(len(problem.channels))[channels])[None]
            means, spreads = [], []
            for c, process in enumerate(self._model.regions[region].processes):
                learned, covariance = process.posterior.predict(coordinates(problem, c, x[rows]))
                covariance[:, 0, 0] += process.added_noise
                means.append(learned)
                spreads.append(process.beta**2 * covariance.reshape(len(covariance), -1))
            mean[rows] += slopes @ np.stack(means, axis=1)
            spread[rows] = (slopes**2 @ np.stack(spreads, axis=1)).reshape(-1, *spread.shape[1:])
        return mean, spread
