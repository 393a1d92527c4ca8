"""Regions: where each holds, where each is enforced, and whether together they cover the range."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.problem.algebra.conditions import (
    Condition,
    Positive,
    all_of,
    any_of,
    as_threshold,
    compared,
    holds,
    rewritten,
)
from cbfgen.problem.algebra.error_bounds import radius
from cbfgen.problem.algebra.numeric import Evaluator, crossings, vectorised
from cbfgen.problem.variables import Variable, sample

_SAMPLES = 4096
_MAX_CELLS = 200_000


@dataclass(frozen=True)
class Regions:
    names: tuple[str, ...]
    texts: tuple[str, ...]
    conditions: tuple[Condition, ...]
    variables: tuple[Variable, ...]
    guard: Mapping[Variable, float]

    def holding(self, x: Array) -> Mask:
        """Which regions hold at each state. Shape (N, regions)."""
        return self._holding(x)

    def first(self, x: Array) -> Indices:
        """The first region that holds at each state, or -1."""
        found = np.full(len(x), -1, dtype=np.intp)
        for region, is_inside in reversed(list(enumerate(self._holding(x).T))):
            found[is_inside] = region
        return found

    def enforced(self, x: Array) -> Mask:
        """Which regions may apply at each state, given the guard. Shape (N, regions)."""
        return self._enforced(x) | self._holding(x)

    @cached_property
    def guarded(self) -> tuple[Condition, ...]:
        """Conditions that hold wherever the region's own holds at some point within the guard."""
        radii = {variable.symbol: sp.Float(width) for variable, width in self.guard.items() if width > 0}
        widened = [rewritten(c, lambda value: value + radius(value, radii)) for c in self.conditions]
        for variable in (v for v in self.guard if v.periodic):
            widened = [_around_the_seam(c, variable, self.guard[variable]) for c in widened]
        return tuple(widened)

    @cached_property
    def most_enforced(self) -> int:
        """A bound on how many regions are enforced at once. Exact where borders are thresholds."""
        if len(self.names) == 2 and "else" in self.texts and not self.guard:
            return 1
        cells = self._cells(self.guarded, within_range=False)
        if cells is not None:
            return int(self.enforced(cells).sum(axis=1).max())
        return max(1, len(self.names) - ("else" in self.texts and not self.guard))

    @cached_property
    def most_seen(self) -> int:
        """How many regions are enforced at once, at most, at the `probes`."""
        return int(self.enforced(self.probes[0]).sum(axis=1).max())

    @cached_property
    def probes(self) -> tuple[Array, Mask]:
        """States of the range, on and beside every border too, and the regions that hold at each."""
        cells = self._cells(self.conditions, within_range=True)
        points = sample(self.variables, _SAMPLES)
        if cells is not None:
            return np.vstack([cells, points]), self.holding(np.vstack([cells, points]))
        found = [(points, self.holding(points))]
        for value in compared(*self.conditions):
            below, above = self.border(value, points)
            beside = np.vstack([2 * below - above, 2 * above - below])
            found += [(beside, self.holding(beside)), (above, self._on_border(above))]
        return np.vstack([x for x, _ in found]), np.vstack([inside for _, inside in found])

    def border(self, value: sp.Expr, points: Array, halvings: int = 36) -> tuple[Array, Array]:
        """Close pairs of states on either side of value = 0, by bisection between `points`."""
        return crossings(self._evaluator([value]), points, halvings)

    def _on_border(self, x: Array) -> Mask:
        """The regions that hold at `x` if the comparisons that are nearly ties there are taken as ties."""
        expressions = compared(*self.conditions)
        evaluate = self._evaluator(expressions)
        levels = evaluate(x)
        typical = np.median(np.abs(np.nan_to_num(evaluate(sample(self.variables, 64)))), axis=0)
        levels[np.abs(levels) <= 1e-9 * typical] = 0.0
        values = dict(zip(expressions, levels.T, strict=True))
        return np.column_stack([holds(condition, values, len(x)) for condition in self.conditions])

    def _cells(self, conditions: Sequence[Condition], *, within_range: bool) -> Array | None:
        """A state in every cell and on every face of the grid of thresholds; None if borders are not such."""
        marks: dict[sp.Symbol, set[float]] = {variable.symbol: set() for variable in self.variables}
        for value in compared(*conditions):
            if value.free_symbols:
                if (threshold := as_threshold(value)) is None:
                    return None
                marks[threshold[0]].add(threshold[1])
        axes = [_axis(variable, marks[variable.symbol], within_range) for variable in self.variables]
        return np.array(list(itertools.product(*axes))) if math.prod(map(len, axes)) <= _MAX_CELLS else None

    @cached_property
    def _holding(self) -> Callable[[Array], Mask]:
        return self._tester(self.conditions)

    @cached_property
    def _enforced(self) -> Callable[[Array], Mask]:
        return self._tester(self.guarded)

    def _tester(self, conditions: Sequence[Condition]) -> Callable[[Array], Mask]:
        expressions = compared(*conditions)
        evaluate = self._evaluator(expressions)

        def test(x: Array) -> Mask:
            values = dict(zip(expressions, evaluate(x).T, strict=True))
            return np.array([holds(condition, values, len(x)) for condition in conditions]).T

        return test

    def _evaluator(self, expressions: Sequence[sp.Expr]) -> Evaluator:
        return vectorised(expressions, [variable.symbol for variable in self.variables])


def _axis(variable: Variable, marks: set[float], within_range: bool) -> list[float]:
    """The middles between marks first, as they make the clearest examples; then the marks."""
    if not marks:
        return [(variable.low + variable.high) / 2]
    if within_range:
        edges = sorted({variable.low, variable.high} | {m for m in marks if variable.low < m < variable.high})
    else:
        edges = sorted(marks | {min(marks) - variable.span, max(marks) + variable.span})
    return [(a + b) / 2 for a, b in itertools.pairwise(edges)] + edges


def _around_the_seam(condition: Condition, variable: Variable, width: float) -> Condition:
    """Near one end of a periodic range, the guard reaches the other end."""
    angle = variable.symbol

    def turned(shift: float) -> Condition:
        return rewritten(condition, lambda value: value.xreplace({angle: angle + shift}))

    return any_of(
        condition,
        all_of(Positive(variable.low + width - angle, False), turned(variable.span)),
        all_of(Positive(angle - variable.high + width, False), turned(-variable.span)),
    )
