"""What logs hold, and how a problem's variables may be found in them."""

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import Any, NotRequired, TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.errors import LogError
from cbfgen.findings import as_warnings, ranked
from cbfgen.logs.catalogue import Catalogue
from cbfgen.logs.clock import typical_step
from cbfgen.logs.formulas import Formulas
from cbfgen.logs.names import words
from cbfgen.logs.ranges import range_findings
from cbfgen.logs.reading import LogSource, as_list, own_layout, read_runs
from cbfgen.logs.run import Run
from cbfgen.logs.sources import read_tables, split_by_clock
from cbfgen.logs.table import Table
from cbfgen.problem.load import load_problem
from cbfgen.problem.log_settings import LogSettings
from cbfgen.problem.problem import Problem

# A column's merit for a variable is the likeness of their names, from 0 to 1, plus a share for their ranges.
_PREFIX_LIKENESS = 0.6
"""Of `v` to `velocity`."""
_RANGE_WEIGHT = 0.6
_LEAST_MERIT = 0.5
"""So that a matching range alone, or half of a name alone, is enough for a suggestion."""


class ColumnSummary(TypedDict):
    unit: str
    count: int
    """Of the rows that have a number."""
    min: float | None
    max: float | None


class Extent(TypedDict):
    """Times are in seconds, and are None if no clock was found."""

    rows: int
    duration: float | None
    period: float | None
    time: str | None
    """The time column."""
    time_unit: str | None
    dropped: dict[str, int]
    """Rows left out, by reason."""


class TableSummary(Extent):
    columns: dict[str, ColumnSummary]


class LogSummary(Extent):
    """A file of several tables is summed up by the one with most rows, but a bag by its whole duration."""

    file: str
    columns: list[str]
    tables: list[TableSummary]
    messages: int | None
    """In a ROS bag or an ArduPilot log."""
    skipped: dict[str, str]
    """Variables and topics that cannot be columns, each with what it is."""


class RunSummary(TypedDict):
    source: str
    rows: int
    duration: float
    dropped: dict[str, int]
    ranges: dict[str, list[float]]


class LogsResult(TypedDict):
    logs: list[LogSummary]
    warnings: list[str]
    runs: NotRequired[list[RunSummary]]
    error: NotRequired[str]
    suggestion: NotRequired[dict[str, str]]


def describe_logs(logs: Sequence[LogSource], problem: Any = None) -> LogsResult:
    """Say what is read from logs.

    Args:
        logs: paths, DataFrames or dicts of arrays. An inner list holds the logs of one run.
        problem: a problem, or its file, to check the logs against.

    Returns:
        Under "logs", a summary of each file. Given a problem, also the "runs" that the logs make. If they make
        none, the "error", and a "suggestion" of columns for the variables that were not found.
    """
    logs = as_list(logs)
    if problem is not None and not isinstance(problem, Problem):
        problem = load_problem(problem)
    settings = problem.log if problem else LogSettings()
    formulas = Formulas(problem, settings.columns) if problem else None
    files, catalogues, skipped = [], [], []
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
            if tables[0].overview.skipped:
                skipped.append(f"{catalogue.source}: skipped {tables[0].overview.skipped_in_words}.")
    result = LogsResult(logs=files, warnings=[])
    if formulas:
        try:
            runs = read_runs(problem, logs)
        except LogError as error:
            result["runs"], result["error"] = [], str(error)
            result["suggestion"] = _suggestion(formulas, catalogues, files)
        else:
            warnings = [warning for run in runs for warning in run.warnings]
            values = [_values(run, formulas.names) for run in runs]
            result["runs"] = [_run(run, own) for run, own in zip(runs, values, strict=True)]
            names = {name for own in values for name in own}
            logged = {name: np.concatenate([own[name] for own in values if name in own]) for name in names}
            warnings += as_warnings(ranked(range_findings(problem, logged)))
    result["warnings"] = list(dict.fromkeys(warnings + skipped))
    return result


