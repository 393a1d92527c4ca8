"""The rclpy node between a controller's topic and the robot's."""

import importlib
import signal
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.exceptions import InvalidParameterValueException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Int8, String

from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.filter import load
from cbfgen_runtime.ros.bridge import Bridge, Commands, Outcome
from cbfgen_runtime.ros.fields import fill
from cbfgen_runtime.ros.parameters import settings_of
from cbfgen_runtime.ros.wiring import field_of, read_wiring, reference_of, topic_of
from cbfgen_runtime.status import MEANINGS, Status

_LOOK_AROUND = 0.2
"""Seconds between looks at the graph, and at whether the process was told to end."""
_REPORT = 1.0
"""Seconds between diagnostics while nothing changes."""


def main(folder: Path, name: str) -> None:
    """Run the bundle and the wiring in `folder` until a signal ends the process, and then send the fallback."""
    try:
        safety_filter = load(folder / "bundle")
        bridge = Bridge(safety_filter, read_wiring(folder / "wiring.json", safety_filter.manifest))
        # rclpy's own handlers would shut the publishers down before the last command.
        endings: list[int] = []
        for ending in ("SIGINT", "SIGTERM", "SIGHUP"):
            if hasattr(signal, ending):
                signal.signal(getattr(signal, ending), lambda number, _: endings.append(number))
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = FilterNode(name, bridge)
    except (BundleError, InvalidParameterValueException, RuntimeError) as error:
        # rcl raises the last for arguments and parameter files that it cannot read.
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not endings:
            executor.spin_once(_LOOK_AROUND)
    finally:
        node.send_last_commands()
        node.destroy_node()
        rclpy.shutdown()


