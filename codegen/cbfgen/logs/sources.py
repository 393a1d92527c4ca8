"""From whatever a user gives as a log to its tables. A file's format is told from its bytes."""

import bz2
import gzip
import io
import lzma
import os
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs.formats.delimited import read_delimited
from cbfgen.logs.formats.known import (
    BAG_FILES,
    FORMATS,
    MATLAB,
    NUMPY,
    ROS,
    WORKBOOK,
    ZSTANDARD,
    Format,
    read_as,
)
from cbfgen.logs.formats.named_arrays import from_arrays, from_frame
from cbfgen.logs.formats.request import Request
from cbfgen.logs.limits import MAX_BYTES, check_bytes
from cbfgen.logs.names import LABVIEW_TIME, original, time_rank
from cbfgen.logs.table import Overview, Table
from cbfgen.problem.log_settings import LogSettings
from cbfgen.text import decode

if TYPE_CHECKING:
    from pandas import DataFrame

OneLog: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, Any]"

_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}
"""Of Excel's archives, and of OpenDocument's."""
_UNREAD = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code if it were opened. Export the log as CSV."
    ),
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the real file with `git lfs pull`.",
    (ZSTANDARD,): "packed with Zstandard. Unpack it with `zstd -d`.",
    (b"TDSh",): "the index of a TDMS file. Name the .tdms file itself.",
}
_HEAD_BYTES = 128
_MAT_COMPRESSED = 15


def read_tables(
    log: OneLog, settings: LogSettings, position: int, wanted: tuple[str, ...] | None = None
) -> list[Table]:
    """A log's tables.

    Args:
        log: a path, a DataFrame or a dict of arrays.
        settings: the problem's [log] table.
        position: its place among the logs, which names a log that is not a file.
        wanted: the column names that the problem uses. A reader may leave out other columns.
    """
    source = f"log {position}"
    if isinstance(log, str | os.PathLike):
        return _from_path(Request(str(Path(log)), Path(log), settings, wanted))
    if hasattr(log, "iloc") and hasattr(log, "columns"):
        return [from_frame(source, log, settings)]
    if not isinstance(log, Mapping | np.ndarray):
        raise LogError(f"{source} is a {type(log).__name__}. Give a path, a DataFrame or a dict of arrays.")
    tables = from_arrays(source, log, settings, overview := Overview())
    if not tables:
        raise LogError(
            f"{source}: it holds no vector or matrix. Give each quantity as a vector, with `time`."
        )
    return [replace(table, overview=overview) for table in tables]


def split_by_clock(table: Table) -> list[Table]:
    """Columns `time, x, time, u` are two tables side by side."""
    names = list(table.columns)
    starts = [k for k, name in enumerate(names) if original(name) == original(names[0])]
    if len(starts) < 2 or 1 in np.diff([*starts, len(names)]):
        return [table]
    if time_rank(names[0]) != 0 and original(names[0]) != LABVIEW_TIME:
        return [table]
    groups = [names[start:end] for start, end in zip(starts, [*starts[1:], len(names)], strict=True)]
    return [table.only(group) for group in groups]


def _from_path(request: Request) -> list[Table]:
    source, path = request.source, request.path
    try:
        if bag := _bag_folder(path):
            return _read(ROS, replace(request, path=bag))
        with path.open("rb") as file:
            head = file.peek(_HEAD_BYTES)[:_HEAD_BYTES]
            is_packed_bag = head.startswith(ZSTANDARD) and any(map(path.match, BAG_FILES))
            format = ROS if is_packed_bag else _marked_format(head)
            if format and format.is_streamed and path.is_file():
                return _read(format, request)
            check_bytes(source, path.stat().st_size)
            data = _read_within_limit(source, file)
    except (OSError, ValueError) as error:
        cure = "Name the files in it." if os.path.isdir(path) else "Check the path."  # noqa: PTH112 (never raises)
        raise LogError(f"{source}: cannot read it ({getattr(error, 'strerror', error)}). {cure}") from None

    with _reading_as(source, "a compressed file", "Copy or save it again."):
        data = _unpacked(source, data)
        format = _format_of(source, path, data)
    if format:
        with tempfile.TemporaryDirectory(prefix="cbfgen-") as scratch:
            (copy := Path(scratch, "log")).write_bytes(data)
            del data
            return _read(format, replace(request, path=copy))
    for marks, kind in _UNREAD.items():
        if data.startswith(marks):
            raise LogError(f"{source}: it is {kind}")
    text = decode(data)
    del data
    _check_is_table(source, text)
    return [read_delimited(source, text, request.settings)]


