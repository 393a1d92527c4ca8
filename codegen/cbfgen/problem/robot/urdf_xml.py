"""A URDF's text, in any version and as loosely as ROS takes it, cut down to what kinematics and dynamics need."""

import math
import re
import warnings
from typing import Any

from lxml import etree
from scipy.spatial.transform import Rotation
from urdf_parser_py import urdf as parser

from cbfgen.errors import CbfgenError
from cbfgen.text import decode

HIGHER_LIMITS = ("acceleration", "deceleration", "jerk")
"""The attributes of <limit> that version 1.2 added."""

# The elements that are kept, each with its attributes and the elements within it.
_Kept = tuple[tuple[str, ...], dict[str, Any]]
_ORIGIN: _Kept = (("xyz", "rpy"), {})
_INERTIAL = {"origin": _ORIGIN, "mass": (("value",), {}), "inertia": (tuple(parser.Inertia.KEYS), {})}
_JOINT = {
    "origin": _ORIGIN,
    "axis": (("xyz",), {}),
    "parent": (("link",), {}),
    "child": (("link",), {}),
    "limit": (("lower", "upper", "effort", "velocity", *HIGHER_LIMITS), {}),
    "dynamics": (("damping",), {}),
    "mimic": (("joint", "multiplier", "offset"), {}),
}
_ROBOT: _Kept = (
    (),
    {"link": (("name",), {"inertial": ((), _INERTIAL)}), "joint": (("name", "type"), _JOINT)},
)
# The standard requires these, but ordinary files leave them out. Zero stands for "not given".
_DEFAULTS = {
    "robot": {"name": "robot"},
    "limit": {"effort": "0", "velocity": "0"},
    "inertia": dict.fromkeys(parser.Inertia.KEYS, "0"),
    "axis": {"xyz": "1 0 0"},
}
_XACRO_CURE = "this is a xacro file. Expand it first: xacro FILE > robot.urdf"
# In radians. An rpy and a quaternion that were each rounded to three digits still agree this well.
_SAME_ROTATION = 5e-3

# One pattern for all three, since each may hold what looks like the start of another.
_NOT_MARKUP = re.compile(r"(?s)<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|<\?.*?(?:\?>|\Z)")
_GAZEBO = re.compile(r"(?s)<gazebo(?:\s[^>]*)?(?<!/)>.*?(?:</gazebo\s*>|\Z)")


class UrdfError(CbfgenError):
    """A fault within a URDF. Whoever catches it adds the file and the key."""


def essentials(content: bytes | str) -> str:
    """The part of a URDF that kinematics and dynamics need, as XML. Rotations are rpy, and ranges the soft ones."""
    root = _parsed(content if isinstance(content, str) else decode(content))
    if (tag := _name(root)) != "robot":
        raise UrdfError(f"its outermost element is <{tag}>, and a URDF's is <robot>. Convert it to URDF.")
    text = etree.tostring(_copy(root, "robot", _ROBOT), encoding="unicode")
    _check_expanded(text)
    return text


