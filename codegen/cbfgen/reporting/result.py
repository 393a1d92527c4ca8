"""A report's findings as plain data. docs/report.md explains them."""

import json
from pathlib import Path
from typing import TypedDict

from cbfgen.checking.verify import Verification
from cbfgen.files import to_json
from cbfgen.findings import as_warnings
from cbfgen.learning.fit_summary import OutputSummary
from cbfgen.learning.model import Model
from cbfgen.proving.record import Proof
from cbfgen.reporting.accuracy import Accuracy, Errors, accuracy
from cbfgen.reporting.evidence import Evidence, FeasibleShares, SampleCounts
from cbfgen.reporting.new_logs import Judgement
from cbfgen.reporting.outputs import OutputAccuracy
from cbfgen.reporting.verdict import Verdict, verdict_of
from cbfgen.trying.verdict import TrialResult


class ReasonResult(TypedDict):
    finding: str
    cure: str


class RegionAccuracy(TypedDict):
    labels: int
    channels: dict[str, Accuracy]


class TrainedRegion(RegionAccuracy):
    """Its accuracy is on held-out labels."""

    feasible: FeasibleShares | None


class DriftResult(TypedDict):
    region: str
    channel: str
    log: str
    time: float
    """When in that log the drift begins."""


class NewLogs(SampleCounts):
    regions: dict[str, RegionAccuracy]
    outputs: dict[str, dict[str, OutputAccuracy]]
    drift: list[DriftResult]


class ReportResult(TypedDict):
    passed: bool
    verdict: Verdict
    reasons: list[ReasonResult]
    """The gravest first."""
    report: str
    """The page's path."""
    regions: dict[str, TrainedRegion]
    outputs: dict[str, dict[str, OutputSummary]]
    new_logs: NewLogs | None
    verification: Verification
    trial: TrialResult | None
    proof: Proof | None
    """What `prove` found for this very C, if it was run."""
    step_time_us: float | None
    warnings: list[str]


def result_of(found: Evidence, path: Path) -> ReportResult:
    verdict, reasons = verdict_of(found)
    model, judgement, counts = found.model, found.judgement, found.samples
    result: ReportResult = {
        "passed": verdict in ("ok", "caution"),
        "verdict": verdict,
        "reasons": [{"finding": finding, "cure": cure} for finding, cure in reasons],
        "report": str(path),
        "regions": _trained(found, model) if model else {},
        "outputs": model.figures.get("outputs", {}) if model else {},
        "new_logs": _judged(counts, model, judgement) if model and judgement and counts else None,
        "verification": found.verification,
        "trial": found.tried.result if found.tried else None,
        "proof": found.proof,
        "step_time_us": found.step_time_us,
        "warnings": as_warnings(found.findings),
    }
    # As --json prints it: a figure that is not finite becomes None.
    return json.loads(to_json(result))


def _trained(found: Evidence, model: Model) -> dict[str, TrainedRegion]:
    return {
        name: {
            "labels": model.summary["regions"][name]["labels"] if model.regions else 0,
            "channels": _channels(model, found.held_out[index]) if model.regions else {},
            "feasible": found.feasible.get(name),
        }
        for index, name in enumerate(model.problem.regions.names)
    }


def _judged(counts: SampleCounts, model: Model, judgement: Judgement) -> NewLogs:
    names = model.problem.regions.names
    drifts = [(one.region, model.problem.channels[one.channel].name, one.start) for one in judgement.drifts]
    drifts += [(one.passage.target, one.state, one.start) for one in judgement.jump_drifts]
    return {
        **counts,
        "regions": {
            name: {"labels": count, "channels": _channels(model, errors)}
            for name, count, errors in zip(names, judgement.labels, judgement.errors, strict=True)
        },
        "outputs": judgement.outputs,
        "drift": [
            {"region": names[region], "channel": name, "log": judgement.runs[run].source, "time": time}
            for region, name, (run, time) in [*drifts, *judgement.output_drifts]
        ],
    }


def _channels(model: Model, errors: Errors) -> dict[str, Accuracy]:
    channels = model.problem.channels if len(errors.labels) else ()
    return {channel.name: accuracy([errors], index) for index, channel in enumerate(channels)}
