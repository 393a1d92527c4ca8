"""A trial with its diagnosis and a tried cure, as a result and as a warning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbfgen.checking.feasibility import Cause
from cbfgen.findings import Finding, Severity
from cbfgen.logs.run import Run
from cbfgen.problem.variables import describe
from cbfgen.progress import progress
from cbfgen.trying.causes import Diagnosis, cause_in_words, diagnose, direction_of
from cbfgen.trying.cures import find_cure
from cbfgen.trying.fleet import Subject
from cbfgen.trying.overpowered import overpowered
from cbfgen.trying.search import Figures, Trial, run_trial
from cbfgen.trying.symptoms import Symptom, case_of, rattling, symptom_of
from cbfgen.trying.variants import key_of

_MOST_SHOWN = 12
_NO_SAFE_STATE = Finding(
    "none of the states that were drawn from the operating range is within all barriers, so the trial had no run.",
    "Check the sign of each h, which is positive where it is safe, and narrow the ranges to about the limits.",
    "barriers",
    Severity.DOUBTFUL,
)
_AFTER = {False: "clean", True: "safe, though the input rattles"}
_SEVERITIES = {Symptom.UNSAFE: Severity.UNSAFE, Symptom.RATTLES: Severity.COSTLY}
# By cause, its words for a rattle, and what would remove it.
_RATTLES = {
    "noise": ("the sensors' noise, which the filter passes on", "Use quieter sensors."),
    "data": ("the learned band, which changes from step to step there", "Log more runs near that barrier."),
    "lag": ("the actuator, which is too slow for so quick a filter", "Use a quicker actuator."),
    "period": ("the filter's own loop, which rings even with no noise", "Step the filter more often."),
}


class TrialResult(Figures):
    cause: Cause | None
    """Of the gravest thing that was wrong; None if the trial was clean."""
    cure: str | None
    """A change to the problem file with which the trial was clean; None if none was needed, or none was found."""


@dataclass(frozen=True)
class Judged:
    trial: Trial
    result: TrialResult
    findings: tuple[Finding, ...] = ()


def judged(subject: Subject, runs: Sequence[Run] = ()) -> Judged:
    """With the logs' `runs`, cures are tried too that need a new fit."""
    progress("trying to break the filter")
    trial = run_trial(subject)
    if (symptom := symptom_of(trial)) is None:
        return Judged(trial, {**trial.figures, "cause": None, "cure": None})
    if not len(trial.course.inside):
        return Judged(trial, {**trial.figures, "cause": "conflict", "cure": None}, (_NO_SAFE_STATE,))
    found = diagnose(case_of(trial, symptom))
    hopeless = _hopeless(trial, found)
    tables = trial.failing or (rattling(trial) if symptom is Symptom.RATTLES else found.barriers[:1])
    cure = None if hopeless else find_cure(trial, found.cause, tables, runs)
    if symptom is Symptom.RATTLES:
        cause, direction = _RATTLES[found.cause if found.cause in _RATTLES else "period"]
    else:
        cause, direction = (
            "the inputs' limits" if hopeless else cause_in_words(found),
            hopeless or direction_of(found),
        )
    finding = Finding(
        f"{_symptom_in_words(trial, symptom)} The cause is {cause}.",
        f"{cure.words}: with that, the trial is {_AFTER[cure.rattles]}." if cure else direction,
        "online" if found.cause == "lag" else ".".join(key_of(trial.course.problem, found.barriers[0])),
        _SEVERITIES.get(symptom, Severity.DOUBTFUL),
    )
    return Judged(
        trial, {**trial.figures, "cause": found.cause, "cure": cure.words if cure else None}, (finding,)
    )


def _hopeless(trial: Trial, found: Diagnosis) -> str | None:
    if found.cause not in ("actuator", "constraint"):
        return None
    barriers = trial.course.problem.barriers
    own = [k for k in trial.course.targets.tolist() if barriers[k].table == found.barriers[0]]
    return next(filter(None, (overpowered(trial.course, k) for k in own)), None)


def _symptom_in_words(trial: Trial, symptom: Symptom) -> str:
    figures, problem = trial.figures, trial.course.problem
    if symptom is Symptom.SHUT:
        return "the filter admits none of the states that were drawn from the operating range, so the trial had no run."
    if symptom is Symptom.RATTLES:
        return (
            f"at rest at barrier '{rattling(trial)[0]}' the input rattles, with a deviation of "
            f"{100 * figures['chatter']:.2g} % of its range."
        )
    if symptom is Symptom.STUCK:
        return f"in the trial the filter is infeasible in {100 * figures['infeasible']:.0f} % of the steps."
    if symptom is Symptom.REFUSES_LOGS:
        name, share = max(trial.refused_logs.items(), key=lambda pair: pair[1])
        return (
            f"the filter is infeasible at {100 * share:.0f} % of the safe logged states of region '{name}'."
        )
    worst = figures["worst"]
    assert worst is not None
    shown = [k for k, variable in enumerate(problem.variables) if variable.slot is None][:_MOST_SHOWN]
    start = describe([problem.variables[k] for k in shown], np.array(worst["start"])[shown], digits=3)
    return (
        f"the filter was unsafe in {figures['unsafe']} of the trial's {figures['runs']} runs. From {start}, where its "
        f"status is positive, h of barrier '{worst['barrier']}' falls to {worst['h']:.2g}."
    )