class FilterNode(Node):
    """The wiring names topics and fields but no types, so each topic is joined once the graph shows its type.

    Topics are taken relative to the node's namespace.
    """

    def __init__(self, name: str, bridge: Bridge) -> None:
        super().__init__(name)
        self._bridge, self._settings = bridge, settings_of(bridge)
        self._unread = set(bridge.wiring["timeouts"])
        self._fields: dict[str, list[str]] = {}
        for column in bridge.wiring["commands"]["columns"]:
            self._fields.setdefault(topic_of(column), []).append(field_of(column))
        self._outlets: dict[str, Any] = {}
        self._faults: dict[str, str] = {}
        self._rivals: list[str] = []
        self._counts = Counter[Status]()
        self._reported: tuple[Any, float] = (None, 0.0)

        self.add_on_set_parameters_callback(self._check_parameters)
        self.add_post_set_parameters_callback(self._apply_parameters)
        for key, setting in self._settings.items():
            descriptor = ParameterDescriptor(description=setting.description, dynamic_typing=True)
            setting.apply(self.declare_parameter(key, setting.default, descriptor).value)
        self._status = self.create_publisher(Int8, "~/status", 10)
        self._barrier = self.create_publisher(String, "~/barrier", 10)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self.create_timer(bridge.manifest["dt"], self._step)
        self.create_timer(_LOOK_AROUND, self._connect, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def send_last_commands(self) -> None:
        self._send(self._bridge.last_commands())
        for publisher in self._outlets.values():
            publisher.wait_for_all_acked(Duration(seconds=1))

    def _check_parameters(self, parameters: list[Any]) -> Any:
        for one in parameters:
            if one.name in self._settings and not self._settings[one.name].accepts(one.value):
                reason = f"{one.name} must be {self._settings[one.name].expected}."
                return SetParametersResult(successful=False, reason=reason)
        return SetParametersResult(successful=True)

    def _apply_parameters(self, parameters: list[Any]) -> None:
        for one in parameters:
            if one.name in self._settings:
                self._settings[one.name].apply(one.value)

    def _connect(self) -> None:
        graph = dict(self.get_topic_names_and_types())
        for topic in sorted(self._unread):
            if kind := self._type_of(topic, graph.get(self._resolved(topic), [])):
                # Best effort matches publishers of either reliability.
                self.create_subscription(
                    kind, topic[1:], partial(self._receive, topic), qos_profile_sensor_data
                )
                self._unread.remove(topic)
        for topic in self._fields.keys() - self._outlets.keys():
            names = graph.get(self._resolved(topic)) or graph.get(self._resolved(reference_of(topic)), [])
            if (kind := self._type_of(topic, names)) and self._can_carry(topic, kind):
                self._outlets[topic] = self.create_publisher(kind, topic[1:], 1)
        self._rivals = [
            f"{topic}: another node publishes here too, past the filter. Remap it to {reference_of(topic)}."
            for topic in self._outlets
            if self.count_publishers(self._resolved(topic)) > 1
        ]

    def _resolved(self, topic: str) -> str:
        return self.resolve_topic_name(topic[1:])

    def _type_of(self, topic: str, names: list[str]) -> Any:
        self._faults.pop(topic, None)
        if len(names) > 1:
            self._faults[topic] = f"{topic}: it is used as {' and '.join(sorted(names))}. Keep to one type."
        elif names:
            module, _, kind = names[0].replace("/", ".").rpartition(".")
            try:
                return getattr(importlib.import_module(module), kind)
            except (ImportError, AttributeError):
                self._faults[topic] = (
                    f"{topic}: {names[0]} is not installed. Source the workspace that has it."
                )
        return None

    def _can_carry(self, topic: str, kind: Any) -> bool:
        try:
            fill(kind(), dict.fromkeys(self._fields[topic], 0.0))
        except ValueError as error:
            self._faults[topic] = (
                f"{topic}: a new {kind.__name__} has no floating-point field '{error}' for the command. "
                "Map the input to one under [log.columns]."
            )
        return topic not in self._faults

    def _receive(self, topic: str, message: Any) -> None:
        self._bridge.receive(topic, message, self._now())

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds / 1e9

    def _step(self) -> None:
        now = self._now()
        unsent = [
            f"{topic}: its type is not known yet." for topic in self._fields if topic not in self._outlets
        ]
        outcome = self._bridge.step(now, list(self._faults.values()) or unsent)
        self._send(outcome.commands)
        self._barrier.publish(String(data=outcome.result.barrier or ""))
        self._status.publish(Int8(data=outcome.status.value))
        self._counts[outcome.status] += 1
        self._report(outcome, now)

    def _send(self, commands: Commands) -> None:
        """Each message is a new one, so that no field reaches the robot unchecked."""
        for topic, publisher in self._outlets.items() if commands else ():
            message = publisher.msg_type()
            fill(message, commands[topic])
            if hasattr(message, "header"):
                message.header.stamp = self.get_clock().now().to_msg()
                message.header.frame_id = self._bridge.frames.get(reference_of(topic), "")
            publisher.publish(message)

    def _report(self, outcome: Outcome, now: float) -> None:
        result = outcome.result
        if troubles := " ".join(self._rivals + outcome.faults):
            level, text = DiagnosticStatus.ERROR, troubles
        elif result.status < 0:
            level, text = DiagnosticStatus.WARN, MEANINGS[result.status]
        else:
            level, text = DiagnosticStatus.OK, "the command was checked against every barrier"
        if text == self._reported[0] and 0 <= now - self._reported[1] < _REPORT:
            return
        if troubles and text != self._reported[0]:
            self.get_logger().warning(troubles)
        self._reported = (text, now)
        values = {
            "status": outcome.status.name,
            "barrier": result.barrier or "",
            "margin": f"{result.margin:.4g}",
            "region": result.region or "",
            "out_of_range": result.out_of_range,
            "off_model": getattr(result, "off_model", False),
            "missed periods": self._bridge.missed,
            **{f"steps {status.name}": count for status, count in self._counts.items()},
            **{f"unseen sectors of {group}": one.unseen for group, one in self._bridge.surroundings.items()},
        }
        entry = DiagnosticStatus(
            level=level,
            name=f"{self.get_name()}: safety filter",
            message=text,
            hardware_id=self._bridge.manifest["name"],
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        report = DiagnosticArray(status=[entry])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
