"""An exported package's wiring.json: where each of the filter's variables comes from, and where its inputs go."""

import json
from pathlib import Path
from typing import TypeAlias, TypedDict

from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.manifest import Manifest, checksum

FORMAT = 1

Formula: TypeAlias = "float | str | list[Formula]"
"""A number; a column such as `/odom.twist.twist.linear.x`, or the name of a rate; or [operation, *arguments]."""


class Rate(TypedDict):
    of: Formula
    span: float | None
    """What `of` wraps around."""


class Commands(TypedDict):
    """u = gain @ (the values of the columns) + offset."""

    columns: list[str]
    gain: list[list[float]]
    offset: list[float]


class Scan(TypedDict):
    topic: str
    pose: list[Formula]
    """The sensor's x, y and heading, in the frame of the slots."""
    blind: float
    count: str
    points: list[list[str]]
    """The signals for each slot's x and y."""


class Wiring(TypedDict):
    format: int
    hash: str
    """The bundle's."""
    variables: dict[str, Formula]
    """A signal that is missing here comes from a scan, or from its parameter alone."""
    rates: dict[str, Rate]
    """Each may use those before it."""
    slots: dict[str, list[list[str]]]
    """By a group's count, the signals of each of its slots."""
    scans: dict[str, Scan]
    commands: Commands
    timeouts: dict[str, float]
    """Seconds, for every topic that is read."""
    checksum: str


def read_wiring(path: Path, manifest: Manifest) -> Wiring:
    cure = "Export the package again."
    try:
        wiring = json.loads(path.read_bytes())
        if wiring["format"] > FORMAT:
            raise BundleError(
                f"{path}: it has format {wiring['format']}, newer than {FORMAT}. Upgrade the runtime."
            )
        if wiring["checksum"] != checksum(wiring):
            raise BundleError(f"{path}: it was altered after it was written. {cure}")
        if wiring["hash"] != manifest["hash"]:
            raise BundleError(f"{path}: it was written for another filter than the one beside it. {cure}")
    except OSError as error:
        raise BundleError(f"{path}: {error.strerror}. {cure}") from None
    except (ValueError, KeyError, TypeError):
        raise BundleError(f"{path}: it is damaged. {cure}") from None
    return wiring


def topic_of(column: str) -> str:
    return column.partition(".")[0]


def field_of(column: str) -> str:
    return column.partition(".")[2]


def timeout_parameter(topic: str) -> str:
    return "timeouts" + topic.replace("/", ".")


def reference_of(command: str) -> str:
    """The controller's side of a command's topic or column: `/cmd_vel_ref` for `/cmd_vel`."""
    topic, dot, field = command.partition(".")
    return f"{topic}_ref{dot}{field}"
