"""A bundle as an FMI 2.0 co-simulation FMU, with its sources and binaries for Linux or Windows."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError
from cbfgen.exporting.binaries import binaries
from cbfgen_runtime.manifest import Manifest, has_online_step, measured_names, size_macro
from cbfgen_runtime.record import unused_names
from cbfgen_runtime.status import MEANINGS


def fmu_files(
    manifest: Manifest, sources: Mapping[str, bytes], platforms: Sequence[str] = ()
) -> dict[str, bytes]:
    """The archive's files by name, with a binary for each of `platforms`, or else for the C compiler's own."""
    try:
        import fmpy
    except ImportError:
        raise CbfgenError(
            "an FMU needs the FMI headers that come with FMPy. Install the extra cbfgen[fmu]: pip install fmpy"
        ) from None
    name, context = manifest["name"], _context(manifest)
    sources = {**sources, f"{name}_fmu.c": render("export/fmu.c.j2", **context).encode()}
    units = sorted(file for file in sources if file.endswith(".c"))
    # The standard has the importer supply its headers, so they stay out of the sources.
    return {
        "modelDescription.xml": render("export/modelDescription.xml.j2", **context, units=units).encode(),
        **binaries(name, sources, Path(fmpy.__file__).parent / "c-code", platforms),
        **{f"sources/{file}": content for file, content in sources.items()},
    }


def _context(manifest: Manifest) -> dict[str, Any]:
    """Value references count through x, u_ref, u and the status."""
    variables, inputs = measured_names(manifest), manifest["inputs"]
    *references, status = unused_names([*(f"{u}_ref" for u in inputs), "status"], variables + inputs)
    fmu_inputs = [
        {
            "name": variable,
            "start": sum(manifest["ranges"][variable]) / 2,
            "description": "{}, operating range {:g} to {:g}".format(
                "Signal"
                if variable in manifest["signals"]
                else "Sensor"
                if "sensors" in manifest
                else "State",
                *manifest["ranges"][variable],
            ),
        }
        for variable in variables
    ]
    fmu_inputs += [
        {"name": reference, "start": 0.0, "description": f"The wanted {u}"}
        for reference, u in zip(references, inputs, strict=True)
    ]
    identity = hashlib.sha256(f"{manifest['generator']} {manifest['hash']}".encode())
    return {
        "name": manifest["name"],
        "NAME": manifest["name"].upper(),
        "GIVEN": size_macro(manifest),
        "manifest": manifest,
        "online": has_online_step(manifest),
        "guid": f"{{{uuid.UUID(bytes=identity.digest()[:16])}}}",
        "inputs": fmu_inputs,
        "outputs": inputs,
        "status": status,
        "meanings": ". ".join(f"{kind.value} {kind.name}, {meaning}" for kind, meaning in MEANINGS.items()),
    }
