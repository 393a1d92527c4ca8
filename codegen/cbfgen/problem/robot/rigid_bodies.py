"""The kinematics and dynamics of a fixed-base tree of rigid bodies, as CasADi graphs.

Torques come from the recursive Newton-Euler algorithm in each body's own frame, and the mass matrix is their
derivative by the accelerations (Featherstone, Rigid Body Dynamics Algorithms, chapters 5 and 6).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from cbfgen.arrays import Array
from cbfgen.problem.algebra.graph import forward_jacobian
from cbfgen.problem.calibration import Drive
from cbfgen.problem.robot.urdf import IDENTITY, Joint, Pose, Urdf, UrdfError

GRAVITY = 9.81
LOAD_PARAMETERS = 4
"""A load's mass, and its three first moments."""


class Sphere(NamedTuple):
    link: str
    at: tuple[float, ...]
    """In the link's frame."""
    radius: float


class Inertia(NamedTuple):
    """A body's mass, and its first and second moments about the origin of its frame."""

    mass: float
    moment: Array
    tensor: Array

    def plus(self, mass: float, centre: Pose, tensor: Array) -> "Inertia":
        """With another mass, whose `tensor` is about its own centre and in that frame."""
        at = centre.position
        moved = centre.rotation @ tensor @ centre.rotation.T + mass * (at @ at * np.eye(3) - np.outer(at, at))
        return Inertia(self.mass + mass, self.moment + mass * at, self.tensor + moved)

    @property
    def parameters(self) -> Array:
        """The ten numbers in which torques are linear: the mass, the first moment, and xx, xy, xz, yy, yz and zz."""
        return np.array([self.mass, *self.moment, *self.tensor[np.triu_indices(3)]])


def inertia_of(parameters: Any) -> Inertia:
    """From `Inertia.parameters`, as an array or as a column of symbols."""
    entries = parameters[[4, 5, 6, 5, 7, 8, 6, 8, 9]]
    return Inertia(parameters[0], parameters[1:4], entries.reshape((3, 3)))


@dataclass(frozen=True)
class Body:
    """The links that one joint moves as one. The joint's position is multiplier * q[coordinate] + offset."""

    joint: Joint
    parent: int
    """An earlier body, or -1 for the base."""
    origin: Pose
    coordinate: int
    multiplier: float
    offset: float
    inertia: Inertia


class Motion(NamedTuple):
    """Of a body, in its own frame. Gravity counts as an upward acceleration of the base."""

    angular_velocity: ca.SX
    angular_acceleration: ca.SX
    acceleration: ca.SX

    def at(self, point: Array | ca.SX) -> ca.SX:
        """The acceleration of a point of the body."""
        spin, point = self.angular_velocity, ca.SX(point)
        return (
            self.acceleration
            + ca.cross(self.angular_acceleration, point)
            + ca.cross(spin, ca.cross(spin, point))
        )


