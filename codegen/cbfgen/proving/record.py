"""A proof's result, and the file in the bundle's folder that keeps it for the report."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

from cbfgen.errors import CbfgenError
from cbfgen.files import check_replaceable, to_json, write_file
from cbfgen_runtime.manifest import checksum, digest

FORMAT = 1
FILE = "proof.json"
_MARK = "cbfgen_proof"


class Alarm(TypedDict):
    """A fault that the analyser could not rule out. It need not be able to happen."""

    file: str
    line: int
    function: str
    fault: str
    condition: str
    """What would have had to be shown, in Frama-C's notation."""


class Proof(TypedDict):
    passed: bool
    alarms: list[Alarm]
    parts: list[str]
    """What was analysed."""
    analyser: str
    sources: str
    """One SHA-256 of the C files that were analysed."""
    seconds: float
    warnings: list[str]


def sources_hash(sources: Mapping[str, bytes]) -> str:
    hashes = {name: digest(name, content) for name, content in sources.items()}
    return digest("hashes", json.dumps(hashes, sort_keys=True).encode())


def check_place(folder: Path) -> None:
    check_replaceable(folder / FILE, _MARK.encode(), "a proof of cbfgen's")


def save_proof(folder: Path, proof: Proof) -> None:
    write_file(folder / FILE, to_json({_MARK: FORMAT, **proof, "checksum": checksum(proof)}) + "\n")


def stored_proof(folder: Path, sources: Mapping[str, bytes]) -> Proof | None:
    """The folder's proof. None if it has none, a damaged one, or one of other C."""
    try:
        stored = json.loads((folder / FILE).read_bytes())
        if stored[_MARK] > FORMAT:
            raise CbfgenError(
                f"{folder / FILE}: it has format {stored[_MARK]}, newer than {FORMAT}. Upgrade cbfgen, or delete it."
            )
        proof = cast(Proof, {key: stored[key] for key in Proof.__annotations__})
        is_whole = stored["checksum"] == checksum(proof)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return proof if is_whole and proof["sources"] == sources_hash(sources) else None