def _parsed(text: str) -> Any:
    """ROS takes what XML forbids: anything in a comment, text before the declaration, and undeclared prefixes."""

    def line_ends(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n")

    text = _NOT_MARKUP.sub(line_ends, text)
    if "<xacro:" in text:
        raise UrdfError(_XACRO_CURE)
    text = _GAZEBO.sub(line_ends, text).rstrip(" \t\r\n\x1a\0")
    reader = etree.XMLParser(resolve_entities=False, no_network=True, recover=True)
    try:
        root = etree.fromstring(text.encode(errors="replace"), reader)
    except etree.XMLSyntaxError as error:
        raise UrdfError(f"not valid XML: {error.msg}. Give a URDF file.") from None
    for fault in reader.error_log.filter_from_errors():
        if fault.domain != etree.ErrorDomains.NAMESPACE:
            raise UrdfError(f"not valid XML: {fault.message.strip()}, line {fault.line}. Give a URDF file.")
    return root


def _check_expanded(text: str) -> None:
    if "${" in text or "$(" in text:
        raise UrdfError(_XACRO_CURE)


def _name(element: Any) -> str:
    return element.tag.rpartition("}")[2]


def _copy(element: Any, tag: str, kept: _Kept) -> Any:
    attributes, inner = kept
    given = {key: element.get(key).strip() for key in attributes if element.get(key) is not None}
    for key in {"xyz", "rpy"} & set(given):
        given[key] = " ".join(given[key].split())
    if tag == "origin" and element.get("quat_xyzw") is not None:
        given["rpy"] = _angles_of_quaternion(element)
    copy = etree.Element(tag, _DEFAULTS.get(tag, {}) | given)
    for child in element.iterchildren(etree.Element):
        if (name := _name(child)) in inner:
            if tag != "robot" and copy.find(name) is not None:
                raise UrdfError(f"line {child.sourceline}: a second <{name}> in one <{tag}>. Remove one.")
            copy.append(_copy(child, name, inner[name]))
    if tag == "joint" and given.get("type") in ("revolute", "prismatic"):
        for controller in element.iterchildren("{*}safety_controller"):
            _narrow(copy, controller, element.find("{*}limit"))
    return copy


def _numbers(element: Any, key: str, count: int) -> list[float]:
    _check_expanded(text := element.get(key))
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        values = []
    if len(values) != count or any(map(math.isnan, values)):
        expected = "a number" if count == 1 else f"{count} numbers with spaces between them"
        raise UrdfError(f"line {element.sourceline}: {key} is '{text[:60]}'. Give {expected}.")
    return values


def _angles_of_quaternion(origin: Any) -> str:
    quaternion = _numbers(origin, "quat_xyzw", 4)
    if not 0 < sum(part * part for part in quaternion) < math.inf:
        raise UrdfError(f"line {origin.sourceline}: quat_xyzw is no rotation. For none, give 0 0 0 1.")
    rotation = Rotation.from_quat(quaternion)
    if origin.get("rpy") is not None:
        other = Rotation.from_euler("xyz", _numbers(origin, "rpy", 3))
        if not (rotation * other.inv()).magnitude() < _SAME_ROTATION:
            raise UrdfError(
                f"line {origin.sourceline}: rpy and quat_xyzw give different rotations. Remove one."
            )
    # At a pitch of a right angle many angles give the same rotation, and any of them will do.
    with warnings.catch_warnings(action="ignore"):
        return " ".join(map(repr, rotation.as_euler("xyz").tolist()))


def _narrow(joint: Any, controller: Any, hard_limit: Any) -> None:
    """Bring a joint's range within its soft limits. Exporters write 0 and 0 where there are none."""

    def ends(element: Any, keys: tuple[str, str], absent: tuple[float, float]) -> tuple[float, float]:
        low, high = (
            default if element is None or element.get(key) is None else _numbers(element, key, 1)[0]
            for key, default in zip(keys, absent, strict=True)
        )
        return (-math.inf, math.inf) if low == high == 0 else (low, high)

    hard = ends(hard_limit, ("lower", "upper"), (0.0, 0.0))
    soft = ends(controller, ("soft_lower_limit", "soft_upper_limit"), (-math.inf, math.inf))
    low, high = max(hard[0], soft[0]), min(hard[1], soft[1])
    if (low, high) == hard:
        return
    if not low < high:
        raise UrdfError(
            f"line {controller.sourceline}: the soft limits of joint '{joint.get('name')}' leave nothing of its "
            "range. Correct them, or remove the <safety_controller>."
        )
    if joint.find("limit") is None:
        etree.SubElement(joint, "limit", _DEFAULTS["limit"])
    joint.find("limit").attrib.update({"lower": repr(low), "upper": repr(high)})
