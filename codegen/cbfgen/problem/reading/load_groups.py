"""The [groups] and [robot.spheres] tables, and the barriers that are stated for `each` of their rows."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.conditions import compared
from cbfgen.problem.algebra.graph import atoms_of, column, symbols_in
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Flow
from cbfgen.problem.barriers.families import MAX_DEGREE, Block, Family, Group, Scan, with_motion
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.document import Document
from cbfgen.problem.reading.load_certificates import load_certificates
from cbfgen.problem.reading.load_robot import LoadedRobot
from cbfgen.problem.reading.schema import BarrierTable, GroupTable, PlantTable, ProblemFile, Scalar
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.robot.meeting import meeting_pairs
from cbfgen.problem.robot.rigid_bodies import Sphere
from cbfgen.problem.variables import Slot, Variable, sample

SPHERES = "sphere"
_PAIRS = "sphere pair"
"""The group that `each` means by naming the spheres twice. No group of a user's has a space in its name."""
MAX_SLOTS = 512
TOPIC = r"(?:/[A-Za-z_][A-Za-z0-9_]*)+"
_FEWEST_SECTORS = 8


def with_slots(document: Document, file: ProblemFile) -> tuple[Document, ProblemFile]:
    """The file with each run-time group's signals after its own: the count, then slot after slot."""
    signals, origins = dict(file.signals), dict(document.origins)
    for name, table in file.groups.items():
        is_run_time = table.slots is not None and table.signals and not table.rows
        if not (
            is_run_time or (table.rows and table.slots is None and not table.signals and not table.rates)
        ):
            raise document.error(("groups", name), "give either `slots` and `signals`, or `rows`.")
        if table.slots is not None:
            if not 1 <= table.slots <= MAX_SLOTS:
                raise document.error(("groups", name, "slots"), f"must be from 1 to {MAX_SLOTS}.")
            added: dict[str, list[Scalar]] = {f"{name}_count": [0.0, float(table.slots)]}
            added |= {signal: table.signals[key] for _, key, signal in _slot_signals(name, table)}
            for signal in added:
                if signal in signals:
                    raise document.error(
                        ("groups", name), f"its signal '{signal}' exists already. Rename one."
                    )
                if signal in file.periodic:
                    raise document.error(
                        ("periodic",), f"'{signal}' belongs to a group, and cannot be periodic. Remove it."
                    )
                origins["signals", signal] = ("groups", name)
            signals |= added
    return replace(document, origins=origins), file.model_copy(update={"signals": signals})


def slots_of(file: ProblemFile) -> dict[str, Slot]:
    """For each signal of a run-time group, where it stands."""
    found: dict[str, Slot] = {}
    for name, table in file.groups.items():
        count = f"{name}_count"
        found |= {count: Slot(count, None)} if table.slots else {}
        found |= {signal: Slot(count, row) for row, _, signal in _slot_signals(name, table)}
    return found


def idle_slots(problem: Problem) -> dict[str, float]:
    """The signals of the groups that a log need not hold, since the machine does not depend on them, as if unused."""
    slots = {signal: signal.slot for signal in problem.signals if signal.slot is not None}
    if not slots:
        return {}
    needed = symbols_in(
        [*(term for row in problem.dynamics for term in row), *compared(*problem.regions.conditions)]
    )
    needed |= {feature.symbol for channel in problem.channels for feature in channel.features}
    logged = {slot.count for signal, slot in slots.items() if signal.symbol in needed}
    return {
        s.name: 0.0 if slot.row is None else s.middle for s, slot in slots.items() if slot.count not in logged
    }