@dataclass(frozen=True)
class Robot:
    joints: tuple[Joint, ...]
    """Those with a coordinate of their own."""
    bodies: tuple[Body, ...]
    links: Mapping[str, tuple[int, Pose]]
    """Each link's body (-1 for the base), and its frame in that body's."""
    segments: tuple[tuple[str, str], ...]
    """The parent and the child link of every joint, the fixed ones too."""
    q: ca.SX
    speed: ca.SX
    drives: tuple[Drive, ...] = ()
    """One for each of `joints`. Without them, a command is the torque on the links."""
    assistance: ca.SX | None = None
    """The torques that the robot's own controller adds to each command."""

    def frame(self, link: str) -> tuple[ca.SX, ca.SX]:
        """A link's rotation and position in the root link's frame."""
        body, pose = self.links[link]
        rotation, position = self._frames[body]
        return rotation @ ca.SX(pose.rotation), position + rotation @ ca.SX(pose.position)

    def loaded(self, link: str, mass: float, at: Array) -> "Robot":
        """With a point mass on a link."""
        index, pose = self.links[link]
        centre = pose.then(Pose(np.eye(3), at))
        bodies = [
            replace(body, inertia=body.inertia.plus(mass, centre, np.zeros((3, 3)))) if k == index else body
            for k, body in enumerate(self.bodies)
        ]
        return replace(self, bodies=tuple(bodies))

    def with_inertias(self, inertias: Sequence[Inertia]) -> "Robot":
        pairs = zip(self.bodies, inertias, strict=True)
        return replace(self, bodies=tuple(replace(body, inertia=own) for body, own in pairs))

    def torques(self, acceleration: ca.SX) -> ca.SX:
        """Inverse dynamics: what the joints need for these accelerations, against gravity and friction."""
        forces, moments = [], []
        for body, motion in zip(self.bodies, self._motions(acceleration), strict=True):
            mass, first, tensor = map(ca.SX, body.inertia)
            spin, spin_rate, linear = motion
            forces.append(mass * linear + ca.cross(spin_rate, first) + ca.cross(spin, ca.cross(spin, first)))
            moments.append(tensor @ spin_rate + ca.cross(spin, tensor @ spin) + ca.cross(first, linear))
        torques = ca.SX.zeros(len(self.joints))
        for index, body in reversed(list(enumerate(self.bodies))):
            along = forces[index] if body.joint.kind == "prismatic" else moments[index]
            damping = body.joint.damping * body.multiplier * self.speed[body.coordinate]
            torques[body.coordinate] += body.multiplier * (ca.dot(ca.SX(body.joint.axis), along) + damping)
            if body.parent >= 0:
                rotation, position = self._placements[index]
                force = rotation @ forces[index]
                forces[body.parent] += force
                moments[body.parent] += rotation @ moments[index] + ca.cross(position, force)
        for k, drive in enumerate(self.drives):
            friction = drive["viscous"] * self.speed[k] + drive["dry"] * ca.tanh(
                self.speed[k] / drive["width"]
            )
            torques[k] += drive["rotor_inertia"] * acceleration[k] + friction + drive["offset"]
        return torques if self.assistance is None else torques - self.assistance

    @cached_property
    def mass_matrix(self) -> ca.SX:
        acceleration = ca.SX.sym("acceleration", len(self.joints))
        return ca.triu2symm(ca.triu(forward_jacobian(self.torques(acceleration), acceleration)))

    @cached_property
    def inverse_mass(self) -> ca.SX:
        factors = ca.ldl(ca.sparsify(self.mass_matrix), False)
        return ca.triu2symm(ca.triu(ca.densify(ca.ldl_solve(ca.SX.eye(len(self.joints)), *factors))))

    @cached_property
    def accelerations(self) -> ca.SX:
        """Forward dynamics: the joints' accelerations are this matrix times [1, commands]."""
        inverse = self.inverse_mass
        gains = inverse @ ca.diag(ca.SX([drive["gain"] for drive in self.drives])) if self.drives else inverse
        return ca.horzcat(-(inverse @ self.torques(ca.SX.zeros(len(self.joints)))), gains)

    def gravity_torques(self) -> ca.SX:
        """What holds the robot still."""
        rest = ca.SX.zeros(len(self.joints))
        return replace(self, speed=rest).torques(rest)

    @property
    def tips(self) -> dict[int, Array]:
        """For each body that carries no other, the middle of its last links, where a load would be held."""
        parents = {parent for parent, _ in self.segments}
        ends = [place for link, place in self.links.items() if link not in parents]
        return {
            tip: np.mean([pose.position for body, pose in ends if body == tip], axis=0)
            for tip in sorted(set(range(len(self.bodies))) - {body.parent for body in self.bodies})
        }

    def load_effects(self) -> list[ca.SX]:
        """How `accelerations` changes with each of the LOAD_PARAMETERS of a load on each tip."""
        count = len(self.joints)
        drift, gains, inverse = self.accelerations[:, 0], self.accelerations[:, 1:], self.inverse_mass
        free = ca.SX.sym("acceleration", count)
        coasting, pushed = self._motions(drift), self._motions(free)
        effects = []
        for tip, place in self.tips.items():
            spin = coasting[tip].angular_velocity
            moves = forward_jacobian(pushed[tip].at(place), free)
            turns = forward_jacobian(pushed[tip].angular_acceleration, free)
            # By the symmetry of the mass matrix, these turn a force and a moment into joint accelerations.
            linear, angular = moves @ inverse, turns @ inverse
            acceleration = ca.horzcat(coasting[tip].at(place), moves @ gains if self.drives else linear)
            spin_rate = ca.horzcat(
                coasting[tip].angular_acceleration, turns @ gains if self.drives else angular
            )
            effects.append(-(linear.T @ acceleration))
            for direction in ca.horzsplit(ca.densify(ca.SX.eye(3))):
                force = -(ca.skew(direction) @ spin_rate)
                force[:, 0] += ca.cross(spin, ca.cross(spin, direction))
                effects.append(-(linear.T @ force + angular.T @ (ca.skew(direction) @ acceleration)))
        return effects

    @cached_property
    def _placements(self) -> list[tuple[ca.SX, ca.SX]]:
        """Each body's rotation and position in its parent's frame."""
        found = []
        for body in self.bodies:
            value, axis = body.multiplier * self.q[body.coordinate] + body.offset, body.joint.axis
            rotation, position = ca.SX(body.origin.rotation), ca.SX(body.origin.position)
            if body.joint.kind == "prismatic":
                position += ca.SX(body.origin.rotation @ axis) * value
            else:
                along = np.outer(axis, axis)
                # Rodrigues' formula, with the constant factors multiplied out.
                fixed, on_cos, on_sin = (
                    ca.SX(body.origin.rotation @ part)
                    for part in (along, np.eye(3) - along, np.cross(np.eye(3), axis))
                )
                rotation = fixed + on_cos * ca.cos(value) + on_sin * ca.sin(value)
            found.append((rotation, position))
        return found

    @cached_property
    def _frames(self) -> dict[int, tuple[ca.SX, ca.SX]]:
        frames = {-1: (ca.SX(np.eye(3)), ca.SX.zeros(3))}
        for index, (body, (rotation, position)) in enumerate(zip(self.bodies, self._placements, strict=True)):
            outer, origin = frames[body.parent]
            frames[index] = (outer @ rotation, origin + outer @ position)
        return frames

    def _motions(self, acceleration: ca.SX) -> list[Motion]:
        base = Motion(ca.SX.zeros(3), ca.SX.zeros(3), ca.SX([0, 0, GRAVITY]))
        motions: list[Motion] = []
        for body, (rotation, position) in zip(self.bodies, self._placements, strict=True):
            parent = base if body.parent < 0 else motions[body.parent]
            spin, spin_rate = rotation.T @ parent.angular_velocity, rotation.T @ parent.angular_acceleration
            linear, axis = rotation.T @ parent.at(position), ca.SX(body.multiplier * body.joint.axis)
            speed, push = axis * self.speed[body.coordinate], axis * acceleration[body.coordinate]
            if body.joint.kind == "prismatic":
                motions.append(Motion(spin, spin_rate, linear + 2 * ca.cross(spin, speed) + push))
            else:
                motions.append(Motion(spin + speed, spin_rate + ca.cross(spin, speed) + push, linear))
        return motions


