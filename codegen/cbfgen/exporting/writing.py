"""Writing an export over an earlier one of its format, and over nothing else."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

from cbfgen.errors import CbfgenError
from cbfgen.files import write_file
from cbfgen_runtime.manifest import digest

_RECORD = ".cbfgen-export.json"


def write_archive(path: Path, files: Mapping[str, bytes], format: str) -> None:
    """The same files give the same bytes. The archive's comment marks it as ours."""
    mark = f"cbfgen export {format}".encode()
    if path.exists() and _comment(path) != mark and not (path.is_file() and path.stat().st_size == 0):
        raise CbfgenError(
            f"{path}: this exists and is not an earlier {format} export, so it is left alone. "
            "Choose another name."
        )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.comment = mark
        for name, data in sorted(files.items()):
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    write_file(path, content.getvalue())


def write_folder(folder: Path, files: Mapping[str, bytes], format: str) -> None:
    """Files that the user added stay. One that the user edited stops the export before anything changes."""
    if folder.exists() and not folder.is_dir():
        raise CbfgenError(f"{folder}: this is a file. Name a folder, or an archive that ends in .zip.")
    try:
        earlier = _earlier(folder, format)
        own = {name for name, hashes in earlier.items() if _digest(folder, name) in hashes}
        hashes = {name: digest(name, content) for name, content in files.items()}
        taken = [
            name
            for name in files
            if (folder / name).exists() and name not in own and _digest(folder, name) != hashes[name]
        ]
        if taken:
            raise CbfgenError(
                f"{folder}: {', '.join(taken[:5])} would be overwritten, and no earlier export left it "
                "as it is. Nothing was changed. Choose an empty or new folder."
            )
        # Both versions count as ours until the end, so that an interrupted export can be run again.
        either = {name: earlier[name] for name in own}
        _record(folder, format, either | {name: [new, *either.get(name, ())] for name, new in hashes.items()})
        for name in own - set(files):
            (folder / name).unlink()
        for name, content in files.items():
            write_file(folder / name, content)
        _record(folder, format, {name: [new] for name, new in hashes.items()})
    except OSError as error:
        raise CbfgenError(f"{error.filename}: {error.strerror}. Choose another folder.") from None


def _comment(path: Path) -> bytes | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return None


def _digest(folder: Path, name: str) -> str | None:
    return digest(name, (folder / name).read_bytes()) if (folder / name).is_file() else None


def _record(folder: Path, format: str, hashes: Mapping[str, list[str]]) -> None:
    write_file(folder / _RECORD, json.dumps({format: hashes}, indent=1, sort_keys=True) + "\n")


def _earlier(folder: Path, format: str) -> dict[str, list[str]]:
    """The files that an earlier export wrote in this folder, with their hashes."""
    try:
        listed = json.loads((folder / _RECORD).read_bytes())[format]
        return {
            name: list(hashes)
            for name, hashes in listed.items()
            if (folder / name).parent.resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