def plant_signals(
    scope: Scope, file: ProblemFile, plant: PlantTable, signals: Sequence[Variable]
) -> dict[str, Scalar]:
    """The signals that [plant.groups] gives. Unused slots hold the middle of their ranges."""
    run_time = [name for name, table in file.groups.items() if table.slots]
    scope.check_names(plant.groups, run_time, "a group with slots", "plant", "groups")
    middles = {signal.name: signal.middle for signal in signals}
    found: dict[str, Scalar] = {}
    for name, rows in plant.groups.items():
        table, keys = file.groups[name], ("plant", "groups", name)
        if len(rows) > (table.slots or 0):
            raise scope.document.error(
                keys, f"there are {len(rows)} rows, and {table.slots} slots. Add slots."
            )
        _check_rows(scope, rows, list(table.signals), *keys)
        found[f"{name}_count"] = float(len(rows))
        for row, key, signal in _slot_signals(name, table):
            found[signal] = rows[row][key] if row < len(rows) else middles[signal]
    return found


def load_groups(scope: Scope, file: ProblemFile, flow: Flow, robot: LoadedRobot | None) -> dict[str, Group]:
    groups = {}
    if robot is not None and robot.table.spheres:
        if SPHERES in file.groups:
            raise scope.document.error(("groups", SPHERES), "[robot.spheres] has this name. Choose another.")
        spheres = load_spheres(scope, robot)
        groups[SPHERES] = with_motion(_spheres(robot, spheres), flow)
        for name, barrier in file.barriers.items():
            if _PAIRS in _each(barrier) and _PAIRS not in groups:
                groups[_PAIRS] = with_motion(_pairs(scope, name, robot, spheres, flow), flow)
    for name, table in file.groups.items():
        group = _listed(scope, name, table) if table.slots is None else _slotted(scope, name, table, flow)
        with scope.document.at("groups", name):
            groups[name] = replace(with_motion(group, flow), scan=_scan(scope, name, table))
    for group in groups.values():
        for name in (name for name in group.columns if name in scope.declared):
            raise scope.document.error(
                ("groups", group.name), f"the name of its column '{name}' is taken. Rename one."
            )
    return groups


def family_size(scope: Scope, name: str, table: BarrierTable, groups: Mapping[str, Group]) -> int:
    """How many barriers a table states."""
    scope.check_names(
        table.each, [key for key in groups if key != _PAIRS], "a group", "barriers", name, "each"
    )
    each = _each(table) if _PAIRS in groups else table.each
    if len(set(each)) < len(each) or {SPHERES, _PAIRS} <= set(each):
        raise scope.document.error(
            ("barriers", name, "each"),
            "a group can be named only once, and a robot's spheres twice. Make a second one.",
        )
    return math.prod(len(groups[group]) for group in each)


def _each(table: BarrierTable) -> list[str]:
    names = list(table.each)
    if names.count(SPHERES) > 1:
        names[names.index(SPHERES)] = _PAIRS
        names.remove(SPHERES)
    return names


def load_families(
    scope: Scope, flow: Flow, name: str, table: BarrierTable, groups: Mapping[str, Group]
) -> list[Family]:
    chosen = tuple(groups[group] for group in _each(table))
    ranges = {entry: variable for group in chosen for entry, variable in _ranges(group, flow).items()}
    motion = {entry: row for group in chosen for entry, row in group.motion.items()}
    placeholders = sorted(
        symbols_in([term for row in motion.values() for term in row]) - set(ranges), key=str
    )
    extended = replace(
        flow,
        states=flow.states + tuple(ranges[entry] for entry in motion),
        signals=flow.signals
        + tuple(variable for entry, variable in ranges.items() if entry not in motion)
        + tuple(Variable(symbol.name, -1.0, 1.0) for symbol in placeholders),
        dynamics=flow.dynamics + tuple(motion.values()),
    )
    own = scope.defining({key: entry for group in chosen for key, entry in group.columns.items()})
    templates = load_certificates(own, extended, name, table)
    if symbols_in([template.top for template in templates]) & set(placeholders):
        raise scope.document.error(
            ("barriers", name),
            f"with `each`, the relative degree is at most {MAX_DEGREE}. State it closer to the inputs.",
        )
    return [Family(template, chosen, flow) for template in templates]


