"""Expressions that read a robot's dynamics and spheres from the loops of templates/robot, in place of their formulas.

What the loops do not give stays a formula: a named point, a joint's weight, and the Jacobians of rollouts and of the
estimator.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import sympy as sp

from cbfgen.emit.real import Real
from cbfgen.emit.robot_tables import body_rows, drive_rows, sphere_rows, tip_rows
from cbfgen.emit.sections import Assignments, Leaf, Section
from cbfgen.problem.algebra.functions import Magnitude
from cbfgen.problem.algebra.graph import Shared, symbols_in
from cbfgen.problem.barriers.families import Group
from cbfgen.problem.calibration import FRICTION_WIDTH
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_groups import SPHERES
from cbfgen.problem.robot.rigid_bodies import GRAVITY, LOAD_PARAMETERS

# The formulas of one or two bodies are shorter and quicker than the loops.
FEWEST_BODIES = 3


class _Stage(NamedTuple):
    lines: tuple[str, ...]
    needs: tuple[str, ...]


_STAGES = {
    "links": _Stage(("{name}_links links;", "{name}_move_links(x, &links);"), ()),
    "columns": _Stage(("{name}_find_columns(&links);",), ("links",)),
    "places": _Stage(("{name}_place_spheres(&links, terms->sphere);",), ("links",)),
    "slopes": _Stage(("{name}_find_sphere_slopes(&links, terms->sphere);",), ("links", "columns")),
    "dynamics": _Stage(
        ("{name}_dynamics dynamics;", "{name}_find_dynamics(x, &links, &dynamics);"), ("links", "columns")
    ),
    "loads": _Stage(
        ("{name}_loads loads;", "{name}_find_loads(&links, &dynamics, &loads);"),
        ("links", "columns", "dynamics"),
    ),
}


class SphereEntries(NamedTuple):
    """Of a group whose rows are the robot's spheres, or pairs of them."""

    changes: dict[sp.Symbol, list[sp.Expr]]
    """For each entry that moves: its offset, and then its gradient."""
    table: list[str]
    """The lines that define the pairs."""


