"""The bodies of C functions that compute expressions: straight-line code, and loops over tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypedDict

import sympy as sp

from cbfgen.emit.printing import Printer, bare
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.problem.algebra.conditions import Condition, compared
from cbfgen.problem.algebra.error_bounds import radii_of
from cbfgen.problem.algebra.graph import atoms_of, column
from cbfgen.problem.problem import Problem

Assignments = list[tuple[str, sp.Expr]]


class Loop(NamedTuple):
    counter: str
    end: str
    start: str = "0"


class Leaf(NamedTuple):
    """A symbol that is read from a table."""

    text: str
    error: sp.Expr
    """A bound on its rounding error in float32."""
    varies: bool = True
    """From row to row of a loop."""


@dataclass(frozen=True)
class Section:
    title: str
    values: Assignments = field(default_factory=list)
    """In float32, each of these comes with a bound on its rounding error."""
    unbounded: Assignments = field(default_factory=list)
    conditions: Sequence[tuple[str, Condition]] = ()
    loops: Sequence[Loop] = ()
    opening: Sequence[str] = ()
    """Lines of C that come first."""


class Block(TypedDict):
    """A section as the template places it."""

    title: str
    lines: list[str]
    loops: Sequence[Loop]
    loop_lines: list[str]


def print_sections(
    problem: Problem, real: Real, sections: Sequence[Section], leaves: Mapping[sp.Symbol, Leaf] | None = None
) -> tuple[list[Block], set[str]]:
    """The body of one C function of x, and the helpers that it calls."""
    leaves = leaves or {}
    if real != FLOAT64:
        sections = _with_errors(sections, real, {symbol: leaf.error for symbol, leaf in leaves.items()})
    assignments = [[*section.values, *section.unbounded] for section in sections]
    names = {variable.symbol: f"x[{index}]" for index, variable in enumerate(problem.variables)}
    tested = compared(*(condition for section in sections for _, condition in section.conditions))
    printer = Printer(
        real,
        f"{problem.name}_real",
        names | {symbol: leaf.text for symbol, leaf in leaves.items()},
        [value for own in assignments for _, value in own] + tested,
        {symbol for symbol, leaf in leaves.items() if leaf.varies},
    )
    blocks = []
    for section, own in zip(sections, assignments, strict=True):
        since = len(printer.lines)
        lines = [f"{target} = {printer.condition(test)} ? 1U : 0U;" for target, test in section.conditions]
        lines += [f"{target} = {bare(printer.expression(value))};" for target, value in own]
        before, within = [*section.opening, *printer.lines[since:]], printer.end_loop() + lines
        if section.loops:
            blocks.append(Block(title=section.title, lines=before, loops=section.loops, loop_lines=within))
        else:
            blocks.append(Block(title=section.title, lines=before + within, loops=(), loop_lines=[]))
    return blocks, printer.helpers


def error_of(target: str) -> str:
    """Where the bound on a value's rounding error is kept: name_error[i] for name[i]."""
    return target.replace("[", "_error[", 1)


def _with_errors(sections: Sequence[Section], real: Real, radii: Mapping[sp.Expr, sp.Expr]) -> list[Section]:
    """The bounds are of the graph that is printed, operation by operation."""
    nodes = atoms_of(column([value for section in sections for _, value in section.values], keep_nan=False))
    pairs = iter(zip(nodes, radii_of(nodes, radii, roundoff=real.roundoff), strict=True))
    found = []
    for section in sections:
        own = [(target, *next(pairs)) for target, _ in section.values]
        values = [(target, value) for target, value, _ in own] + [
            (error_of(target), error) for target, _, error in own
        ]
        found.append(replace(section, values=values))
    return found
