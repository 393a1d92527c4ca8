"""From whatever a user gives as a log to its tables. A file's format is told from its bytes."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs import binary
from cbfgen.logs.delimited import read_delimited
from cbfgen.logs.limits import check_bytes
from cbfgen.logs.named_arrays import from_arrays, from_frame
from cbfgen.logs.names import original, time_rank
from cbfgen.logs.table import Table
from cbfgen.problem.log_settings import LogSettings
from cbfgen.text import decode

if TYPE_CHECKING:
    from pandas import DataFrame

OneLog: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, Any]"
_Reader: TypeAlias = Callable[[str, bytes, LogSettings], list[Table]]

_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_READERS: dict[bytes, tuple[str, _Reader]] = {
    b"MATLAB 7.3 MAT": ("a MATLAB file", binary.read_hdf5),
    b"MATLAB 5.0 MAT": ("a MATLAB file", binary.read_matlab),
    b"\x89HDF": ("HDF5", binary.read_hdf5),
    b"\x93NUMPY": ("a NumPy array", binary.read_npy),
    b"ULog\x01\x12\x35": ("a ULog", binary.read_ulog),
    b"PAR1\x15": ("Parquet", binary.read_parquet),
}
_UNREAD = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code if it were opened",
    (b"#ROSBAG", b"\x89MCAP", b"SQLite format"): "a ROS bag or a database",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook",
    (b"TDSm",): "a TDMS file",
    (b"MDF     ",): "an MDF file",
    (b"\xa3\x95\x80",): "an ArduPilot log",
    (b"version https://git-lfs",): "a Git LFS pointer, and `git lfs pull` fetches the real file",
}


def read_tables(log: OneLog, settings: LogSettings, position: int) -> list[Table]:
    """`position` names a log that is not a file."""
    source = f"log {position}"
    if isinstance(log, str | os.PathLike):
        tables = _from_file(Path(log), settings)
    elif hasattr(log, "iloc") and hasattr(log, "columns"):
        tables = [from_frame(source, log, settings)]
    elif isinstance(log, Mapping | np.ndarray):
        tables = from_arrays(source, log, settings)
    else:
        raise LogError(f"{source} is a {type(log).__name__}. Give a path, a DataFrame or a dict of arrays.")
    return tables


def split_by_clock(table: Table) -> list[Table]:
    """Columns `time, x, time, u` are two tables side by side."""
    names = list(table.columns)
    starts = [k for k, name in enumerate(names) if original(name) == original(names[0])]
    if len(starts) < 2 or time_rank(names[0]) != 0 or 1 in np.diff([*starts, len(names)]):
        return [table]
    groups = [names[start:end] for start, end in zip(starts, [*starts[1:], len(names)], strict=True)]
    return [table.only(group) for group in groups]


def _from_file(path: Path, settings: LogSettings) -> list[Table]:
    source = str(path)
    try:
        check_bytes(source, path.stat().st_size)
        with path.open("rb") as file:
            data = _read_within_limit(source, file)
    except (OSError, ValueError) as error:
        cure = "Name the files in it." if isinstance(error, IsADirectoryError) else "Check the path."
        raise LogError(f"{source}: cannot read it ({getattr(error, 'strerror', error)}). {cure}") from None
    with _reading_as(source, "a compressed file"):
        data = _unpacked(source, data)
    if found := _binary_reader(path, data):
        with _reading_as(source, found[0]):
            return found[1](source, data, settings)
    for marks, kind in _UNREAD.items():
        if data.startswith(marks):
            raise LogError(f"{source}: it is {kind}. Export the log as CSV.")
    text = decode(data)
    del data
    head = text[:4096].strip("\0 \t\n")
    if not head and not text.strip("\0 \t\n"):
        raise LogError(f"{source}: it is empty. Check that the logger ran.")
    if sum(letter < "\t" for letter in head) > len(head) / 50 + 8 and "\0" * 16 not in head[:-16].lstrip(
        "\0"
    ):
        raise LogError(f"{source}: it is not text, MATLAB, HDF5, NumPy, ULog or Parquet. Export it as CSV.")
    if head.startswith(('{"', "{\n", "[{", "[\n", "[[", "<?xml")):
        raise LogError(f"{source}: it is JSON or XML. Export it as CSV, or pass it in Python as a DataFrame.")
    return [read_delimited(source, text, settings)]


def _binary_reader(path: Path, data: bytes) -> tuple[str, _Reader] | None:
    if data.startswith(b"PK\x03\x04"):
        return "a NumPy archive", binary.read_npz
    found = next((reader for mark, reader in _READERS.items() if data.startswith(mark)), None)
    # Version 4 has no mark, and other writers than MATLAB word their header as they like.
    if found is None and ".mat" in map(str.lower, path.suffixes) and b"\0" in data[:128]:
        return "a MATLAB file", binary.read_matlab
    return found


def _unpacked(source: str, data: bytes) -> bytes:
    for mark, opener in _PACKED.items():
        if data.startswith(mark):
            return _read_within_limit(source, opener(io.BytesIO(data)))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        check_bytes(source, sum(member.file_size for member in members))
        if all(member.filename.endswith(".npy") for member in members):
            return data
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raise LogError(f"{source}: it is a spreadsheet workbook. Save the sheet as CSV.")
        if len(members) > 1:
            raise LogError(f"{source}: it holds {len(members)} files. Unpack it, and name the logs.")
        return _read_within_limit(source, archive.open(members[0]))


def _read_within_limit(source: str, stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        check_bytes(source, content.tell() + len(block))
        content.write(block)
    return content.getvalue()


@contextmanager
def _reading_as(source: str, kind: str) -> Iterator[None]:
    """On a damaged file, the libraries raise errors of nearly every class."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except LogError:
        raise
    except Exception as error:
        detail = str(error)[:200] or type(error).__name__
        raise LogError(f"{source}: cannot read it as {kind} ({detail}). Copy or save it again.") from None
