"""A model of the error that is smooth but for a few cuts, each a threshold on one variable."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.borders.survey import Survey

Scope = frozenset[tuple[int, bool]]
"""Where something applies: cuts by their numbers, each with whether that is above it."""
Shape = Callable[[Array], Array]
"""From a variable's values to how far each is above a cut, from 0 to 1."""


@dataclass(frozen=True)
class Cut:
    variable: int
    """Its place in the survey."""
    level: float
    scope: Scope = frozenset()
    doubt: float = 0.0
    """How far the level may be off."""
    is_kick: bool = False
    """Whether the state jumps there. That places it, and is reason enough for it."""
    alike: tuple[tuple[int, float], ...] = ()
    """Other variables, each with a level, that explain the logs as well."""


class Curve(NamedTuple):
    """Splines in one variable or input."""

    variable: int
    pieces: int
    on_gains: bool
    scope: Scope = frozenset()


@dataclass(frozen=True)
class Layout:
    survey: Survey
    cuts: Mapping[int, Cut] = field(default_factory=dict)
    """A cut's scope names only cuts with smaller numbers. Twins share a variable and a level, and move together."""
    curves: tuple[Curve, ...] = ()
    shapes: Mapping[int, Shape] = field(default_factory=dict)
    """What stands in for the step of some cuts."""
    _splines: dict[tuple[int, int, bool], Array] = field(default_factory=dict)

    def inside(self, scope: Scope) -> Array:
        """The share of each step that lies in the scope."""
        share = np.ones(len(self.survey.z))
        for number, is_above in scope:
            cut = self.cuts[number]
            z, move = self.survey.z[:, cut.variable], self.survey.move[:, cut.variable]
            if number in self.shapes:
                above = self.shapes[number](z)
            else:
                above = np.clip(
                    0.5 + (z - cut.level) / (move + 1e-12 * self.survey.reach[cut.variable] + 1e-300), 0, 1
                )
            share = share * (above if is_above else 1 - above)
        return share

    def switched(self, share: Array) -> Array:
        """The regressors that may change at a border, for this share of each step."""
        return np.asarray(self.survey.average @ (share[:, None] * self.survey.switching))

    def curved(self, curve: Curve) -> Array:
        if (key := curve[:3]) not in self._splines:
            self._splines[key] = self.survey.curves(curve.variable, curve.pieces, on_gains=curve.on_gains)
        if not curve.scope:
            return self._splines[key]
        return np.asarray(self._splines[key] * (self.survey.average @ self.inside(curve.scope))[:, None])

    def columns(self, is_wanted: Callable[[Scope], bool]) -> Array:
        """Those of the cuts and curves whose scopes are wanted. A cut counts as in its own scope."""
        steps = [self.switched(self.inside(scope)) for scope in self._upper_sides() if is_wanted(scope)]
        curves = [self.curved(curve) for curve in self.curves if is_wanted(curve.scope)]
        return np.hstack([self.survey.base[:, :0], *steps, *curves])

    def design(self, apart_from: int | None = None) -> Array:
        """All regressors, or all that do not depend on one cut."""
        twins = set() if apart_from is None else self.twins(apart_from)
        return np.hstack([self.survey.base, self.columns(lambda scope: twins.isdisjoint(dict(scope)))])

    def depending_on(self, number: int) -> Array:
        twins = self.twins(number)
        return self.columns(lambda scope: not twins.isdisjoint(dict(scope)))

    def twins(self, number: int) -> set[int]:
        """With the cut itself."""
        own = self.cuts[number]
        return {k for k, cut in self.cuts.items() if (cut.variable, cut.level) == (own.variable, own.level)}

    def moved(self, number: int, level: float, doubt: float = 0.0) -> Self:
        twins = {k: replace(self.cuts[k], level=level, doubt=doubt, alike=()) for k in self.twins(number)}
        return replace(self, cuts={**self.cuts, **twins})

    def retimed(self) -> Self:
        return replace(self, survey=self.survey.retimed(self.design()))

    def turned(self, number: int) -> Self:
        """What held above a cut then holds below it, and the reverse."""

        def turn(scope: Scope) -> Scope:
            return frozenset((k, is_above != (k == number)) for k, is_above in scope)

        cuts = {k: replace(cut, scope=turn(cut.scope)) for k, cut in self.cuts.items()}
        return replace(self, cuts=cuts).with_curves(
            one._replace(scope=turn(one.scope)) for one in self.curves
        )

    def scopes(self) -> list[Scope]:
        """Everywhere, and each side of each cut."""
        sides = [cut.scope | {(k, side)} for k, cut in self.cuts.items() for side in (True, False)]
        return [frozenset(), *sides]

    def with_cut(self, number: int, cut: Cut) -> Self:
        return replace(self, cuts={**self.cuts, number: cut})

    def with_curves(self, curves: Iterable[Curve]) -> Self:
        return replace(self, curves=tuple(dict.fromkeys(curves)))

    def without_cut(self, number: int) -> Self:
        """What held on one side of it then holds on both."""
        sides = {(number, True), (number, False)}
        cuts = {k: replace(cut, scope=cut.scope - sides) for k, cut in self.cuts.items() if k != number}
        return replace(self, cuts=cuts).with_curves(
            one._replace(scope=one.scope - sides) for one in self.curves
        )

    def _upper_sides(self) -> list[Scope]:
        return [cut.scope | {(number, True)} for number, cut in self.cuts.items()]
