"""Evaluating expressions with NumPy, and graphs with CasADi, without generating Python source."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.algebra.functions import NUMERIC
from cbfgen.problem.algebra.graph import atoms_in, column
from cbfgen.problem.algebra.sweep import Sweep

Evaluator = Callable[[Array], Array]

_MOST_CROSSINGS = 256
# A sweep is quicker from this many points at once. To prepare it takes as long as CasADi takes over that many in all.
_SWEPT_POINTS, _POINTS_TO_PREPARE = 200, 2000

_OPERATIONS: dict[Any, Callable[..., Any]] = {**NUMERIC, sp.Pow: operator.pow}
# These take their arguments two at a time, from the left.
_CHAINED = {sp.Add: operator.add, sp.Mul: operator.mul}


def vectorised(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> Evaluator:
    """A function from points, shape (N, symbols) or (symbols,), to values, (N, expressions) or (expressions,).

    Where an expression is undefined its value is NaN or infinite; nothing is raised.
    """
    if atoms_in(expressions):
        return batched(column(symbols), column(expressions))
    slots = {symbol: index for index, symbol in enumerate(symbols)}
    # The slots after the symbols'. Each holds a constant, or None until its step has filled it.
    further: list[np.float64 | None] = []
    steps: list[tuple[int, Callable[..., Any], list[int]]] = []

    def slot(node: sp.Expr) -> int:
        if node not in slots:
            arguments = [] if node.is_number else [slot(argument) for argument in node.args]
            slots[node] = own = len(symbols) + len(further)
            if node.is_number:
                further.append(np.float64(node if node.is_extended_real else np.nan))
            else:
                further.append(None)
                if node.func in _CHAINED:
                    steps.append((own, _CHAINED[node.func], arguments[:2]))
                    steps.extend((own, _CHAINED[node.func], [own, other]) for other in arguments[2:])
                else:
                    steps.append((own, _OPERATIONS[node.func], arguments))
        return slots[node]

    outputs = [slot(sp.S(expression)) for expression in expressions]

    @np.errstate(all="ignore")
    def evaluate(points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        values = [*points.T, *further]
        for own, operation, arguments in steps:
            if len(arguments) == 2:
                values[own] = operation(values[arguments[0]], values[arguments[1]])
            else:
                values[own] = operation(*[values[index] for index in arguments])
        result = np.empty((len(outputs), *points.shape[:-1]))
        for row, index in enumerate(outputs):
            result[row] = values[index]
        return result.T

    return evaluate


def grouped(
    groups: Sequence[Sequence[sp.Expr]], symbols: Sequence[sp.Symbol]
) -> Callable[[Array], Iterator[Array]]:
    """As `vectorised` for each group in turn. What the groups share is computed and held once."""
    columns = {
        value: k for k, value in enumerate(dict.fromkeys(value for group in groups for value in group))
    }
    distinct = vectorised(list(columns), symbols)

    def evaluate(points: Array) -> Iterator[Array]:
        values = distinct(points)
        return (values[..., [columns[value] for value in group]] for group in groups)

    return evaluate


def crossings(evaluate: Evaluator, points: Array, halvings: int = 36) -> tuple[Array, Array]:
    """Close pairs of points, at the first of which one value is negative and at the second not, by bisection."""
    level = evaluate(points)[:, 0]
    below, above = points[level < 0], points[level > 0]
    count = min(_MOST_CROSSINGS, len(below) * len(above))
    below, above = (np.resize(side, (count, points.shape[1])) for side in (below, above))
    for _ in range(halvings):
        middle = (below + above) / 2
        negative = evaluate(middle) < 0
        below, above = np.where(negative, middle, below), np.where(negative, above, middle)
    return below, above


def runge_kutta(slope: Evaluator, x: Array, step: Array | float) -> Array:
    """One classical fourth-order step of dx/dt = slope(x)."""
    first = slope(x)
    second = slope(x + step / 2 * first)
    third = slope(x + step / 2 * second)
    return x + step / 6 * (first + 2 * second + 2 * third + slope(x + step * third))


def batched(symbols: ca.SX, nodes: ca.SX) -> Evaluator:
    """As `vectorised`, for a column of a graph's nodes."""
    function = ca.Function("evaluate", [symbols], [ca.densify(nodes)])
    # To map a function takes longer than to run it on a thousand points.
    mapped = lru_cache(maxsize=8)(lambda count: function if count == 1 else function.map(count))
    sweep, seen, has_calls = cache(partial(Sweep, function)), 0, bool(function.get_function())

    def evaluate(points: Array) -> Array:
        nonlocal seen
        points = np.ascontiguousarray(points, dtype=float)
        if points.ndim == 2 and len(points) >= _SWEPT_POINTS and not has_calls:
            seen += len(points)
            if seen > _POINTS_TO_PREPARE:
                return sweep()(points)
        result = np.empty((*points.shape[:-1], nodes.numel()))
        if result.size:
            count = result.size // nodes.numel()
            # Through a buffer, CasADi reads and writes the arrays in place.
            buffer, run = mapped(count).buffer()
            buffer.set_arg(0, points.reshape(-1).data)
            buffer.set_res(0, result.reshape(-1).data)
            run()
        return result

    return evaluate
