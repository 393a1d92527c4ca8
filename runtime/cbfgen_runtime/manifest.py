"""Reading a bundle's manifest, and checking its files against it."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from cbfgen_runtime.errors import BundleError

FORMAT = 3


class BundleOptions(TypedDict):
    solver: str
    posterior: str
    real: str
    flash_budget: int | None
    max_iterations: NotRequired[int | None]


class Compaction(TypedDict):
    """What one GP's compact form costs. Bands are half-widths at the logged samples, at the median."""

    region: str
    channel: str
    features: NotRequired[int]
    centres: list[int]
    band: float
    exact_band: float
    band_without_budget: float
    bytes_without_budget: NotRequired[int]
    target_met: bool


class Manifest(TypedDict):
    """A bundle's manifest.json. Earlier formats lack the keys that are not required, here and in Compaction."""

    format: int
    generator: str
    name: str
    dt: float
    options: BundleOptions
    states: list[str]
    signals: list[str]
    inputs: list[str]
    regions: list[str]
    goals: list[str]
    barriers: list[str]
    constraints: NotRequired[list[str]]
    ranges: dict[str, list[float]]
    """The operating range of each state, signal and sensor."""
    limits: dict[str, list[float | None]]
    """The ends of each input's range; None where it has no limit."""
    online: NotRequired[bool]
    sensors: NotRequired[list[str]]
    """What the online step takes in place of the states."""
    servos: NotRequired[list[str]]
    """The first inputs, if they are positions to follow. In place of the fallback, the online step holds them."""
    plain_barriers: NotRequired[list[str]]
    """Those with no rate, which the step keeps by looking ahead."""
    fallback: list[float]
    scales: dict[str, float]
    """What each barrier's margin is divided by."""
    tolerance: float
    """With a positive status, no barrier's scaled margin is below minus this."""
    max_iterations: int
    table_bytes: int
    workspace_bytes: int
    compaction: list[Compaction]
    hash: str
    """Of the C and the model file together. It identifies the filter."""
    files: dict[str, str]
    """The SHA-256 of each file."""
    cdef: str
    """The C declarations, for cffi."""
    checksum: str
    """Of the manifest itself."""


def is_c_file(name: str) -> bool:
    return name.endswith((".c", ".h"))


def c_files(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Those of a bundle's files that the compiler reads."""
    return {name: content for name, content in files.items() if is_c_file(name)}


def digest(name: str, content: bytes) -> str:
    """SHA-256. Text is hashed with plain line ends, since version control may have changed them."""
    return hashlib.sha256(content if name.endswith(".npz") else content.replace(b"\r\n", b"\n")).hexdigest()


def checksum(manifest: Mapping[str, Any]) -> str:
    """Of all that a manifest says but its files' hashes, which are checked against the files themselves."""
    stated = {key: value for key, value in manifest.items() if key not in ("files", "checksum")}
    return digest("manifest.json", json.dumps(stated, sort_keys=True).encode())


def read_manifest(folder: Path) -> Manifest:
    path = folder / "manifest.json"
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            raise BundleError(
                f"{path}: it has format {manifest['format']}, newer than {FORMAT}. Upgrade cbfgen."
            )
        if any(Path(name).name != name for name in manifest["files"]):
            raise ValueError
        if manifest["checksum"] != checksum(manifest):
            raise BundleError(f"{path}: it was altered after it was written. Generate the bundle again.")
    except OSError as error:
        raise BundleError(
            f"{path}: {error.strerror}. Name a folder that `cbfgen build` or `generate` wrote."
        ) from None
    except (ValueError, KeyError, TypeError):
        raise BundleError(
            f"{path}: not a bundle's manifest, or a damaged one. Generate the bundle again."
        ) from None
    return manifest


def read_sources(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    """The C files and headers that the manifest lists."""
    try:
        return {name: (folder / name).read_bytes() for name in manifest["files"] if is_c_file(name)}
    except OSError as error:
        raise BundleError(f"{error.filename}: {error.strerror}. Generate the bundle again.") from None


def altered(manifest: Manifest, files: Mapping[str, bytes]) -> list[str]:
    return [
        name
        for name, stated in manifest["files"].items()
        if name in files and digest(name, files[name]) != stated
    ]


def checked_sources(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    sources = read_sources(folder, manifest)
    if changed := altered(manifest, sources):
        raise BundleError(
            f"{folder}: {', '.join(changed)} no longer matches manifest.json, so this is not the filter that was "
            "generated. Restore it, or generate the bundle again."
        )
    return sources


def measured_names(manifest: Manifest) -> list[str]:
    """What a closed loop gives the filter in each period: the sensors or else the states, and then the signals."""
    return [*manifest.get("sensors", manifest["states"]), *manifest["signals"]]


def size_macro(manifest: Manifest) -> str:
    """The header's name for how many of those there are."""
    return f"{manifest['name'].upper()}_{'MEASURED' if 'sensors' in manifest else 'NX'}"


def has_online_step(manifest: Manifest) -> bool:
    return bool(manifest.get("online"))
