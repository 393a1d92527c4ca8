"""[log] keep: the condition that a row must meet to be learned from."""

from collections.abc import Mapping

import numpy as np
import sympy

from cbfgen.arrays import Array, Mask
from cbfgen.errors import CbfgenError, ProblemError
from cbfgen.problem.algebra.conditions import Condition, compared, holds
from cbfgen.problem.algebra.expressions import parse_condition
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.problem import Problem

NOT_KEPT = "outside [log] keep"


def keep_condition(problem: Problem) -> Condition | None:
    if problem.log.keep is None:
        return None
    try:
        return parse_condition(problem.log.keep, _symbol)
    except CbfgenError as error:
        raise ProblemError(
            f'{problem.source}: [log] keep: {error} Write a condition such as "height > 0.3", with a column\'s '
            "name in backticks."
        ) from None


def names_in(condition: Condition | None) -> list[str]:
    values = compared(condition) if condition else []
    return sorted({symbol.name for value in values for symbol in value.free_symbols})


def meets(condition: Condition, columns: Mapping[str, Array], rows: int) -> Mask:
    """By row. A row that lacks a value fails each comparison with it."""
    values, names = compared(condition), names_in(condition)
    table = np.column_stack([np.empty((rows, 0)), *(columns[name] for name in names)])
    with np.errstate(all="ignore"):
        found = vectorised(values, [_symbol(name) for name in names])(table)
    return holds(condition, dict(zip(values, found.T, strict=True)), rows)


def _symbol(name: str) -> sympy.Symbol:
    """Any name may be a column, but for the word that negates."""
    if name == "not":
        raise KeyError(name)
    return sympy.Symbol(name, real=True)
