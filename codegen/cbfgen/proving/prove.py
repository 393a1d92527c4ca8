"""`prove`: from a bundle's folder to its proof."""

import os
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from cbfgen.errors import CbfgenError
from cbfgen.proving.eva import analyse, analyser_version
from cbfgen.proving.parts import FIRST_PROVABLE_FORMAT, driver_files, parts_of
from cbfgen.proving.record import Proof, check_place, save_proof, sources_hash
from cbfgen_runtime.manifest import Manifest, altered, read_manifest, read_sources


def prove(directory: str | os.PathLike[str]) -> Proof:
    """Show with Frama-C that a bundle's C has no run-time error, and that `u` is finite and within its limits.

    That holds for any bits in the arguments, and over any sequence of calls. It says nothing on whether the machine
    stays safe. The C is analysed as it is on disk, and the result is kept in the folder's proof.json for `report`.

    Args:
        directory: the bundle.

    Returns:
        The proof. `passed` is false if an alarm is left.
    """
    folder = Path(directory)
    manifest = read_manifest(folder)
    sources = read_sources(folder, manifest)
    if manifest["options"]["solver"] != "direct":
        raise CbfgenError(
            f"{folder}: its solver is cvxpygen's, which keeps pointers in the workspace and cannot be proved. "
            "Generate it again with --solver direct."
        )
    check_place(folder)
    parts, start = parts_of(manifest, sources), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="cbfgen-") as temporary:
        scratch = Path(temporary)
        analyser = analyser_version(scratch)
        for name, content in sources.items():
            (scratch / name).write_bytes(content)
        for name, text in driver_files(manifest, sources, parts).items():
            (scratch / name).write_text(text)
        alarms = analyse(parts, [name for name in sources if name.endswith(".c")], scratch, folder)
    proof = Proof(
        passed=not alarms,
        alarms=alarms,
        parts=[part.title for part in parts],
        analyser=analyser,
        sources=sources_hash(sources),
        seconds=round(time.monotonic() - start, 1),
        warnings=list(_warnings(folder, manifest, sources, has_alarms=bool(alarms))),
    )
    save_proof(folder, proof)
    return proof


def _warnings(
    folder: Path, manifest: Manifest, sources: Mapping[str, bytes], *, has_alarms: bool
) -> Iterator[str]:
    cure = f"To write it anew from its model: {_generate_command(folder, manifest)}"
    if changed := altered(manifest, sources):
        yield f"{', '.join(changed)} was edited after it was generated, and is analysed as it is now. {cure}"
    elif has_alarms and manifest["format"] < FIRST_PROVABLE_FORMAT:
        yield f"an earlier cbfgen wrote this C, in a form that Frama-C cannot follow. {cure}"


def _generate_command(folder: Path, manifest: Manifest) -> str:
    words = ["cbfgen", "generate", str(folder), "-o", str(folder)]
    for option, value in manifest["options"].items():
        if value is not None:
            words += [f"--{option.replace('_', '-')}", str(value)]
    return shlex.join(words)
