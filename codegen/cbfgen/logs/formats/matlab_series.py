"""MATLAB variables that carry their own time: tables, timeseries, iddata, and dSPACE's structs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbfgen.logs.formats.named_arrays import from_frame, numbered_columns
from cbfgen.logs.formats.request import Request
from cbfgen.logs.names import PER_SECOND, distinct, time_unit
from cbfgen.logs.table import Column, Table


def take_series(request: Request, variables: Mapping[str, Any], tables: list[Table]) -> dict[str, Any]:
    """Add each such variable to `tables`, however deep it lies in structs, and return all the others."""
    # One recording keeps the names that ControlDesk shows, for its struct is named after the file.
    has_one_recording = sum(map(_is_dspace, variables.values())) == 1

    def rest_of(node: Any, name: str) -> Any:
        if hasattr(node, "iloc") and not node.empty:
            found = [_from_table(request, node, name)]
        elif _is_dspace(node):
            found = _from_dspace(request, node, "" if has_one_recording and name in variables else f"{name}.")
        elif isinstance(node, Mapping) and "TimeInfo" in node:
            found = _from_timeseries(request, _public(node), name)
        elif isinstance(node, Mapping) and {"OutputData", "InputData", "Ts"} <= set(_public(node)):
            found = _from_iddata(request, _public(node), name)
        elif isinstance(node, Mapping):
            rest = {key: rest_of(child, f"{name}.{key}" if name else key) for key, child in node.items()}
            return {key: child for key, child in rest.items() if child is not None}
        elif isinstance(node, list) and any(map(_holds_series, node)):
            labels = [_text(item.get("Name")) if isinstance(item, Mapping) else "" for item in node]
            labels = distinct([label or str(k) for k, label in enumerate(labels, 1)])
            return rest_of(dict(zip(labels, map(_values_of_signal, node), strict=True)), name)
        else:
            return node
        tables.extend(found)
        return None

    return rest_of(variables, "") or {}


def _holds_series(node: Any) -> bool:
    node = _values_of_signal(node)
    return hasattr(node, "iloc") or _is_dspace(node) or (isinstance(node, Mapping) and "TimeInfo" in node)


def _values_of_signal(node: Any) -> Any:
    """Simulink logs a signal as its name and, under Values, a timeseries."""
    return node["Values"] if isinstance(node, Mapping) and {"Name", "Values"} <= set(node) else node


def _from_table(request: Request, frame: Any, name: str) -> Table:
    table = from_frame(request.source, frame, request.settings)
    return replace(table, columns={f"{name}.{key}": column for key, column in table.columns.items()})


def _from_timeseries(request: Request, series: Mapping[str, Any], name: str) -> list[Table]:
    """An evenly sampled one stores only its start, its step and its length."""
    about = _public(series["TimeInfo"]) if isinstance(series["TimeInfo"], Mapping) else {}
    time = max(_numbers(series.get("Time")), _numbers(about.get("Time")), key=np.size).ravel()
    start, step, length = (_numbers(about.get(key)).ravel() for key in ("Start", "Increment", "Length"))
    if not len(time) and len(step) == len(length) == 1:
        time = start.sum() + step[0] * np.arange(int(length[0]))
    # Simulink's To File block leaves Data empty, and keeps the samples in an object of their own, time last.
    storage = _public(series["Storage"]) if isinstance(series.get("Storage"), Mapping) else {}
    is_stored = _numbers(storage.get("Data")).size > 0
    data = (storage if is_stored else series).get("Data")
    columns = _columns(request, name, data, len(time), prefers_last=is_stored)
    return _timed(request, f"{name}.Time", time, _text(about.get("Units")), columns)


def _from_iddata(request: Request, data: Mapping[str, Any], name: str) -> list[Table]:
    """The System Identification Toolbox's. Its channels are y1, y2 and u1, u2 unless they were given names."""
    if any(isinstance(data[key], list) and len(data[key]) > 1 for key in ("OutputData", "InputData")):
        request.skip(name, "an iddata of several experiments; save each in its own file, with getexp")
        return []
    columns: dict[str, Column] = {}
    for side, letter in (("Output", "y"), ("Input", "u")):
        values = np.squeeze(_numbers(data[f"{side}Data"]))
        channels = values.reshape(len(values), -1).T if values.size > 1 else np.empty((0, 0))
        labels = _listed(data.get(f"{side}Name"))
        for k, channel in enumerate(channels):
            label = _text(labels[k]) if k < len(labels) else ""
            columns[f"{name}.{label or f'{letter}{k + 1}'}"] = channel
    rows = max(map(len, columns.values()), default=0)
    time, period = _numbers(data.get("SamplingInstants")).ravel(), _numbers(data["Ts"]).ravel()
    if len(time) != rows and len(period) == 1 and period[0] > 0:
        time = _numbers(data.get("Tstart")).sum() + period[0] * np.arange(rows)
    if {len(column) for column in columns.values()} != {len(time)}:
        request.skip(name, "an iddata without a time for each sample")
        return []
    return _timed(request, f"{name}.Time", time, _text(data.get("TimeUnit")), columns)


