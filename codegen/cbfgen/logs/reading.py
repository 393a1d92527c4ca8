"""From logs to runs: which logs make one run, and under which settings each is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from fractions import Fraction
from typing import Any, TypeAlias

from cbfgen.errors import LogError
from cbfgen.logs.alignment import align
from cbfgen.logs.catalogue import Catalogue
from cbfgen.logs.formulas import Formulas
from cbfgen.logs.names import matches, original
from cbfgen.logs.run import Run
from cbfgen.logs.sources import OneLog, read_tables, split_by_clock
from cbfgen.logs.table import Table
from cbfgen.problem.log_settings import LogSettings
from cbfgen.problem.problem import Problem

LogSource: TypeAlias = "OneLog | list[OneLog] | tuple[OneLog, ...]"
"""A path, a DataFrame or a dict of arrays; or a list of those that together make one run."""


@dataclass
class _Part:
    """Logs that hold some of a run's columns, over the span of time that they share."""

    position: int
    tables: list[Table]
    found: set[str]
    start: Fraction
    end: Fraction

    def overlaps(self, other: "_Part") -> bool:
        return self.start < other.end and other.start < self.end


def read_runs(problem: Problem, logs: Sequence[LogSource]) -> list[Run]:
    """One run for each log, in order, or for each sheet of a workbook that holds a whole run.

    Logs that lack columns are joined to those that they overlap.
    """
    formulas = Formulas(problem, problem.log.columns)
    runs: list[tuple[int, Run]] = []
    parts: list[_Part] = []
    for position, log in enumerate(as_list(logs), 1):
        members = log if isinstance(log, list | tuple) else [log]
        if not members:
            raise LogError(f"log {position} is an empty list. Put the files of one run in it.")
        found = [
            table for one in members for table in read_tables(one, problem.log, position, formulas.wanted)
        ]
        if len(members) > 1 and len({table.source for table in found}) == 1:
            found = [replace(table, source=f"{table.source} part {k}") for k, table in enumerate(found, 1)]
        for tables in _by_run(formulas, found):
            if own := own_layout(formulas, tables):
                # Only a simulation knows the true h, and the simulated plant has no input delay.
                is_simulated = f"h_{problem.barriers[0].name}" in tables[0].columns
                settled = replace(problem, log=_own_settings(formulas, own, is_simulated=is_simulated))
                runs.append((position, _run(Formulas(settled, {}), own)))
                continue
            catalogue = formulas.catalogue([part for table in tables for part in split_by_clock(table)])
            if members is log or not formulas.missing(catalogue):
                runs.append((position, _run(formulas, catalogue)))
            else:
                _add_part(parts, _part(position, formulas, catalogue))
    for part in parts:
        catalogue = formulas.catalogue(part.tables)
        if len(parts) > 1 and (missing := formulas.missing(catalogue)):
            _explain_if_apart(part, parts, next(iter(missing)))
        runs.append((part.position, _run(formulas, catalogue)))
    return [run for _, run in sorted(runs, key=lambda numbered: numbered[0])]


def _own_settings(formulas: Formulas, catalogue: Catalogue, *, is_simulated: bool) -> LogSettings:
    """What applies to a log in cbfgen's layout. `keep` does where the log has all that it names."""
    log = formulas.problem.log
    can_keep = all(catalogue.find(name) or name in formulas.problem.parameters for name in formulas.tested)
    return LogSettings(
        input_delay=0 if is_simulated else log.input_delay, keep=log.keep if can_keep else None
    )


def _by_run(formulas: Formulas, tables: list[Table]) -> list[list[Table]]:
    """Sheets that each have every column are runs of their own. Any other tables make one run together."""
    whole = [table for table in tables if table.sheet and not formulas.missing(formulas.catalogue([table]))]
    if len(whole) > 1:
        return [[replace(table, source=f"{table.source}, sheet '{table.sheet}'")] for table in whole]
    return [whole or tables]


def as_list(logs: Any) -> list[LogSource]:
    """One log may be given by itself."""
    is_one = isinstance(logs, str | os.PathLike | Mapping) or hasattr(logs, "shape")
    return [logs] if is_one else list(logs)