class RobotLoops:
    """For a problem with no robot, or a small one, it changes nothing."""

    def __init__(self, problem: Problem, real: Real) -> None:
        self.problem, self.real, self.joints = problem, real, len(problem.joints)
        robot = problem.fitted_robot
        self.robot = robot if robot and len(robot.bodies) >= FEWEST_BODIES else None
        self.has_speeds = problem.has_torques
        self.leaves: dict[sp.Symbol, Leaf] = {}
        self._stages: dict[sp.Symbol, str] = {}
        self._used: set[str] = set()
        self._has_rates = False
        self._formulas = self._dynamics() if self.robot and self.has_speeds else {}

    @property
    def context(self) -> dict[str, Any] | None:
        """What the templates need, once every function has been `prepared`. None if none calls the loops."""
        if not (self._used and self.robot and self.problem.robot):
            return None
        drives = drive_rows(self.robot)
        return {
            "joints": self.joints,
            "has_speeds": self.has_speeds,
            "has_rates": self._has_rates,
            "has_drift": self.has_speeds and not self._has_rates,
            "has_dry_friction": any(drive["dry"] for drive in drives),
            "gravity": GRAVITY,
            "bodies": body_rows(self.problem.robot, self.robot),
            "drives": drives,
            "spheres": sphere_rows(self.problem, self.robot) if "places" in self._used else [],
            "tips": tip_rows(self.robot) if "loads" in self._used else [],
        }

    def rewritten(self, value: sp.Expr) -> sp.Expr:
        if isinstance(value, Shared):
            return self._formulas.get(value, value)
        if not self._formulas or not value.has(Shared):
            return value
        return value.func(*map(self.rewritten, value.args))

    def prepared(self, sections: Iterable[Section]) -> list[Section]:
        """The sections of one function, rewritten, behind the calls that they need."""

        def rewritten(assignments: Assignments) -> Assignments:
            return [(target, self.rewritten(sp.S(value))) for target, value in assignments]

        if not self.robot:
            return list(sections)
        found = [
            replace(one, values=rewritten(one.values), unbounded=rewritten(one.unbounded)) for one in sections
        ]
        read = symbols_in([value for one in found for _, value in [*one.values, *one.unbounded]])
        stages = {self._stages[symbol] for symbol in read & self._stages.keys()}
        stages |= {need for stage in stages for need in _STAGES[stage].needs}
        self._used |= stages | ({"places"} if "slopes" in stages else set())
        lines = [
            line.format(name=self.problem.name)
            for key, stage in _STAGES.items()
            if key in stages
            for line in stage.lines
        ]
        return [Section("The robot", opening=lines), *found] if lines else found

    def entries_of(self, group: Group, row: str, states: Sequence[int]) -> SphereEntries | None:
        """Gives the entries their leaves, in a loop over `row`. Gradients run over `states`. None if it cannot."""
        problem, positions = self.problem, [j in states for j in range(self.joints)]
        is_own = self.robot and problem.spheres and (group.pairs or group.name == SPHERES)
        if not is_own or problem.lower_errors or any(positions) != all(positions):
            return None
        self._has_rates = self.has_speeds and all(positions)
        columns, changes = list(group.columns.values()), dict[sp.Symbol, list[sp.Expr]]()
        for side in range(2 if group.pairs else 1):
            sphere = f"terms->sphere[{f'pairs[{row}][{side}]' if group.pairs else row}]"
            *centre, radius = columns[4 * side : 4 * side + 4]
            self.leaves[radius] = Leaf(f"{sphere}.radius", self.real.roundoff * Magnitude(radius))
            self._stages[radius] = "places"
            for axis, entry in enumerate(centre):
                changes |= self._coordinate(group, sphere, axis, entry, states)
        pairs = [f"    {{{first}, {second}}}," for first, second in group.pairs]
        head = f"static const {problem.name.upper()}_ROM int16_t pairs[{len(pairs)}][2] = {{"
        return SphereEntries(changes, [head, *pairs, "};"] if pairs else [])

    def _coordinate(
        self, group: Group, sphere: str, axis: int, entry: sp.Symbol, states: Sequence[int]
    ) -> dict[sp.Symbol, list[sp.Expr]]:
        def part(field: str, stage: str, symbol: sp.Symbol | None = None) -> sp.Symbol:
            return self._leaf(f"{sphere}.{field}", f"part[{axis}]", stage, symbol)

        def slopes(by_position: str, by_speed: str | None) -> list[sp.Expr]:
            fields = [
                f"{field}[{j}]" if field else None
                for field in (by_position, by_speed)
                for j in range(self.joints)
            ]
            return [
                part(field, "slopes") if j < len(fields) and (field := fields[j]) else sp.S.Zero
                for j in states
            ]

        part("centre", "places", entry)
        if entry not in group.motion:
            return {}
        if not self.has_speeds:
            return {entry: [sp.S.Zero, *slopes("jacobian", None)]}
        speed = part("velocity", "places", group.motion[entry][0])
        offsets = [sp.S.Zero] * 2 if self._has_rates else [speed, part("drift", "slopes")]
        return {
            entry: [offsets[0], *slopes("jacobian", None)],
            speed: [offsets[1], *slopes("rate", "jacobian")],
        }

    def _leaf(self, owner: str, field: str, stage: str, symbol: sp.Symbol | None = None) -> sp.Symbol:
        """A field of a number or a vector, which has its error beside it."""
        symbol, error = symbol or sp.Symbol(f"{owner}.{field}"), sp.Symbol(f"{owner}.error")
        varies = stage in ("places", "slopes")
        self.leaves[symbol] = Leaf(f"{owner}.{field}", error, varies)
        self.leaves[error] = Leaf(error.name, sp.S.Zero, varies)
        self._stages[symbol] = stage
        return symbol

    def _dynamics(self) -> dict[sp.Expr, sp.Expr]:
        """For the atoms of the accelerations and of the GPs' physical features, what takes their place."""
        problem, count, found = self.problem, self.joints, {}
        speeds = problem.states[count : 2 * count]
        for i in range(count):
            features = problem.error_terms[count + i]
            loads, frictions = features[: -2 * count], iter(features[-2 * count :])
            assert self.robot is not None and len(loads) == LOAD_PARAMETERS * len(self.robot.tips)
            for p, effect in enumerate(loads):
                for c in range(1 + count):
                    found[effect[c]] = self._leaf(f"loads.effect[{p}][{i}][{c}]", "value", "loads")
            for j, speed in enumerate(speeds):
                response = self._leaf(f"dynamics.inverse[{i}][{j}]", "value", "dynamics")
                for friction in (speed.symbol, sp.tanh(speed.symbol / (FRICTION_WIDTH * speed.span))):
                    found[next(frictions)[0]] = -response * friction
            for c in range(1 + count):
                found[problem.dynamics[count + i][c]] = self._leaf(
                    f"dynamics.acceleration[{i}][{c}]", "value", "dynamics"
                )
        return {atom: value for atom, value in found.items() if isinstance(atom, Shared)}
