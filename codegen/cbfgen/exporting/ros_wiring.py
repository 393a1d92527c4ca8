"""From [log.columns] to the node's wiring: read as it stands for what is measured, and backwards for the commands."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import sympy as sp

from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model
from cbfgen.logs.formulas import RATE, Formulas, span_of
from cbfgen.problem.algebra.graph import Shared
from cbfgen.problem.barriers.families import Group, Scan
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_groups import TOPIC
from cbfgen_runtime.manifest import checksum
from cbfgen_runtime.ros import wiring
from cbfgen_runtime.ros.formulas import columns_in
from cbfgen_runtime.ros.wiring import Formula, field_of, reference_of, topic_of

_JOINT_STATES, _JOINT_COMMANDS = "/joint_states", "/joint_commands"
_JOINT_FIELDS = {"torque": "effort"}
_TIMEOUT_PERIODS = 3
_STATE_TIMEOUT, _SCAN_TIMEOUT, _COMMAND_TIMEOUT = 0.1, 0.3, 0.5
"""The least of each kind, in seconds."""


def wiring_of(model: Model, bundle_hash: str) -> tuple[wiring.Wiring, list[str]]:
    """The wiring, and warnings about the topics that had to be assumed."""
    problem = model.problem
    mapping, scans = _Mapping(problem), scans_of(problem)
    slots = _slots(problem)
    variables = {
        variable.name: mapping.formula(mapping.expressions[variable.name], variable.name)
        for variable in problem.measured
        if variable.name in mapping.expressions
        and not (variable.slot and variable.slot.count.removesuffix("_count") in scans)
    }
    scanners = {name: _scanner(mapping, name, scan, slots[f"{name}_count"]) for name, scan in scans.items()}
    commands = _commands(mapping)

    def topics(formulas: Iterable[Formula]) -> set[str]:
        return {topic_of(column) for formula in formulas for column in columns_in(formula, mapping.rates)}

    least = _TIMEOUT_PERIODS * problem.dt
    timeouts = dict.fromkeys(topics(variables.values()), max(least, _STATE_TIMEOUT))
    for name, settings in model.estimator["sensors"].items() if model.estimator else ():
        # The estimator bridges a shorter silence, and a late sample is as old as its delay when it comes.
        for topic in topics([variables[name]]):
            timeouts[topic] = max(timeouts[topic], (settings["timeout"] + settings["late"]) * problem.dt)
    timeouts |= {scan.topic: max(least, _SCAN_TIMEOUT) for scan in scans.values()}
    for topic in sorted(topics(commands["columns"])):
        if taken := timeouts.keys() & {topic, reference_of(topic)}:
            raise CbfgenError(
                f"{problem.source}: [log.columns] takes measurements from {min(taken)}, which the node needs for "
                "commands. Map the inputs to a topic that the robot listens to, and to nothing else."
            )
        timeouts[reference_of(topic)] = max(least, _COMMAND_TIMEOUT)
    found = wiring.Wiring(
        format=wiring.FORMAT,
        hash=bundle_hash,
        variables=variables,
        rates=mapping.rates,
        slots=slots,
        scans=scanners,
        commands=commands,
        timeouts={topic: round(timeout, 9) for topic, timeout in sorted(timeouts.items())},
        checksum="",
    )
    found["checksum"] = checksum(found)
    return found, mapping.warnings


def scans_of(problem: Problem) -> dict[str, Scan]:
    groups: list[Group] = [group for family in problem.families for group in family.groups]
    return {group.name: group.scan for group in groups if group.scan}


class _Mapping:
    """Each variable over whole column names. One that [log.columns] leaves out has the column that a bag would give it.

    Slots are the exception: they have no expression then.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rates: dict[str, wiring.Rate] = {}
        self._joints = _joint_columns(problem)
        self._assumed: dict[str, str] = {}
        variables, stated = problem.measured + problem.inputs, problem.log.columns
        formulas = Formulas(problem, stated)
        empty = formulas.catalogue([])
        mapped = {one.name: formulas.over_columns(one.name, empty) for one in variables if one.name in stated}
        names = {symbol.name for expression in mapped.values() for symbol in expression.free_symbols}
        self._is_foreign = bool(names) and not any(name.startswith("/") for name in names)
        if self._is_foreign:
            mapped = {name: expression for name, expression in mapped.items() if not expression.free_symbols}
        self._plain = {one.name for one in variables if one.name not in mapped and not one.slot}
        self.expressions = mapped | {name: sp.Symbol(name, real=True) for name in self._plain}
        self._spans = {
            self.expressions[one.name]: one.span for one in problem.measured if one.periodic and not one.slot
        }

    @property
    def warnings(self) -> list[str]:
        if not self._assumed:
            return []
        listed = ", ".join(f"{column} for '{name}'" for name, column in self._assumed.items())
        unused = "names no ROS topic and is not used" if self._is_foreign else "does not name every topic"
        return [
            f"[log.columns] {unused}, so the node takes {listed}. If the robot has others, map them there by their "
            "whole names, as in `/odom.twist.twist.linear.x`, and build again."
        ]

    def place(self, name: str) -> str:
        return f"{self.problem.source}: [log.columns] {name}"

    def column(self, symbol: sp.Symbol, owner: str) -> str:
        name = symbol.name
        if name in self._plain:
            name = self._joints.get(name, f"/{name}")
        whole = re.fullmatch(rf"({TOPIC})(?:(\.\S.*)|(\[\d+\]))?", name)
        if not whole:
            raise CbfgenError(
                f"{self.place(owner)}: '{symbol.name}' does not say on which topic it is. Write the column's whole "
                "name, as `cbfgen logs` prints it for a bag, such as `/odom.twist.twist.linear.x`, and build again."
            )
        column = whole[1] + (whole[2] or f".data{whole[3] or ''}")
        if symbol.name in self._plain and whole[1] != _JOINT_STATES:
            self._assumed[symbol.name] = column
        return column

    def formula(self, expression: sp.Expr, owner: str) -> Formula:
        if isinstance(expression, Shared):
            if expression.definition is None:
                raise CbfgenError(f"{self.place(owner)}: this formula is too large for the node. Shorten it.")
            return self.formula(expression.definition, owner)
        if not expression.free_symbols:
            return float(expression.replace(RATE, lambda _: sp.S.Zero))
        if expression.is_Symbol:
            return self.column(expression, owner)
        arguments = [self.formula(argument, owner) for argument in expression.args]
        if expression.func != RATE:
            return [expression.func.__name__.lower(), *arguments]
        name = f"rate {len(self.rates) + 1}"
        self.rates[name] = {"of": arguments[0], "span": span_of(expression.args[0], self._spans)}
        return name


