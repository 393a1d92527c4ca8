"""The [robot] table: a URDF's joints as states, inputs, dynamics, points and barriers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.algebra.graph import atoms_of, column
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Affine
from cbfgen.problem.calibration import FRICTION_WIDTH, Calibration, Drive
from cbfgen.problem.reading.document import Document
from cbfgen.problem.reading.load_online import by_input
from cbfgen.problem.reading.load_servos import Servos, load_servos
from cbfgen.problem.reading.schema import (
    BarrierTable,
    PlaceTable,
    ProblemFile,
    RobotTable,
    Scalar,
    TruthTable,
)
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.robot.rigid_bodies import Robot, build_robot, free_joints, inertia_of
from cbfgen.problem.robot.urdf import MAX_BYTES, Joint, UrdfError, essentials, parse_urdf
from cbfgen.problem.variables import Variable, sample

# A mass matrix with a smaller ratio of eigenvalues has lost half of float64's digits to its inverse.
_LEAST_CONDITION = 1e-11
_CHECKED_POSTURES = 256
_ONLY_TORQUES = 'it has an effect only with input = "torque". Remove it.'
_SELF_GAP = "hypot(sphere_x - sphere2_x, sphere_y - sphere2_y, sphere_z - sphere2_z) - sphere_r - sphere2_r"


@dataclass(frozen=True)
class LoadedRobot:
    table: RobotTable
    model: Robot
    """As the problem file states it."""
    names: tuple[str, ...]
    """Of the joints' positions, as states."""
    servos: Servos | None

    @property
    def has_torques(self) -> bool:
        return self.table.input == "torque"

    @property
    def driven(self) -> list[str]:
        """The states whose derivatives hold the inputs."""
        return [f"{name}_vel" if self.has_torques else name for name in self.names]

    @property
    def inputs(self) -> list[str]:
        return [f"{name}_cmd" for name in self.names]

    def calibrated(self, calibration: Calibration) -> "LoadedRobot":
        if self.servos and "servos" in calibration:
            return replace(self, servos=self.servos.calibrated(calibration["servos"]))
        if "drives" not in calibration:
            return self
        model = replace(self.model, drives=tuple(calibration["drives"][name] for name in self.names))
        if links := calibration.get("links"):
            model = model.with_inertias(
                [inertia_of(np.array(links[body.joint.name])) for body in model.bodies]
            )
        return replace(self, model=model)

    def rows(self, inputs: Sequence[Variable]) -> dict[str, Affine]:
        """The derivatives of the joints' states. The joints' inputs come first among `inputs`."""
        count, others = len(self.names), (sp.S.Zero,) * (len(inputs) - len(self.names))
        if self.servos:
            return self.servos.rows(len(inputs))
        if not self.has_torques:
            return {
                name: (sp.S.Zero, *(sp.Integer(int(k == index)) for k in range(count)), *others)
                for index, name in enumerate(self.names)
            }
        rows = {name: (sp.Symbol(f"{name}_vel"), *[sp.S.Zero] * len(inputs)) for name in self.names}
        return rows | dict(zip(self.driven, _affine_rows(self.model.accelerations, others), strict=True))

    def error_terms(
        self, states: Sequence[Variable], inputs: Sequence[Variable]
    ) -> tuple[tuple[Affine, ...], ...]:
        """For each state, how its derivative changes with the loads' parameters, and then each joint's frictions.

        With servos, how it changes with each one's quickness.
        """
        if self.servos:
            rows, nothing = self.servos.rows(len(inputs)), (sp.S.Zero,) * (len(inputs) + 1)
            return tuple(
                tuple(row if name == state.name else nothing for name, row in rows.items())
                for state in states
            )
        if not self.has_torques:
            return ()
        count, others = len(self.names), (sp.S.Zero,) * (len(inputs) - len(self.names))
        effects = self.model.load_effects()
        for index, speed in enumerate(states[count : 2 * count]):
            response, rate = self.model.inverse_mass[:, index], self.model.speed[index]
            for friction in (rate, ca.tanh(rate / (FRICTION_WIDTH * speed.span))):
                effects.append(ca.horzcat(-response * friction, ca.SX.zeros(count, count)))
        by_joint = dict(
            zip(self.driven, zip(*(_affine_rows(e, others) for e in effects), strict=True), strict=True)
        )
        nothing = ((sp.S.Zero,) * (len(inputs) + 1),) * len(effects)
        return tuple(by_joint.get(state.name, nothing) for state in states)

    def inertia_cost(self, scope: Scope, file: ProblemFile, states: Sequence[Variable], cost: Array) -> Array:
        """`cost` with the inverse mass matrix at the robot's posture on the joints' torques.

        By Gauss's principle, the filter then pushes about as a contact would, and does not fling the light joints.
        """
        count = len(self.names)
        if not self.has_torques or not isinstance(file.cost, dict) or set(file.cost) & set(self.inputs):
            raise scope.document.error(
                ("robot", "cost"),
                "it needs torque inputs, with no other cost given for them. Remove it, or the other cost.",
            )
        scope.check_names(self.table.posture, self.names, "a joint", "robot", "posture")
        posture = [
            scope.constant(self.table.posture.get(joint.name, joint.middle), "robot", "posture", joint.name)
            for joint in states[:count]
        ]
        inverse = vectorised(
            atoms_of(self.model.accelerations[:, 1:]), [joint.symbol for joint in states[:count]]
        )
        weighed = cost.copy()
        weighed[:count, :count] = inverse(np.array(posture)).reshape(count, count)
        return weighed

    def definitions(self, scope: Scope) -> dict[str, sp.Expr]:
        """Each JOINT_gravity, and the coordinates of [robot.points]."""
        torques = zip(self.names, atoms_of(self.model.gravity_torques()), strict=True)
        found = {f"{name}_gravity": torque for name, torque in torques}
        for name, table in self.table.points.items():
            offset = self.offset(scope, table, "robot", "points", name)
            rotation, position = self.model.frame(table.link)
            place = atoms_of(position + rotation @ ca.SX(offset))
            found |= {f"{name}_{axis}": value for axis, value in zip("xyz", place, strict=True)}
        return found

    def offset(self, scope: Scope, table: PlaceTable, *keys: str) -> Array:
        """Where a place is on its link, once the link is known to exist."""
        scope.check_names([table.link], self.model.links, "a link", *keys, "link")
        if len(table.at) != 3:
            raise scope.document.error((*keys, "at"), "expected [x, y, z], in the link's frame.")
        return np.array([scope.constant(value, *keys, "at") for value in table.at])

    def truth(self, scope: Scope, layers: Sequence[tuple[tuple[str, ...], TruthTable]]) -> dict[str, sp.Expr]:
        """The derivatives of the joints' states in a [plant] with these loads and further torques."""
        commands = [sp.Symbol(name) for name in self.inputs]
        if not self.has_torques:
            rows = self.rows([Variable(name, 0, 1) for name in self.inputs])
            return {name: row[0] + sp.Add(*map(sp.Mul, row[1:], commands)) for name, row in rows.items()}
        model, torques = self.model, dict(zip(self.names, commands, strict=True))
        loads = {name: (keys, load) for keys, layer in layers for name, load in layer.loads.items()}
        for name, (keys, load) in loads.items():
            mass = scope.positive(load.mass, *keys, "loads", name, "mass", or_zero=True)
            model = model.loaded(load.link, mass, self.offset(scope, load, *keys, "loads", name))
        for keys, layer in layers:
            scope.check_names(layer.torques, self.names, "a joint", *keys, "torques")
            for name, text in layer.torques.items():
                torques[name] = sp.Symbol(f"{name}_cmd") + scope.expression(text, *keys, "torques", name)
        accelerations = atoms_of(model.accelerations @ column([sp.S.One, *torques.values()]))
        speeds = {name: sp.Symbol(f"{name}_vel") for name in self.names}
        return speeds | dict(zip(self.driven, accelerations, strict=True))


