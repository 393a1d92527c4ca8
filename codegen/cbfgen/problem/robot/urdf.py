"""Reading a URDF: its links' inertias and its joints. Meshes and all else are left out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from lxml import etree
from scipy.spatial.transform import Rotation
from urdf_parser_py import urdf as parser
from urdf_parser_py.xml_reflection import ParseError

from cbfgen.arrays import Array
from cbfgen.errors import suggest
from cbfgen.findings import Finding, Severity
from cbfgen.problem.robot.urdf_xml import HIGHER_LIMITS, UrdfError, essentials

__all__ = [
    "IDENTITY",
    "MAX_BYTES",
    "Joint",
    "Link",
    "Pose",
    "Urdf",
    "UrdfError",
    "essentials",
    "parse_urdf",
    "unkept_limits",
]

MAX_BYTES = 20_000_000
KINDS = ("revolute", "continuous", "prismatic", "fixed")
# Files give a right angle to about ten digits. What is left of its cosine would cost a multiplication at run time.
_ZERO_IN_ROTATION = 1e-9


@dataclass(frozen=True)
class Pose:
    """A frame within another: a point p of it is at rotation @ p + position."""

    rotation: Array
    position: Array

    def then(self, inner: "Pose") -> "Pose":
        return Pose(_cleaned(self.rotation @ inner.rotation), self.position + self.rotation @ inner.position)


IDENTITY = Pose(np.eye(3), np.zeros(3))


@dataclass(frozen=True)
class Link:
    name: str
    mass: float
    centre: Pose
    inertia: Array
    """About the centre of mass, in its frame."""


@dataclass(frozen=True)
class Joint:
    name: str
    kind: str
    parent: str
    child: str
    origin: Pose
    axis: Array
    """A unit vector."""
    low: float
    high: float
    effort: float
    speed: float
    """Like `effort`, infinite where the file gives none."""
    damping: float
    mimics: tuple[str, float, float] | None
    """The joint that this one follows, with the multiplier and the offset."""
    higher_limits: tuple[str, ...]
    """Which of acceleration, deceleration and jerk the file limits."""


@dataclass(frozen=True)
class Urdf:
    root: str
    links: dict[str, Link]
    joints: dict[str, Joint]
    """In the file's order."""


def parse_urdf(text: str) -> Urdf:
    root = etree.fromstring(essentials(text))
    # The parser knows only version 1.0, and prints a complaint of anything else.
    higher_limits = {
        limit.getparent().get("name"): tuple(key for key in HIGHER_LIMITS if limit.get(key, "inf") != "inf")
        for limit in root.iter("limit")
    }
    etree.strip_attributes(root, *HIGHER_LIMITS)
    try:
        robot = parser.Robot.from_xml_string(etree.tostring(root, encoding="unicode"))
    except ParseError as error:
        raise UrdfError(f"{error.path}: {str(error.e).rstrip('.')}. Correct it there.") from None
    for kind, items in (("link", robot.links), ("joint", robot.joints)):
        names = [item.name for item in items]
        for name in (name for name in names if names.count(name) > 1):
            raise UrdfError(f"two {kind}s are named '{name}'. Rename one.")
    links = {link.name: _link(link) for link in robot.links}
    joints = {joint.name: _joint(joint, higher_limits.get(joint.name, ())) for joint in robot.joints}
    return Urdf(_root(links, joints), links, joints)


def unkept_limits(joints: Iterable[Joint]) -> list[Finding]:
    """A warning for the limits that the URDF states, and that the filter does not take from it."""
    limited = [joint for joint in joints if joint.higher_limits]
    if not limited:
        return []
    kinds = " and ".join(dict.fromkeys(kind for joint in limited for kind in joint.higher_limits))
    names = ", ".join(f"'{joint.name}'" for joint in limited)
    cause = f"The URDF limits the {kinds} of {names}, and the filter does not take such limits from it."
    cure = "Keep them by other means, and remove them from the URDF's <limit> to end this warning."
    return [Finding(cause, cure, "robot.urdf", Severity.DOUBTFUL)]


