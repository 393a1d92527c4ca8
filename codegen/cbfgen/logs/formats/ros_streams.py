"""From a bag's samples to tables."""

from array import array
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.logs.formats.request import Request
from cbfgen.logs.formats.ros_clocks import CLOCK_TOPIC, Nanoseconds, Times, on_one_clock
from cbfgen.logs.formats.ros_messages import Sample
from cbfgen.logs.formats.ros_publishers import alternates, is_interloper, is_position, repeated_rows
from cbfgen.logs.limits import check_size
from cbfgen.logs.table import Table


@dataclass
class _Layout:
    """The samples that have the same columns."""

    kept: dict[str, int]
    """The needed columns, and the place of each in a sample."""
    rows: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def matrix(self) -> Array:
        return np.frombuffer(self.values).reshape(len(self.rows), len(self.kept))


class Stream:
    """A topic's samples. Their columns may vary, as when an arm and its gripper share /joint_states."""

    def __init__(self, request: Request, name: str) -> None:
        self._request, self._name = request, name
        self._layouts: dict[tuple[str, ...], _Layout] = {}
        self._received, self._stamps = array("q"), array("q")
        self._is_joint_state = False

    def __len__(self) -> int:
        return len(self._received)

    def add(self, received: int, sample: Sample) -> None:
        names = tuple(sample.names)
        if names not in self._layouts:
            needed = {name for name in names if sample.is_joint_state or self._request.needs(name)}
            # Positions show whether two nodes publish here.
            kept = {
                name: k for k, name in enumerate(names) if name in needed or (needed and is_position(name))
            }
            self._layouts[names], self._is_joint_state = _Layout(kept), sample.is_joint_state
        layout = self._layouts[names]
        if layout.kept or self._name == CLOCK_TOPIC:
            layout.rows.append(len(self._received))
            layout.values.extend([sample.values[k] for k in layout.kept.values()])
            self._received.append(received)
            self._stamps.append(sample.stamp)
            check_size(self._request.source, values=len(layout.values))

    def own_rows(self) -> tuple[Mask, list[str]]:
        """All but the messages of a second publisher that repeats itself, and any warning."""
        is_own, time = np.ones(len(self), dtype=bool), np.array(self._received) - self._received[0]
        positions: dict[str, tuple[Indices, Array]] = {}
        for layouts, columns in self._groups():
            if columns := list(filter(is_position, columns)):
                rows, values = _gathered(layouts, columns)
                positions |= {column: (rows, values[:, k]) for k, column in enumerate(columns)}
        for layout in self._layouts.values():
            held = [positions[column] for column in layout.kept if column in positions]
            for is_repeat in repeated_rows(layout.matrix) if held else ():
                is_suspect = np.zeros_like(is_own)
                is_suspect[np.array(layout.rows)[is_repeat]] = True
                rest = ((rows[is_own[rows]], values[is_own[rows]]) for rows, values in held)
                if any(is_interloper(time[rows], values, is_suspect[rows]) for rows, values in rest):
                    is_own &= ~is_suspect
        source, topic = self._request.source, self._name
        for column, (rows, values) in positions.items():
            if alternates(time[rows[is_own[rows]]], values[is_own[rows]]):
                self._refuse(column)
                return np.zeros_like(is_own), []
        warning = (
            f"{source}: left out {np.count_nonzero(~is_own):,} of the messages on {topic}, which repeat one position "
            "far from those around them, as a second publisher such as joint_state_publisher does. Stop that node "
            "while you record."
        )
        return is_own, [] if is_own.all() else [warning]

    def times(self, is_own: Mask) -> Times:
        received, stamps = (np.array(times, dtype=np.int64) for times in (self._received, self._stamps))
        layout = max(self._layouts.values(), key=lambda layout: len(layout.rows))
        rows = np.array(layout.rows)
        values = np.nan_to_num(layout.matrix[is_own[rows]])
        is_restamped = (np.diff(stamps[rows[is_own[rows]]]) == 0) & (values[1:] != values[:-1]).any(axis=1)
        return Times(received[is_own], stamps[is_own], float(is_restamped.sum() / max(len(values), 1)))

    def tables(self, is_own: Mask, time: Nanoseconds, warnings: tuple[str, ...]) -> list[Table]:
        """One for each set of columns that always come together. `time` is that of the rows in `is_own`."""
        tables, clock, places = [], f"{self._name}.stamp", np.cumsum(is_own) - 1
        for layouts, columns in self._groups():
            rows, values = _gathered(layouts, columns)
            if (kept := is_own[rows]).any():
                content = {clock: time[places[rows[kept]]], **dict(zip(columns, values[kept].T, strict=True))}
                topic = self._name if self._is_joint_state else None
                tables.append(
                    Table(
                        self._request.source,
                        content,
                        {clock: "ns"},
                        time=clock,
                        joint_topic=topic,
                        warnings=warnings,
                    )
                )
        return tables

    def _groups(self) -> list[tuple[list[_Layout], list[str]]]:
        """The columns that always come together, and the layouts that hold them."""
        layouts = list(self._layouts.values())
        holders: dict[str, list[int]] = defaultdict(list)
        for index, layout in enumerate(layouts):
            for column in layout.kept:
                holders[column].append(index)
        together: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for column, indices in holders.items():
            together[tuple(indices)].append(column)
        return [([layouts[index] for index in group], columns) for group, columns in together.items()]

    def _refuse(self, column: str) -> None:
        """Only the topic, since the problem may not need it."""
        self._request.skip(
            self._name,
            f"two nodes seem to publish on it, for {column} jumps to and fro at a steady pace; record again with one "
            "of them stopped, or remapped to another topic",
        )
        self._request.overview.curable.insert(0, self._name)


def tables_of(request: Request, streams: Mapping[str, Stream], warnings: list[str]) -> list[Table]:
    for name in streams:
        request.overview.skipped.pop(name, None)
    own = {name: stream.own_rows() for name, stream in streams.items() if len(stream)}
    times = {name: streams[name].times(is_own) for name, (is_own, _) in own.items() if is_own.any()}
    return [
        table
        for name, time, notes in on_one_clock(request.source, times)
        for table in streams[name].tables(own[name][0], time, (*warnings, *own[name][1], *notes))
    ]


def _gathered(layouts: list[_Layout], columns: list[str]) -> tuple[Indices, Array]:
    """The rows of those layouts in order, and those columns' values in them."""
    rows = np.concatenate([layout.rows for layout in layouts])
    parts = []
    for layout in layouts:
        places = {name: k for k, name in enumerate(layout.kept)}
        parts.append(layout.matrix[:, [places[name] for name in columns]])
    order = np.argsort(rows)
    return rows[order], np.concatenate(parts)[order]