def with_urdf(document: Document, folder: Path) -> Document:
    """The document with the essentials of its URDF in place of the file's name, so that it stands alone."""
    table = document.data.get("robot")
    if not isinstance(table, dict) or not isinstance(table.get("urdf"), str):
        return document
    content: bytes | str = table["urdf"]
    name = "the URDF"
    if not table["urdf"].lstrip().startswith("<"):
        name = str(folder / table["urdf"])
        try:
            with Path(name).open("rb") as stream:
                content = stream.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise document.error(
                ("robot", "urdf"),
                f"cannot read {name} ({getattr(error, 'strerror', error)}). Give its path from the problem file.",
            ) from None
    with _in_urdf(document, name):
        if len(content) > MAX_BYTES:
            raise UrdfError(f"it is larger than {MAX_BYTES:,} bytes. Give the URDF, without embedded meshes.")
        text = essentials(content)
        parse_urdf(text)
    return replace(document, data=document.data | {"robot": table | {"urdf": text}})


def load_robot(scope: Scope, table: RobotTable, dt: Scalar) -> LoadedRobot:
    """`scope` holds the parameters alone."""
    with _in_urdf(scope.document, "the URDF"):
        urdf = parse_urdf(table.urdf)
        movable = [joint.name for joint in urdf.joints.values() if joint.kind != "fixed"]
        scope.check_names(table.locked, movable, "a moving joint", "robot", "locked")
        locked = {
            name: scope.constant(value, "robot", "locked", name) for name, value in table.locked.items()
        }
        names = [_identifier(joint.name) for joint in free_joints(urdf, locked)]
        if not names:
            raise UrdfError("no joint moves. Give it a revolute, continuous or prismatic one.")
        derived = [name + ending for name in names for ending in ("", "_vel", "_cmd")]
        for name in (name for name in derived if derived.count(name) > 1):
            raise UrdfError(f"two joints would both give the name '{name}'. Rename one.")
        q, speed = (column([sp.Symbol(name + ending) for name in names]) for ending in ("", "_vel"))
        robot = build_robot(urdf, locked, q, speed)
    if table.gravity_compensated and table.input != "torque":
        raise scope.document.error(("robot", "gravity_compensated"), _ONLY_TORQUES)
    if table.gravity_compensated:
        robot = replace(robot, assistance=robot.gravity_torques())
    servos = load_servos(scope, table, robot, names, scope.positive(dt, "dt"))
    return LoadedRobot(
        table, replace(robot, drives=_stated_drives(scope, table, names)), tuple(names), servos
    )


