"""Tables from named arrays: a DataFrame, a dict, or the variables of a MATLAB, HDF5 or NumPy file."""

from collections import defaultdict
from typing import Any

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs.flattening import as_array, flatten
from cbfgen.logs.limits import check_size
from cbfgen.logs.names import distinct, time_rank
from cbfgen.logs.table import Column, Table, names_for_bare_columns
from cbfgen.problem.log_settings import LogSettings


def from_frame(source: str, frame: Any, settings: LogSettings) -> Table:
    import pandas as pd

    check_size(source, columns=frame.shape[1], values=frame.size)
    if frame.empty:
        raise LogError(f"{source}: it has no rows of data. Check that the logger ran.")
    is_bare = list(frame.columns) == list(range(frame.shape[1]))
    names = [".".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    names = names_for_bare_columns(source, len(names), settings.names) if is_bare else names
    columns = [as_array(frame.iloc[:, k]) for k in range(len(names))]
    index = frame.index
    is_clock = index.dtype.kind in "fMm" and not any(time_rank(name) == 0 for name in names)
    if not isinstance(index, pd.MultiIndex) and index.name not in names and (index.name or is_clock):
        names.insert(0, str(index.name or "timestamp"))
        columns.insert(0, as_array(index.to_series()))
    named = not is_bare or bool(settings.names)
    return Table(
        source, dict(zip(distinct([name.strip() for name in names]), columns, strict=True)), named=named
    )


def from_arrays(source: str, tree: Any, settings: LogSettings, *, matlab: bool = False) -> list[Table]:
    """Arrays of one length form a table. A struct with a time of its own forms another.

    The columns of a matrix `x` are `x[0]`, `x[1]` and so on, or `x(1)`, `x(2)` if it comes from MATLAB.
    """
    leaves = {name: array for name, array in flatten(source, tree) if 1 <= array.ndim <= 2}
    if not leaves:
        raise LogError(
            f"{source}: it holds no vector or matrix. Save each quantity as a vector, with `time`."
        )
    check_size(source, columns=len(leaves), values=sum(array.size for array in leaves.values()))
    clocks = {name: len(array) for name, array in leaves.items() if array.ndim == 1 and time_rank(name) == 0}
    lengths = set(clocks.values()) or {len(array) for array in leaves.values() if array.ndim == 1}
    longest = max(leaves, key=lambda name: max(leaves[name].shape))
    rows = max(leaves[longest].shape)
    is_alone = not clocks and sum(rows in array.shape for array in leaves.values()) == 1
    if is_alone and leaves[longest].ndim == 2:
        matrix = leaves[longest] if len(leaves[longest]) == rows else leaves[longest].T
        check_size(source, columns=matrix.shape[1])
        names = names_for_bare_columns(source, matrix.shape[1], settings.names)
        return [Table(source, dict(zip(distinct(names), matrix.T, strict=True)), named=bool(settings.names))]

    groups: dict[tuple[str, int], dict[str, Column]] = defaultdict(dict)
    owners = {(name.rpartition(".")[0], length) for name, length in clocks.items()}
    for name, array in leaves.items():
        if array.ndim == 2:
            array = max(
                array, array.T, key=lambda way: (len(way) in lengths, len(way) + 1 in lengths, len(way))
            )
            check_size(source, columns=array.shape[1])
        if len(array) not in lengths and len(array) + 1 in clocks.values() and array.dtype.kind in "biuf":
            # N states often come with the N - 1 inputs that lie between them.
            array = np.concatenate([array, np.full_like(array[:1], np.nan, dtype=np.float64)])
        owner = name
        while owner and (owner, len(array)) not in owners:
            owner = owner.rpartition(".")[0]
        group = groups[owner, len(array)]
        if array.ndim == 1:
            group[name] = array
        else:
            group.update({f"{name}({k + 1})" if matlab else f"{name}[{k}]": c for k, c in enumerate(array.T)})
    check_size(source, columns=sum(map(len, groups.values())))
    return [Table(source, columns) for columns in groups.values()]