def own_layout(formulas: Formulas, tables: Sequence[Table]) -> Catalogue | None:
    """A log laid out as cbfgen writes them is in seconds and needs no mapping, whatever [log] says."""
    table, problem = tables[0], formulas.problem
    if not table.columns:
        return None
    clock, *rest = table.columns
    names = [original(name) for name in rest]
    # The clock or an extra column may end in underscores, to differ from a variable.
    if (
        len(tables) > 1
        or original(clock).rstrip("_") != "time"
        or names[: len(formulas.names)] != formulas.names
    ):
        return None
    extras = [name.rstrip("_") for name in names[len(formulas.names) :]]
    is_signed = "status" in extras and any(name == "region" or name.endswith("_ref") for name in extras)
    lacking = formulas.missing(formulas.catalogue(tables))
    missing = [column for column, name in lacking.items() if name in formulas.names]
    if problem.log.time and not matches(problem.log.time, table.columns):
        missing.append(problem.log.time)
    if not (is_signed or missing or "time" in formulas.plain):
        return None
    columns = {clock: table.columns[clock]}
    own = LogSettings(time=clock, time_unit="s")
    columns |= {name: table.columns[column] for name, column in zip(formulas.names, rest, strict=False)}
    columns |= {name: table.columns[name] for name in formulas.optional + formulas.tested if name in rest}
    catalogue = Catalogue(
        [replace(table, columns=columns)], own, problem.dt, formulas.names + formulas.optional
    )
    if missing and not is_signed:
        catalogue.warnings.append(
            f"{table.source}: it has no column '{missing[0]}', but one for each variable, so those were read "
            "as they stand. If [log] is meant for this file, correct that name."
        )
    return catalogue


def _run(formulas: Formulas, catalogue: Catalogue) -> Run:
    return align(formulas.problem, formulas.channels(catalogue), catalogue)


def _part(position: int, formulas: Formulas, catalogue: Catalogue) -> _Part:
    entries = {
        name: found[0] for name in sorted(formulas.columns(catalogue)) if (found := catalogue.find(name))
    }
    if not entries:
        formulas.check(catalogue)
    table = next(iter(entries.values())).table
    if catalogue.settings.time and not matches(catalogue.settings.time, table.columns):
        settings = catalogue.settings.model_copy(update={"time": None, "time_unit": None})
        catalogue = Catalogue(catalogue.tables, settings, catalogue.dt, catalogue.reserved, catalogue.aliases)
    try:
        recording = catalogue.recording(table)
    except LogError:
        formulas.check(catalogue)  # A missing column is the plainer fault.
        raise
    start, end = (recording.clock.origin + Fraction(time) for time in recording.time[[0, -1]])
    return _Part(position, list(catalogue.tables), set(entries), start, end)


def _add_part(parts: list[_Part], new: _Part) -> None:
    """Join `new` to the part that it overlaps and adds columns to. File names decide between several."""

    def likeness(part: _Part) -> float:
        return SequenceMatcher(None, part.tables[0].source, new.tables[0].source).ratio()

    fits = [p for p in parts if new.found - p.found and p.found - new.found and p.overlaps(new)]
    if not fits:
        parts.append(new)
        return
    best, *others = sorted(fits, key=likeness, reverse=True)
    if others and likeness(others[0]) == likeness(best):
        raise LogError(
            f"{new.tables[0].source}: it may belong with {best.tables[0].source} or with "
            f"{others[0].tables[0].source}. Give the files of each run one after the other."
        )
    best.tables += new.tables
    best.found |= new.found
    best.start, best.end = max(best.start, new.start), min(best.end, new.end)


def _explain_if_apart(part: _Part, parts: Sequence[_Part], column: str) -> None:
    for other in parts:
        if column in other.found and not other.found & part.found and not part.overlaps(other):
            raise LogError(
                f"{part.tables[0].source}: no column '{column}'. {other.tables[0].source} has it, but their "
                f"times do not overlap ({float(part.start):.6g} to {float(part.end):.6g} s, and "
                f"{float(other.start):.6g} to {float(other.end):.6g} s). Files of one run must share a clock."
            )