def _stated_drives(scope: Scope, table: RobotTable, names: Sequence[str]) -> tuple[Drive, ...]:
    given, keys = table.rotor_inertia, ("robot", "rotor_inertia")
    if given is None:
        return ()
    if table.input != "torque":
        raise scope.document.error(keys, _ONLY_TORQUES)
    if isinstance(given, list):
        if len(given) != len(names):
            raise scope.document.error(
                keys, f"expected {len(names)} values, one for each of {', '.join(names)}."
            )
        given = dict(zip(names, given, strict=True))
    return tuple(
        Drive(gain=1, rotor_inertia=own or 0, viscous=0, dry=0, width=1, offset=0)
        for own in by_input(scope, given, names, *keys, kind="a joint")
    )


def with_joints(document: Document, file: ProblemFile, robot: LoadedRobot) -> tuple[Document, ProblemFile]:
    """The file with the joints' states, inputs and barriers in front of its own. Its ranges replace the URDF's."""
    states: dict[str, list[Scalar]] = {}
    speeds: dict[str, list[Scalar]] = {}
    inputs: dict[str, list[Scalar]] = {}
    periodic = list(file.periodic)
    for name, joint in zip(robot.names, robot.model.joints, strict=True):
        if joint.kind == "continuous" and name not in file.states:
            periodic.append(name)
        states[name] = file.states.get(name) or _range(document, name, joint)
        if robot.has_torques:
            speeds[f"{name}_vel"] = file.states.get(f"{name}_vel") or _speeds(document, name, joint)
        limit = joint.effort if robot.has_torques else joint.speed
        inputs[f"{name}_cmd"] = states[name] if robot.servos else [-limit, limit]
    if robot.servos:
        _check_servos(document, file, [name for name in robot.names if name in periodic])
    for name in (name for name in (*states, *speeds) if name in file.dynamics):
        raise document.error(("dynamics", name), "[robot] gives this derivative. Remove it here.")
    if robot.table.speed_limits and not robot.has_torques:
        raise document.error(
            ("robot", "speed_limits"),
            f"with {robot.table.input} inputs, the commands are kept to the speed limits already. Remove it.",
        )
    if robot.table.posture and robot.table.cost != "inertia":
        raise document.error(
            ("robot", "posture"), 'it is used only with cost = "inertia". Add that, or remove this.'
        )
    bounded = {name: ends for name, ends in states.items() if name not in periodic}
    barriers, origins = {}, dict(document.origins)
    for key, ranges in (("joint_limits", bounded), ("speed_limits", speeds)):
        if (table := getattr(robot.table, key)) is not None:
            for name, (low, high) in ranges.items():
                for side, h in (("min", f"{name} - ({low})"), ("max", f"({high}) - {name}")):
                    if f"{name}_{side}" not in file.barriers:
                        barriers[f"{name}_{side}"] = BarrierTable(h=h, **dict(table))
                        origins["barriers", f"{name}_{side}"] = ("robot", key)
    if (own := robot.table.self_collision) is not False and "self_collision" not in file.barriers:
        if not robot.table.spheres:
            raise document.error(
                ("robot", "self_collision"), "it keeps spheres apart. Give them under [robot.spheres]."
            )
        barriers["self_collision"] = BarrierTable(
            h=_SELF_GAP, each=["sphere", "sphere"], **({} if own is True else dict(own))
        )
        origins["barriers", "self_collision"] = ("robot", "self_collision")
    changes = {
        "states": states | speeds | file.states,
        "inputs": inputs | file.inputs,
        "periodic": periodic,
        "barriers": file.barriers | barriers,
    }
    return replace(document, origins=origins), file.model_copy(update=changes)


