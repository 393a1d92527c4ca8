"""The example problems that ship in the package."""

from importlib.resources import files
from pathlib import Path

from cbfgen.errors import CbfgenError, suggest
from cbfgen.files import write_file

FIRST = "acc"


def write_example(name: str, path: Path) -> Path:
    """Copy an example's problem file to `path`, unless something else is there."""
    found = {folder.name: folder / "problem.toml" for folder in files("cbfgen.examples").iterdir()}
    examples = {key: file for key, file in sorted(found.items()) if file.is_file()}
    if name not in examples:
        raise CbfgenError(f"there is no example '{name}'; {suggest(name, examples)}.")
    content = examples[name].read_bytes()
    if path.exists() and not (path.is_file() and path.read_bytes() == content):
        raise CbfgenError(f"{path}: this exists, and is left alone. Choose another place with -o.")
    write_file(path, content)
    return path