def free_joints(urdf: Urdf, locked: Mapping[str, float]) -> tuple[Joint, ...]:
    """The joints that have a coordinate of their own, in the file's order."""
    return tuple(
        j for j in urdf.joints.values() if j.kind != "fixed" and not j.mimics and j.name not in locked
    )


def build_robot(urdf: Urdf, locked: Mapping[str, float], q: ca.SX, speed: ca.SX) -> Robot:
    """`locked` holds joints at the given positions. `q` and `speed` have an entry for each of `free_joints`."""
    joints = free_joints(urdf, locked)
    coordinates = {joint.name: index for index, joint in enumerate(joints)}
    links, bodies = {urdf.root: (-1, IDENTITY)}, []
    waiting = [urdf.root]
    while waiting:
        parent = waiting.pop()
        for joint in (joint for joint in urdf.joints.values() if joint.parent == parent):
            body, pose = links[parent]
            leader, multiplier, offset = _followed(urdf, joint, locked)
            if leader in coordinates:
                nothing = Inertia(0.0, np.zeros(3), np.zeros((3, 3)))
                bodies.append(
                    Body(
                        joint, body, pose.then(joint.origin), coordinates[leader], multiplier, offset, nothing
                    )
                )
                links[joint.child] = (len(bodies) - 1, IDENTITY)
            else:
                held = _moved(joint, multiplier * locked.get(leader, 0.0) + offset)
                links[joint.child] = (body, pose.then(joint.origin).then(held))
            waiting.append(joint.child)
    for name, (body, pose) in links.items():
        if body >= 0:
            link = urdf.links[name]
            inertia = bodies[body].inertia.plus(link.mass, pose.then(link.centre), link.inertia)
            bodies[body] = replace(bodies[body], inertia=inertia)
    segments = tuple((joint.parent, joint.child) for joint in urdf.joints.values())
    return Robot(joints, tuple(bodies), links, segments, q, speed)


def _followed(urdf: Urdf, joint: Joint, locked: Mapping[str, float]) -> tuple[str, float, float]:
    """The joint at the head of a chain of mimics, with the multiplier and the offset from it to `joint`."""
    leader, multiplier, offset = joint, 1.0, 0.0
    for _ in urdf.joints:
        if leader.mimics is None or leader.name in locked:
            return leader.name, multiplier, offset
        name, factor, shift = leader.mimics
        leader, multiplier, offset = urdf.joints[name], multiplier * factor, offset + multiplier * shift
    raise UrdfError(
        f"joint '{joint.name}' mimics joints that mimic each other in a circle. Let one move freely."
    )


def _moved(joint: Joint, value: float) -> Pose:
    if joint.kind == "prismatic":
        return Pose(np.eye(3), joint.axis * value)
    return Pose(Rotation.from_rotvec(joint.axis * value).as_matrix(), np.zeros(3))
