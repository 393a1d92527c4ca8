"""A ROS message as named numbers: `/cmd_vel.linear.x`, `/joint_states.elbow.position`."""

from collections.abc import Iterator, KeysView, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np

from cbfgen.logs.formats.request import Request
from cbfgen.logs.limits import MAX_ARRAY

_JOINT_LISTS = ("name", "joint_names")
_TIMES = ("builtin_interfaces/msg/Time", "builtin_interfaces/msg/Duration")


@dataclass
class Sample:
    stream: str
    """The topic, or for a transform the topic and its child frame."""
    stamp: int
    """From the header or a simulation's clock, in ns, or 0 if there is none."""
    is_joint_state: bool = False
    names: list[str] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


def is_joint_state(message: Any) -> bool:
    return _field_names(message.__class__) >= {"name", "position", "velocity", "effort"}


class Flattener:
    def __init__(self, request: Request) -> None:
        self._request = request

    def samples(self, topic: str, message: Any) -> Iterator[Sample]:
        """One for a message, or one for each of the transforms that it holds."""
        if message.__msgtype__.lower().endswith("/tfmessage"):
            parts = [
                (f"{topic}.{item.child_frame_id.lstrip('/')}", item, item.transform)
                for item in message.transforms
            ]
        else:
            parts = [(topic, message, message)]
        for stream, stamped, content in parts:
            sample = Sample(stream, _stamp(stamped), is_joint_state(message))
            self._add(sample, stream, content, ())
            if sample.names:
                yield sample
            elif not any(name.startswith(stream) for name in self._request.overview.skipped):
                self._request.skip(stream, "no numbers")

    def _add(self, sample: Sample, path: str, message: Any, joints: Sequence[str]) -> None:
        own = _field_names(message.__class__)
        for key in _JOINT_LISTS:
            if key in own and isinstance(listed := getattr(message, key), list):
                joints = listed
        for key in own:
            value, name = getattr(message, key), f"{path}.{key}"
            if isinstance(value, int | float):
                sample.names.append(name)
                sample.values.append(value)
            elif isinstance(value, np.ndarray | list):
                self._add_list(sample, path, key, value, joints)
            elif isinstance(value, str):
                if key not in ("frame_id", "child_frame_id"):
                    self._request.skip(name, "text")
            elif key in ("header", "stamp", "layout"):
                continue
            elif value.__msgtype__ in _TIMES:
                sample.names.append(name)
                sample.values.append(value.sec + value.nanosec / 1e9)
            else:
                self._add(sample, name, value, joints)

    def _add_list(self, sample: Sample, path: str, key: str, items: Any, joints: Sequence[str]) -> None:
        """A list that is as long as the message's list of joints is named by those."""
        is_by_joint = len(items) == len(joints) > 0
        if len(items) > MAX_ARRAY and not is_by_joint:
            self._request.skip(f"{path}.{key}", f"an array of more than {MAX_ARRAY} values")
            return
        if len(items) and isinstance(items[0], str):
            if key not in _JOINT_LISTS:
                self._request.skip(f"{path}.{key}", "text")
            return
        if is_by_joint:
            names = [f"{path}.{joint}.{key}" for joint in joints]
        else:
            names = [f"{path}.{key}[{k}]" for k in range(len(items))]
        if isinstance(items, np.ndarray):
            sample.names += names
            sample.values += items.tolist()
        else:
            for name, item in zip(names, items, strict=True):
                self._add(sample, name, item, () if is_by_joint else joints)


@cache
def _field_names(kind: Any) -> KeysView[str]:
    """In order, without those that rosbags adds."""
    added = ("__msgtype__", "structure_needs_at_least_one_member")
    return dict.fromkeys(item.name for item in fields(kind) if item.name not in added).keys()


def _stamp(message: Any) -> int:
    stamp: Any = getattr(getattr(message, "header", message), "stamp", None)
    if message.__msgtype__ == "rosgraph_msgs/msg/Clock":
        stamp = message.clock
    return int(stamp.sec) * 10**9 + int(stamp.nanosec) if getattr(stamp, "__msgtype__", "") in _TIMES else 0
