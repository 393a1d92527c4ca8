"""Why a step is infeasible: what its cones show, and where they blame the data, what a closed loop from there shows."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.checking.feasibility import Explanation, explanation
from cbfgen.trying.causes import Case, Diagnosis, Replay, Stage, cause_in_words, diagnose, direction_of
from cbfgen.trying.command import subject_in
from cbfgen.trying.course import Course
from cbfgen.trying.plans import plans_from
from cbfgen.trying.symptoms import replayed
from cbfgen_runtime import Filter, Status, load


def explain(bundle: Filter | str | os.PathLike[str], x: ArrayLike) -> Explanation:
    """Say whether a step is feasible, and if not, why.

    Args:
        bundle: a bundle's folder, or its loaded filter.
        x: the states, then the signals.

    Returns:
        Whether it is `feasible`. If not, the `cause`, the barriers and constraints to blame, and a cure in `message`.
    """
    compiled = bundle if isinstance(bundle, Filter) else load(bundle)
    at_once = explanation(compiled, x)
    if at_once["cause"] != "data" or compiled.folder is None:
        return at_once
    # On the way into any dead end, the band is what tips the first step.
    found = _over_time(
        compiled.folder, np.asarray(x, dtype=float).ravel(), at_once["barriers"][0].partition("@")[0]
    )
    return at_once if found.cause in ("data", "period") else explained(found)


def explained(found: Diagnosis) -> Explanation:
    return {
        "feasible": False,
        "cause": found.cause,
        "barriers": list(found.barriers),
        "constraints": list(found.constraints),
        "message": f"{found.barriers[0]}: the cause is {cause_in_words(found)}. {direction_of(found)}",
    }


def _over_time(folder: Path, x: Array, barrier: str) -> Diagnosis:
    """The failure is that every reference leads to a step with no safe input."""
    subject = subject_in(folder)
    course = Course(subject)
    table = next(one.table for one in course.problem.barriers if one.name == barrier)

    def replay(stage: Stage) -> Replay:
        runs = replayed(course, plans_from(course, x), replace(stage, has_noise=False), table)
        return Replay(bool((runs.status == Status.INFEASIBLE).any(axis=0).all()), ran_out=True)

    return diagnose(Case(subject, table, replay, ran_out=True, actuators=course.actuators))