def _is_dspace(node: Any) -> bool:
    """ControlDesk's: X holds a time axis for each raster, and Y the variables."""
    return (
        isinstance(node, Mapping)
        and all(
            (structs := _structs(node.get(key))) and all("Data" in struct for struct in structs)
            for key in "XY"
        )
        and all("Name" in struct for struct in _structs(node["Y"]))
    )


def _from_dspace(request: Request, recording: Mapping[str, Any], prefix: str) -> list[Table]:
    axes, variables = _structs(recording["X"]), _structs(recording["Y"])
    # Many blocks' ports are called Out1, and then only the block's path tells them apart.
    counts = Counter(_text(variable["Name"]) for variable in variables)
    labels = [
        "/".join(filter(None, (_text(variable.get("Path")) if counts[label] > 1 else "", label)))
        for variable, label in ((variable, _text(variable["Name"])) for variable in variables)
    ]
    times = [_numbers(axis["Data"]).ravel() for axis in axes]
    columns: list[dict[str, Column]] = [{} for _ in axes]
    units = {}
    for variable, label in zip(variables, distinct(labels), strict=True):
        axis = _axis_of(variable, axes, times)
        columns[axis] |= _columns(request, prefix + label, variable["Data"], len(times[axis]))
        units[prefix + label] = _text(variable.get("Unit"))
    return [
        replace(table, units=units | dict(table.units))
        for axis, time, own in zip(axes, times, columns, strict=True)
        for table in _timed(request, f"{prefix}X.Time", time, _text(axis.get("Unit")), own)
    ]


def _axis_of(variable: Mapping[str, Any], axes: list[Mapping[str, Any]], times: list[Column]) -> int:
    """By its index, which counts from 1; or else by its raster's name and its length."""
    index = _numbers(variable.get("XIndex")).ravel()
    if len(index) == 1 and index[0] in range(1, len(axes) + 1):
        return int(index[0]) - 1
    raster, shape = _text(variable.get("Raster")), _numbers(variable["Data"]).shape
    return max(
        range(len(axes)), key=lambda k: (len(times[k]) in shape, _text(axes[k].get("Raster")) == raster)
    )


def _columns(
    request: Request, name: str, data: Any, rows: int, *, prefers_last: bool = False
) -> dict[str, Column]:
    """Time runs along the first dimension or, as in a timeseries of matrices, along the last."""
    values = _numbers(data)
    if not rows or not values.size or rows not in (values.shape[0], values.shape[-1]):
        request.skip(name, "not numbers with a time for each")
        return {}
    is_time_first = values.shape[0] == rows and not (
        values.shape[-1] == rows and (prefers_last or values.ndim > 2)
    )
    matrix = (values if is_time_first else values.T).reshape(rows, -1)
    return numbered_columns(name, matrix[:, 0] if matrix.shape[1] == 1 else matrix, matlab=True)


def _timed(request: Request, name: str, time: Column, unit: str, columns: dict[str, Column]) -> list[Table]:
    if not columns:
        return []
    seconds = time / PER_SECOND["days" if unit == "days" else time_unit(unit) or "s"]
    return [Table(request.source, {name: seconds, **columns}, units={name: "s"}, time=name)]


def _public(properties: Mapping[str, Any]) -> dict[str, Any]:
    """MATLAB stores a property such as Data under a hidden name, Data_."""
    return dict(properties) | {key[:-1]: value for key, value in properties.items() if key.endswith("_")}


def _structs(node: Any) -> list[Mapping[str, Any]]:
    """One struct, a list of them, or a struct of equally long lists."""
    if isinstance(node, Mapping) and isinstance(node.get("Name"), list):
        lists = {key: value for key, value in node.items() if isinstance(value, list)}
        return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=False)]
    return [item for item in _listed(node) if isinstance(item, Mapping)]


def _listed(node: Any) -> list[Any]:
    return node if isinstance(node, list) else [node]


def _numbers(node: Any) -> Column:
    """Empty unless it is numbers, or a cell of one element that holds them."""
    node = node[0] if isinstance(node, list) and len(node) == 1 else node
    is_numeric = isinstance(node, np.ndarray | np.generic) and node.dtype.kind in "biuf"
    return np.atleast_1d(node).astype(np.float64) if is_numeric else np.empty(0)


def _text(node: Any) -> str:
    return node.strip() if isinstance(node, str) else ""
