"""Writing results so that a failure or an interruption leaves the earlier ones whole."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

from cbfgen.errors import CbfgenError


def check_replaceable(path: Path, mark: bytes, kind: str) -> None:
    """An earlier result, known by `mark` near its start, may be replaced. A file of the user's may not."""
    try:
        with path.open("rb") as stream:
            start = stream.read(1 << 14)
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError:
        start = b"?"
    if start and mark not in start:
        raise CbfgenError(f"{path}: this exists and is not {kind}, so it is left alone. Choose another name.")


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


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    return json.dumps(_plain(value), indent=2)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
