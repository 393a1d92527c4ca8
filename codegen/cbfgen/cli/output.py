"""What every command shares: --json, warnings, and the exit status."""

import sys
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import typer

from cbfgen.files import to_json

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def finish(result: Mapping[str, Any], lines: Iterable[str], *, as_json: bool, passed: bool = True) -> None:
    """End a command: `result["warnings"]` on standard error, then the result; status 1 if a check failed."""
    for warning in result.get("warnings", ()):
        print(f"warning: {warning}", file=sys.stderr)
    print(to_json(result) if as_json else "\n".join(lines))
    if not passed:
        raise typer.Exit(1)
