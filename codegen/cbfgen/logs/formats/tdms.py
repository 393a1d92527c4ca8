"""National Instruments' TDMS, through npTDMS. Columns are `group.channel`, and values are scaled ones."""

from collections import defaultdict
from typing import Any

from nptdms import TdmsFile

from cbfgen.logs.formats.request import Request
from cbfgen.logs.formats.tdms_timing import Changes, Timing, timing_changes, waveform_timing
from cbfgen.logs.names import time_rank
from cbfgen.logs.table import Table


def read(request: Request) -> list[Table]:
    with TdmsFile.open(request.path) as file:
        warnings = []
        if file.file_status.incomplete_final_segment:
            warnings.append(f"{request.source}: its end is cut off. What comes before that was read.")
        changes = timing_changes(request.path)
        return [
            table for group in file.groups() for table in _tables(request, group, changes, tuple(warnings))
        ]


def _tables(
    request: Request, group: Any, changes: dict[str, Changes], warnings: tuple[str, ...]
) -> list[Table]:
    channels = {f"{group.name}.{channel.name}": channel for channel in group.channels()}
    clocks = {name for name, channel in channels.items() if _may_be_clock(request, channel)}
    timed = {len(channels[name]) for name in clocks if time_rank(channels[name].name) == 0}
    alike: dict[Timing, dict[str, Any]] = defaultdict(dict)
    for name, channel in channels.items():
        if not len(channel):
            request.skip(name, "empty")
        elif channel.dtype.kind not in "biufM" and name not in clocks:
            request.skip(name, "text" if channel.dtype.kind in "OUS" else "not real numbers")
        elif name in clocks or request.needs(name):
            timing = Timing(len(channel))
            if len(channel) not in timed:
                has_period = bool(request.settings.sample_period)
                timing = waveform_timing(channel, changes[channel.path], has_sample_period=has_period)
            alike[timing][name] = channel

    tables = []
    for timing, members in alike.items():
        columns = {name: channel[:] for name, channel in members.items()}
        units = {name: str(channel.properties.get("unit_string", "")) for name, channel in members.items()}
        time = None
        if timing.blocks:
            time = f"{group.name}.(time)"
            columns = {time: timing.seconds, **columns}
            units[time] = "s"
        tables.append(Table(request.source, columns, units, time=time, start=timing.start, warnings=warnings))
    return tables


def _may_be_clock(request: Request, channel: Any) -> bool:
    return (
        time_rank(channel.name) is not None
        or channel.dtype.kind == "M"
        or channel.name == request.settings.time
    )
