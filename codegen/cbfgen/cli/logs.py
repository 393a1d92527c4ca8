"""`cbfgen logs`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from cbfgen.cli.output import JsonFlag, finish

_SHOWN = 60
"""Columns of one file that are listed in full."""


def logs(
    files: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Log files.")],
    problem: Annotated[
        Path | None, typer.Option(help="Check the logs against this problem, and suggest [log.columns].")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what is read from logs: rows, duration, clock and columns."""
    from cbfgen.logs.describe import as_toml, describe_logs

    result = describe_logs(files, problem)
    lines = [line for file in result["logs"] for line in _file_lines(file)]
    for run in result.get("runs", ()):
        ranges = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in run["ranges"].items())
        lines.append(f"run {run['source']}: {run['rows']:,} rows over {run['duration']:.6g} s; {ranges}")
    if "error" in result:
        lines.append(result["error"])
    if result.get("suggestion"):
        lines += [
            "",
            "A guess from names and ranges. Check it, and its units:",
            *as_toml(result["suggestion"]),
        ]
    finish(result, lines, as_json=as_json, passed="error" not in result)


def _file_lines(file: Mapping[str, Any]) -> Iterator[str]:
    yield f"{file['file']}: {_extent(file)}"
    for reason, count in file["dropped"].items():
        yield f"  left out {count:,}: {reason}"
    is_long = len(file["columns"]) > _SHOWN
    for table in file["tables"]:
        if len(file["tables"]) > 1:
            yield f"  {_extent(table)}"
        if is_long:
            yield "    " + ", ".join(table["columns"])
            continue
        width = max(map(len, table["columns"]), default=0)
        for name, column in table["columns"].items():
            span = f"{column['min']:.6g} to {column['max']:.6g}" if column["count"] else "no numbers"
            share = f"in {column['count']:,} rows" if 0 < column["count"] < table["rows"] else ""
            yield f"    {name:<{width}}  " + " ".join(filter(None, (span, column["unit"], share)))


def _extent(table: Mapping[str, Any]) -> str:
    if table["duration"] is None:
        return f"{table['rows']:,} rows, no time found"
    period = f", every {table['period']:.3g} s" if table["period"] else ""
    clock = f", by '{table['time']}' in {table['time_unit']}" if table["time"] else ""
    return f"{table['rows']:,} rows over {table['duration']:.6g} s{period}{clock}"