def _joint_columns(problem: Problem) -> dict[str, str]:
    columns = {}
    for joint, name in problem.joints.items():
        drive = problem.definition["robot"].get("input", "torque")
        columns[name] = f"{_JOINT_STATES}.{joint}.position"
        columns[f"{name}_vel"] = f"{_JOINT_STATES}.{joint}.velocity"
        columns[f"{name}_cmd"] = f"{_JOINT_COMMANDS}.{joint}.{_JOINT_FIELDS.get(drive, drive)}"
    return columns


def _slots(problem: Problem) -> dict[str, list[list[str]]]:
    rows: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for signal in problem.signals:
        if signal.slot and signal.slot.row is not None:
            rows[signal.slot.count][signal.slot.row].append(signal.name)
    return {count: list(slots.values()) for count, slots in rows.items()}


def _scanner(mapping: _Mapping, name: str, scan: Scan, slots: list[list[str]]) -> wiring.Scan:
    problem = mapping.problem
    known = {
        one.symbol: mapping.expressions[one.name] for one in problem.measured if one not in problem.signals
    }
    if unknown := {symbol.name for entry in scan.pose for symbol in entry.free_symbols - known.keys()}:
        raise CbfgenError(
            f"{problem.source}: [groups.{name}] scan.pose uses '{min(unknown)}', which is no measured state. "
            "State the pose in those, or list that one under [sensors]."
        )
    return {
        "topic": scan.topic,
        "pose": [mapping.formula(entry.xreplace(known), f"{name}'s pose") for entry in scan.pose],
        "blind": scan.blind,
        "count": f"{name}_count",
        "points": [sorted(slot) for slot in slots],
    }


def _commands(mapping: _Mapping) -> wiring.Commands:
    """Only a mapping that is affine and one to one says which command gives the input that was checked."""
    rows, offset = [], []
    for u in mapping.problem.inputs:
        expression = mapping.expressions[u.name]
        symbols = sorted(expression.free_symbols, key=str)
        is_affine = symbols and not expression.has(Shared) and expression.is_polynomial(*symbols)
        if not is_affine or sp.Poly(expression, *symbols).total_degree() != 1:
            raise CbfgenError(
                f"{mapping.place(u.name)}: the node must turn this input back into a command, and so needs a sum of "
                "columns times constants. Move the rest into [dynamics], and build again."
            )
        row: dict[str, float] = defaultdict(float)
        for symbol in symbols:
            row[mapping.column(symbol, u.name)] += float(expression.diff(symbol))
        rows.append(row)
        offset.append(float(expression.xreplace(dict.fromkeys(symbols, sp.S.Zero))))
    columns = list(dict.fromkeys(column for row in rows for column in row))
    gain = [[row.get(column, 0.0) for column in columns] for row in rows]
    place = mapping.place(", ".join(u.name for u in mapping.problem.inputs))
    if len(columns) != len(rows) or np.linalg.matrix_rank(gain) < len(rows):
        raise CbfgenError(
            f"{place}: the inputs do not settle the columns {', '.join(columns)}. Map them to as many independent "
            "commands as there are inputs, and build again."
        )
    for column in columns:
        entry = re.fullmatch(r"(.*)\[(\d+)\]", column)
        if entry and int(entry[2]) and (before := f"{entry[1]}[{int(entry[2]) - 1}]") not in columns:
            raise CbfgenError(
                f"{place}: no input is mapped to {field_of(before)} of {topic_of(before)}, so the node would not "
                "know what to send there. Make it an input, or give it a topic of its own."
            )
    return {"columns": columns, "gain": gain, "offset": offset}
