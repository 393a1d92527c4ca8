"""ASAM MDF 2 to 4, through asammdf. Each channel group is a table, and values are physical ones."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from asammdf import MDF

from cbfgen.logs.formats.mdf_codes import physical
from cbfgen.logs.formats.named_arrays import numbered_columns
from cbfgen.logs.formats.request import Request
from cbfgen.logs.limits import MAX_ARRAY
from cbfgen.logs.names import distinct
from cbfgen.logs.table import Column, Table

_TIME_MASTER = (0, 1)
"""Of a master channel's sync type: none, or time. The others are angle, distance and index."""
_BUS_FRAMES = ("CAN_DataFrame", "LIN_Frame")


def read(request: Request) -> list[Table]:
    with MDF(request.path, remove_source_from_channel_names=True, process_bus_logging=False) as file:
        tables = [_table(request, file, group, names) for group, names in _channel_names(file).items()]
    return [table for table in tables if table]


def _channel_names(file: Any) -> dict[int, dict[int, str]]:
    """By group and by channel. A name that several groups have starts with its group's."""
    groups = {
        index: {
            k: channel.name for k, channel in enumerate(group.channels) if k != file.masters_db.get(index)
        }
        for index, group in enumerate(file.groups)
        if group.channel_group.cycles_nr
    }
    owners = Counter(name for names in groups.values() for name in set(names.values()))
    titles = [
        getattr(file.groups[index].channel_group, "acq_name", "") or f"group{index}" for index in groups
    ]
    named = {}
    for (index, names), title in zip(groups.items(), distinct(titles), strict=True):
        full = [f"{title}.{name}" if owners[name] > 1 else name for name in names.values()]
        named[index] = dict(zip(names, distinct(full), strict=True))
    return named


def _table(request: Request, file: Any, group: int, names: dict[int, str]) -> Table | None:
    channels, master = file.groups[group].channels, file.masters_db.get(group)
    has_master = (
        master is not None or getattr(file.groups[group].channel_group, "cg_master_index", None) is not None
    )
    if not has_master or (
        master is not None and getattr(channels[master], "sync_type", 0) not in _TIME_MASTER
    ):
        for name in names.values():
            request.skip(name, "not recorded against time")
        return None
    needed = {
        k: name
        for k, name in names.items()
        if request.needs(name) or request.mentions(name.rpartition(".")[2])
    }
    if not needed:
        return None
    signals = file.select([(None, group, k) for k in needed], copy_master=False, raw=True)
    columns: dict[str, Column] = {}
    units: dict[str, str] = {}
    for name, signal in zip(needed.values(), signals, strict=True):
        for column, values in _numeric(request, name, signal):
            columns[column], units[column] = values, signal.unit
    if not columns:
        return None
    time = channels[master].name if master is not None and channels[master].name not in columns else "(time)"
    warnings = []
    if any(name.startswith(_BUS_FRAMES) for name in columns):
        warnings.append(
            f"{request.source}: it holds raw bus frames. To get their signals, decode it with your DBC file first, "
            "as asammdf's extract_bus_logging does."
        )
    return Table(
        request.source,
        {time: signals[0].timestamps, **columns},
        units=units | {time: "s"},
        time=time,
        start=file.header.start_time.timestamp(),
        warnings=tuple(warnings),
    )


def _numeric(request: Request, name: str, signal: Any) -> Iterator[tuple[str, Column]]:
    """A channel's columns, with NaN for the samples that the file marks as invalid or not available."""
    samples = signal.samples
    if samples.dtype.names:
        if signal.name not in samples.dtype.names:
            return  # A structure's members are channels of their own.
        samples = samples[signal.name]  # An array, which comes with its axes.
    samples = physical(samples, signal.conversion)
    if samples.dtype.kind not in "biuf" or len(samples) != len(signal.timestamps):
        request.skip(name, "text")
    elif samples[0].size > MAX_ARRAY:
        request.skip(name, f"an array of {samples[0].size:,} values a sample")
    else:
        if signal.invalidation_bits is not None and np.any(signal.invalidation_bits):
            samples = samples.astype(np.float64)
            samples[np.asarray(signal.invalidation_bits, dtype=bool)] = np.nan
        yield from numbered_columns(
            name, samples.reshape(len(samples), -1) if samples.ndim > 2 else samples
        ).items()
