"""The terms of a filter with many barriers, which forms the cones of only those that may be active.

Certificate k is held as an offset and a gradient. With the states' derivatives as the rows of `motion`, its cone's
nominal mean is offset[k] + gradient[:, k] . motion y. The gradient runs over the `screened_states`; the others,
which no input, GP or observer acts on, are in the offset.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypedDict

import casadi as ca
import sympy as sp

from cbfgen.dynamics.demands import most_demands
from cbfgen.emit.allowances import BoundAllowances, bound_allowances
from cbfgen.emit.options import Options
from cbfgen.emit.real import Real
from cbfgen.emit.robot_loops import RobotLoops
from cbfgen.emit.sections import Assignments, Leaf, Loop, Section, error_of
from cbfgen.emit.tables import Tables
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.functions import Magnitude
from cbfgen.problem.algebra.graph import atoms_of, column, forward_jacobian, symbols_in
from cbfgen.problem.barriers.certificates import UNUSED, Certificate
from cbfgen.problem.barriers.families import Block, Family, Group
from cbfgen.problem.problem import Problem
from cbfgen.problem.size_limits import region_capacity

# Up to this many barriers' cones, forming them all costs no more than choosing among them.
MOST_UNSCREENED = 16
# Each round adds barriers that fail. Most steps take one or two; a thousand tangents of one curve take about ten.
MOST_ROUNDS = 32


class Screening(TypedDict):
    """What the templates need."""

    states: list[str]
    channel_rows: list[int]
    """For each GP, its state's place among `states`."""
    factors: list[float]
    working_set: int
    additions: int
    rounds: int
    allowances: BoundAllowances


class Slots(TypedDict):
    """Where a group that is given at run time stands in x."""

    count: int
    """The index of its count, which its rows follow."""
    rows: int
    width: int
    end: int


def screening_context(model: Model, options: Options, tables: Tables) -> Screening | None:
    """None for a filter that forms all its cones."""
    problem, learned = model.problem, bool(model.regions)
    if not is_screened(problem, learned=learned):
        return None
    names = [problem.states[index].name for index in screened_states(problem, learned=learned)]
    terms = len(problem.inputs) + 1
    # An answer rests on at most `terms` barriers, and an infeasible step's on three such sets. The rest is room for
    # the barriers that are tried on the way.
    working_set = min(len(problem.rated_barriers) * region_capacity(problem), 4 * terms + 12) + demands_of(
        problem
    )
    return Screening(
        states=names,
        channel_rows=[names.index(channel.name) for channel in problem.channels if learned],
        factors=[goal.weight or 0.0 for goal in problem.goals] + [1 / scale for scale in model.scales],
        working_set=working_set,
        additions=min(terms, working_set),
        rounds=MOST_ROUNDS,
        allowances=bound_allowances(problem, options, tables, len(names)),
    )


def demands_of(problem: Problem) -> int:
    """How many rows of a rollout the solver may be given."""
    return most_demands(len(problem.inputs), len(problem.plain_barriers)) if problem.looks_ahead else 0


def slots_context(problem: Problem) -> list[Slots]:
    found = []
    for index, count in enumerate(problem.variables):
        if count.slot is not None and count.slot.row is None:
            size = sum(v.slot is not None and v.slot.count == count.name for v in problem.variables)
            found.append(
                Slots(
                    count=index, rows=int(count.high), width=(size - 1) // int(count.high), end=index + size
                )
            )
    return found


def is_screened(problem: Problem, *, learned: bool) -> bool:
    has_many = len(problem.barriers) * region_capacity(problem) > MOST_UNSCREENED
    return (
        bool(problem.families)
        or problem.looks_ahead
        or (has_many and (problem.learning.shared or not learned))
    )


def screened_states(problem: Problem, *, learned: bool) -> list[int]:
    channels = {channel.name for channel in problem.channels} if learned else set()
    return [
        index
        for index, (state, row) in enumerate(zip(problem.states, problem.dynamics, strict=True))
        if problem.online or state.name in channels or any(gain != 0 for gain in row[1:])
    ]