def _slot_signals(name: str, table: GroupTable) -> list[tuple[int, str, str]]:
    """Each slot's row, column and signal."""
    return [(row, key, f"{name}{row + 1}_{key}") for row in range(table.slots or 0) for key in table.signals]


def _columns(name: str, keys: Sequence[str]) -> dict[str, sp.Symbol]:
    return {f"{name}_{key}": sp.Symbol(f"{name}_{key}") for key in keys}


def _parameters(columns: Mapping[str, sp.Symbol]) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Dummy(name) for name in columns)


def _slotted(scope: Scope, name: str, table: GroupTable, flow: Flow) -> Group:
    keys = list(table.signals)
    scope.check_names(table.rates, keys, "one of its signals", "groups", name, "rates")
    columns = _columns(name, keys)
    parameters = dict(zip(keys, _parameters(columns), strict=True))
    own = Scope(
        scope.document, {n: v for n, v in scope.names.items() if v.is_Number} | parameters, scope.declared
    )
    rates = {
        parameters[key]: own.expression(rate, "groups", name, "rates", key)
        for key, rate in table.rates.items()
    }
    signals = [sp.Symbol(signal) for _, _, signal in _slot_signals(name, table)]
    values = tuple(tuple(signals[first : first + len(keys)]) for first in range(0, len(signals), len(keys)))
    entries = dict(zip(columns.values(), parameters.values(), strict=True))
    count = next(signal for signal in flow.signals if signal.name == f"{name}_count")
    return Group(name, columns, (Block(tuple(parameters.values()), values, entries, rates),), count, {})


def _scan(scope: Scope, name: str, table: GroupTable) -> Scan | None:
    if table.scan is None:
        return None
    keys = ("groups", name, "scan")
    if set(table.signals) != {"x", "y"} or (table.slots or 0) < _FEWEST_SECTORS:
        raise scope.document.error(
            keys,
            f"a scan gives points. Give the group {_FEWEST_SECTORS} slots or more, and just the signals x and y.",
        )
    if not re.fullmatch(TOPIC, table.scan.topic):
        raise scope.document.error((*keys, "topic"), 'expected the whole name of a topic, such as "/scan".')
    if len(table.scan.pose) != 3:
        raise scope.document.error((*keys, "pose"), "expected the sensor's [x, y, heading].")
    pose = tuple(scope.expression(entry, *keys, "pose") for entry in table.scan.pose)
    return Scan(table.scan.topic, pose, scope.positive(table.scan.blind, *keys, "blind"))


def _listed(scope: Scope, name: str, table: GroupTable) -> Group:
    """Rows of constants go into a table. A row that depends on x has formulas of its own."""
    keys = list(table.rows[0])
    _check_rows(scope, table.rows, keys, "groups", name, "rows")
    columns, blocks = _columns(name, keys), []
    rows = [tuple(scope.expression(row[key], "groups", name, "rows") for key in keys) for row in table.rows]
    for is_constant, alike in itertools.groupby(rows, lambda row: all(value.is_Number for value in row)):
        if is_constant:
            parameters = _parameters(columns)
            blocks.append(
                Block(parameters, tuple(alike), dict(zip(columns.values(), parameters, strict=True)), {})
            )
        else:
            blocks += [Block((), ((),), dict(zip(columns.values(), row, strict=True)), {}) for row in alike]
    return Group(name, columns, tuple(blocks), None, {})


