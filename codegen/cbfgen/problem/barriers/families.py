"""Families of barriers: one formula, for every row of a group or every combination of rows of several.

The formula is derived once, over symbols that stand for a row's entries and for their time derivatives. The chain rule
then gives each member from its rows. Generated C loops over tables of the entries in the same way.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import sympy as sp

from cbfgen.problem.algebra.graph import atoms_of, column, forward_jacobian, kinds_in, symbols_in
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.certificates import UNUSED, Affine, Certificate, Flow
from cbfgen.problem.variables import Variable

MAX_DEGREE = 4


@dataclass(frozen=True)
class Block:
    """Rows that share their formulas, and differ in the values of some parameters."""

    parameters: tuple[sp.Symbol, ...]
    values: tuple[tuple[sp.Expr, ...], ...]
    """For each row and parameter: all numbers, or all signals."""
    entries: Mapping[sp.Symbol, sp.Expr]
    """In x and the parameters."""
    rates: Mapping[sp.Symbol, sp.Expr]
    """The time derivatives of those parameters that move."""

    def drift(self, values: ca.SX, flow: Flow, without: Sequence[int] = ()) -> ca.SX:
        """The time derivative of functions of x and the parameters with no input, leaving out some states' share."""
        moving = {s.symbol: flow.dynamics[k][0] for k, s in enumerate(flow.states) if k not in without}
        moving |= {**dict(flow.rates), **self.rates}
        if not moving:
            return ca.SX.zeros(values.numel())
        return ca.densify(ca.jtimes(values, column(list(moving)), column(list(moving.values()))))

    def rows_of(self, values: ca.SX) -> list[ca.SX]:
        """Functions of x and the parameters, for each row."""
        return _substituted(values, column(self.parameters), [column(row) for row in self.values])


