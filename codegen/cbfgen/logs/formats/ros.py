"""ROS 1 and ROS 2 bags, through rosbags. Messages are streamed, and only the needed topics are decoded."""

import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from cbfgen.errors import LogError
from cbfgen.logs.formats.known import BAG_FILES, ZSTANDARD
from cbfgen.logs.formats.request import Request
from cbfgen.logs.formats.ros_clocks import CLOCK_TOPIC
from cbfgen.logs.formats.ros_messages import Flattener, is_joint_state
from cbfgen.logs.formats.ros_streams import Stream, tables_of
from cbfgen.logs.formats.ros_types import Decoder, UnknownTypeError, decoder_for
from cbfgen.logs.table import Table

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_BULK_TYPES = {
    *(
        "Image",
        "CompressedImage",
        "PointCloud",
        "PointCloud2",
        "LaserScan",
        "MultiEchoLaserScan",
        "CameraInfo",
    ),
    *("OccupancyGrid", "Path", "Marker", "MarkerArray", "DiagnosticArray", "ParameterEvent"),
}
_STANDARD_PACKAGES = {"sensor_msgs", "nav_msgs", "visualization_msgs", "diagnostic_msgs", "rcl_interfaces"}
_SUFFIXES = {b"#ROSB": ".bag", b"\x89MCAP": ".mcap", b"SQLit": ".db3"}


def read(request: Request) -> list[Table]:
    streams: dict[str, Stream] = {}
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bags, warnings = _bags(request, scratch, stack)
        damaged = sum((_read_bag(request, bag, streams) for bag in bags), Counter[str]())
        if filled := [bag for bag in bags if bag.message_count]:
            request.overview.messages = sum(bag.message_count for bag in filled)
            first, last = min(bag.start_time for bag in filled), max(bag.end_time for bag in filled) - 1
            request.overview.duration = (last - first) / 1e9
    warnings += [
        f"{request.source}: left out {count:,} of the messages on {topic}, which do not match their type's definition."
        for topic, count in damaged.items()
    ]
    warnings += [
        f"{request.source}: the recorder was cut off, and its last messages are still in {journal.name}. To have "
        "them read, open and close the database once with sqlite3."
        for journal in _journals(request.path)
    ]
    return tables_of(request, streams, warnings)


def _bags(request: Request, scratch: Path, stack: ExitStack) -> tuple[list[Any], list[str]]:
    """The open readers, and any warning. A folder whose metadata is missing or damaged is read file by file."""
    path, warnings = request.path, []
    files = sorted(file for pattern in BAG_FILES for file in path.glob(pattern)) if path.is_dir() else []
    # Playing a compressed bag leaves an unpacked copy beside each file.
    files = [file for file in files if file.with_suffix("") not in files]
    if not files or (path / "metadata.yaml").is_file():
        try:
            bag = _opened(request, path, scratch / "whole", stack)
            if path.is_dir():
                # Metadata that was written anew may list the files by name, with 10 before 2.
                bag.storage.storages.sort(key=lambda storage: storage.metadata.start_time)
            return [bag], []
        except RuntimeError as error:
            if not files:
                raise
            warnings.append(
                f"{request.source}: its metadata.yaml cannot be used ({str(error).splitlines()[0]}), so the files in "
                "the folder were read without it. `ros2 bag reindex` writes a new one."
            )
    bags = [_opened(request, file, scratch / str(k), stack) for k, file in enumerate(files)]
    return sorted(bags, key=lambda bag: bag.start_time), warnings


def _journals(path: Path) -> Iterator[Path]:
    for journal in path.glob("*-wal") if path.is_dir() else [Path(f"{path}-wal")]:
        if journal.is_file() and journal.stat().st_size:
            yield journal


def _unpacked(path: Path, copy: Path) -> Path:
    with path.open("rb") as file:
        if file.read(len(ZSTANDARD)) != ZSTANDARD:
            return path
    with zstd.open(path) as packed, copy.open("wb") as plain:
        shutil.copyfileobj(packed, plain)
    return copy


