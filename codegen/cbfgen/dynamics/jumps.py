"""The learned jumps as graphs, for the rollout, the estimator and the trial. docs/regions.md has the maths."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Indices
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.algebra.numeric import batched
from cbfgen.problem.jumps import Jump
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

Value = TypeVar("Value")


class Triggers(NamedTuple, Generic[Value]):
    """Of each face with a jump, in the direction in which it has one. NAME_trigger of the C has the same fields."""

    level: Value
    """It rises through zero at the jump."""
    width: Value
    """How far from zero it may be then."""
    drift: Value
    """How fast the signals change it."""
    normal: Value
    """Its gradient by the states."""


class Reset(NamedTuple, Generic[Value]):
    """What a jump does to the states. NAME_reset of the C has the same fields."""

    change: Value
    band: Value
    slope: Value
    """The Jacobian of the change."""


class Jumps:
    """Those that lead through one face in one direction have one trigger. Their gates tell them apart."""

    def __init__(self, problem: Problem) -> None:
        self._variables, self._count = problem.variables, len(problem.states)
        faces: dict[tuple[int, bool], list[Jump]] = {}
        for jump in problem.jumps:
            faces.setdefault((jump.passage.face, jump.passage.rises), []).append(jump)
        self.groups = list(faces.values())
        x, rates = column([variable.symbol for variable in problem.variables]), moving_signals(problem)
        levels = column([own[0].passage.level for own in self.groups], keep_nan=False)
        self.triggers = Triggers(
            levels,
            ca.SX([max(jump.width for jump in own) for own in self.groups]),
            ca.jtimes(levels, x[list(rates), 0], column(list(rates.values()))) if rates else 0 * levels,
            forward_jacobian(levels, x[: self._count]),
        )
        self.resets = []
        for own in self.groups:
            change, band = _sum([jump.change for jump in own]), _sum([jump.band for jump in own])
            self.resets.append(Reset(change, band, forward_jacobian(change, x[: self._count])))
        self._triggers, *self._resets = (
            batched(x, ca.vec(ca.horzcat(*parts).T)) for parts in (self.triggers, *self.resets)
        )

    def triggers_at(self, x: Array) -> Triggers[Array]:
        """The axes are the state, the trigger, and in `normal` the entry."""
        found = self._triggers(wrap(self._variables, x)).reshape(len(x), len(self.groups), 3 + self._count)
        return Triggers(found[..., 0], found[..., 1], found[..., 2], found[..., 3:])

    def resets_at(self, x: Array, triggers: Indices) -> Reset[Array]:
        """Each state's, by its own trigger."""
        found = np.zeros((len(x), self._count, 2 + self._count))
        for trigger in np.unique(triggers):
            own = wrap(self._variables, x[triggers == trigger])
            found[triggers == trigger] = self._resets[trigger](own).reshape(len(own), *found.shape[1:])
        return Reset(found[..., 0], found[..., 1], found[..., 2:])


def _sum(rows: Sequence[Sequence[sp.Expr]]) -> ca.SX:
    return column([sp.Add(*terms) for terms in zip(*rows, strict=True)], keep_nan=False)
