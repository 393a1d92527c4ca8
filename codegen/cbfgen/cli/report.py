"""The `report` command."""

from pathlib import Path
from typing import Annotated

import typer

from cbfgen.cli.options import Bundle
from cbfgen.cli.output import JsonFlag, finish


def report(
    directory: Bundle,
    logs: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG...]", help="New runs to judge the bundle on.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: DIR/report.html.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write an HTML page on whether to trust a bundle."""
    from cbfgen.reporting.page import report
    from cbfgen.reporting.verdict import headline_of

    result = report(directory, logs or [], output=output)
    reasons = [f"- {reason['finding']}\n  {reason['cure']}" for reason in result["reasons"]]
    lines = [headline_of(result["verdict"], result["trial"]), *reasons, f"wrote {result['report']}"]
    finish(result, lines, as_json=as_json, passed=result["passed"])
