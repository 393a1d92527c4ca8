"""The filter in plain Python: the exact posterior, and the cone program by Clarabel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.checking.exact_cones import ExactCones, are_finite
from cbfgen.checking.look_ahead_reference import Case, LookAhead, answer
from cbfgen.checking.online_reference import OnlineReference
from cbfgen.checking.socp import ConeProgram, Solution
from cbfgen.learning.model_file import ModelSource, load_model
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unused, wrap
from cbfgen_runtime import Cone, Result, Status


def cone_program(problem: Problem) -> ConeProgram:
    return ConeProgram(*problem.limits, problem.cost_matrix, [goal.weight or 0.0 for goal in problem.goals])


class Reference(ExactCones):
    """The filter in plain Python, with the exact posterior and Clarabel. It is far slower than the compiled one.

    Its public methods are `step`, `cones`, `constraints` and `online`. They take and return what those of
    `cbfgen_runtime.Filter` do.

    Args:
        model: a `Model`, a model file's path, or a bundle's folder.
    """

    def __init__(self, model: ModelSource) -> None:
        super().__init__(load_model(model))
        self._program = cone_program(self._problem)
        self._ahead = LookAhead(self._model) if self._model.backup else None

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
        region, status, fallback = None, Status.BAD_INPUT, problem.fallback_at(state[0])
        if np.isfinite(wrap(problem.variables, state)).all() and np.isfinite(wanted).all():
            cones, levels = list(self.cones(state).values()), self.levels_at(state)
            constraints = problem.constraints.cones(state)
            if not cones:
                status = Status.NO_REGION
            elif are_finite(cones + constraints, levels):
                region = problem.regions.names[
                    problem.regions.holding(wrap(problem.variables, state))[0].argmax()
                ]
                case = Case(self._program, cones, constraints, wanted)
                (u, status, margin), barrier = answer(self._model, self._ahead, case, state[0])
                if status != Status.NOT_CONVERGED:
                    status = Status.OUTSIDE if status > 0 and (levels < 0).any() else status
                    name = None if barrier is None else problem.barriers[barrier].name
                    return Result(u, status, region, margin, 0, not is_within).decided_by(name)
        return Result(fallback, status, region, 0.0, 0, not is_within)

    def online(self) -> OnlineReference:
        """The step with memory, of a problem that has [online]."""
        return OnlineReference(self._model)

    def solve(self, cones: Sequence[Cone], u_ref: Array, constraints: Sequence[Cone] = ()) -> Solution:
        return Case(self._program, cones, constraints, u_ref).solve(self._model)[0]
