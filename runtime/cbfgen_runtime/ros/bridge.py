"""From messages to the filter's step and back to commands. It knows no middleware and reads no clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbfgen_runtime.filter import Filter, OnlineFilter, for_new_run
from cbfgen_runtime.manifest import measured_names
from cbfgen_runtime.results import OnlineResult, Result
from cbfgen_runtime.ros.formulas import columns_in, evaluate
from cbfgen_runtime.ros.readings import Readings
from cbfgen_runtime.ros.scan import Array, Surroundings, is_scan
from cbfgen_runtime.ros.wiring import Wiring, field_of, reference_of, topic_of
from cbfgen_runtime.status import Status

Commands = dict[str, dict[str, float]]
"""By topic and field."""
_AT_A_STATE = (Status.OK, Status.FILTERED, Status.INFEASIBLE, Status.OUTSIDE)


@dataclass(frozen=True)
class Outcome:
    commands: Commands
    result: Result | OnlineResult
    faults: list[str]
    """Why the controller's command was not taken."""

    @property
    def status(self) -> Status:
        return Status.STALE if self.faults else self.result.status


class Bridge:
    """With any fault, the fallback takes the controller's place, and is filtered on whatever is still known."""

    _new: set[str]
    """The columns that have come since the last step."""
    _state: Array
    _held: Array
    """The servos' last commands."""

    def __init__(self, safety_filter: Filter, wiring: Wiring) -> None:
        self.manifest, self.wiring = safety_filter.manifest, wiring
        self._plain, self._filter = safety_filter, for_new_run(safety_filter)
        self.signals: dict[str, float] = {}
        """Those that are set by hand. They come before the wiring."""
        self.frames: dict[str, str] = {}
        self.missed = 0
        """Periods that had no step."""
        self.surroundings = {
            group: Surroundings(len(scan["points"]), scan["blind"]) for group, scan in wiring["scans"].items()
        }
        rates, commands = wiring["rates"], wiring["commands"]
        self._gain, self._offset = np.array(commands["gain"]), np.array(commands["offset"])
        self._inverse = np.linalg.inv(self._gain)
        self._references = [reference_of(column) for column in commands["columns"]]
        self._columns = {name: columns_in(formula, rates) for name, formula in wiring["variables"].items()}
        self._pose_columns = {
            group: columns_in(["add", *scan["pose"]], rates) for group, scan in wiring["scans"].items()
        }
        scanned = {scan["count"] for scan in wiring["scans"].values()}
        self._slots = {count: slots for count, slots in wiring["slots"].items() if count not in scanned}
        scanned |= {name for count in scanned for slot in wiring["slots"][count] for name in slot}
        self.settable = [name for name in self.manifest["signals"] if name not in scanned]
        in_slots = {name for slots in self._slots.values() for slot in slots for name in slot}
        self._names = measured_names(self.manifest)
        self._always = [name for name in self._names if name not in scanned | in_slots]
        self.readings = Readings(
            {*self._references, *(scan["topic"] for scan in wiring["scans"].values())}.union(
                *self._columns.values(), *self._pose_columns.values()
            ),
            rates,
            wiring["timeouts"],
        )
        self._restart()

    def receive(self, topic: str, message: Any, now: float) -> None:
        self._restart_if_earlier(now)
        found = self.readings.take(topic, message, now)
        self._new |= found
        if hasattr(message, "header"):
            self.frames[topic] = message.header.frame_id
        for group, scan in self.wiring["scans"].items():
            if topic == scan["topic"]:
                self._scans[group] = message
            if found & self._pose_columns[group]:
                self._add_pose(group, self.readings.time_of(self._pose_columns[group]))

    def step(self, now: float, known_faults: Sequence[str] = ()) -> Outcome:
        """Call it once in every period."""
        self._restart_if_earlier(now)
        self._keep_time(now)
        values: dict[str, float] = {}
        faults = [*known_faults, *self._read_variables(values, now), *self._read_scans(values, now)]
        self._new = set()
        wanted = self._gain @ [evaluate(column, self.readings.values) for column in self._references]
        if silent := self.readings.faults(self._references, now):
            faults += silent
        elif not np.isfinite(wanted).all():
            topics = ", ".join(sorted(set(map(topic_of, self._references))))
            faults.append(f"{topics}: the command is not finite.")

        x = np.array([values.get(name, math.nan) for name in self._names])
        sensors = len(self.manifest.get("sensors", ()))
        self._state = np.append(self._state[: len(self.manifest["states"])], x[sensors:]) if sensors else x
        result = self._filter.step(x, self._fallback() if faults else wanted + self._offset)
        if isinstance(result, OnlineResult) and result.estimate is not None:
            self._state[: len(result.estimate)] = result.estimate
        if result.status in _AT_A_STATE:
            self._held = result.u[: len(self._held)]
        return Outcome(self._commands(result.u), result, list(dict.fromkeys(faults)))

    def last_commands(self) -> Commands:
        """What the robot is left with when the node ends: the fallback where no state is known."""
        self._state = np.full(len(self._state), math.nan)
        return self._commands(self._fallback())

    def _restart(self) -> None:
        self.readings.clear()
        for surroundings in self.surroundings.values():
            surroundings.clear()
        if isinstance(self._filter, OnlineFilter):
            self._filter.reset()
        self._scans: dict[str, Any] = {}
        self._new = set()
        self._state = np.full(len(self.manifest["states"] + self.manifest["signals"]), math.nan)
        self._last: float | None = None
        self._due = 0.0
        self._held = np.full(len(self.manifest.get("servos", ())), math.nan)

    def _restart_if_earlier(self, now: float) -> None:
        """A clock that goes back, as when a simulator is reset, starts a new run."""
        if self._last is not None and now < self._last:
            self._restart()

    def _keep_time(self, now: float) -> None:
        """Tell the online step of the periods that were missed."""
        period = self.manifest["dt"]
        due = now if self._last is None else min(self._due, now)
        missed = math.floor((now - due) / period + 1e-3)
        if isinstance(self._filter, OnlineFilter):
            self._filter.skip(missed, None)
        self.missed += missed
        self._last, self._due = now, due + (missed + 1) * period

    def _read_variables(self, values: dict[str, float], now: float) -> list[str]:
        faults = [fault for name in self._always for fault in self._read(name, values, now)]
        for count, slots in self._slots.items():
            used = (slot for row, slot in enumerate(slots) if row < values.get(count, 0))
            faults += [fault for slot in used for name in slot for fault in self._read(name, values, now)]
        return faults

    def _read(self, name: str, values: dict[str, float], now: float) -> list[str]:
        if name in self.signals:
            values[name] = self.signals[name]
            return []
        if name not in self._columns:
            return [f"'{name}' has no value. Set the parameter signals.{name}."]
        columns = self._columns[name]
        faults = self.readings.faults(columns, now)
        is_old_sample = name in self.manifest.get("sensors", ()) and columns and not columns & self._new
        if not faults and not is_old_sample:
            values[name] = evaluate(self.wiring["variables"][name], self.readings.values)
        return faults

    def _read_scans(self, values: dict[str, float], now: float) -> list[str]:
        """A scan waits for the step, by when the pose of its time has come. Its points outlast a silence."""
        faults = []
        for group, scan in self.wiring["scans"].items():
            topic, surroundings, columns = scan["topic"], self.surroundings[group], self._pose_columns[group]
            if silent := self.readings.faults([topic, *columns], now):
                faults += silent
            elif group in self._scans:
                time = self.readings.times[topic]
                if not columns:
                    self._add_pose(group, time)
                if not is_scan(self._scans[group]):
                    faults.append(f"{topic}: it is no LaserScan with beams, angles and a span of ranges.")
                elif not surroundings.has_pose(time, self.readings.timeout_of(columns)):
                    faults.append(f"{topic}: the sensor's pose at the time of the scan is not known.")
                else:
                    surroundings.add_scan(self._scans.pop(group), time)
            if surroundings.points is not None:
                values[scan["count"]] = len(surroundings.points)
                for (x, y), point in zip(scan["points"], surroundings.points.tolist(), strict=True):
                    values[x], values[y] = point.real, point.imag
        return faults

    def _add_pose(self, group: str, time: float) -> None:
        pose = (evaluate(formula, self.readings.values) for formula in self.wiring["scans"][group]["pose"])
        self.surroundings[group].add_pose(time, *pose)

    def _fallback(self) -> Array:
        """A step answers a wanted input of NaN with the fallback at that state."""
        u = self._plain.step(self._state, np.full(len(self._offset), math.nan)).u
        return np.append(self._held, u[len(self._held) :])

    def _commands(self, u: Array) -> Commands:
        """Servos get none until one was filtered, since any position would move them."""
        commands: Commands = {}
        if np.isnan(self._held).any():
            return commands
        values = (self._inverse @ (u - self._offset)).tolist()
        for column, value in zip(self.wiring["commands"]["columns"], values, strict=True):
            commands.setdefault(topic_of(column), {})[field_of(column)] = value
        return commands
