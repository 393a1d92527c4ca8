"""From evidence to a verdict, with each reason and its cure in plain words."""

from collections.abc import Iterable, Iterator, Sequence

from cbfgen.checking.feasibility import explain
from cbfgen.learning.model import Model
from cbfgen.reporting.accuracy import Errors, goal_channels
from cbfgen.reporting.evidence import Evidence
from cbfgen.reporting.new_logs import Judgement

HEADLINES = {
    "failed": "Do not use this bundle: it failed verification",
    "drifted": "Do not rely on this filter: the machine has drifted from its model",
    "caution": "Verified, with reservations",
    "ok": "Verified, and nothing speaks against it",
}
_COVERAGE_SHORTFALL = 0.1
_LEAST_FEASIBLE = 0.9
_FEWEST_LABELS = 20
_MOST_NAMED = 5

Reason = tuple[str, str]
"""What was found, and its cure."""


def verdict_of(found: Evidence) -> tuple[str, list[Reason]]:
    """A key of HEADLINES, and the reasons with the gravest first."""
    reasons: dict[str, list[Reason]] = {"failed": [], "drifted": [], "caution": []}
    if not found.verification["passed"]:
        reasons["failed"].append(
            (
                f"Failed check of {'; '.join(found.verification['failures'])}",
                "Restore its files, or build it again. If a new bundle fails too, that is a fault in cbfgen.",
            )
        )
    if found.model and found.judgement:
        reasons["drifted"] += _drifts(found.model, found.judgement)
        reasons["caution"] += _doubts_from_logs(found, found.model, found.judgement)
    if found.model:
        reasons["caution"] += _doubts(found, found.model)
    verdict = next((key for key, own in reasons.items() if own), "ok")
    return verdict, [reason for own in reasons.values() for reason in own]


def _drifts(model: Model, judgement: Judgement) -> Iterator[Reason]:
    problem, drifts = model.problem, judgement.drifts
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


def _doubts_from_logs(found: Evidence, model: Model, judgement: Judgement) -> Iterator[Reason]:
    counts, total = found.samples, found.samples["samples"]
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
    names = model.problem.regions.names
    if not model.regions:
        yield (
            "Nothing was learned: this is the nominal filter, and it is only as safe as the model is right.",
            "Log the machine, and build again with the logs.",
        )
    if empty := _named(name for name, own in zip(names, model.regions, strict=False) if not len(own.labels)):
        yield (
            f"There is no data in {empty}, so the band there is a guess.",
            "Log a run there, and build again.",
        )
    if uncovered := _uncovered(model, found.held_out):
        yield (
            f"The band covers too few held-out labels in {uncovered}, even with their noise allowed for.",
            'Set beta = "calibrated", or a larger number.',
        )
    poor = {
        name: logged
        for name, shares in found.feasible.items()
        if (logged := shares["logged"]) is not None and logged < _LEAST_FEASIBLE
    }
    if poor and found.compiled:
        worst = min(poor, key=poor.__getitem__)
        stuck = found.stuck[worst]
        yield (
            f"The filter is infeasible at up to {100 * (1 - poor[worst]):.0f} % of the safe logged states in "
            f"{_named(poor)}.",
            f"At a typical one, for {explain(found.compiled, stuck[len(stuck) // 2])['message']}",
        )
    if wide := _named(cut["region"] for cut in found.manifest["compaction"] if not cut["target_met"]):
        yield (
            f"Compaction widened the band more than it aims to in {wide}. That is safe, but more cautious.",
            "If the filter holds back too much, allow larger tables, use float64, or drop features.",
        )
    if count := len(found.warnings):
        yield (
            f"There {'is a warning' if count == 1 else f'are {count} warnings'}.",
            "Each gives its own cure.",
        )


def _uncovered(model: Model, regions: Sequence[Errors]) -> str:
    """The regions in which a band that safety depends on falls well short. A goal's is no such band."""
    least = model.problem.learning.confidence - _COVERAGE_SHORTFALL
    return _named(
        name
        for name, errors in zip(model.problem.regions.names, regions, strict=False)
        if len(errors.labels) >= _FEWEST_LABELS
        and errors.coverage_with_noise[goal_channels(model) :].min() < least
    )


def _named(names: Iterable[str]) -> str:
    distinct = [f"'{name}'" for name in dict.fromkeys(names)]
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
