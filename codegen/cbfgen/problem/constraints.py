"""Hard constraints on the inputs, as cones: with y = [1, u], each asks mean . y >= sqrt(y' spread y)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
from cbfgen.problem.algebra.numeric import Evaluator, vectorised
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import wrap
from cbfgen_runtime import Cone


@dataclass(frozen=True)
class Constraint:
    """One cone of a rule. Its entries are expressions in the states and signals, divided by `scale`."""

    name: str
    """The rule's, with :1, :2 and so on where the rule has several cones."""
    text: str
    mean: tuple[sp.Expr, ...]
    spread: tuple[tuple[sp.Expr, ...], ...]
    scale: float
    regions: tuple[int, ...]
    """Those in which it applies; empty for everywhere."""
    barrier: int | None = None
    """The place of the barrier on an output that it keeps; None for one that the user stated."""

    @property
    def region_bits(self) -> int:
        return sum(1 << region for region in set(self.regions))

    @property
    def entries(self) -> list[sp.Expr]:
        return [*self.mean, *(entry for row in self.spread for entry in row)]


@dataclass(frozen=True, eq=False)
class Constraints:
    """A problem's C constraints on its m inputs. False if there are none."""

    listed: tuple[Constraint, ...]
    regions: Regions
    inputs: int

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def names(self) -> list[str]:
        return [constraint.name for constraint in self.listed]

    @cached_property
    def stated(self) -> "Constraints":
        """Without those that keep a barrier."""
        return replace(self, listed=tuple(one for one in self.listed if one.barrier is None))

    @property
    def tables(self) -> list[str]:
        """The names under [constraints], and of the inputs whose limits move."""
        return list(dict.fromkeys(name.partition(":")[0] for name in self.stated.names))

    def arrays(self, x: Array, enforced: Mask | None = None) -> tuple[Array, Array]:
        """Means (N, C, m+1) and spreads (N, C, m+1, m+1) at N states. One that does not apply reads 1 >= 0.

        `enforced`, of shape (N, regions) or (regions,), stands in for the regions that are enforced at x.
        """
        x, size = np.atleast_2d(x), self.inputs + 1
        if not self.listed:
            return np.zeros((len(x), 0, size)), np.zeros((len(x), 0, size, size))
        x = wrap(self.regions.variables, x)
        blocks = self._entries(x).reshape(len(x), len(self), size + 1, size).copy()
        if any(constraint.regions for constraint in self.listed):
            enforced = self.regions.enforced(x) if enforced is None else enforced
            enforced = np.broadcast_to(enforced, (len(x), len(self.regions.names)))
            for index, constraint in enumerate(self.listed):
                if constraint.regions:
                    is_off = ~enforced[:, constraint.regions].any(axis=1)
                    blocks[is_off, index] = np.eye(1, (size + 1) * size).reshape(size + 1, size)
        return blocks[:, :, 0], blocks[:, :, 1:]

    def cones(self, x: Array, enforced: Mask | None = None) -> list[Cone]:
        """At one state, as `ConeProgram` takes them."""
        mean, spread = self.arrays(x, enforced)
        return [Cone(*parts) for parts in zip(mean[0], spread[0], strict=True)]

    def margins(self, x: Array, u: Array) -> Array:
        """By how much each of N inputs keeps each constraint at its state, over the scale. Shape (N, C)."""
        (mean, spread), y = self.arrays(x), np.column_stack([np.ones(len(u)), u])
        with np.errstate(all="ignore"):
            variance = np.einsum("ni,ncij,nj->nc", y, spread, y)
            return np.einsum("nci,ni->nc", mean, y) - np.sqrt(np.maximum(variance, 0))

    @cached_property
    def _entries(self) -> Evaluator:
        symbols = [variable.symbol for variable in self.regions.variables]
        return vectorised(entries_of(self.listed), symbols)


def entries_of(constraints: Sequence[Constraint]) -> list[sp.Expr]:
    return [entry for constraint in constraints for entry in constraint.entries]
