"""The one diagnosis: things are taken away, one after another, until the failure is gone. The last is its cause."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbfgen.checking.feasibility import Cause
from cbfgen.design.expected import response_time
from cbfgen.learning.actuator import Actuator
from cbfgen.progress import progress
from cbfgen.trying.fleet import Subject
from cbfgen.trying.variants import Edit, alone, key_of, longer_horizon, setting, variant, without_constraints

_MOST_NAMED = 3


class Diagnosis(NamedTuple):
    cause: Cause
    barriers: Sequence[str]
    """The table that failed, and for a conflict the others."""
    constraints: Sequence[str] = ()


@dataclass(frozen=True)
class Stage:
    """What is left of the filter and of the machine."""

    subject: Subject
    has_noise: bool = True
    has_faults: bool = True
    """Of the sensors."""
    has_lag: bool = True
    has_error: bool = True
    """Whether the machine departs from the learned mean."""


class Replay(NamedTuple):
    fails: bool
    ran_out: bool
    """Whether the filter had no safe input on the way. If it always had one, more freedom cannot help it."""


class Case(NamedTuple):
    """A failure of the barriers in `table`, which `replay` can run again."""

    subject: Subject
    table: str
    replay: Callable[[Stage], Replay]
    ran_out: bool
    is_noisy: bool = False
    actuators: Sequence[Actuator] = ()
    is_plant: bool = False
    """Whether the machine is a simulated truth, and not one from within the band."""
    has_faults: bool = False


class _Removal(NamedTuple):
    diagnosis: Diagnosis
    machine: dict[str, bool]
    """The fields of a Stage that it changes."""
    edit: Edit | None = None
    takes_band: bool = False

    @property
    def frees_the_filter(self) -> bool:
        return not self.machine


def diagnose(case: Case) -> Diagnosis:
    progress("finding the cause")
    stage, ran_out, edits, has_band = Stage(case.subject), case.ran_out, list[Edit](), True
    for removal in _removals(case):
        if removal.frees_the_filter and not ran_out:
            continue
        further = [*edits, removal.edit] if removal.edit else edits
        subject: Subject | None = stage.subject
        if removal.edit or removal.takes_band:
            subject = variant(case.subject, further, has_band=has_band and not removal.takes_band)
        if subject is None:
            continue
        edits, has_band = further, has_band and not removal.takes_band
        stage = replace(stage, subject=subject, **removal.machine)
        fails, ran_out = case.replay(stage)
        if not fails:
            return _narrowed(case, removal.diagnosis, stage, edits[:-1], has_band)
    return Diagnosis("actuator" if ran_out else "period", [case.table])


def _removals(case: Case) -> Iterator[_Removal]:
    model, own = case.subject.model, [case.table]
    problem = model.problem
    if case.has_faults:
        yield _Removal(Diagnosis("sensors", own), {"has_faults": False})
    if case.is_noisy:
        yield _Removal(Diagnosis("noise", own), {"has_noise": False})
    # Without [online] the labels do not allow for a slow actuator, and that is what makes their band wide.
    band = Diagnosis(
        "lag" if not problem.online and any(map(response_time, model.actuators.values())) else "data", own
    )
    if model.regions and not case.is_plant:
        yield _Removal(band, {"has_error": False})
    if model.regions:
        yield _Removal(band, {}, takes_band=True)
    if any(map(response_time, case.actuators)):
        at_once = setting(["online"], {"delay": 0.0, "lag": 0.0}) if problem.online else None
        yield _Removal(Diagnosis("lag", own), {"has_lag": False}, at_once)
    if problem.online and np.isfinite(problem.online.slew).any():
        yield _Removal(Diagnosis("slew", own), {}, setting(["online"], {"slew": None}))
    if names := problem.constraints.tables:
        yield _Removal(Diagnosis("constraint", own, names), {}, without_constraints(problem, names))
    if any(one.is_plain and one.table == case.table for one in problem.barriers):
        yield _Removal(Diagnosis("horizon", own), {}, setting(["backup"], {"horizon": longer_horizon(model)}))
    key = key_of(problem, case.table)
    if others := list(
        dict.fromkeys(one.table for one in problem.barriers if key_of(problem, one.table) != key)
    ):
        yield _Removal(Diagnosis("conflict", own + others), {}, alone(model, own))
    if case.is_plant:
        yield _Removal(Diagnosis("model", own), {"has_error": False})


def _narrowed(case: Case, found: Diagnosis, stage: Stage, edits: Sequence[Edit], has_band: bool) -> Diagnosis:
    """Among a few constraints, the one whose removal is enough."""
    for name in found.constraints if 1 < len(found.constraints) <= _MOST_NAMED else ():
        removal = without_constraints(case.subject.model.problem, [name])
        subject = variant(case.subject, [*edits, removal], has_band=has_band)
        if subject is not None and not case.replay(replace(stage, subject=subject)).fails:
            return found._replace(constraints=[name])
    return found


def named(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def cause_in_words(found: Diagnosis) -> str:
    """A clause that names no number, and no key of the problem file."""
    several = "s" * (len(found.constraints) > 1)
    return {
        "noise": "the sensors' noise, for which the filter leaves no room",
        "data": "too little data: the learned mean allows a safe input, but its band does not",
        "lag": "the actuator's dead time and lag, which make the input act too late",
        "slew": "the slew limit: the input cannot change as fast as the filter needs",
        "constraint": f"the constraint{several} {named(found.constraints)}: the limits alone would leave a safe input",
        "conflict": f"that the barriers conflict over time: '{found.barriers[0]}' can be kept alone, but not together "
        f"with {named(found.barriers[1:])}",
        "sensors": "a sensor that is late, slow or at fault, by more than the filter can allow for",
        "horizon": "the horizon: the filter does not look far enough ahead",
        "model": "the model: the plant is further from it than the filter allows for",
        "actuator": "the actuator: the filter brakes too late for what the inputs can do within their limits",
        "period": "the period: h falls below zero while an admitted input is held",
    }[found.cause]


def direction_of(found: Diagnosis) -> str:
    """What would remove the cause itself. Unlike a cure, this was not tried."""
    return {
        "noise": "Keep further from the barrier, or use quieter sensors.",
        "data": "Log more runs near the barrier, with larger and more varied inputs.",
        "lag": "Let the filter act earlier, or use a quicker actuator.",
        "slew": "Let the filter act earlier, or let the input change faster.",
        "constraint": "Let the filter act earlier, or loosen the constraint.",
        "conflict": "Move the barriers further apart.",
        "sensors": "Name the sensors under [sensors]. If they are, add one that can stand in, or shorten its timeout.",
        "horizon": "Let the filter look further ahead.",
        "model": "Log the machine in runs like this one, and build from those logs.",
        "actuator": "Let the filter act earlier, or widen the inputs' limits.",
        "period": "Step the filter more often, or keep further from the barrier.",
    }[found.cause]
