"""The report: one self-contained HTML page on a bundle."""

import os
from collections.abc import Sequence
from pathlib import Path

from cbfgen.emit.render import render
from cbfgen.files import check_replaceable, write_file
from cbfgen.logs.reading import LogSource, as_list
from cbfgen.reporting.backup import backup_section
from cbfgen.reporting.borders import border_charts
from cbfgen.reporting.charts import embedded
from cbfgen.reporting.evidence import gather
from cbfgen.reporting.predictions import prediction_charts
from cbfgen.reporting.result import ReportResult, result_of
from cbfgen.reporting.sections import region_sections
from cbfgen.reporting.verdict import headline_of
from cbfgen.trying.worst_run import draw_worst_run

_MARK = '<meta name="generator" content="cbfgen report">'


def report(
    directory: str | os.PathLike[str],
    logs: "LogSource | Sequence[LogSource]" = (),
    *,
    output: str | os.PathLike[str] | None = None,
) -> ReportResult:
    """Verify a bundle, try to break it, judge it on any new logs, and write one HTML page on it.

    Args:
        directory: the bundle.
        logs: one log or several that it was not trained on, each a path, a DataFrame or a dict of arrays.
        output: the page's file; by default report.html in the bundle's folder.

    Returns:
        The page's findings. `passed` is false if verification failed or the machine has drifted from its model.
    """
    folder = Path(directory)
    path = folder / "report.html" if output is None else Path(output)
    check_replaceable(path, _MARK.encode(), "a report of cbfgen's")
    listed = as_list(logs)
    found = gather(folder, listed)
    result = result_of(found, path)
    page = render(
        "report/page.html.j2",
        mark=_MARK,
        result=result,
        headline=headline_of(result["verdict"], result["trial"]),
        worst_run=embedded(draw_worst_run(found.tried.trial))
        if found.tried and found.tried.result["worst"]
        else None,
        found=found,
        has_logs=bool(listed),
        sections=region_sections(found, found.model) if found.model else [],
        borders=border_charts(found.model) if found.model else [],
        predictions=prediction_charts(found.model, found.judgement.stretch if found.judgement else None)
        if found.model
        else [],
        backup=backup_section(found.model, found.compiled) if found.model and found.compiled else None,
    )
    # A file name that is not UTF-8 must not stop the page.
    write_file(path, page.encode(errors="replace"))
    return result
