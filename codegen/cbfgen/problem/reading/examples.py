"""The example problems that ship in the package."""

from importlib.resources import files
from pathlib import Path

from cbfgen.errors import CbfgenError, suggest
from cbfgen.files import write_file

# The one to start from, and the paper's.
FIRST, PAPER = "cart", "acc"


def write_example(name: str, path: Path) -> Path:
    """Copy an example's problem file to `path`, and any URDF beside it, unless something else is there."""
    found = {folder.name: folder for folder in files("cbfgen.examples").iterdir()}
    examples = {
        key: found[key] / "problem.toml" for key in sorted(found) if (found[key] / "problem.toml").is_file()
    }
    if name not in examples:
        raise CbfgenError(f"there is no example '{name}'; {suggest(name, examples)}.")
    robots = [file for file in found[name].iterdir() if file.name.endswith(".urdf")]
    contents = {path.parent / file.name: file.read_bytes() for file in robots}
    contents[path] = examples[name].read_bytes()
    for target, content in contents.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise CbfgenError(f"{target}: this exists, and is left alone. Choose another place with -o.")
    for target, content in contents.items():
        write_file(target, content)
    return path
