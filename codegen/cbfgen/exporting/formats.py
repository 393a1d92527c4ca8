"""The formats that a bundle can be exported in."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbfgen.errors import CbfgenError, suggest
from cbfgen.exporting.arduino import arduino_files
from cbfgen.exporting.fmu import fmu_files
from cbfgen.exporting.writing import write_archive, write_folder
from cbfgen.firmware.image import portable_files
from cbfgen_runtime.manifest import checked_sources, read_manifest


def _firmware_files(manifest: Mapping[str, Any], sources: Mapping[str, bytes]) -> dict[str, bytes]:
    return {**sources, **portable_files(manifest)}


FORMATS = {"fmu": fmu_files, "arduino": arduino_files, "firmware": _firmware_files}


def export(
    directory: str | os.PathLike[str], output: str | os.PathLike[str], *, format: str
) -> dict[str, Any]:
    """Write a bundle as an FMU, an Arduino library, or the sources of the firmware for `hil`.

    An FMU is one file. The others are a ZIP archive if `output` ends in .zip, and otherwise a folder.
    """
    if format not in FORMATS:
        raise CbfgenError(f"--format: '{format}' is not known; {suggest(format, FORMATS)}.")
    manifest, path = read_manifest(Path(directory)), Path(output)
    files = FORMATS[format](manifest, checked_sources(Path(directory), manifest))
    if format == "fmu":
        write_archive(path, files, format)
    elif path.suffix.lower() == ".zip":
        write_archive(
            path, {f"{manifest['name']}/{name}": content for name, content in files.items()}, format
        )
    else:
        write_folder(path, files, format)
    warnings = []
    if format == "arduino" and manifest["options"]["real"] == "float64":
        warnings.append(
            "this bundle computes in float64, which most boards do in software and AVR not at all. "
            "Consider generating it with --real float32."
        )
    return {
        "format": format,
        "output": str(path),
        "hash": manifest["hash"],
        "files": sorted(files),
        "warnings": warnings,
    }
