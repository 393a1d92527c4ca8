"""Bringing a bag's topics to one clock.

A message's time is its header's stamp if the topic has stamps that advance, and otherwise the time at which
it was recorded. Where those two are different clocks, as in a simulation, all is brought to the one that /clock
or the stamps show.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Nanoseconds = NDArray[np.int64]

CLOCK_TOPIC = "/clock"
_LONGEST_LATENCY = 1e9
"""In ns. Stamps that are further than this from the recorder's time come from another clock."""
_MESSAGES_PER_IDLE_STAMP = 20
"""With so many messages to a stamp, the time of their arrival says more than the stamp."""
_COARSE_SHARE = 0.3
"""Stamps are those of a coarse clock if this share of the messages bring new values under the last one's stamp."""
_LEAST_TICKS = 3
"""Fewer stamps show no pace."""
_TICKS_PER_MESSAGE = 4
"""A simulation's clock that ticks less often than this makes a topic's steps uneven by a quarter or more."""
_NEARLY_ALL = 0.9
_PACE_STRETCHES = 20
"""The pace of a clock is its median over this many stretches, which passes over pauses and resets."""


@dataclass(frozen=True)
class Times:
    """Of a topic's messages."""

    received: Nanoseconds
    headers: Nanoseconds
    """0 where a message has no stamp."""
    restamped_share: float
    """Of the messages, those with new values under the stamp of the one before."""

    @cached_property
    def stamps(self) -> Nanoseconds | None:
        """None if the publisher did not set them. A single one that is not set follows the recorder's time."""
        is_set = self.headers != 0
        if not is_set.any() or (
            len(is_set) > 1 and len(np.unique(self.headers)) < min(_LEAST_TICKS, len(is_set))
        ):
            return None
        starts_at_zero = self.headers[is_set][0] < _LONGEST_LATENCY
        is_missing = ~is_set & (np.cumsum(is_set) > 0 if starts_at_zero else True)
        guessed = _Ticks.of(self.received[is_set], self.headers[is_set]).at(self.received)
        return np.where(is_missing, guessed, self.headers)

    @cached_property
    def is_idle(self) -> bool:
        return len(np.unique(self.headers)) * _MESSAGES_PER_IDLE_STAMP <= len(self.headers)


@dataclass(frozen=True)
class _Ticks:
    """A clock's readings, each with the recorder's time when it first arrived."""

    received: Nanoseconds
    stamps: Nanoseconds

    @staticmethod
    def of(received: Nanoseconds, stamps: Nanoseconds) -> "_Ticks":
        order = np.argsort(received, kind="stable")
        is_new = np.append(True, np.diff(stamps[order]) != 0)
        received, stamps = received[order][is_new], stamps[order][is_new]
        is_last = np.append(np.diff(received) > 0, True)
        return _Ticks(received[is_last], stamps[is_last])

    @property
    def is_the_recorders(self) -> bool:
        return bool(abs(np.median(self.stamps - self.received)) <= _LONGEST_LATENCY)

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.stamps))) if len(self.stamps) > 1 else 0.0

    def at(self, times: Nanoseconds) -> Nanoseconds:
        """The recorder's `times` on this clock. Beyond its ends, and up to a reset, it keeps its usual pace."""
        if len(self.stamps) < 2:
            return times + (self.stamps[0] - self.received[0])
        stride = max(len(self.stamps) // _PACE_STRETCHES, 1)
        pace = np.median(np.diff(self.stamps[::stride]) / np.diff(self.received[::stride]))
        paces = np.diff(self.stamps) / np.diff(self.received)
        paces = np.append(np.where(paces < 0, pace, paces), pace)
        latest = np.searchsorted(self.received, times, side="right") - 1
        tick = np.maximum(latest, 0)
        return self.stamps[tick] + np.round(paces[latest] * (times - self.received[tick])).astype(np.int64)


def on_one_clock(source: str, topics: Mapping[str, Times]) -> Iterator[tuple[str, Nanoseconds, list[str]]]:
    """Each topic's name, the times of its messages, and any warnings about those."""
    leader, ticks = _leader(topics)
    for name, topic in topics.items():
        expected = topic.received if ticks is None else ticks.at(topic.received)
        stamps, notes = topic.stamps, []
        if stamps is None or (ticks is None and topic.is_idle):
            stamps = expected
            if leader not in (None, CLOCK_TOPIC):
                notes.append(
                    f"{source}: {name} has no stamps, and those of {leader} are not on the recorder's clock, so "
                    f"the two were matched by when they arrived. For a simulation, record {CLOCK_TOPIC} too."
                )
        elif ticks is not None and name != CLOCK_TOPIC and _is_coarse(topic, stamps, ticks, leader):
            notes.append(
                f"{source}: the stamps of {name} tick only every {_Ticks.of(topic.received, stamps).period / 1e9:.3g} "
                "s, so its messages were timed by when they arrived between the ticks. Publish "
                f"{CLOCK_TOPIC} at every step of the simulation."
            )
            stamps = expected
        elif (
            ticks is not None and leader == CLOCK_TOPIC and _Ticks.of(topic.received, stamps).is_the_recorders
        ):
            stamps = ticks.at(stamps)  # From a node that does not use the simulation's time.
        elif abs(offset := int(np.median(stamps - expected))) > _LONGEST_LATENCY:
            stamps = stamps - offset
            notes.append(
                f"{source}: the stamps of {name} are {offset / 1e9:+.6g} s from the other topics' clock, so "
                "they were shifted to it. Its latency is then unknown: synchronise the clocks to have it counted."
            )
        yield name, stamps, notes


def _leader(topics: Mapping[str, Times]) -> tuple[str | None, _Ticks | None]:
    """The topic whose clock all are brought to, unless that is the recorder's."""
    clocks = {
        name: _Ticks.of(topic.received, topic.stamps)
        for name, topic in topics.items()
        if topic.stamps is not None
    }
    name = max(clocks, key=lambda name: (name == CLOCK_TOPIC, len(clocks[name].stamps)), default=None)
    return (None, None) if name is None or clocks[name].is_the_recorders else (name, clocks[name])


def _is_coarse(topic: Times, stamps: Nanoseconds, ticks: _Ticks, leader: str | None) -> bool:
    """Whether the publisher stamped each message with the last tick that it had heard of a slow clock."""
    if topic.is_idle or topic.restamped_share > _COARSE_SHARE:
        return True
    if leader != CLOCK_TOPIC or len(stamps) < _LEAST_TICKS:
        return False
    steps = np.diff(stamps)
    is_even = np.median(steps) > 0 and np.mean(steps == np.median(steps)) >= _NEARLY_ALL
    is_slow = _TICKS_PER_MESSAGE * ticks.period > np.mean(steps)
    return bool(is_slow and not is_even and np.isin(stamps, ticks.stamps).mean() >= _NEARLY_ALL)
