"""What can be wrong with a trial, and its failing runs as a case for the diagnosis."""

from collections import Counter
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Actuator
from cbfgen.learning.labels.selection import evenly
from cbfgen.trying.causes import Case, Replay, Stage
from cbfgen.trying.course import Course
from cbfgen.trying.loop import Hardships, Runs, drive
from cbfgen.trying.plans import Kind, Plans
from cbfgen.trying.search import Trial, infeasible_share, refused_logs
from cbfgen_runtime import Status

# A filter is stuck if it is infeasible in this share of the steps, or of a region's safe logged states.
MOST_INFEASIBLE = 0.1
# An input rattles if its deviation at rest is above this share of its range.
MOST_CHATTER = 0.02
# The diagnosis runs this many of the worst runs again.
_REPLAYED = 12
_EXAMINED = 200


class Symptom(Enum):
    UNSAFE = auto()
    SHUT = auto()
    """It admits no state."""
    STUCK = auto()
    REFUSES_LOGS = auto()
    RATTLES = auto()


def symptom_of(trial: Trial) -> Symptom | None:
    """The gravest. A trial without one is clean."""
    figures = trial.figures
    if figures["unsafe"]:
        return Symptom.UNSAFE
    if max(trial.refused_logs.values(), default=0) > MOST_INFEASIBLE:
        return Symptom.REFUSES_LOGS
    if trial.runs is None:
        return Symptom.SHUT
    if figures["infeasible"] > MOST_INFEASIBLE:
        return Symptom.STUCK
    return Symptom.RATTLES if figures["chatter"] > MOST_CHATTER else None


def replayed(course: Course, plans: Plans, stage: Stage, table: str) -> Runs:
    at_once = [Actuator(delay=0.0, lag=0.0)] * len(course.actuators)
    sensors = [one if stage.has_faults else one.without_faults() for one in course.sensors]
    sensors = [one if stage.has_noise else replace(one, noise=0.0, resolution=0.0) for one in sensors]
    hardships = Hardships(
        course.noise * stage.has_noise, course.actuators if stage.has_lag else at_once, sensors
    )
    return drive(course, stage.subject, plans if stage.has_error else plans.on_the_mean(), hardships, [table])


def case_of(trial: Trial, symptom: Symptom) -> Case:
    course, runs = trial.course, trial.runs
    if symptom in (Symptom.SHUT, Symptom.REFUSES_LOGS) or runs is None:
        return _without_runs(trial, symptom)
    if symptom is Symptom.RATTLES:
        return _at_rest(trial)
    stuck = ((runs.status == Status.INFEASIBLE) & runs.is_before_harm).mean(axis=0)
    order = np.argsort(runs.lowest if symptom is Symptom.UNSAFE else -stuck, kind="stable")[:_REPLAYED]
    table = trial.failing[0] if trial.failing else _deciding(trial, runs.x[runs.status == Status.INFEASIBLE])

    def replay(stage: Stage) -> Replay:
        again = replayed(course, trial.plans[order], stage, table)
        if symptom is Symptom.UNSAFE:
            return Replay(bool(again.is_unsafe.any()), bool(again.ran_out[again.is_unsafe].any()))
        return Replay(bool(again.is_unsafe.any()) or infeasible_share(again) > MOST_INFEASIBLE, True)

    ran_out = symptom is not Symptom.UNSAFE or bool(runs.ran_out[trial.worst])
    return Case(
        trial.subject,
        table,
        replay,
        ran_out,
        bool(course.noise.any()),
        course.actuators,
        has_faults=any(one != one.without_faults() for one in course.sensors),
    )


def rattling(trial: Trial) -> list[str]:
    """The tables at which the input rattles, the worst first."""
    return [
        table
        for table, (_, chatter) in sorted(trial.rests.items(), key=lambda pair: -pair[1][1])
        if chatter > MOST_CHATTER
    ]


def _at_rest(trial: Trial) -> Case:
    course, plans, table = trial.course, trial.plans[trial.plans.kind == Kind.REST], rattling(trial)[0]

    def replay(stage: Stage) -> Replay:
        again = Trial(course, stage.subject, plans, replayed(course, plans, stage, table))
        return Replay(table in rattling(again), ran_out=True)

    return Case(trial.subject, table, replay, True, bool(course.noise.any()), course.actuators)


def _without_runs(trial: Trial, symptom: Symptom) -> Case:
    """These show in single steps."""
    course = trial.course

    def replay(stage: Stage) -> Replay:
        compiled = stage.subject.compiled()
        if symptom is Symptom.SHUT:
            return Replay(
                not (len(course.inside) and (compiled.step_many(course.inside).status > 0).any()), True
            )
        return Replay(max(refused_logs(course, compiled).values(), default=0) > MOST_INFEASIBLE, True)

    x = course.inside if symptom is Symptom.SHUT else course.model.logged_states
    return Case(trial.subject, _deciding(trial, x), replay, ran_out=True)


def _deciding(trial: Trial, x: Array) -> str:
    """The table that decides the most of the infeasible steps at these states."""
    compiled, barriers = trial.subject.compiled(), trial.course.problem.barriers
    tables = {barrier.name: barrier.table for barrier in barriers}
    results = [compiled.step(one) for one in x[evenly(len(x), _EXAMINED)]]
    counts = Counter(tables[one.barrier] for one in results if one.barrier and one.status < 0)
    return max(counts, key=counts.__getitem__, default=barriers[0].table)
