"""States, signals and inputs, and the box that their ranges span."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from cbfgen.arrays import Array


@dataclass(frozen=True)
class Variable:
    name: str
    low: float
    high: float
    periodic: bool = False

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)

    @property
    def span(self) -> float:
        return self.high - self.low


def sample(variables: Sequence[Variable], count: int, seed: int = 0) -> Array:
    """Uniform points of the operating range. Shape (count, variables)."""
    low, span = np.array([(variable.low, variable.span) for variable in variables]).T
    return low + span * np.random.default_rng(seed).random((count, len(variables)))


def wrap(variables: Sequence[Variable], x: Array) -> Array:
    """`x` with its periodic entries brought into their ranges. Those already inside are untouched."""
    x = np.array(x, dtype=float)
    for index, variable in enumerate(variables):
        if variable.periodic:
            value = x[..., index]
            outside = (value < variable.low) | (value > variable.high)
            x[..., index] = np.where(outside, variable.low + (value - variable.low) % variable.span, value)
    return x


def unwrap(variables: Sequence[Variable], x: Array) -> Array:
    """A trajectory, shape (N, variables), with the jumps of its periodic entries taken out."""
    x = np.array(x, dtype=float)
    for index, variable in enumerate(variables):
        if variable.periodic:
            x[:, index] = np.unwrap(x[:, index], period=variable.span)
    return x


def describe(variables: Sequence[Variable], x: Array) -> str:
    """A state, for messages."""
    return ", ".join(f"{variable.name} = {value:.9g}" for variable, value in zip(variables, x, strict=True))
