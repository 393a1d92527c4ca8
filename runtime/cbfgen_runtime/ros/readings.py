"""The latest value of each column that the node reads, and which topics have fallen silent."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from cbfgen_runtime.ros.fields import read, stamp_of
from cbfgen_runtime.ros.formulas import columns_in, evaluate
from cbfgen_runtime.ros.wiring import Rate, field_of, timeout_parameter, topic_of


class Readings:
    """Each column ages by itself, since several nodes may share a topic, as they do /tf and /joint_states.

    A column with no field stands for a whole message. Times are seconds on the node's clock.
    """

    def __init__(
        self, columns: Iterable[str], rates: Mapping[str, Rate], timeouts: Mapping[str, float]
    ) -> None:
        self.timeouts, self.use_stamps = dict(timeouts), True
        self._rates = [(name, rate, columns_in(name, rates)) for name, rate in rates.items()]
        self._by_topic: dict[str, list[str]] = {}
        for column in sorted(columns):
            self._by_topic.setdefault(topic_of(column), []).append(column)
        self.clear()

    def clear(self) -> None:
        self.values: dict[str, float] = {}
        self.times: dict[str, float] = {}
        self._arrivals: dict[str, float] = {}
        self._before: dict[str, tuple[float, float]] = {}
        self._heard: set[str] = set()

    def take(self, topic: str, message: Any, now: float) -> set[str]:
        """Returns the columns that the message held."""
        self._heard.add(topic)
        found = set()
        for column in self._by_topic.get(topic, ()):
            sample = read(message, field_of(column)) if field_of(column) else (0.0, stamp_of(message))
            if sample is not None:
                self.values[column], stamp = sample
                self.times[column] = stamp if stamp is not None and self.use_stamps else now
                self._arrivals[column] = now
                found.add(column)
        for name, rate, columns in self._rates:
            if columns & found:
                self._differentiate(name, rate, columns)
        return found

    def time_of(self, columns: Iterable[str]) -> float:
        return max((self.times[column] for column in columns if column in self.times), default=-math.inf)

    def timeout_of(self, columns: Iterable[str]) -> float:
        return min((self.timeouts[topic_of(column)] for column in columns), default=math.inf)

    def faults(self, columns: Iterable[str], now: float) -> list[str]:
        """Why some of these columns cannot be trusted now."""
        return [fault for column in sorted(columns) if (fault := self._fault(column, now))]

    def _fault(self, column: str, now: float) -> str | None:
        topic = topic_of(column)
        timeout = self.timeouts[topic]
        if topic not in self._heard:
            return f"{topic}: no message has come yet."
        if column not in self.times:
            return f"{topic}: no message has had the number '{field_of(column)}'. Correct [log.columns]."
        if abs(now - self.times[column]) <= timeout + 1e-6:
            return None
        if abs(self._arrivals[column] - self.times[column]) <= timeout:
            return f"{topic}: silent for more than {timeout:g} s. If it is only slow, raise {timeout_parameter(topic)}."
        return (
            f"{topic}: its stamps are more than {timeout:g} s from the node's clock. In a simulation set "
            "use_sim_time, and for a sensor with a clock of its own set use_stamps to false."
        )

    def _differentiate(self, name: str, rate: Rate, columns: set[str]) -> None:
        """The difference from the sample before, the short way round. There is none across a silence."""
        time, value = self.time_of(columns), evaluate(rate["of"], self.values)
        earlier, last = self._before.get(name, (-math.inf, math.nan))
        if time == earlier:
            return
        change = math.remainder(value - last, rate["span"]) if rate["span"] else value - last
        is_next = 0 < time - earlier <= self.timeout_of(columns) + 1e-6
        self.values[name] = change / (time - earlier) if is_next else math.nan
        self._before[name] = (time, value)