def _check_servos(document: Document, file: ProblemFile, turning: Sequence[str]) -> None:
    if file.online is None:
        raise document.error(
            ("robot", "input"),
            "position commands need the online step, since only that can hold the last command when the state is "
            "lost. Add an empty [online] table.",
        )
    for name in turning:
        raise document.error(
            ("robot", "input"),
            f"'{name}' wraps around, and a position command does not. Give the range that it turns through under "
            f"[states], as {name} = [-6.28, 6.28], and do not list it as periodic.",
        )


def check_inertias(document: Document, robot: LoadedRobot, states: Sequence[Variable]) -> None:
    """Torque inputs need a mass matrix that is positive definite."""
    count = len(robot.names)
    if not robot.has_torques:
        return
    entries = vectorised(atoms_of(robot.model.mass_matrix), [state.symbol for state in states[:count]])
    values, vectors = np.linalg.eigh(
        entries(sample(states[:count], _CHECKED_POSTURES)).reshape(-1, count, count)
    )
    for index in np.flatnonzero(~(values[:, 0] > _LEAST_CONDITION * values[:, -1])):
        joint = robot.model.joints[np.abs(vectors[index, :, 0]).argmax()]
        raise document.error(
            ("robot", "urdf"),
            f"joint '{joint.name}' moves no inertia of its own, so a torque on it has no defined effect. Give link "
            f"'{joint.child}' an <inertial> with a positive mass and inertia, or hold the joint with "
            f'locked = {{ "{joint.name}" = 0 }}, or use input = "velocity".',
        )


def joint_names(robot: LoadedRobot | None) -> Mapping[str, str]:
    return (
        {}
        if robot is None
        else {j.name: name for j, name in zip(robot.model.joints, robot.names, strict=True)}
    )


def _range(document: Document, name: str, joint: Joint) -> list[Scalar]:
    if joint.kind == "continuous":
        return [-math.pi, math.pi]
    if not 0 < joint.high - joint.low < math.inf:
        raise document.error(
            ("robot", "urdf"),
            f"joint '{joint.name}' has no range between its lower and upper limit. Give one under [states], as "
            f"{name} = [-1, 1].",
        )
    return [joint.low, joint.high]


def _speeds(document: Document, name: str, joint: Joint) -> list[Scalar]:
    if joint.speed == math.inf:
        raise document.error(
            ("robot", "urdf"),
            f"joint '{joint.name}' has no velocity limit. Give its range of speeds under [states], as "
            f"{name}_vel = [-2, 2].",
        )
    return [-joint.speed, joint.speed]


def _identifier(name: str) -> str:
    """A joint's name as expressions can use it: arm/joint-1 is arm_joint_1, and 1 is joint_1."""
    word = re.sub(r"\W|[²³]", "_", name)
    return word if re.match(r"[^\W\d]", word) else f"joint_{word}"


def _affine_rows(matrix: ca.SX, others: Affine) -> list[Affine]:
    entries, rows = atoms_of(matrix), matrix.size1()
    return [(*entries[row::rows], *others) for row in range(rows)]


@contextmanager
def _in_urdf(document: Document, name: str) -> Iterator[None]:
    try:
        yield
    except UrdfError as error:
        raise document.error(("robot", "urdf"), f"{name}: {error}") from None
