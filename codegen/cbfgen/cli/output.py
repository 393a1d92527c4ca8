"""What every command shares: --json, warnings, and the exit status."""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def finish(result: Mapping[str, Any], lines: Iterable[str], *, as_json: bool, passed: bool = True) -> None:
    """End a command: `result["warnings"]` on standard error, then the result; status 1 if a check failed."""
    for warning in result.get("warnings", ()):
        print(f"warning: {warning}", file=sys.stderr)
    print(to_json(result) if as_json else "\n".join(lines))
    if not passed:
        raise typer.Exit(1)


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
