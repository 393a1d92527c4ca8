"""A message's numbers, by the names that they have in a bag: `linear.x`, `data[2]`, `elbow.position`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_STEP = re.compile(r"([^.\[]*)(?:\[(\d+)\])?\.?(.*)", re.DOTALL)


def read(message: Any, field: str) -> tuple[float, float | None] | None:
    """The number, and its stamp if that is set. None if this message does not hold it."""
    stamped = message
    try:
        if type(message).__name__.endswith("TFMessage"):
            frames = {f"{item.child_frame_id.lstrip('/')}.": item for item in message.transforms}
            frame = max(filter(field.startswith, frames), key=len)
            stamped, message, field = frames[frame], frames[frame].transform, field.removeprefix(frame)
        value = _follow(message, field, ())
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    if hasattr(value, "nanosec"):
        value = _seconds(value)
    return (
        (float(value), stamp_of(stamped)) if isinstance(value, int | float | np.number | np.bool_) else None
    )


def stamp_of(message: Any) -> float | None:
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return _seconds(stamp) or None if hasattr(stamp, "nanosec") else None


def fill(message: Any, values: Mapping[str, float]) -> None:
    """Put the values into a new message. Raises ValueError with a field that cannot hold its value as it is."""
    arrays: dict[tuple[str, str], dict[int, float]] = {}
    for field, value in values.items():
        path, _, leaf = field.rpartition(".")
        key, index, _ = _split(leaf)
        joints = _joints(message)
        if joints is not None and index is None and _is_real_array(getattr(message, key, None)) and path:
            if path not in joints:
                joints.append(path)
            arrays.setdefault(("", key), {})[joints.index(path)] = value
            continue
        try:
            owner = _follow(message, path, ())
            present = getattr(owner, key)
        except (AttributeError, LookupError, TypeError):
            raise ValueError(field) from None
        if index is None and isinstance(present, float):
            setattr(owner, key, value)
        elif index is not None and isinstance(present, np.ndarray) and _is_real_array(present):
            if index >= len(present):
                raise ValueError(field)
            present[index] = value
        elif index is not None and _is_real_array(present):
            arrays.setdefault((path, key), {})[index] = value
        else:
            raise ValueError(field)
    for (path, key), entries in arrays.items():
        # An array that goes by joints has an entry for each, and NaN stands for no command.
        joints = None if path else _joints(message)
        size, idle = (len(joints), math.nan) if joints else (max(entries) + 1, 0.0)
        setattr(_follow(message, path, ()), key, [entries.get(k, idle) for k in range(size)])


def _follow(part: Any, field: str, joints: Sequence[str]) -> Any:
    """A list that is as long as the message's list of joints goes by their names."""
    if not field:
        return part
    joints = _joints(part) or joints
    for place, joint in enumerate(joints):
        if field.startswith(f"{joint}."):
            key, _, rest = _split(field.removeprefix(f"{joint}."))
            items = getattr(part, key, ())
            if hasattr(items, "__len__") and len(items) == len(joints):
                return _follow(items[place], rest, ())
    key, index, rest = _split(field)
    value = getattr(part, key)
    return _follow(value if index is None else value[index], rest, joints)


def _split(field: str) -> tuple[str, int | None, str]:
    """`wheels[2].slip` gives "wheels", 2 and "slip"."""
    key, index, rest = _STEP.findall(field)[0]
    return key, int(index) if index else None, rest


def _joints(message: Any) -> list[str] | None:
    lists = (getattr(message, key, None) for key in ("joint_names", "name"))
    return next((listed for listed in lists if isinstance(listed, list)), None)


def _is_real_array(value: Any) -> bool:
    """rclpy holds arrays of numbers as `array.array`, or in NumPy if their size is fixed."""
    return (
        value.dtype.kind == "f"
        if isinstance(value, np.ndarray)
        else getattr(value, "typecode", "") in ("f", "d")
    )


def _seconds(time: Any) -> float:
    return time.sec + time.nanosec / 1e9
