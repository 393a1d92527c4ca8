"""The binary formats: how each is recognised, and what reads it."""

import importlib
import importlib.util
from dataclasses import dataclass, replace

from cbfgen.errors import LogError
from cbfgen.logs.formats.isolated import read_in_child
from cbfgen.logs.formats.request import Request
from cbfgen.logs.table import Table


@dataclass(frozen=True)
class Extra:
    name: str
    module: str
    package: str

    @property
    def is_installed(self) -> bool:
        try:
            return importlib.util.find_spec(self.module) is not None
        except ImportError:
            return False

    @property
    def advice(self) -> str:
        return f"needs the extra cbfgen[{self.name}]: pip install {self.package}"


@dataclass(frozen=True)
class Format:
    kind: str
    reader: str
    """A module of this package."""
    marks: tuple[bytes, ...] = ()
    """What its files start with."""
    extra: Extra | None = None
    is_streamed: bool = False
    """Whether the reader passes over what is not needed, so that a file may have any size."""
    is_isolated: bool = True
    cure: str = "Copy or save it again."
    """For a file that the library cannot read."""


ZSTANDARD = b"\x28\xb5\x2f\xfd"
BAG_FILES = ("*.db3", "*.mcap", "*.db3.zstd", "*.mcap.zstd")
"""Of ROS 2."""

MATLAB_OBJECTS = Extra("matlab", "matio", "mat-io")

MATLAB = Format("a MATLAB file", "matlab", (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"))
NUMPY = Format("a NumPy file", "numpy_files", (b"\x93NUMPY",), is_isolated=False)
WORKBOOK = Format(
    "a workbook", "workbook", (b"\xd0\xcf\x11\xe0",), Extra("excel", "python_calamine", "python-calamine")
)
ROS = Format(
    "a ROS bag",
    "ros",
    (b"#ROSBAG", b"\x89MCAP", b"SQLite format"),
    Extra("ros", "rosbags", "rosbags"),
    is_streamed=True,
    cure="If its recording was cut off, mend it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`.",
)
FORMATS = (
    MATLAB,
    NUMPY,
    WORKBOOK,
    ROS,
    Format("HDF5", "hdf5", (b"\x89HDF",), is_streamed=True),
    Format("a ULog", "ulog", (b"ULog\x01\x12\x35",)),
    Format(
        "Parquet",
        "parquet",
        (b"PAR1\x15",),
        Extra("parquet", "pyarrow.parquet", "pyarrow"),
        is_isolated=False,
    ),
    Format(
        "an MDF file", "mdf", (b"MDF     ", b"UnFinMF "), Extra("mdf", "asammdf", "asammdf"), is_streamed=True
    ),
    Format("a TDMS file", "tdms", (b"TDSm",), Extra("tdms", "nptdms", "nptdms"), is_streamed=True),
    Format(
        "an ArduPilot log",
        "ardupilot",
        (b"\xa3\x95\x80", b"FMT, 128, 89", b"FMT,128,89"),
        Extra("ardupilot", "pymavlink", "pymavlink"),
        is_streamed=True,
    ),
)


def read_as(format: Format, request: Request) -> list[Table]:
    """The file's tables. If it holds nothing that is wanted, there is one table without columns."""
    if format.extra and not format.extra.is_installed:
        raise LogError(f"{request.source}: reading {format.kind} {format.extra.advice}")
    module = f"{__package__}.{format.reader}"
    if format.is_isolated:
        tables, overview = read_in_child(module, request)
    else:
        tables, overview = importlib.import_module(module).read(request), request.overview
    if not tables and not overview.unread:
        cure = f"Skipped: {overview.skipped_in_words}." if overview.skipped else "Check that the logger ran."
        raise LogError(f"{request.source}: it holds no samples that can be read. {cure}")
    return [replace(table, overview=overview) for table in tables or [Table(request.source, {})]]
