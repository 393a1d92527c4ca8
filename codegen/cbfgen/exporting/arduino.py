"""A bundle as a library for the Arduino IDE and PlatformIO."""

from collections.abc import Mapping

from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError
from cbfgen.firmware.image import server_files
from cbfgen_runtime.filter import MOST_SKIPPED
from cbfgen_runtime.manifest import Manifest, has_online_step, measured_names, size_macro

# Headers of the Arduino core, which Windows and macOS find whatever their case.
_CORE_HEADERS = {"arduino", "binary", "client", "new", "print", "printable", "server", "stream", "udp"}
_LONGEST_PERIOD = 2**31
"""Microseconds. The sketch measures time by differences of 32 bits."""


def arduino_files(manifest: Manifest, sources: Mapping[str, bytes]) -> dict[str, bytes]:
    """The library's files by path: the bundle's sources, two sketches and the two tools' metadata."""
    name = manifest["name"]
    if name.lower() in _CORE_HEADERS:
        raise CbfgenError(f"{name}.h is also a header of the Arduino core. Give the problem another name.")
    context = {
        "name": name,
        "NAME": name.upper(),
        "GIVEN": size_macro(manifest),
        "manifest": manifest,
        "online": has_online_step(manifest),
        "most_skipped": MOST_SKIPPED,
        "variables": measured_names(manifest),
        "period": min(max(round(manifest["dt"] * 1e6), 1), _LONGEST_PERIOD),
    }
    parts = {
        "library.properties": "library.properties",
        "library.json": "library.json",
        f"examples/{name}_loop/{name}_loop.ino": "loop.ino",
        f"examples/{name}_serve/{name}_serve.ino": "serve.ino",
    }
    if manifest["options"]["real"] == "float64" and manifest["format"] == 1:
        # Later bundles make these checks themselves.
        parts[f"src/{name}_needs_double.c"] = "needs_double.c"
    # The server lies beside its sketch, since only that defines the functions it calls.
    return {
        **{file: render(f"export/{part}.j2", **context).encode() for file, part in parts.items()},
        **{f"src/{file}": content for file, content in sources.items()},
        **{f"examples/{name}_serve/{file}": content for file, content in server_files(manifest).items()},
    }
