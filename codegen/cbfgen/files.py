"""Writing results so that a failure or an interruption leaves the earlier ones whole."""

import os
from pathlib import Path

from cbfgen.errors import CbfgenError


def write_file(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, creating its folder. Text is UTF-8 with the line ends as given."""
    staged = path.parent / f".{path.name}.{os.getpid()}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            staged.write_bytes(content.encode() if isinstance(content, str) else content)
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)
    except OSError as error:
        raise CbfgenError(f"{path}: cannot write it ({error.strerror}). Choose another path.") from None