def _opened(request: Request, path: Path, alias: Path, stack: ExitStack) -> Any:
    suffix = ""
    if not path.is_dir():
        path = _unpacked(path, alias.with_suffix(".unpacked"))
        with path.open("rb") as file:
            suffix = _SUFFIXES.get(file.read(5), path.suffix)
    if suffix == ".bag":
        return stack.enter_context(rosbag1.Reader(path))
    # rosbags tells the storage by its suffix, and puts the path into a URL as it stands.
    if (suffix and suffix != path.suffix) or set("#?%") & set(str(path)):
        alias = alias.with_suffix(suffix)
        try:
            alias.symlink_to(path.absolute(), target_is_directory=path.is_dir())
        except OSError:
            (shutil.copytree if path.is_dir() else shutil.copyfile)(path, alias)
        path = alias
    try:
        return stack.enter_context(rosbag2.Reader(path))
    except rosbag2.ReaderError as error:
        if "missing tables" in str(error):
            raise LogError(
                f"{request.source}: it is a database, but no ROS bag. Export the log as CSV."
            ) from None
        if "Profile is not ros2" in str(error):
            raise LogError(
                f"{request.source}: this MCAP file is not of ROS 2. Export the log as CSV."
            ) from None
        raise RuntimeError(str(error).replace(os.fspath(path), request.source)) from None


def _read_bag(request: Request, bag: Any, streams: dict[str, Stream]) -> Counter[str]:
    """Add its messages to the streams. Returns how many of each topic's could not be decoded."""
    flattener = Flattener(request)
    chosen = [(c, decode) for c in bag.connections if (decode := _if_needed(request, bag, c, flattener))]
    decoders = {connection.id: decode for connection, decode in chosen}
    damaged = Counter[str]()
    for connection, received, raw in bag.messages([c for c, _ in chosen]) if chosen else ():
        try:
            message = decoders[connection.id](raw)
        except Exception:  # The generated decoders raise errors of many classes.
            damaged[connection.topic] += 1
            continue
        for sample in flattener.samples(connection.topic, message):
            if sample.stream not in streams:
                streams[sample.stream] = Stream(request, sample.stream)
            streams[sample.stream].add(received, sample)
    for topic, count in list(damaged.items()):
        if count == sum(c.msgcount for c in bag.connections if c.topic == topic):
            request.skip(topic, "messages that do not match their type's definition")
            del damaged[topic]
    return damaged


def _if_needed(request: Request, bag: Any, connection: Any, flattener: Flattener) -> Decoder | None:
    """A connection's decoder, if the columns of its first message or its topic's name are wanted."""
    topic, (package, *_, kind) = connection.topic, ["", *connection.msgtype.split("/")][-3:]
    if not connection.msgcount:
        if not any(other.msgcount for other in bag.connections if other.topic == topic):
            request.skip(topic, "no messages")
        return None
    if kind in _BULK_TYPES and package in _STANDARD_PACKAGES:
        request.skip(topic, f"{kind} messages")
        return None
    try:
        decode = decoder_for(connection, Path(request.source), is_ros1=isinstance(bag, rosbag1.Reader))
    except UnknownTypeError as error:
        request.skip(topic, str(error))
        request.overview.curable.append(topic)
        return None
    if not isinstance(bag, rosbag1.Reader):
        decode = _unpacking(decode)
    if topic == CLOCK_TOPIC or request.mentions(topic):
        return decode
    try:
        first = decode(next(bag.messages([connection]))[2])
    except Exception:
        return decode
    names = [name for sample in flattener.samples(topic, first) for name in sample.names]
    return decode if is_joint_state(first) or any(map(request.needs, names)) else None


def _unpacking(decode: Decoder) -> Decoder:
    """Only metadata.yaml says that the messages are compressed. But one that is not starts with a zero."""
    return lambda raw: decode(zstd.decompress(raw) if raw[: len(ZSTANDARD)] == ZSTANDARD else raw)
