"""Bounds on how far an expression's value can move: midpoint-radius interval arithmetic, done symbolically.

It serves region guards (the state is known only to within a box) and float32 (each operation rounds).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.problem.algebra.functions import NUMERIC, Angle, Floor, Larger, Magnitude, Side, Sign, smaller
from cbfgen.problem.algebra.graph import Shared, atoms_in, atoms_of, column, node_of_symbol, shared, tree_size
from cbfgen.problem.algebra.tape import CODES, tape_of

# Bounds repeat their parts. One with more terms than this goes on as a graph.
_LARGEST_TREE = 5000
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

# The operations of a graph that are bounded as the same function of a tree is.
_CALLS: dict[str, Callable[..., sp.Expr]] = {
    **{kind.__name__: kind for kind in NUMERIC},
    **{"sign": Sign, "floor": Floor, "fabs": Magnitude, "fmax": Larger, "atan2": Angle},
    **{"sqrt": sp.sqrt, "pow": sp.Pow, "constpow": sp.Pow},
}
_BINARY = (
    *("add", "sub", "mul", "div", "lt", "le", "eq", "ne", "and", "or", "if_else_zero"),
    *("fmax", "atan2", "pow", "constpow"),
)


def radius(expression: sp.Expr, radii: Mapping[sp.Expr, sp.Expr], *, roundoff: float = 0.0) -> sp.Expr:
    """A bound on the change of `expression` when each symbol moves by up to its radius.

    With `roundoff`, float32's relative error per operation, it also covers evaluation in float32.
    """
    return radii_of([expression], radii, roundoff=roundoff)[0]


def radii_of(
    expressions: Sequence[sp.Expr], radii: Mapping[sp.Expr, sp.Expr], *, roundoff: float = 0.0
) -> list[sp.Expr]:
    """The `radius` of each expression. What they share is bounded once."""
    atoms = atoms_in(expressions)
    known = {**radii, **dict(zip(atoms, _graph_radii(atoms, radii, roundoff), strict=True))}

    @cache
    def bound(node: sp.Expr) -> sp.Expr:
        if node.is_number:
            return sp.S(_stored(float(node), roundoff) or 0)
        if node.is_Symbol or isinstance(node, Shared):
            return sp.S(known.get(node, 0))
        moves = [bound(argument) for argument in node.args]
        moves = [shared(move) if tree_size(move) > _LARGEST_TREE else move for move in moves]
        carried = _carried(node, moves) if any(move != 0 for move in moves) else sp.S.Zero
        return carried + roundoff * _rounded(node) if roundoff else carried

    return [bound(expression) for expression in expressions]


def _stored(constant: float, roundoff: float) -> float:
    """What a constant loses as a float32 literal."""
    with np.errstate(over="ignore"):
        return abs(float(np.float32(constant)) - constant) if roundoff and math.isfinite(constant) else 0.0


def _graph_radii(
    atoms: Sequence[Shared], radii: Mapping[sp.Expr, sp.Expr], roundoff: float
) -> Sequence[sp.Expr]:
    if not atoms:
        return ()
    tape = tape_of(column(atoms))
    values: list[ca.SX] = []
    moves: list[ca.SX] = []
    for operation, operands, leaf in tape.steps:
        if operation == "input":
            value, move = node_of_symbol(leaf), column([radii.get(leaf, 0)])
        elif operation == "const":
            value, move = ca.SX(leaf), ca.SX(_stored(leaf, roundoff))
        elif operation == "mul" and (factors := [k for k in operands if values[k].is_constant()]):
            value = values[operands[0]] * values[operands[1]]
            move = _scaled(value, float(values[factors[0]]), moves[sum(operands) - factors[0]], roundoff)
        else:
            rule = _step_rule(operation, roundoff)
            value, move = rule.call([values[k] for k in operands] + [moves[k] for k in operands])
        values.append(value)
        moves.append(move)
    return atoms_of(ca.vertcat(*(moves[k] for k in tape.outputs)))


def _scaled(value: ca.SX, factor: float, move: ca.SX, roundoff: float) -> ca.SX:
    """The radius of a constant's product. What the constant loses is a share of the product, as its rounding is."""
    lost = _stored(factor, roundoff)
    share = 0.0 if abs(math.frexp(factor)[0]) == 0.5 else roundoff + (1 + roundoff) * lost / abs(factor)
    return move * (abs(factor) + lost) + share * ca.fabs(value)