@dataclass(frozen=True)
class Scan:
    """The laser scanner from which a ROS node fills a group's slots."""

    topic: str
    pose: tuple[sp.Expr, ...]
    """Its x, y and heading."""
    blind: float
    """The radius around it that counts as free where it has never seen."""


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    columns: Mapping[str, sp.Symbol]
    """The entries that a barrier's formula can name."""
    blocks: tuple[Block, ...]
    count: Variable | None
    """The signal that says how many rows are in use; None if all always are."""
    motion: Mapping[sp.Symbol, Affine]
    """The time derivative of each entry that moves: the next entry, or placeholders where an input appears."""
    pairs: tuple[tuple[int, int], ...] = ()
    """Where each row is a pair of another group's rows, those. They give the members their names."""
    scan: Scan | None = None

    def __len__(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    @property
    def entries(self) -> list[sp.Symbol]:
        return list(self.blocks[0].entries)


@dataclass(frozen=True, eq=False)
class Family:
    template: Certificate
    """Over x and the entries. Its gradient runs over the states, then the `moving` entries."""
    groups: tuple[Group, ...]
    flow: Flow

    @property
    def moving(self) -> list[sp.Symbol]:
        return [entry for group in self.groups for entry in group.motion]

    @cached_property
    def members(self) -> tuple[Certificate, ...]:
        """With the last group's row changing fastest. They are named NAME.ROW or NAME.ROW.ROW, from 1."""
        template, states, depth = self.template, len(self.flow.states), len(self.template.levels)
        terms = len(self.flow.dynamics[0])
        slopes = column(template.gradient[: states + len(self.moving)])
        # For each moving entry: its gradient by the states, then the coefficients of its time derivative.
        changes = [ca.SX.sym("change", len(group.motion), states + terms) for group in self.groups]
        own = ca.horzcat(ca.SX(ca.DM.eye(states)), _matrix(self.flow.dynamics))
        chained = ca.densify(slopes.T @ ca.vertcat(own, *changes)).T
        chained[states] += column([template.signal_drift])
        is_used = ca.SX.sym("is_used")
        large = ca.if_else(is_used, column([*template.levels, template.top, template.decay]), UNUSED)
        outputs = ca.vertcat(large, ca.if_else(is_used, chained, 0))
        symbols = [
            ca.vertcat(column(g.entries), ca.vec(c)) for g, c in zip(self.groups, changes, strict=True)
        ]
        choices = list(itertools.product(*(enumerate(self._rows(group)) for group in self.groups)))
        arguments = [ca.vertcat(*(row for _, row in choice), self._is_used(choice)) for choice in choices]
        kinds, found = kinds_in([*template.levels, *template.gradient]), []
        for choice, nodes in zip(
            choices, _substituted(outputs, ca.vertcat(*symbols, is_used), arguments), strict=True
        ):
            values = atoms_of(nodes, kinds)
            member = replace(
                template,
                rows=tuple(
                    row
                    for group, (index, _) in zip(self.groups, choice, strict=True)
                    for row in (group.pairs[index] if group.pairs else (index,))
                ),
                levels=values[:depth],
                top=values[depth],
                decay=values[depth + 1],
                gradient=values[depth + 2 : -terms],
                derivative=values[-terms:],
            )
            found.append(member)
        return tuple(found)

    def _rows(self, group: Group) -> list[ca.SX]:
        """For each row, its entries and then their changes."""
        states, rows = column([state.symbol for state in self.flow.states]), []
        gains = _matrix(self.flow.dynamics)[:, 1:]
        for block in group.blocks:
            moving = column([block.entries[entry] for entry in group.motion])
            slopes = forward_jacobian(moving, states)
            changes = ca.horzcat(slopes, block.drift(moving, self.flow), slopes @ gains)
            rows += block.rows_of(ca.vertcat(column(list(block.entries.values())), ca.vec(changes)))
        return rows

    def _is_used(self, choice: Sequence[tuple[int, ca.SX]]) -> ca.SX:
        is_used = ca.SX(1)
        for group, (index, _) in zip(self.groups, choice, strict=True):
            if group.count is not None:
                is_used = is_used * (column([group.count.symbol]) > index)
        return is_used


def with_motion(group: Group, flow: Flow) -> Group:
    """The group with an entry for each time derivative of a column, up to the one that an input changes."""
    driven = {
        s.symbol for s, row in zip(flow.states, flow.dynamics, strict=True) if any(g != 0 for g in row[1:])
    }
    states, still = {state.symbol for state in flow.states}, (sp.S.Zero,) * (len(flow.dynamics[0]) - 1)
    moving = states | {symbol for symbol, rate in flow.rates if rate != 0}
    entries = [dict(block.entries) for block in group.blocks]
    motion: dict[sp.Symbol, Affine] = {}
    for name, entry in group.columns.items():
        for order in range(1, MAX_DEGREE + 1):
            needs = [symbols_in([own[entry]]) for own in entries]
            if not any(need & (moving | set(b.rates)) for need, b in zip(needs, group.blocks, strict=True)):
                break
            is_driven = [bool(need & driven) for need in needs if need & states]
            if any(is_driven) and not all(is_driven):
                raise ExpressionError(
                    f"the inputs reach '{name}' sooner in some rows than in others. Make a group of each kind."
                )
            if any(is_driven) or order == MAX_DEGREE:
                gains = (
                    [sp.Symbol(f"{entry.name} by input {k}") for k in range(len(still))]
                    if any(is_driven)
                    else still
                )
                motion[entry] = (sp.Symbol(f"{entry.name} by itself"), *gains)
                break
            following = sp.Symbol(f"{entry.name}'")
            for own, block in zip(entries, group.blocks, strict=True):
                own[following] = atoms_of(
                    block.drift(column([own[entry]]), flow.corrected), kinds_in([own[entry]])
                )[0]
            motion[entry], entry = (following, *still), following
    blocks = tuple(replace(block, entries=own) for block, own in zip(group.blocks, entries, strict=True))
    return replace(group, blocks=blocks, motion=motion)


def _matrix(rows: Sequence[Affine]) -> ca.SX:
    return ca.reshape(column([term for row in rows for term in row]), -1, len(rows)).T


def _substituted(values: ca.SX, symbols: ca.SX, arguments: Sequence[ca.SX]) -> list[ca.SX]:
    """`values` with each of the arguments in place of the symbols. The nodes that do not change stay shared."""
    function = ca.Function("member", [symbols], [ca.densify(values)], {"allow_free": True})
    return (
        [function(ca.SX(argument)) for argument in arguments]
        if symbols.numel()
        else [values] * len(arguments)
    )
