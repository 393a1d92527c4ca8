"""Evaluating the wiring's formulas. They are data, and never run as Python."""

import math
from collections.abc import Callable, Mapping

from cbfgen_runtime.ros.wiring import Formula, Rate

_SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in (*_SMOOTH, "exp", "log", "erf", "floor", "pow")},
    "add": lambda *terms: sum(terms),
    "mul": lambda *factors: math.prod(factors),
    "sign": lambda value: math.copysign(1, value) if value else 0,
    "magnitude": abs,
    "larger": max,
    "angle": math.atan2,
}


def evaluate(formula: Formula, values: Mapping[str, float]) -> float:
    """NaN if a name has no value, or if any part is undefined or not finite."""
    if isinstance(formula, list):
        arguments = [evaluate(argument, values) for argument in formula[1:]]
        if any(map(math.isnan, arguments)):
            return math.nan
        try:
            value = float(OPERATIONS[str(formula[0])](*arguments))
        except (ValueError, OverflowError):
            return math.nan
    else:
        value = values.get(formula, math.nan) if isinstance(formula, str) else formula
    return value if math.isfinite(value) else math.nan


def columns_in(formula: Formula, rates: Mapping[str, Rate]) -> set[str]:
    if isinstance(formula, list):
        return {column for argument in formula[1:] for column in columns_in(argument, rates)}
    if isinstance(formula, str):
        return columns_in(rates[formula]["of"], rates) if formula in rates else {formula}
    return set()