def _cleaned(rotation: Array) -> Array:
    return np.where(np.abs(rotation) < _ZERO_IN_ROTATION, 0.0, rotation)


def _finite(values: Any, owner: str) -> Array:
    if not np.isfinite(values).all():
        raise UrdfError(f"{owner} holds a number that is not finite. Correct it.")
    return np.array(values, dtype=float)


def _pose(origin: Any, owner: str) -> Pose:
    if origin is None:
        return IDENTITY
    angles, position = (_finite(values or [0, 0, 0], owner) for values in (origin.rpy, origin.xyz))
    return Pose(_cleaned(Rotation.from_euler("xyz", angles).as_matrix()), position)


def _link(link: Any) -> Link:
    inertial, owner = link.inertial, f"link '{link.name}'"
    if inertial is None:
        return Link(link.name, 0.0, IDENTITY, np.zeros((3, 3)))
    if _finite(inertial.mass, owner) < 0:
        raise UrdfError(f"{owner} has a negative mass. Correct it.")
    inertia = np.zeros((3, 3)) if inertial.inertia is None else _finite(inertial.inertia.to_matrix(), owner)
    return Link(link.name, inertial.mass, _pose(inertial.origin, owner), inertia)


def _joint(joint: Any, higher_limits: tuple[str, ...]) -> Joint:
    owner = f"joint '{joint.name}'"
    if joint.type not in KINDS:
        raise UrdfError(
            f"{owner} is {joint.type}, and only fixed-base robots with revolute, continuous and prismatic joints "
            "are taken. Make it fixed, or a chain of such joints."
        )
    axis = _finite(joint.axis or [1, 0, 0], owner)
    if joint.type != "fixed" and not axis.any():
        raise UrdfError(f"{owner} has the axis 0 0 0. Give it a direction.")
    limit, mimic = joint.limit or parser.JointLimit(), joint.mimic
    mimics = None
    if mimic is not None and joint.type != "fixed":
        multiplier = 1.0 if mimic.multiplier is None else mimic.multiplier
        mimics = (mimic.joint, *_finite([multiplier, mimic.offset or 0.0], owner).tolist())
    return Joint(
        name=joint.name,
        kind=joint.type,
        parent=joint.parent,
        child=joint.child,
        origin=_pose(joint.origin, owner),
        axis=_cleaned(axis / (np.linalg.norm(axis) or 1.0)),
        low=limit.lower or 0.0,
        high=limit.upper or 0.0,
        effort=limit.effort if (limit.effort or 0) > 0 else math.inf,
        speed=limit.velocity if (limit.velocity or 0) > 0 else math.inf,
        damping=float(_finite((joint.dynamics and joint.dynamics.damping) or 0.0, owner)),
        mimics=mimics,
        higher_limits=higher_limits,
    )


def _root(links: dict[str, Link], joints: dict[str, Joint]) -> str:
    """The one link without a parent, once the joints are known to form a tree."""
    parents: dict[str, str] = {}
    for joint in joints.values():
        for link in (joint.parent, joint.child):
            if link not in links:
                raise UrdfError(f"joint '{joint.name}' names no link in '{link}'; {suggest(link, links)}.")
        if joint.child in parents:
            raise UrdfError(
                f"link '{joint.child}' is the child of two joints. Cut the loop: only trees are taken."
            )
        if joint.mimics and joint.mimics[0] not in joints:
            hint = suggest(joint.mimics[0], joints)
            raise UrdfError(f"joint '{joint.name}' mimics '{joint.mimics[0]}', which is no joint; {hint}.")
        parents[joint.child] = joint.parent
    roots = [name for name in links if name not in parents]
    reached = set(roots[:1])
    while more := {child for child, parent in parents.items() if parent in reached} - reached:
        reached |= more
    if not links or len(reached) < len(links):
        apart = ", ".join(name for name in links if name not in reached) or "there are no links"
        raise UrdfError(f"its links do not hang together from one root ({apart}). Join them with joints.")
    return roots[0]
