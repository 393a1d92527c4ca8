"""The node's parameters: their defaults, their checks, and what each changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from cbfgen_runtime.ros.bridge import Bridge
from cbfgen_runtime.ros.wiring import timeout_parameter


@dataclass(frozen=True)
class Setting:
    default: float | bool
    description: str
    expected: str
    accepts: Callable[[Any], bool]
    apply: Callable[[Any], None]


def settings_of(bridge: Bridge) -> dict[str, Setting]:
    readings = bridge.readings
    settings = {
        "use_stamps": _switch(
            True,
            "Whether a message is as old as its stamp says. Otherwise its arrival counts.",
            partial(setattr, readings, "use_stamps"),
        )
    }
    for topic, timeout in readings.timeouts.items():
        settings[timeout_parameter(topic)] = Setting(
            timeout,
            f"After this many seconds without a message on {topic}, the robot is stopped.",
            "a positive number of seconds",
            lambda value: _is_number(value) and value > 0,
            partial(readings.timeouts.__setitem__, topic),
        )
    for name in bridge.settable:
        low, high = bridge.manifest["ranges"][name]
        settings[f"signals.{name}"] = Setting(
            math.nan,
            f"The signal {name}, in place of its topic. NaN leaves it unset.",
            f"a number from {low:g} to {high:g}, or .nan",
            partial(_is_unset_or_within, low, high),
            partial(_set_signal, bridge, name),
        )
    for group, surroundings in bridge.surroundings.items():
        settings[f"upside_down.{group}"] = _switch(
            False,
            "Whether the sensor hangs upside down, so that its angles run clockwise seen from above.",
            partial(setattr, surroundings, "is_upside_down"),
        )
    return settings


def _switch(default: bool, description: str, apply: Callable[[Any], None]) -> Setting:
    return Setting(default, description, "true or false", lambda value: isinstance(value, bool), apply)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_unset_or_within(low: float, high: float, value: Any) -> bool:
    return _is_number(value) and (math.isnan(value) or low <= value <= high)


def _set_signal(bridge: Bridge, name: str, value: float) -> None:
    if math.isnan(value):
        bridge.signals.pop(name, None)
    else:
        bridge.signals[name] = float(value)
