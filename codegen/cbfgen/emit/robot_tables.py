"""The tables over which templates/robot loops. Each body's frame is turned so that its joint's axis is z."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cbfgen.arrays import Array
from cbfgen.problem.calibration import Drive
from cbfgen.problem.problem import Problem
from cbfgen.problem.robot.rigid_bodies import GRAVITY, Robot

_IDEAL = Drive(gain=1, rotor_inertia=0, viscous=0, dry=0, width=1, offset=0)
# The C has a matrix's size in its own type, whose rounding this covers.
_SIZE_ROUNDING = 1 + 1e-6


def body_rows(stated: Robot, fitted: Robot) -> list[dict[str, Any]]:
    turns, rows = _turns(fitted), list[dict[str, Any]]()
    for index, (body, own) in enumerate(zip(fitted.bodies, stated.bodies, strict=True)):
        turn, outer = turns[index], turns[body.parent]
        mass, moment, tensor = (np.asarray(part, dtype=float) for part in body.inertia)
        carried = fitted.assistance is not None
        rows.append(
            {
                "name": body.joint.name,
                "parent": body.parent + 1,
                "joint": body.coordinate,
                "slides": int(body.joint.kind == "prismatic"),
                "movers": 1 << body.coordinate | (rows[body.parent]["movers"] if body.parent >= 0 else 0),
                "multiplier": body.multiplier,
                "offset": body.offset,
                "origin": outer.T @ body.origin.position,
                "rotation": (outer.T @ body.origin.rotation @ turn).ravel(),
                "mass": float(mass),
                "moment": turn.T @ moment,
                "tensor": (turn.T @ tensor @ turn).ravel(),
                "tensor_size": _SIZE_ROUNDING * np.linalg.norm(tensor, 2),
                "weight": GRAVITY * float(mass - carried * own.inertia.mass),
                "weight_moment": GRAVITY * turn.T @ (moment - carried * own.inertia.moment),
            }
        )
    return rows


def drive_rows(robot: Robot) -> list[Drive]:
    """With the URDF's damping among the viscous friction."""
    rows = [drive.copy() for drive in robot.drives or [_IDEAL] * len(robot.joints)]
    for body in robot.bodies:
        rows[body.coordinate]["viscous"] += body.joint.damping * body.multiplier**2
    return rows


def sphere_rows(problem: Problem, robot: Robot) -> list[dict[str, Any]]:
    turns, rows = _turns(robot), []
    for sphere in problem.spheres:
        body, pose = robot.links[sphere.link]
        at = turns[body].T @ (pose.position + pose.rotation @ sphere.at)
        rows.append({"link": sphere.link, "body": body + 1, "at": at, "radius": sphere.radius})
    return rows


def tip_rows(robot: Robot) -> list[dict[str, Any]]:
    turns = _turns(robot)
    return [
        {"body": body + 1, "at": turns[body].T @ place, "directions": turns[body]}
        for body, place in robot.tips.items()
    ]


def _turns(robot: Robot) -> dict[int, Array]:
    """By body, the axes of its frame in the C, as columns in the URDF's frame."""
    found = {-1: np.eye(3)}
    for index, body in enumerate(robot.bodies):
        turn = Rotation.align_vectors(body.joint.axis, [0, 0, 1])[0].as_matrix()
        found[index] = np.where(np.abs(turn) < np.finfo(float).eps * 4, 0.0, turn)
    return found