@cache
def _step_rule(operation: str, roundoff: float) -> ca.Function:
    """(operands, their radii) -> (the result, its radius), for one operation of a graph."""
    symbols = [sp.Dummy() for _ in range(4)]
    a, b, move_a, move_b = map(node_of_symbol, symbols)
    is_binary = operation in _BINARY
    value = ca.SX.binary(CODES[operation], a, b) if is_binary else ca.SX.unary(CODES[operation], a)
    rounding = roundoff * ca.fabs(value)
    if operation in ("add", "sub"):
        move = move_a + move_b + rounding
    elif operation == "mul":
        move = move_a * (ca.fabs(b) + move_b) + ca.fabs(a) * move_b + rounding
    elif operation == "sq":
        move = move_a * (2 * ca.fabs(a) + move_a) + rounding
    elif operation == "div":
        # It may be printed as a product with a reciprocal.
        move = (move_a + ca.fabs(value) * move_b) / ca.fmax(ca.fabs(b) - move_b, _TINY) + 2 * rounding
    elif operation == "inv":
        move = ca.fabs(value) * move_a / ca.fmax(ca.fabs(a) - move_a, _TINY) + rounding
    elif operation in ("neg", "twice", "not"):
        move = (2 if operation == "twice" else 1) * move_a
    elif operation in ("lt", "le", "eq", "ne"):
        # A truth value that may flip has the radius 1.
        move = ca.sign(move_a + move_b) * (ca.fabs(a - b) <= move_a + move_b)
    elif operation in ("and", "or"):
        move = move_a + move_b
    elif operation == "if_else_zero":
        move = ca.if_else(ca.fabs(a) + move_a, move_b, 0) + ca.if_else(move_a, ca.fabs(b), 0)
    else:
        node = _CALLS[operation](*symbols[: 1 + is_binary])
        moves = [symbols[2], sp.S.Zero] if operation == "sqrt" else symbols[2 : 3 + is_binary]
        move = column([_carried(node, moves) + roundoff * _rounded(node)], keep_nan=False)
    return ca.Function("step", [a, b, move_a, move_b] if is_binary else [a, move_a], [value, move])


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


def _growth(share: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A g with (1 + share)^|exponent| - 1 <= |exponent| share g. The usual exponents need no call of exp."""
    if exponent.is_Number and abs(exponent) <= 2:
        return sp.S.One if abs(exponent) <= 1 else 1 + share
    return sp.exp(smaller(Magnitude(exponent) * share, sp.Integer(40)))


def _power(node: sp.Expr, base_move: sp.Expr, exponent_move: sp.Expr) -> sp.Expr:
    size, exponent = Magnitude(node.base), node.exp
    if exponent.is_Number and exponent >= 1:
        move = exponent * base_move * (size + base_move) ** (exponent - 1)
    elif exponent.is_Number and exponent > 0:
        move = base_move / _above_zero(Larger(size, base_move)) ** (1 - exponent)
    else:
        share = base_move / _above_zero(size - base_move)
        move = Magnitude(node) * Magnitude(exponent) * share * _growth(share, exponent)
    if exponent_move == 0:
        return move
    shift = exponent_move * (Magnitude(sp.log(_above_zero(size))) + base_move / _above_zero(size - base_move))
    return move + (Magnitude(node) + move) * shift * sp.exp(smaller(shift, sp.Integer(40)))
