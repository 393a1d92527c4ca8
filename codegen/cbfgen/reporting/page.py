"""The report: one self-contained HTML page on a bundle, and the same findings as plain data."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbfgen.checking.verify import verification_lines
from cbfgen.emit.render import render
from cbfgen.files import check_replaceable, to_json, write_file
from cbfgen.learning.model import Model
from cbfgen.logs.reading import LogSource, as_list
from cbfgen.reporting.accuracy import Errors, accuracy
from cbfgen.reporting.evidence import Evidence, gather
from cbfgen.reporting.new_logs import Judgement
from cbfgen.reporting.sections import region_sections
from cbfgen.reporting.verdict import HEADLINES, verdict_of

_MARK = '<meta name="generator" content="cbfgen report">'


def report(
    directory: str | os.PathLike[str],
    logs: "LogSource | Sequence[LogSource]" = (),
    *,
    output: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Verify a bundle, judge it on any new logs, and write the page (default: report.html in its folder).

    The result's `passed` is false if verification failed or the machine has drifted from its model.
    """
    folder = Path(directory)
    path = folder / "report.html" if output is None else Path(output)
    check_replaceable(path, _MARK.encode(), "a report of cbfgen's")
    listed = as_list(logs)
    found = gather(folder, listed)
    result = _result(found, path)
    page = render(
        "report/page.html.j2",
        mark=_MARK,
        result=result,
        headline=HEADLINES[result["verdict"]],
        found=found,
        has_logs=bool(listed),
        sections=region_sections(found, found.model) if found.model else [],
        verification_lines=verification_lines(found.verification),
    )
    # A file name that is not UTF-8 must not stop the page.
    write_file(path, page.encode(errors="replace"))
    return result


def report_lines(result: Mapping[str, Any]) -> list[str]:
    reasons = [f"- {reason['finding']}\n  {reason['cure']}" for reason in result["reasons"]]
    return [HEADLINES[result["verdict"]], *reasons, f"wrote {result['report']}"]


def _result(found: Evidence, path: Path) -> dict[str, Any]:
    verdict, reasons = verdict_of(found)
    model, judgement = found.model, found.judgement
    result = {
        "passed": verdict in ("ok", "caution"),
        "verdict": verdict,
        "reasons": [{"finding": finding, "cure": cure} for finding, cure in reasons],
        "report": path,
        "regions": _trained(found, model) if model else {},
        "new_logs": _judged(found, model, judgement) if model and judgement else None,
        "verification": found.verification,
        "step_time_us": found.step_time_us,
        "warnings": found.warnings,
    }
    return json.loads(to_json(result))


def _trained(found: Evidence, model: Model) -> dict[str, Any]:
    return {
        name: {
            "labels": model.summary["regions"][name]["labels"] if model.regions else 0,
            "channels": _channels(model, found.held_out[index]) if model.regions else {},
            "feasible": found.feasible.get(name),
        }
        for index, name in enumerate(model.problem.regions.names)
    }


def _judged(found: Evidence, model: Model, judgement: Judgement) -> dict[str, Any]:
    names = model.problem.regions.names
    return {
        **found.samples,
        "regions": {
            name: {"labels": count, "channels": _channels(model, errors)}
            for name, count, errors in zip(names, judgement.labels, judgement.errors, strict=True)
        },
        "drift": [
            {
                "region": names[drift.region],
                "channel": model.problem.channels[drift.channel].name,
                "log": judgement.runs[drift.start[0]].source,
                "time": drift.start[1],
            }
            for drift in judgement.drifts
        ],
    }


def _channels(model: Model, errors: Errors) -> dict[str, Any]:
    channels = model.problem.channels if len(errors.labels) else ()
    return {channel.name: accuracy([errors], index) for index, channel in enumerate(channels)}
