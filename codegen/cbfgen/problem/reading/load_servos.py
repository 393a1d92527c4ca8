"""A robot with input = "position": each joint follows its command through a servo."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from cbfgen.problem.algebra.conditions import Positive
from cbfgen.problem.algebra.graph import atoms_of
from cbfgen.problem.barriers.certificates import Affine
from cbfgen.problem.calibration import LEAST_SERVO_PERIODS, Servo
from cbfgen.problem.reading.load_inputs import Rule
from cbfgen.problem.reading.load_online import by_input
from cbfgen.problem.reading.schema import RobotTable
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.robot.rigid_bodies import Robot

USUAL_SERVO_TIME = 0.1
"""Seconds. It is a UR's lookahead time by default, and that of the Panda's servos in MuJoCo's Menagerie."""


@dataclass(frozen=True)
class Servos:
    """The joints' states and commands come first in the problem."""

    robot: Robot
    by_joint: Mapping[str, Servo]

    def calibrated(self, found: Mapping[str, Servo]) -> "Servos":
        return replace(self, by_joint={**self.by_joint, **found})

    @property
    def holding(self) -> list[sp.Expr]:
        """The commands at which the joints stand still."""
        weights = atoms_of(self.robot.gravity_torques())
        return [
            sp.Add(sp.Symbol(name), *(term for term in (own["compliance"] * weight, own["offset"]) if term))
            for (name, own), weight in zip(self.by_joint.items(), weights, strict=True)
        ]

    def rows(self, inputs: int) -> dict[str, Affine]:
        """Each joint's speed."""
        return {
            name: (
                -hold / own["time"],
                *(sp.Float(1 / own["time"]) if i == k else sp.S.Zero for i in range(inputs)),
            )
            for k, ((name, own), hold) in enumerate(zip(self.by_joint.items(), self.holding, strict=True))
        }

    def speed_rules(self) -> list[Rule]:
        """A command that leads by more would ask for more than the joint's speed limit, where no servo is linear."""
        rules = []
        for (name, own), hold, joint in zip(
            self.by_joint.items(), self.holding, self.robot.joints, strict=True
        ):
            for side, sign in (("lower", 1), ("upper", -1)) if math.isfinite(joint.speed) else ():
                room = own["time"] * joint.speed + sign * (sp.Symbol(f"{name}_cmd") - hold)
                text = f"the speed of {name} {'>=' if sign > 0 else '<='} {-sign * joint.speed:g}"
                rules.append(Rule(("robot", "input"), f"{name}_speed:{side}", text, Positive(room, False)))
        return rules


def load_servos(
    scope: Scope, table: RobotTable, robot: Robot, names: Sequence[str], dt: float
) -> Servos | None:
    keys = ("robot", "servo_time")
    if table.input != "position":
        if table.servo_time is not None:
            raise scope.document.error(keys, 'it has an effect only with input = "position". Remove it.')
        return None
    least = LEAST_SERVO_PERIODS * dt
    times = by_input(scope, table.servo_time, names, *keys, or_zero=False, kind="a joint")
    if any(time is not None and time < least for time in times):
        raise scope.document.error(
            keys, f"it is in seconds, and must be at least {LEAST_SERVO_PERIODS} periods: {least:g}."
        )
    stated = [Servo(time=time or max(USUAL_SERVO_TIME, least), compliance=0, offset=0) for time in times]
    return Servos(robot, dict(zip(names, stated, strict=True)))
