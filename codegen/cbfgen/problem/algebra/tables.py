"""Lookup tables, as sums of ramps. They are linear between their points, and level beyond them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import sympy as sp

from cbfgen.problem.algebra.functions import Larger, smaller
from cbfgen.problem.algebra.graph import shared
from cbfgen.problem.algebra.tokens import ExpressionError

Listed: TypeAlias = "sp.Expr | list[Listed]"

_FORMS = "Write interp(x, [x1, x2], [y1, y2]), or interp(x, y, [x1, x2], [y1, y2], [[z11, z12], [z21, z22]])."


def interpolated(arguments: Sequence[Listed]) -> sp.Expr:
    """In two variables, the values have a row for each point of the first."""
    is_list = [isinstance(argument, list) for argument in arguments]
    if is_list == [False, True, True]:
        x, points, values = arguments
        marks = _marks(points)
        return _line(x, marks, _values(values, len(marks), "values"))
    if is_list != [False, False, True, True, True]:
        raise ExpressionError(f"interp() has the wrong arguments. {_FORMS}")
    x, y, first, second, table = arguments
    across, along = _marks(first), _marks(second)
    if len(table) != len(across) or not all(isinstance(row, list) for row in table):
        raise ExpressionError(
            f"interp() needs {len(across)} rows, one for each point of its first variable. {_FORMS}"
        )
    rows = [shared(_line(y, along, _values(row, len(along), "values in each row"))) for row in table]
    hats = (
        _line(x, across, [sp.Integer(int(k == own)) for k in range(len(across))])
        for own in range(len(across))
    )
    return sp.Add(*(hat * row for hat, row in zip(hats, rows, strict=True)))


def _marks(points: Listed) -> list[float]:
    marks = [float(point) for point in points if not isinstance(point, list) and point.is_number]
    if len(marks) < max(len(points), 2):
        raise ExpressionError(f"the points of interp() must be two or more constants. {_FORMS}")
    for before, after in pairwise(marks):
        if not before < after:
            raise ExpressionError(
                f"the points of interp() must rise, but {after:g} follows {before:g}. Sort the table."
            )
    return marks


def _values(values: Listed, count: int, what: str) -> list[sp.Expr]:
    if len(values) != count or any(isinstance(value, list) for value in values):
        raise ExpressionError(f"interp() has {count} points, and so needs {count} {what}, not {len(values)}.")
    return list(values)


def _line(x: sp.Expr, marks: Sequence[float], values: Sequence[sp.Expr]) -> sp.Expr:
    """Each point adds a ramp, by the change of the slope there."""
    held = smaller(shared(x), sp.Float(marks[-1]))
    slopes = [
        (b - a) / (right - left)
        for (a, b), (left, right) in zip(pairwise(values), pairwise(marks), strict=True)
    ]
    bends = (after - before for before, after in pairwise([sp.S.Zero, *slopes]))
    ramps = (
        bend * Larger(held - mark, sp.S.Zero)
        for bend, mark in zip(bends, marks, strict=False)
        if not bend.is_zero
    )
    return sp.Add(values[0], *ramps)
