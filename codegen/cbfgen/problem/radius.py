"""Bounds on how far an expression's value can move: midpoint-radius interval arithmetic, done symbolically.

It serves region guards (the state is known only to within a box) and float32 (each operation rounds).
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from cbfgen.problem.functions import Angle, Floor, Larger, Magnitude, Side, Sign, smaller
from cbfgen.problem.tokens import ExpressionError

MAX_TERMS = 1_000_000
_TINY = 1e-18
_ROUNDINGS_PER_CALL = 4


def _above_zero(value: sp.Expr) -> sp.Expr:
    return Larger(value, _TINY)


def _sign_change(a: sp.Expr, r: sp.Expr) -> sp.Expr:
    return Sign(r) * (1 + Side(r - Magnitude(a)))


def _arcsine(a: sp.Expr, r: sp.Expr) -> sp.Expr:
    return math.pi * r / sp.sqrt(_above_zero(Larger(1 - Magnitude(a), r)))


# function -> bound on |f(a + d) - f(a)| for |d| <= r
_CHANGE: dict[Any, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    **dict.fromkeys((sp.sin, sp.cos, sp.atan, sp.tanh, sp.asinh, Magnitude), lambda _, r: r),
    **dict.fromkeys((sp.asin, sp.acos), _arcsine),
    **dict.fromkeys((sp.sinh, sp.cosh), lambda a, r: r * sp.cosh(Magnitude(a) + r)),
    **dict.fromkeys((Sign, Side), _sign_change),
    sp.erf: lambda _, r: 1.13 * r,
    sp.exp: lambda a, r: r * sp.exp(a + r),
    sp.log: lambda a, r: r / _above_zero(a - r),
    sp.tan: lambda a, r: r / _above_zero(Magnitude(sp.cos(a)) - r) ** 2,
    sp.acosh: lambda a, r: 2 * r / sp.sqrt(_above_zero(Larger(a - 1, r))),
    sp.atanh: lambda a, r: r / _above_zero(1 - Magnitude(a) - r),
    Floor: lambda a, r: Floor(a + r) - Floor(a - r),
}


def radius(expression: sp.Expr, radii: Mapping[sp.Expr, sp.Expr], *, roundoff: float = 0.0) -> sp.Expr:
    """A bound on the change of `expression` when each symbol moves by up to its radius.

    With `roundoff`, float32's relative error per operation, it also covers evaluation in float32.
    """

    def stored(constant: sp.Expr) -> float:
        with np.errstate(over="ignore"):
            return abs(float(np.float32(constant)) - float(constant)) if roundoff else 0.0

    @cache
    def size(node: sp.Expr) -> int:
        return 1 + sum(map(size, node.args))

    @cache
    def bound(node: sp.Expr) -> sp.Expr:
        if node.is_number:
            return sp.S(stored(node) or 0)
        if node.is_Symbol:
            return sp.S(radii.get(node, 0))
        moves = [bound(argument) for argument in node.args]
        if sum(map(size, moves)) > MAX_TERMS:
            raise ExpressionError(
                "an expression is too deeply nested to bound its change within a guard, or its rounding in float32. "
                "Simplify it."
            )
        carried = _carried(node, moves) if any(move != 0 for move in moves) else sp.S.Zero
        return carried + roundoff * _rounded(node) if roundoff else carried

    return bound(expression)


def _rounded(node: sp.Expr) -> sp.Expr:
    """The summed sizes of the results that are rounded in computing `node` from its arguments."""
    size = Magnitude(node)
    if node.is_Add:
        return size + (len(node.args) - 2) * sum(Magnitude(term) for term in node.args)
    if node.is_Mul:
        inexact = [f for f in node.args if not (f.is_Number and abs(math.frexp(float(f))[0]) == 0.5)]
        return (len(inexact) - 1) * size
    if node.is_Pow and node.exp.is_Integer:
        return abs(node.exp) * size
    return (
        sp.S.Zero if isinstance(node, (Sign, Side, Floor, Magnitude, Larger)) else _ROUNDINGS_PER_CALL * size
    )


def _carried(node: sp.Expr, moves: list[sp.Expr]) -> sp.Expr:
    """How far `node` moves when its arguments move by up to `moves`."""
    if node.is_Add:
        return sp.Add(*moves)
    if node.is_Mul:
        size, move = sp.S.One, sp.S.Zero
        for factor, step in zip(node.args, moves, strict=True):
            size, move = size * Magnitude(factor), move * (Magnitude(factor) + step) + size * step
        return move
    if node.is_Pow:
        return _power(node, *moves)
    if isinstance(node, Larger):
        return Larger(*moves)
    if isinstance(node, Angle):
        (y, x), reach = node.args, sp.Add(*moves)
        crosses_cut = _sign_change(y, moves[0]) * (1 + Side(moves[1] - x)) / 4
        turn = math.pi * reach / _above_zero(sp.sqrt(x**2 + y**2) - reach)
        return smaller(turn + 2 * math.pi * crosses_cut, sp.Float(2 * math.pi))
    return _CHANGE[node.func](node.args[0], moves[0])


def _power(node: sp.Expr, base_move: sp.Expr, exponent_move: sp.Expr) -> sp.Expr:
    size, exponent = Magnitude(node.base), node.exp
    if exponent.is_Number and exponent >= 1:
        move = exponent * base_move * (size + base_move) ** (exponent - 1)
    elif exponent.is_Number and exponent > 0:
        move = base_move / _above_zero(Larger(size, base_move)) ** (1 - exponent)
    else:
        relative = Magnitude(exponent) * base_move / _above_zero(size - base_move)
        move = Magnitude(node) * relative * sp.exp(smaller(relative, sp.Integer(40)))
    if exponent_move == 0:
        return move
    shift = exponent_move * (Magnitude(sp.log(_above_zero(size))) + base_move / _above_zero(size - base_move))
    return move + (Magnitude(node) + move) * shift * sp.exp(smaller(shift, sp.Integer(40)))
