"""The formats that a bundle can be exported in."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from cbfgen.errors import CbfgenError, suggest
from cbfgen.exporting.arduino import arduino_files
from cbfgen.exporting.avr import avr_functions, fit_warnings
from cbfgen.exporting.fmu import fmu_files
from cbfgen.exporting.ros_package import ros_files
from cbfgen.exporting.writing import write_archive, write_folder
from cbfgen.firmware.image import portable_files
from cbfgen_runtime.manifest import checked_sources, read_manifest

FORMATS = ("fmu", "arduino", "firmware", "ros2")


class ExportResult(TypedDict):
    format: str
    output: str
    hash: str
    """The bundle's, as in its manifest."""
    files: list[str]
    warnings: list[str]


def export(
    directory: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str,
    platform: str | Sequence[str] | None = None,
) -> ExportResult:
    """Package a bundle for another tool.

    Args:
        directory: the bundle.
        output: an FMU's file. The other formats make a ZIP archive if this ends in .zip, and otherwise a folder.
        format: "fmu", "arduino" (a library with two sketches), "firmware" (the sources of `hil`'s server) or
            "ros2" (a package with a node, which takes its name from `output`).
        platform: one or more of "linux64" and "win64", for an FMU's binaries. The default is what the C
            compiler builds for.

    Returns:
        What was written, and warnings such as which Arduino boards are too small.
    """
    if format not in FORMATS:
        raise CbfgenError(f"--format: '{format}' is not known; {suggest(format, FORMATS)}.")
    platforms = [platform] if isinstance(platform, str) else list(platform or ())
    if platforms and format != "fmu":
        raise CbfgenError(
            f"--platform is for an FMU's binaries, and {format} has only sources. Leave it out."
        )
    manifest, path = read_manifest(Path(directory)), Path(output)
    sources, warnings = checked_sources(Path(directory), manifest), list[str]()
    if format == "fmu":
        files = fmu_files(manifest, sources, platforms)
    elif format == "ros2":
        files, warnings = ros_files(Path(directory), manifest, sources, path)
    else:
        sources |= avr_functions(manifest, sources)
        if format == "arduino":
            files, warnings = arduino_files(manifest, sources), fit_warnings(manifest, sources)
        else:
            files = sources | portable_files(manifest)

    if format == "fmu":
        write_archive(path, files, format)
    elif path.suffix.lower() == ".zip":
        write_archive(
            path, {f"{manifest['name']}/{name}": content for name, content in files.items()}, format
        )
    else:
        write_folder(path, files, format)
    return ExportResult(
        format=format, output=str(path), hash=manifest["hash"], files=sorted(files), warnings=warnings
    )
