"""Outputs: quantities that are no states, but follow from the states, the signals and the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.algebra.conditions import Condition, Positive
from cbfgen.problem.algebra.functions import Side
from cbfgen.problem.algebra.numeric import Evaluator, vectorised
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable, sample, wrap


class OutputError(TypedDict):
    """What a fit has learned of one output in one region, as expressions of the problem file."""

    mean: str
    """Of the truth less the stated formula. It is affine in the inputs."""
    band: str
    """How far the truth may be from that. It holds no input."""
    radius: float
    """The band within the logs."""


@dataclass(frozen=True)
class Output:
    variable: Variable
    """Its range is what the formula gives over the operating range."""
    nominal: sp.Expr
    means: tuple[sp.Expr, ...]
    """By region: the formula, with its learned error."""
    bands: tuple[sp.Expr, ...]
    radius: float = 0.0
    """The narrowest of the bands."""

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True, eq=False)
class Outputs:
    """A problem's O outputs. False if there are none. The methods take N states and inputs, and give shape (N, O)."""

    listed: tuple[Output, ...]
    regions: Regions
    inputs: tuple[Variable, ...]

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def names(self) -> list[str]:
        return [output.name for output in self.listed]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(output.variable for output in self.listed)

    @cached_property
    def means(self) -> tuple[sp.Expr, ...]:
        """Each by the first region that holds."""
        return tuple(self._blended(output.means) for output in self.listed)

    @cached_property
    def bands(self) -> tuple[sp.Expr, ...]:
        return tuple(self._blended(output.bands) for output in self.listed)

    def nominal(self, x: Array, u: Array) -> Array:
        return self._at(x, u)[..., : len(self)]

    def mean(self, x: Array, u: Array) -> Array:
        return self._at(x, u)[..., len(self) : 2 * len(self)]

    def band(self, x: Array, u: Array) -> Array:
        return self._at(x, u)[..., 2 * len(self) :]

    def _at(self, x: Array, u: Array) -> Array:
        if not self.listed:
            return np.zeros((*x.shape[:-1], 0))
        return self._evaluate(np.concatenate([wrap(self.regions.variables, x), u], axis=-1))

    @cached_property
    def _evaluate(self) -> Evaluator:
        expressions = [*(output.nominal for output in self.listed), *self.means, *self.bands]
        return vectorised(expressions, [one.symbol for one in self.regions.variables + self.inputs])

    def _blended(self, by_region: Sequence[sp.Expr]) -> sp.Expr:
        blend = by_region[-1]
        for own, condition in reversed(list(zip(by_region[:-1], self.regions.conditions, strict=False))):
            if own != blend:
                blend = _indicator(condition) * own + (1 - _indicator(condition)) * blend
        return blend


def _indicator(condition: Condition) -> sp.Expr:
    """1 where it holds, and 0 elsewhere."""
    if isinstance(condition, Positive):
        return (1 - Side(-condition.value)) / 2 if condition.strict else (1 + Side(condition.value)) / 2
    parts = [_indicator(part) for part in condition.parts]
    return sp.Mul(*parts) if condition.needs_all else 1 - sp.Mul(*(1 - part for part in parts))


def sample_with_inputs(variables: Sequence[Variable], inputs: Sequence[Variable], count: int) -> Array:
    """Points of the operating range, and then inputs within their limits. One that has none goes to 1 beyond zero."""
    return sample([*variables, *map(bounded, inputs)], count)


def bounded(u: Variable) -> Variable:
    rest = u.rest
    return Variable(
        u.name, u.low if np.isfinite(u.low) else rest - 1, u.high if np.isfinite(u.high) else rest + 1
    )