def _read(format: Format, request: Request) -> list[Table]:
    with _reading_as(request.source, format.kind, format.cure):
        return read_as(format, request)


def _bag_folder(path: Path) -> Path | None:
    """A ROS 2 bag may be named by its folder or by its metadata, which a recording that was cut off lacks."""
    folder = path.parent if path.name == "metadata.yaml" and path.is_file() else path
    patterns = ("metadata.yaml", *BAG_FILES)
    return folder if folder.is_dir() and any(any(folder.glob(pattern)) for pattern in patterns) else None


def _marked_format(head: bytes) -> Format | None:
    return next((format for format in FORMATS if head.startswith(format.marks)), None)


def _format_of(source: str, path: Path, data: bytes) -> Format | None:
    if data.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return WORKBOOK if _WORKBOOK_MEMBERS & set(archive.namelist()) else NUMPY
    if data.startswith(b"MATLAB 5"):
        _check_unpacked_size(source, data)
    # Version 4 has no mark, and other writers than MATLAB word their header as they like.
    is_matlab = ".mat" in map(str.lower, path.suffixes) and b"\0" in data[:_HEAD_BYTES]
    return _marked_format(data) or (MATLAB if is_matlab else None)


def _check_is_table(source: str, text: str) -> None:
    head = text[:4096].strip("\0 \t\n")
    if not head and not text.strip("\0 \t\n"):
        raise LogError(f"{source}: it is empty. Check that the logger ran.")
    has_control_characters = sum(letter < "\t" for letter in head) > len(head) / 50 + 8
    # A power cut leaves a run of zeros in a text file.
    has_run_of_zeros = "\0" * 16 in head[:-16].lstrip("\0")
    if has_control_characters and not has_run_of_zeros:
        raise LogError(
            f"{source}: it is not text, and not a binary format that cbfgen reads. Export it as CSV."
        )
    if head.startswith(('{"', "{\n", "[{", "[\n", "[[", "<?xml")):
        raise LogError(f"{source}: it is JSON or XML. Export it as CSV, or pass it in Python as a DataFrame.")


def _unpacked(source: str, data: bytes) -> bytes:
    for mark, opener in _PACKED.items():
        if data.startswith(mark):
            return _read_within_limit(source, opener(io.BytesIO(data)))
    if not data.startswith(_ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        check_bytes(source, sum(member.file_size for member in members))
        if all(member.filename.endswith(".npy") for member in members) or _WORKBOOK_MEMBERS & set(
            archive.namelist()
        ):
            return data
        if len(members) > 1:
            raise LogError(f"{source}: it holds {len(members)} files. Unpack it, and name the logs.")
        return _read_within_limit(source, archive.open(members[0]))


def _check_unpacked_size(source: str, data: bytes) -> None:
    """Each variable of a MAT file is a tag (type, length) and its bytes, which may be compressed."""
    order: Any = "little" if data[126:128] == b"IM" else "big"
    position, total = _HEAD_BYTES, 0
    while position + 8 <= len(data):
        kind, length = (int.from_bytes(data[start : start + 4], order) for start in (position, position + 4))
        if kind == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            for start in range(position + 8, min(position + 8 + length, len(data)), 2**16):
                total += len(stream.decompress(data[start : start + 2**16], MAX_BYTES))
                check_bytes(source, total)
        position += 8 + length


def _read_within_limit(source: str, stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        check_bytes(source, content.tell() + len(block))
        content.write(block)
    return content.getvalue()


@contextmanager
def _reading_as(source: str, kind: str, cure: str) -> Iterator[None]:
    """On a damaged file, the libraries raise errors of nearly every class."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except LogError:
        raise
    except Exception as error:
        detail = str(error)[:200].rstrip(".") or type(error).__name__
        raise LogError(f"{source}: cannot read it as {kind} ({detail}). {cure}") from None