class ScreenedTerms:
    """The sections that compute the certificates, or with `only_levels` just their levels."""

    def __init__(
        self,
        problem: Problem,
        real: Real,
        states: list[int],
        robot: RobotLoops | None = None,
        *,
        only_levels: bool = False,
    ) -> None:
        """The gradients run over `states`. With `robot`, its loops stand in for the tables of its spheres."""
        self.problem, self.real, self.states, self.only_levels = problem, real, states, only_levels
        self.groups = list(dict.fromkeys(group for family in problem.families for group in family.groups))
        self.leaves: dict[sp.Symbol, Leaf] = {}
        self.table_sizes: dict[int, tuple[int, int]] = {}
        changes: dict[sp.Symbol, list[sp.Expr]] = {}
        entries, tables = {}, []
        for g, group in enumerate(self.groups):
            if spheres := robot and robot.entries_of(group, f"row{g}", states):
                changes |= spheres.changes
                tables += [Section("The spheres that can meet", opening=spheres.table)] * bool(spheres.table)
            else:
                held = entries[group] = self._entries(group)
                changes |= {
                    e: [s if s in held else sp.S.Zero for s in self._changes(e)] for e in group.motion
                }
        families = list(self._families(changes))
        needed = symbols_in([value for section in families for _, value in section.values])
        for group, held in entries.items():
            tables += self._table(group, {e: values for e, values in held.items() if e in needed})
        self.sections = [*self._motion(), *self._singles(), *tables, *families]

    def _motion(self) -> Iterator[Section]:
        for row, index in enumerate(() if self.only_levels else self.states):
            terms = [
                (f"terms->motion[{row}][{i}]", term) for i, term in enumerate(self.problem.dynamics[index])
            ]
            yield Section(f"The derivative of {self.problem.states[index].name}", terms)

    def _levels(self, certificate: Certificate) -> Sequence[sp.Expr]:
        return certificate.levels

    def _decay(self, certificate: Certificate) -> sp.Expr:
        return certificate.decay

    def _singles(self) -> Iterator[Section]:
        level = 0
        for k, certificate in enumerate(self.problem.goals + self.problem.single_barriers):
            levels = () if certificate.weight is not None else self._levels(certificate)
            values = [(f"terms->level[{level + i}]", value) for i, value in enumerate(levels)]
            level += len(levels)
            if values := values + self._terms(str(k), certificate, []):
                yield Section(title_of(certificate), values)

    def _terms(self, k: str, certificate: Certificate, changes: Sequence[Sequence[sp.Expr]]) -> Assignments:
        """`changes` has a row for each moving entry of a family: its offset, and then its gradient."""
        if self.only_levels:
            return []
        count = len(self.problem.states)
        # As atoms, the slopes by the entries are computed once, and not multiplied out.
        own, by_entries = certificate.gradient[:count], atoms_of(column(certificate.gradient[count:]))
        drift = [own[j] * row[0] for j, row in enumerate(self.problem.dynamics) if j not in self.states]
        terms = [
            sp.Add(self._decay(certificate), certificate.signal_drift, *drift),
            *(own[j] for j in self.states),
        ]
        for slope, row in zip(by_entries, changes, strict=False):
            terms = [term + slope * change for term, change in zip(terms, row, strict=True)]
        targets = [
            f"terms->offset[{k}]",
            *(f"terms->gradient[{row}][{k}]" for row in range(len(self.states))),
        ]
        return list(zip(targets, terms, strict=True))

    def _entries(self, group: Group) -> dict[sp.Symbol, list[sp.Expr]]:
        """All that a row's table can hold, with its formula in each block. Those that are always zero are left out."""
        flow = self.problem.families[0].flow
        states = column([self.problem.states[index].symbol for index in self.states])
        by_block = []
        for block in group.blocks:
            moving = column([block.entries[entry] for entry in group.motion])
            changes = ca.horzcat(
                block.drift(moving, flow, without=self.states), forward_jacobian(moving, states)
            )
            by_block.append([*block.entries.values(), *atoms_of(changes.T)])
        symbols = [*group.entries, *(symbol for entry in group.motion for symbol in self._changes(entry))]
        formulas = zip(symbols, map(list, zip(*by_block, strict=True)), strict=True)
        return {
            symbol: own for symbol, own in formulas if symbol in group.entries or any(e != 0 for e in own)
        }

    def _changes(self, entry: sp.Symbol) -> list[sp.Symbol]:
        return [sp.Symbol(f"{entry.name} change {index}") for index in range(1 + len(self.states))]

    def _table(self, group: Group, entries: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> Iterator[Section]:
        g, first = self.groups.index(group), 0
        self.table_sizes[g] = (max(len(entries), 1), len(group))
        for index, entry in enumerate(entries):
            text, error = f"terms->group{g}[{index}][row{g}]", sp.Symbol(f"{entry.name} error")
            self.leaves |= {entry: Leaf(text, error), error: Leaf(error_of(text), sp.S.Zero)}
        if group.count is not None:
            count = self.problem.variables.index(group.count)
            line = f"const int32_t used{g} = {self.problem.name}_slots_in_use(x[{count}], {len(group)});"
            yield Section(f"Group {group.name}: the slots in use", opening=[line])
        for b, block in enumerate(group.blocks if entries else ()):
            values = [
                (f"terms->group{g}[{i}][{first} + row]", own[b]) for i, own in enumerate(entries.values())
            ]
            yield Section(
                f"Group {group.name}: rows {first + 1} to {first + len(block.values)}",
                values,
                loops=[Loop("row", str(len(block.values)))],
                opening=self._parameters(block, f"rows{g}_{b}", symbols_in([value for _, value in values])),
            )
            first += len(block.values)

    def _parameters(self, block: Block, table: str, needed: set[sp.Symbol]) -> list[str]:
        """Says where a loop finds each parameter. Returns the lines that define a table of constants."""
        if not needed & set(block.parameters):
            return []
        width, first = len(block.parameters), block.values[0][0]
        if first.is_Symbol:
            start = [variable.symbol for variable in self.problem.variables].index(first)
            for index, parameter in enumerate(block.parameters):
                self.leaves[parameter] = Leaf(f"x[{start + index} + ({width} * row)]", sp.S.Zero)
            return []
        for index, parameter in enumerate(block.parameters):
            self.leaves[parameter] = Leaf(f"{table}[row][{index}]", self.real.roundoff * Magnitude(parameter))
        name = self.problem.name
        return [
            f"static const {name.upper()}_ROM {name}_real {table}[{len(block.values)}][{width}] = {{",
            *(f"    {self.real.initialiser(map(float, row))}," for row in block.values),
            "};",
        ]

    def _families(self, changes: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> Iterator[Section]:
        problem = self.problem
        first = len(problem.goals) + len(problem.single_barriers)
        level = sum(len(barrier.levels) for barrier in problem.single_barriers)
        for family in problem.families:
            section = self._family(family, first, level, [changes[entry] for entry in family.moving])
            idle = [
                (t, sp.Float(0 if t.startswith("terms->gradient") else UNUSED)) for t, _ in section.values
            ]
            for slots in (group for group in family.groups if group.count is not None):
                loops = [
                    Loop(loop.counter, str(len(group)), loop.end if group is slots else "0")
                    for loop, group in zip(section.loops, family.groups, strict=True)
                ]
                yield Section(
                    f"Barriers {family.template.name}: the idle slots of {slots.name}", idle, loops=loops
                )
            yield section
            first += len(family.members)
            level += len(family.members) * len(family.template.levels)

    def _family(
        self, family: Family, first: int, level: int, changes: Sequence[Sequence[sp.Expr]]
    ) -> Section:
        template, loops, member = family.template, [], ""
        for group in family.groups:
            g = self.groups.index(group)
            loops.append(Loop(f"row{g}", str(len(group)) if group.count is None else f"used{g}"))
            member = f"(({member} * {len(group)}) + row{g})" if member else f"row{g}"
        depth = len(template.levels)
        values = [
            (f"terms->level[{level + i} + ({depth} * {member})]", v)
            for i, v in enumerate(self._levels(template))
        ]
        values += self._terms(f"{first} + {member}", template, changes)
        each = " and ".join(group.name for group in family.groups)
        return Section(f"Barriers {template.name}, for each {each}: h = {template.text}", values, loops=loops)


def title_of(certificate: Certificate) -> str:
    kind = "Barrier {}: h = {}" if certificate.weight is None else "Goal {}: V = {}"
    return kind.format(certificate.name, certificate.text)
