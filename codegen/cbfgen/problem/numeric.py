"""Evaluating expressions with NumPy, without generating Python source."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.functions import NUMERIC

Evaluator = Callable[[Array], Array]

_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **NUMERIC,
    sp.Add: lambda *terms: reduce(operator.add, terms),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.Pow: operator.pow,
}


def vectorised(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> Evaluator:
    """A function from points, shape (N, symbols) or (symbols,), to values, (N, expressions) or (expressions,).

    Where an expression is undefined its value is NaN or infinite; nothing is raised.
    """
    slots = {symbol: index for index, symbol in enumerate(symbols)}
    steps: list[tuple[Callable[..., Any], list[int]]] = []

    def slot(node: sp.Expr) -> int:
        if node not in slots:
            if node.is_number:
                constant = np.float64(node if node.is_extended_real else np.nan)
                steps.append((lambda: constant, []))
            else:
                steps.append((_OPERATIONS[node.func], [slot(argument) for argument in node.args]))
            slots[node] = len(symbols) + len(steps) - 1
        return slots[node]

    outputs = [slot(sp.S(expression)) for expression in expressions]

    def evaluate(points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        values = list(points.T)
        with np.errstate(all="ignore"):
            for operation, arguments in steps:
                values.append(operation(*[values[index] for index in arguments]))
        result = np.empty((len(outputs), *points.shape[:-1]))
        for row, index in enumerate(outputs):
            result[row] = values[index]
        return result.T

    return evaluate
