"""When the samples of a TDMS waveform were taken. Any segment of the file may give it a new start or period."""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nptdms.reader import TdmsReader

from cbfgen.arrays import Array
from cbfgen.logs.names import PER_SECOND, time_unit

_KEYS = ("wf_start_time", "wf_start_offset", "wf_increment")
_LABVIEW_EPOCH = -2_082_844_800
"""In Unix time. A relative time starts there, in 1904."""

Changes = dict[int, dict[str, Any]]
"""By the row from which they hold, the properties that were written."""


class Block(NamedTuple):
    """Evenly spaced rows. Both times are in seconds, and `start` counts from the waveform's."""

    rows: int
    start: float
    period: float

    @property
    def end(self) -> float:
        return self.start + self.rows * self.period


class Timing(NamedTuple):
    """Channels of one group that agree in this make a table."""

    rows: int
    start: float = 0.0
    """In Unix time."""
    blocks: tuple[Block, ...] = ()

    @property
    def seconds(self) -> Array:
        return np.concatenate([block.start + block.period * np.arange(block.rows) for block in self.blocks])


class _Historian(TdmsReader):
    """npTDMS keeps only the last value of each property, and has no public way to the earlier ones."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.changes: dict[str, Changes] = defaultdict(lambda: defaultdict(dict))

    def _read_segment_metadata(self, *arguments: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments)
        for channel, written in (properties or {}).items():
            row = self.object_metadata[channel].num_values if channel in self.object_metadata else 0
            for key, value in written:
                if key in _KEYS:
                    is_date = hasattr(value, "as_datetime64")
                    self.changes[channel][row][key] = value.as_datetime64() if is_date else value
        return segment, properties


def timing_changes(path: Path) -> dict[str, Changes]:
    """By each channel's path in the file."""
    reader = _Historian(path)
    try:
        reader.read_metadata()
    finally:
        reader.close()
    return reader.changes


def waveform_timing(channel: Any, changes: Changes, *, has_sample_period: bool) -> Timing:
    """Without blocks, if the channel is no waveform."""
    rows = len(channel)
    stated = _stated(channel.properties, {row: keys for row, keys in changes.items() if row < rows})
    periods = [properties.get("wf_increment") for properties in stated.values()]
    if not all(isinstance(period, int | float) and period > 0 for period in periods):
        return Timing(rows)
    # LabVIEW writes an increment of 1 for data that came with no timing.
    if periods == [1] and has_sample_period:
        return Timing(rows)
    per_second = PER_SECOND[time_unit(str(channel.properties.get("wf_xunit_string", ""))) or "s"]
    origin, blocks, previous = _date(stated[0]), list[Block](), None
    for (row, properties), end in zip(stated.items(), [*stated, rows][1:], strict=True):
        start = (_date(properties) - origin) / np.timedelta64(1, "s")
        start += float(properties.get("wf_start_offset", 0)) / per_second
        own = blocks[-1].end if start == previous else start
        blocks.append(Block(end - row, float(own), properties["wf_increment"] / per_second))
        previous = start
    unix = float((origin - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
    return Timing(rows, unix - _LABVIEW_EPOCH if unix < 0 else unix, _joined(blocks))


def _stated(last: dict[str, Any], changes: Changes) -> Changes:
    """The properties in force from each row at which they change. One that never does may be written at any time."""
    written = {key: [keys[key] for keys in changes.values() if key in keys] for key in _KEYS}
    varying = {key: values[0] for key, values in written.items() if len(set(values)) > 1}
    current = {key: last[key] for key in _KEYS if key in last} | varying
    stated = {0: current}
    for row, keys in changes.items():
        if (new := current | {key: keys[key] for key in varying if key in keys}) != current:
            stated[row] = current = new
    return stated


def _date(properties: dict[str, Any]) -> np.datetime64:
    start = properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) else np.datetime64(0, "us")


def _joined(blocks: list[Block]) -> tuple[Block, ...]:
    """Starts that a computer's clock gave jitter about the samples' own. Blocks that overlap show by how much."""
    overlaps = [one.end - other.start for one, other in pairwise(blocks) if other.start > one.start]
    jitter, joined = max([0.0, *overlaps]), blocks[:1]
    for one, other in pairwise(blocks):
        follows = one.rows > 1 and abs(other.start - one.end) < one.period / 2 + 2 * jitter
        joined.append(other._replace(start=joined[-1].end) if follows else other)
    return tuple(joined)
