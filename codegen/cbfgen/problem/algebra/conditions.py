"""Conditions on the state, with negations pushed down to the comparisons. A NaN fails every comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask


@dataclass(frozen=True)
class Positive:
    """value > 0, or value >= 0 where not strict."""

    value: sp.Expr
    strict: bool


@dataclass(frozen=True)
class Junction:
    """All of the parts, or any of them."""

    needs_all: bool
    parts: tuple["Condition", ...]


Condition = Positive | Junction


def all_of(*parts: Condition) -> Condition:
    return parts[0] if len(parts) == 1 else Junction(True, parts)


def any_of(*parts: Condition) -> Condition:
    return parts[0] if len(parts) == 1 else Junction(False, parts)


def negation(condition: Condition) -> Condition:
    if isinstance(condition, Positive):
        return Positive(-condition.value, not condition.strict)
    return Junction(not condition.needs_all, tuple(negation(part) for part in condition.parts))


def compared(*conditions: Condition) -> list[sp.Expr]:
    """The expressions that the conditions compare with zero, each once."""
    found: list[sp.Expr] = []
    for condition in conditions:
        found += [condition.value] if isinstance(condition, Positive) else compared(*condition.parts)
    return list(dict.fromkeys(found))


def as_threshold(value: sp.Expr) -> tuple[sp.Symbol, float, bool] | None:
    """For a value that is linear in one variable: that variable, where the value is zero, and whether it rises."""
    offset, rest = value.as_coeff_Add()
    slope, symbol = rest.as_coeff_Mul()
    return (symbol, 0.0 - float(offset) / float(slope), bool(slope > 0)) if symbol.is_Symbol else None


def rewritten(condition: Condition, change: Callable[[sp.Expr], sp.Expr]) -> Condition:
    """The condition with `change` applied to each compared expression."""
    if isinstance(condition, Positive):
        return Positive(change(condition.value), condition.strict)
    return Junction(condition.needs_all, tuple(rewritten(part, change) for part in condition.parts))


def holds(condition: Condition, values: Mapping[sp.Expr, Array], count: int) -> Mask:
    """Where the condition holds, given the `count` values of each compared expression."""
    if isinstance(condition, Positive):
        return values[condition.value] > 0 if condition.strict else values[condition.value] >= 0
    if not condition.parts:
        return np.full(count, condition.needs_all)
    combine = np.logical_and if condition.needs_all else np.logical_or
    return reduce(combine, [holds(part, values, count) for part in condition.parts])
