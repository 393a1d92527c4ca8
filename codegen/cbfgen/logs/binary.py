"""Binary formats, each read by its own library. Nothing is ever unpickled."""

import importlib
import io
import zipfile
import zlib
from collections import defaultdict
from typing import Any

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs.isolated import load_in_child
from cbfgen.logs.limits import MAX_BYTES, check_bytes, check_size
from cbfgen.logs.named_arrays import from_arrays, from_frame
from cbfgen.logs.table import Column, Table
from cbfgen.problem.log_settings import LogSettings

_PICKLED = "it holds pickled objects, which could run code. Save plain arrays instead."


def read_matlab(source: str, data: bytes, settings: LogSettings) -> list[Table]:
    """Versions 4 to 7."""
    if data.startswith(b"MATLAB"):
        _check_unpacked_size(source, data)
    return from_arrays(source, load_in_child("matlab", source, data), settings, matlab=True)


def read_hdf5(source: str, data: bytes, settings: LogSettings) -> list[Table]:
    """Also MATLAB's version 7.3."""
    return from_arrays(
        source, load_in_child("hdf5", source, data), settings, matlab=data.startswith(b"MATLAB")
    )


def read_npy(source: str, data: bytes, settings: LogSettings) -> list[Table]:
    array = _numpy_array(source, data)
    if array is None:
        raise LogError(f"{source}: {_PICKLED}")
    return from_arrays(source, array, settings)


def read_npz(source: str, data: bytes, settings: LogSettings) -> list[Table]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        tree = {
            name.removesuffix(".npy"): _numpy_array(source, archive.read(name)) for name in archive.namelist()
        }
    arrays = {name: array for name, array in tree.items() if array is not None}
    if len(arrays) < len(tree) and not any(array.ndim for array in arrays.values()):
        raise LogError(f"{source}: {_PICKLED}")
    return from_arrays(source, arrays, settings)


def read_ulog(source: str, data: bytes, _: LogSettings) -> list[Table]:
    """One table for each topic. Columns are `topic.field`, and `topic_1.field` for a second instance."""
    arrays = load_in_child("ulog", source, data)
    note = f"{source}: part of it is damaged, and was skipped. Copy it from the vehicle again."
    warnings = (note,) if arrays.pop("is_damaged") else ()
    topics: dict[str, dict[str, Column]] = defaultdict(dict)
    for name, values in arrays.items():
        topics[name.partition(".")[0] + ".timestamp"][name] = np.atleast_1d(values)
    tables = [
        Table(source, columns, units={time: "us"}, time=time, warnings=warnings)
        for time, columns in topics.items()
        if time in columns and len({values.shape for values in columns.values()}) == 1
    ]
    if not tables:
        raise LogError(f"{source}: this ULog holds no samples. Check that the logger ran.")
    return tables


def read_parquet(source: str, data: bytes, settings: LogSettings) -> list[Table]:
    try:
        parquet = importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise LogError(f"{source}: Parquet needs the extra cbfgen[parquet]: pip install pyarrow") from None
    file = parquet.ParquetFile(io.BytesIO(data))
    columns = file.metadata.num_columns
    check_size(source, columns=columns, values=columns * file.metadata.num_rows)
    return [from_frame(source, file.read().to_pandas(), settings)]


def _numpy_array(source: str, data: bytes) -> Any:
    """None for an array of objects. The header's word for the size is checked before memory is set aside."""
    stream = io.BytesIO(data)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return None
    if np.prod(shape, dtype=object) * max(dtype.itemsize, 1) > len(data):
        raise LogError(f"{source}: an array in it is cut short. Copy or save the file again.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _check_unpacked_size(source: str, data: bytes) -> None:
    """Each variable of a MAT file is a tag (type, length) and its bytes, which type 15 compresses."""
    order: Any = "little" if data[126:128] == b"IM" else "big"
    position, total = 128, 0
    while position + 8 <= len(data):
        kind, length = (int.from_bytes(data[start : start + 4], order) for start in (position, position + 4))
        if kind == 15:
            stream = zlib.decompressobj()
            for start in range(position + 8, min(position + 8 + length, len(data)), 2**16):
                total += len(stream.decompress(data[start : start + 2**16], MAX_BYTES))
                check_bytes(source, total)
        position += 8 + length