def load_spheres(scope: Scope, robot: LoadedRobot) -> tuple[Sphere, ...]:
    scope.check_names(robot.table.spheres, robot.model.links, "a link", "robot", "spheres")
    found = []
    for link, spheres in robot.table.spheres.items():
        keys = ("robot", "spheres", link)
        if robot.model.links[link][0] < 0:
            raise scope.document.error(
                keys, "no joint moves this link, so no filter can protect it. Remove it."
            )
        if not spheres or any(len(sphere) != 4 for sphere in spheres):
            raise scope.document.error(
                keys, "expected a list of spheres, each [x, y, z, radius] in the link's frame."
            )
        for *at, radius in spheres:
            centre = tuple(scope.constant(value, *keys) for value in at)
            found.append(Sphere(link, centre, scope.positive(radius, *keys, or_zero=True)))
    return tuple(found)


def _sphere_blocks(
    robot: LoadedRobot, columns: Mapping[str, sp.Symbol], rows: Sequence[Sequence[Sphere]]
) -> tuple[Block, ...]:
    """Each row has one sphere, or two. Neighbours whose spheres are on the same links share a block."""
    blocks = []
    for links, own in itertools.groupby(rows, key=lambda row: [sphere.link for sphere in row]):
        parameters, entries = _parameters(columns), list[sp.Expr]()
        for side, link in enumerate(links):
            *at, radius = parameters[4 * side : 4 * side + 4]
            rotation, position = robot.model.frame(link)
            entries += [*atoms_of(position + rotation @ column(at)), radius]
        values = tuple(tuple(sp.Float(v) for one in row for v in (*one.at, one.radius)) for row in own)
        blocks.append(Block(parameters, values, dict(zip(columns.values(), entries, strict=True)), {}))
    return tuple(blocks)


def _spheres(robot: LoadedRobot, spheres: Sequence[Sphere]) -> Group:
    columns = _columns(SPHERES, "xyzr")
    return Group(SPHERES, columns, _sphere_blocks(robot, columns, [[one] for one in spheres]), None, {})


def _pairs(scope: Scope, barrier: str, robot: LoadedRobot, spheres: Sequence[Sphere], flow: Flow) -> Group:
    """The spheres that can meet. The second one's columns are sphere2_x and so on."""
    links, joints = [sphere.link for sphere in spheres], flow.states[: len(robot.names)]
    by_links = defaultdict[tuple[str, str], list[tuple[int, int]]](list)
    for i, j in meeting_pairs(
        robot.model, links, np.array([(*one.at, one.radius) for one in spheres]), joints
    ):
        by_links[links[i], links[j]].append((i, j))
    if not by_links:
        raise scope.document.error(
            ("barriers", barrier),
            "no two spheres can meet, but for those on the two sides of a joint. Remove it.",
        )
    # The first one's columns have the names of the spheres' own, and must be other symbols.
    columns = {name: sp.Symbol(f"{name} of a pair") for name in _columns(SPHERES, "xyzr")}
    columns |= _columns(f"{SPHERES}2", "xyzr")
    pairs = tuple(pair for own in by_links.values() for pair in own)
    blocks = _sphere_blocks(robot, columns, [[spheres[i], spheres[j]] for i, j in pairs])
    return Group(_PAIRS, columns, blocks, None, {}, pairs)


def _check_rows(
    scope: Scope, rows: Sequence[Mapping[str, Scalar]], columns: Sequence[str], *keys: str
) -> None:
    for index, row in enumerate(rows):
        if set(row) != set(columns) or not row:
            raise scope.document.error(
                keys, f"row {index + 1} must have just the columns {', '.join(columns)}."
            )


def _ranges(group: Group, flow: Flow) -> dict[sp.Symbol, Variable]:
    """Each entry with the range that it has over the rows and the operating range."""
    rows = [row for block in group.blocks for row in block.rows_of(column(list(block.entries.values())))]
    variables = flow.states + flow.signals
    evaluate = vectorised([entry for row in rows for entry in atoms_of(row)], [v.symbol for v in variables])
    values = evaluate(sample(variables, 64)).reshape(-1, len(group.entries))
    values = np.where(np.isfinite(values), values, 0.0)
    ends = zip(group.entries, values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True)
    return {entry: Variable(entry.name, low, high) for entry, low, high in ends}
