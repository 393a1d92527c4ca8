"""A bundle as an FMI 2.0 co-simulation FMU, with its sources and a binary for this machine."""

import hashlib
import subprocess
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError
from cbfgen.progress import progress
from cbfgen_runtime.compiler import c_compiler
from cbfgen_runtime.record import unused_names
from cbfgen_runtime.status import MEANINGS

# Nothing that ties the binary to this processor, and no symbols but FMI's.
_FLAGS = (
    *("-std=c99", "-O2", "-fno-math-errno", "-shared", "-fPIC", "-fvisibility=hidden"),
    "-DFMI2_OVERRIDE_FUNCTION_PREFIX",
)


def fmu_files(manifest: Mapping[str, Any], sources: Mapping[str, bytes]) -> dict[str, bytes]:
    try:
        import fmpy
    except ImportError:
        raise CbfgenError(
            "an FMU needs the FMI headers that come with FMPy. Install the extra cbfgen[fmu]: pip install fmpy"
        ) from None
    name, context = manifest["name"], _context(manifest)
    sources = {**sources, f"{name}_fmu.c": render("export/fmu.c.j2", **context).encode()}
    units = sorted(file for file in sources if file.endswith(".c"))
    binary = _compiled(sources, units, Path(fmpy.__file__).parent / "c-code")
    # The standard has the importer supply its headers, so they stay out of the sources.
    return {
        "modelDescription.xml": render("export/modelDescription.xml.j2", **context, units=units).encode(),
        f"binaries/{fmpy.platform}/{name}{fmpy.sharedLibraryExtension}": binary,
        **{f"sources/{file}": content for file, content in sources.items()},
    }


def _context(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Value references count through x, u_ref, u and the status."""
    variables, inputs = [*manifest["states"], *manifest["signals"]], manifest["inputs"]
    *references, status = unused_names([*(f"{u}_ref" for u in inputs), "status"], variables + inputs)
    fmu_inputs = [
        {
            "name": variable,
            "start": sum(manifest["ranges"][variable]) / 2,
            "description": "{}, operating range {:g} to {:g}".format(
                "State" if variable in manifest["states"] else "Signal", *manifest["ranges"][variable]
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
        "manifest": manifest,
        "guid": f"{{{uuid.UUID(bytes=identity.digest()[:16])}}}",
        "inputs": fmu_inputs,
        "outputs": inputs,
        "status": status,
        "meanings": ". ".join(f"{kind.value} {kind.name}, {meaning}" for kind, meaning in MEANINGS.items()),
    }


def _compiled(sources: Mapping[str, bytes], units: list[str], headers: Path) -> bytes:
    progress("compiling the FMU's binary")
    command = [
        *c_compiler(),
        *_FLAGS,
        f"-I{headers}",
        *(f"./{unit}" for unit in units),
        "-o",
        "fmu.so",
        "-lm",
    ]
    with tempfile.TemporaryDirectory(prefix="cbfgen-") as folder:
        for file, content in sources.items():
            Path(folder, file).write_bytes(content)
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode != 0:
            raise CbfgenError(
                f"{command[0]} could not build the FMU's binary. Check it, or name another in CC.\n"
                f"{done.stderr[-2000:]}"
            )
        return Path(folder, "fmu.so").read_bytes()