def _values(run: Run, names: Sequence[str]) -> dict[str, Array]:
    """Those of each variable that the run has."""
    logged = [*(own for own in run.x.T if not np.isnan(own).all()), *run.u.T]
    columns = {**run.readings, **dict(zip(names[-len(logged) :], logged, strict=True))}
    return {name: own[~np.isnan(own)] for name, own in columns.items() if not np.isnan(own).all()}


def _run(run: Run, values: dict[str, Array]) -> RunSummary:
    return RunSummary(
        source=run.source,
        rows=len(run.time),
        duration=float(run.time[-1]),
        dropped=dict(run.dropped),
        ranges={name: [float(own.min()), float(own.max())] for name, own in values.items()},
    )


def _file(tables: Sequence[Table], catalogue: Catalogue, warnings: list[str]) -> LogSummary:
    notes: list[list[str]] = [[] for _ in catalogue.tables]
    described = [_table(table, catalogue, own) for table, own in zip(catalogue.tables, notes, strict=True)]
    # A topic whose stamps do not advance says nothing of the file's duration.
    index = max(range(len(described)), key=lambda k: (bool(described[k]["duration"]), described[k]["rows"]))
    main, overview = described[index], tables[0].overview
    warnings += notes[index]
    return LogSummary(
        file=catalogue.source,
        rows=main["rows"],
        duration=overview.duration or main["duration"],
        period=main["period"],
        time=main["time"],
        time_unit=main["time_unit"],
        dropped=main["dropped"],
        columns=list(dict.fromkeys(name for table in tables for name in table.columns)),
        tables=described,
        messages=overview.messages,
        skipped=overview.skipped,
    )


def _table(table: Table, catalogue: Catalogue, warnings: list[str]) -> TableSummary:
    result = TableSummary(
        rows=table.rows,
        duration=None,
        period=None,
        time=None,
        time_unit=None,
        dropped=dict(table.dropped),
        columns={},
    )
    try:
        recording = catalogue.recording(table)
    except LogError as error:
        warnings.append(str(error))
    else:
        warnings += recording.warnings
        period = typical_step(recording.time)
        result["duration"], result["period"] = recording.duration, None if np.isnan(period) else period
        result["time"], result["time_unit"] = recording.clock.column, recording.clock.unit
        result["dropped"] = dict(recording.dropped)
    result["columns"] = {
        name: _column(table, name, warnings) for name in table.columns if name != result["time"]
    }
    return result


def _column(table: Table, name: str, warnings: list[str]) -> ColumnSummary:
    try:
        values = table.numbers(name)
    except LogError as error:
        if "decimal =" in str(error):
            warnings.append(str(error))
        values = np.empty(0)
    values = values[~np.isnan(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (None, None)
    return ColumnSummary(unit=table.units.get(name, ""), count=len(values), min=low, max=high)


def _suggestion(
    formulas: Formulas, catalogues: Sequence[Catalogue], files: Sequence[LogSummary]
) -> dict[str, str]:
    """For each variable that no log holds, the unused column that is most like it in name and in range."""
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
        if merit >= _LEAST_MERIT and name not in chosen and column not in chosen.values():
            chosen[name] = column
    return {name: f"`{chosen[name]}`" for name in formulas.names if name in chosen}


def _merits(problem: Problem, lacking: set[str], columns: dict[str, Any]) -> Iterator[tuple[float, str, str]]:
    for variable in (*problem.measured, *problem.inputs):
        if variable.name not in lacking:
            continue
        name = "".join(words(variable.name))
        for column, facts in columns.items():
            parts = words(column)
            likeness = max(SequenceMatcher(None, name, part).ratio() for part in [*parts, "".join(parts)])
            if any(part.startswith(name) for part in parts):
                likeness = max(likeness, _PREFIX_LIKENESS)
            # The share of the two ranges' union that lies in both.
            shared = min(variable.high, facts["max"]) - max(variable.low, facts["min"])
            union = max(variable.high, facts["max"]) - min(variable.low, facts["min"])
            yield likeness + _RANGE_WEIGHT * max(shared, 0) / union, variable.name, column
