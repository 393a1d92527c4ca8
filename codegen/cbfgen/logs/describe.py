"""What logs hold, and how a problem's variables may be found in them."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs.catalogue import Catalogue
from cbfgen.logs.clock import typical_step
from cbfgen.logs.formulas import Formulas
from cbfgen.logs.names import words
from cbfgen.logs.reading import LogSource, as_list, own_layout, read_runs
from cbfgen.logs.sources import read_tables, split_by_clock
from cbfgen.logs.table import Table
from cbfgen.problem.load import load_problem
from cbfgen.problem.log_settings import LogSettings
from cbfgen.problem.problem import Problem


def describe_logs(logs: Sequence[LogSource], problem: Any = None) -> dict[str, Any]:
    """Under "logs", each file's "rows", "duration" (s) and "columns", with more on each of its "tables".

    Given a problem, or its file, the result also has the "runs" that the logs make. If they make none, it
    has the "error" and a "suggestion" of columns for the variables that were not found.
    """
    logs = as_list(logs)
    if problem is not None and not isinstance(problem, Problem):
        problem = load_problem(problem)
    settings = problem.log if problem else LogSettings()
    formulas = Formulas(problem, settings.columns) if problem else None
    files, catalogues = [], []
    warnings: list[str] = []
    for position, log in enumerate(logs, 1):
        for member in log if isinstance(log, list | tuple) else [log]:
            tables = read_tables(member, settings, position)
            own = own_layout(formulas, tables) if formulas else None
            parts = [part for table in tables for part in split_by_clock(table)]
            catalogue = own or (
                formulas.catalogue(parts) if formulas else Catalogue(parts, settings, None, ())
            )
            files.append(_file(tables, catalogue, warnings))
            catalogues.append(catalogue)
    result: dict[str, Any] = {"logs": files}
    if formulas:
        try:
            runs = read_runs(problem, logs)
        except LogError as error:
            result |= {
                "runs": [],
                "error": str(error),
                "suggestion": _suggestion(formulas, catalogues, files),
            }
        else:
            warnings = [warning for run in runs for warning in run.warnings]
            result["runs"] = [
                {
                    "source": run.source,
                    "rows": len(run.time),
                    "duration": float(run.time[-1]),
                    "dropped": dict(run.dropped),
                    "ranges": {
                        name: [float(values.min()), float(values.max())]
                        for name, values in zip(formulas.names, [*run.x.T, *run.u.T], strict=True)
                    },
                }
                for run in runs
            ]
    return result | {"warnings": list(dict.fromkeys(warnings))}


def as_toml(suggestion: dict[str, str]) -> list[str]:
    return [
        "[log.columns]",
        *(f"{name} = {json.dumps(text, ensure_ascii=False)}" for name, text in suggestion.items()),
    ]


def _file(tables: Sequence[Table], catalogue: Catalogue, warnings: list[str]) -> dict[str, Any]:
    """A file of several tables, such as a ULog, is summed up by the one with most rows."""
    main = max(catalogue.tables, key=lambda table: table.rows)
    described = [_table(table, catalogue, warnings if table is main else []) for table in catalogue.tables]
    summary = described[catalogue.tables.index(main)]
    return {
        "file": catalogue.source,
        **{key: summary[key] for key in ("rows", "duration", "period", "time", "time_unit", "dropped")},
        "columns": [name for table in tables for name in table.columns],
        "tables": described,
    }


def _table(table: Table, catalogue: Catalogue, warnings: list[str]) -> dict[str, Any]:
    result: dict[str, Any] = {
        "rows": table.rows,
        **dict.fromkeys(("duration", "period", "time", "time_unit")),
    }
    dropped = Counter(table.dropped)
    try:
        recording = catalogue.recording(table)
    except LogError as error:
        warnings.append(str(error))
    else:
        warnings += recording.warnings
        dropped, period = recording.dropped, typical_step(recording.time)
        result |= {"duration": recording.duration, "period": None if np.isnan(period) else period}
        result |= {"time": recording.clock.column, "time_unit": recording.clock.unit}
    columns = {name: _column(table, name, warnings) for name in table.columns if name != result["time"]}
    return result | {"dropped": dict(dropped), "columns": columns}


def _column(table: Table, name: str, warnings: list[str]) -> dict[str, Any]:
    try:
        values = table.numbers(name)
    except LogError as error:
        if "decimal =" in str(error):
            warnings.append(str(error))
        values = np.empty(0)
    values = values[~np.isnan(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (None, None)
    return {"unit": table.units.get(name, ""), "count": len(values), "min": low, "max": high}


def _suggestion(formulas: Formulas, catalogues: Sequence[Catalogue], files: Sequence[Any]) -> dict[str, str]:
    """For each variable that no log holds, the unused column that is likest in name and in range."""
    lacking = set.intersection(*(set(formulas.missing(catalogue).values()) for catalogue in catalogues))
    used = {
        e.column
        for catalogue in catalogues
        for name in formulas.columns(catalogue)
        for e in catalogue.find(name)
    }
    columns = {
        name: facts
        for file in files
        for table in file["tables"]
        for name, facts in table["columns"].items()
        if name not in used and facts["min"] != facts["max"]
    }
    chosen: dict[str, str] = {}
    for merit, name, column in sorted(_merits(formulas.problem, lacking, columns), reverse=True):
        if merit >= 0.5 and name not in chosen and column not in chosen.values():
            chosen[name] = column
    return {name: f"`{chosen[name]}`" for name in formulas.names if name in chosen}


def _merits(problem: Problem, lacking: set[str], columns: dict[str, Any]) -> Iterator[tuple[float, str, str]]:
    for variable in (*problem.variables, *problem.inputs):
        if variable.name not in lacking:
            continue
        name = "".join(words(variable.name))
        for column, facts in columns.items():
            parts = words(column)
            likeness = max(SequenceMatcher(None, name, part).ratio() for part in [*parts, "".join(parts)])
            if any(part.startswith(name) for part in parts):
                likeness = max(likeness, 0.6)
            # The share of the two ranges' union that lies in both.
            shared = min(variable.high, facts["max"]) - max(variable.low, facts["min"])
            union = max(variable.high, facts["max"]) - min(variable.low, facts["min"])
            yield likeness + 0.6 * max(shared, 0) / union, variable.name, column
