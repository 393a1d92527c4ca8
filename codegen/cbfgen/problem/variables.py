"""States, signals and inputs, and the box that their ranges span."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask


@dataclass(frozen=True)
class Slot:
    """Where a signal stands in a group that is given at run time."""

    count: str
    """The signal that says how many of the group's rows are in use."""
    row: int | None
    """From 0; None for the count itself."""


@dataclass(frozen=True)
class Variable:
    name: str
    low: float
    high: float
    periodic: bool = False
    slot: Slot | None = None

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def rest(self) -> float:
        """The value of its range that is nearest to zero."""
        return min(max(0.0, self.low), self.high)

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


def sample(variables: Sequence[Variable], count: int, seed: int = 0) -> Array:
    """Uniform points of the operating range. Shape (count, variables)."""
    low, span = np.array([(variable.low, variable.span) for variable in variables]).T
    return low + span * np.random.default_rng(seed).random((count, len(variables)))


def wrap(variables: Sequence[Variable], x: Array) -> Array:
    """`x` with its periodic entries brought into their ranges. Those already inside are untouched.

    An unused slot may hold anything, so what is not finite there becomes 0. A count beyond its slots becomes NaN.
    """
    x = np.array(x, dtype=float)
    if not np.isfinite(x).all():
        x[unused(variables, x) & ~np.isfinite(x)] = 0.0
    for index, variable in enumerate(variables):
        if variable.periodic:
            value = x[..., index]
            outside = (value < variable.low) | (value > variable.high)
            if outside.any():
                with np.errstate(invalid="ignore"):
                    value[outside] = variable.low + (value[outside] - variable.low) % variable.span
        elif variable.slot is not None and variable.slot.row is None:
            count = x[..., index]
            x[..., index] = np.where((count >= 0) & (count <= variable.high), count, np.nan)
    return x


def unused(variables: Sequence[Variable], x: Array) -> Mask:
    """Which entries of `x` belong to a slot that is not in use."""
    indices = {variable.name: index for index, variable in enumerate(variables)}
    found = np.zeros(x.shape, dtype=bool)
    for index, variable in enumerate(variables):
        if variable.slot is not None and variable.slot.row is not None:
            found[..., index] = x[..., indices[variable.slot.count]] <= variable.slot.row
    return found


def with_full_slots(variables: Sequence[Variable], x: Array) -> Array:
    """`x`, shape (N, variables), with every slot in use. Those that were not get random values of their ranges."""
    if not any(variable.slot for variable in variables):
        return x
    x = np.where(unused(variables, x), sample(variables, len(x), seed=3), x)
    is_count = [variable.slot is not None and variable.slot.row is None for variable in variables]
    return np.where(is_count, [variable.high for variable in variables], x)


def unwrap(variables: Sequence[Variable], x: Array) -> Array:
    """A trajectory, shape (N, variables), with the jumps of its periodic entries taken out."""
    x = np.array(x, dtype=float)
    for index, variable in enumerate(variables):
        if variable.periodic:
            x[:, index] = np.unwrap(x[:, index], period=variable.span)
    return x


def describe(variables: Sequence[Variable], x: Array, digits: int = 9) -> str:
    """A state, for messages."""
    return ", ".join(f"{one.name} = {value:.{digits}g}" for one, value in zip(variables, x, strict=True))
