"""From evidence to a verdict, with each reason and its cure in plain words."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from cbfgen.findings import Finding
from cbfgen.learning.model import Model
from cbfgen.problem.jumps import describe_passage
from cbfgen.reporting.accuracy import Errors
from cbfgen.reporting.evidence import Evidence, SampleCounts
from cbfgen.reporting.new_logs import Judgement
from cbfgen.trying.verdict import TrialResult

Verdict = Literal["failed", "drifted", "caution", "ok"]

_HEADLINES: dict[Verdict, str] = {
    "failed": "Do not use this bundle: it failed verification",
    "drifted": "Do not rely on this filter: the machine has drifted from its model",
    "caution": "Verified, with reservations",
    "ok": "Verified, and safe in its trial, which is no proof",
}
_UNSAFE_HEADLINE = "Do not rely on this filter: it was unsafe in its trial"
# A band is doubted if its coverage is this far below the confidence, on at least this many labels.
_COVERAGE_SHORTFALL = 0.1
_FEWEST_LABELS = 20
_MOST_NAMED = 5

Reason = tuple[str, str]
"""What was found, and its cure."""


def verdict_of(found: Evidence) -> tuple[Verdict, list[Reason]]:
    """The verdict, and the reasons with the gravest first."""
    reasons: dict[Verdict, list[Reason]] = {"failed": [], "drifted": [], "caution": []}
    if not found.verification["passed"]:
        reasons["failed"].append(
            (
                f"Failed check of {'; '.join(found.verification['failures'])}",
                "Restore its files, or build it again. If a new bundle fails too, that is a fault in cbfgen.",
            )
        )
    reasons["caution"] += map(_as_reason, found.findings)
    if found.proof and not found.proof["passed"]:
        reasons["caution"].append(
            (
                "Frama-C could not rule out a run-time error in the C.",
                "Generate the bundle again with this cbfgen, and prove that. Review by hand any alarm that stays.",
            )
        )
    if found.model and found.judgement and found.samples:
        reasons["drifted"] += _drifts(found.model, found.judgement)
        reasons["caution"] += _doubts_from_logs(found.samples, found.model, found.judgement)
    if found.model:
        reasons["caution"] += _doubts(found, found.model)
    verdict: Verdict = next((key for key, own in reasons.items() if own), "ok")
    return verdict, [reason for own in reasons.values() for reason in own]


def headline_of(verdict: Verdict, trial: TrialResult | None) -> str:
    is_unsafe = verdict == "caution" and trial and trial["unsafe"]
    return _UNSAFE_HEADLINE if is_unsafe else _HEADLINES[verdict]


def _as_reason(finding: Finding) -> Reason:
    # A file's name, which ends in a colon, keeps its case.
    is_of_file = finding.cause.split()[0].endswith(":")
    return finding.cause if is_of_file else finding.cause[0].upper() + finding.cause[1:], finding.cure


def _drifts(model: Model, judgement: Judgement) -> Iterator[Reason]:
    problem, drifts = model.problem, judgement.drifts
    for region, name, (run, time) in judgement.output_drifts:
        yield (
            f"In '{problem.regions.names[region]}', the output '{name}' leaves its band, from {time:.4g} s of "
            f"{judgement.runs[run].source}. Chance and sensor noise do not explain that.",
            "Look for a changed machine or a failing sensor. If the change is lasting, build again from logs taken "
            "after it.",
        )
    for passage, state, (run, time), size, expected in judgement.jump_drifts:
        yield (
            f"The jump {describe_passage(problem.regions, passage)}, changes '{state}' by {size:+.2g} and not by "
            f"{expected:+.2g}, from {time:.4g} s of {judgement.runs[run].source}. That is beyond its band.",
            "If the change is lasting, build again from logs taken after it.",
        )
    if not drifts:
        return
    run, time = min(drift.start for drift in drifts)
    regions = _named(problem.regions.names[drift.region] for drift in drifts)
    channels = _named(problem.channels[drift.channel].name for drift in drifts)
    yield (
        f"In {regions}, the model does not predict the derivative of {channels}, from {time:.4g} s of "
        f"{judgement.runs[run].source}. Chance and sensor noise do not explain the errors.",
        "Look for a changed load, wear, a failing sensor or a force that is not logged. If the change is "
        "lasting, build again from logs taken after it.",
    )


def _doubts_from_logs(counts: SampleCounts, model: Model, judgement: Judgement) -> Iterator[Reason]:
    total = counts["samples"]
    if not judgement.could_show_drift:
        yield "The new logs are too short to show drift.", "Give longer logs, or more of them."
    if model.regions and not judgement.drifts and (names := _uncovered(model, judgement.errors)):
        yield (
            f"The band covers too few of the new labels in {names}, though this does not amount to drift.",
            "Unless the machine was pushed or faulty in these logs, add them to those that you build from.",
        )
    if counts["outside_safe_set"]:
        yield (
            f"{counts['outside_safe_set']:,} of the {total:,} new samples are outside the safe set.",
            "If the filter was running, look at the status that it gave, and raise the barrier's margin.",
        )
    if counts["infeasible_steps"]:
        yield (
            f"The filter is infeasible at {counts['infeasible_steps']:,} of {counts['steps']:,} new samples.",
            "The command cbfgen explain gives the cause at any such state.",
        )
    if counts["outside_range"]:
        yield (
            f"{counts['outside_range']:,} of the {total:,} new samples are outside the operating range.",
            "Widen the range in the problem file, and build again.",
        )


def _doubts(found: Evidence, model: Model) -> Iterator[Reason]:
    if not model.regions:
        yield (
            "Nothing was learned: this is the nominal filter, and it is only as safe as the model is right.",
            "Log the machine, and build again with the logs.",
        )
    if uncovered := _uncovered(model, found.held_out):
        yield (
            f"The band covers too few held-out labels in {uncovered}, even with their noise allowed for.",
            'Set beta = "calibrated", or a larger number.',
        )


def _uncovered(model: Model, regions: Sequence[Errors]) -> str:
    """The regions in which a band that safety depends on falls well short. A goal's is no such band."""
    least = model.problem.learning.confidence - _COVERAGE_SHORTFALL
    return _named(
        name
        for name, errors in zip(model.problem.regions.names, regions, strict=False)
        if len(errors.labels) >= _FEWEST_LABELS
        and errors.coverage_with_noise[model.problem.gps.goals :].min() < least
    )


def _named(names: Iterable[str]) -> str:
    distinct = [f"'{name}'" for name in dict.fromkeys(names)]
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
