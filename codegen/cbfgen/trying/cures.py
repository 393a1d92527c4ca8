"""Changes to the problem file that might cure a failure. Each is put on trial, and only a clean one is told."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cbfgen.checking.feasibility import Cause
from cbfgen.design.expected import response_time
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.conditions import compared
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.checks import initial_slope
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress
from cbfgen.trying.causes import named
from cbfgen.trying.course import Course
from cbfgen.trying.search import Trial, run_trial
from cbfgen.trying.symptoms import Symptom, symptom_of
from cbfgen.trying.variants import Edit, key_of, longer_horizon, setting, variant

# A small filter gets this many attempts. One with more operations takes long to compile: it gets few, and is not
# tried with a rollout.
_ATTEMPTS, _LARGE, _ATTEMPTS_IF_LARGE = 7, 2000, 1
_SLOWER_RATES = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
_SHORTER_PERIODS = (1 / 2, 1 / 5, 1 / 20)
# A margin is this many times the deepest fall, and is tried only against falls within this share of h's usual size.
_MARGINS, _SHALLOW = (2, 5), 0.1
# Of a range.
_GUARD = 0.01
# A filter that admits less than this share of what it did is safe for the wrong reason.
_LEAST_ADMITTED = 0.2


class Change(NamedTuple):
    words: str
    """Such as "set dt = 0.01"."""
    edits: Sequence[Edit]


class Cure(NamedTuple):
    words: str
    rattles: bool
    """Whether the trial is then clean but for a rattle. Such a cure is told only if there is no better."""


def find_cure(trial: Trial, cause: Cause, tables: Sequence[str], runs: Sequence[Run]) -> Cure | None:
    """`tables` are the barriers to blame. A slow actuator always needs [online], so every attempt has that."""
    course, tables = trial.course, list(tables)
    first, is_large = _online(course), course.size > _LARGE
    attempts = _attempts(trial, cause, tables, first, is_large)
    left, best = _ATTEMPTS_IF_LARGE if is_large else _ATTEMPTS, None
    for changes in attempts:
        again = _tried(trial, changes, runs)
        if (
            again is not None
            and _only_grazes(again)
            and not any("margin" in change.words for change in changes)
        ):
            changes = [*changes, _margin(again, _MARGINS[0])]
            again = _tried(trial, changes, runs)
        if (
            again is not None
            and again.failing
            and again.course.model.backup
            and not trial.course.model.backup
        ):
            changes = [_further(again), *changes]
            again = _tried(trial, changes, runs)
        if again is None:
            continue
        if _is_cured(trial, again):
            words = " and ".join(change.words for change in changes)
            cure = Cure(words[0].upper() + words[1:], rattles=symptom_of(again) is not None)
            if not cure.rattles:
                return cure
            best = best or cure
        # The attempts that follow take in the barriers that failed this one.
        tables += [table for table in again.failing if table not in tables]
        if not (left := left - 1):
            break
    return best


def _tried(trial: Trial, changes: Sequence[Change], runs: Sequence[Run]) -> Trial | None:
    progress(f"trying a cure: {' and '.join(change.words for change in changes)}")
    subject = variant(trial.subject, [edit for change in changes for edit in change.edits], runs=runs)
    return None if subject is None else run_trial(subject, until_unsafe=True)


def _is_cured(before: Trial, after: Trial) -> bool:
    symptom = symptom_of(after)
    is_clean = symptom is None or (symptom is Symptom.RATTLES and symptom_of(before) is not Symptom.RATTLES)
    return is_clean and after.figures["admitted"] >= _LEAST_ADMITTED * before.figures["admitted"]


def _only_grazes(trial: Trial) -> bool:
    runs = trial.runs
    return (
        runs is not None
        and bool(trial.failing)
        and runs.lowest.min() > -_SHALLOW
        and not runs.ran_out[runs.is_unsafe].any()
    )


def _attempts(
    trial: Trial, cause: Cause, tables: Sequence[str], first: Sequence[Change], is_large: bool
) -> Iterator[list[Change]]:
    """The likeliest first. `tables` may grow between attempts."""
    problem = trial.course.problem
    has_rates = any(barrier.table in tables for barrier in problem.rated_barriers)
    ahead = [[*first, _no_rates(problem)]] if problem.rated_barriers and not is_large else []
    if first:
        yield [*first]
    if cause == "horizon":
        yield [*first, _further(trial)]
    if any(
        problem.dt * initial_slope(alpha) > 1
        for one in problem.barriers
        if one.table in tables
        for alpha in one.alphas
    ):
        yield [*first, _slower(problem, tables, _SLOWER_RATES[1])]
    if _only_grazes(trial):
        yield from ([*first, _margin(trial, factor)] for factor in _MARGINS)
    is_rattle = symptom_of(trial) is Symptom.RATTLES
    if cause == "data" and problem.learning.beta != "calibrated":
        yield [*first, _under({("learning",): {"beta": "calibrated"}}, "beta")]
    if is_rattle and cause != "noise" and (guard := _guard(problem)):
        yield [*first, guard]
    if cause == "conflict":
        yield from ahead
    if has_rates and (cause != "period" or not _only_grazes(trial)):
        if any(
            barrier.table in tables and not _is_automatic(problem, barrier.table)
            for barrier in problem.rated_barriers
        ):
            yield [*first, _automatic(problem, tables)]
        if cause not in ("conflict", "noise") and not is_rattle:
            yield from ahead
        for share in _SLOWER_RATES[: 1 if cause == "period" and not is_rattle else None]:
            yield [*first, _slower(problem, tables, share)]
    if cause == "period":
        for share in _SHORTER_PERIODS:
            dt = _rounded(share * problem.dt, math.floor)
            yield [*first, Change(f"set dt = {dt:g}", [setting([], {"dt": dt})])]


def _online(course: Course) -> list[Change]:
    """What the online step must be told of a slow actuator. Logs tell it by themselves."""
    problem, model = course.problem, course.model
    if not any(map(response_time, course.actuators)):
        return []
    if model.regions or course.actuators == list(model.actuators.values()):
        return [] if problem.online else [Change("add an empty [online] table", [setting(["online"], {})])]
    values: dict[str, Any] = {}
    for key, seconds in (
        ("delay", [one["delay"] for one in course.actuators]),
        ("lag", [one["lag"] for one in course.actuators]),
    ):
        if any(seconds):
            values[key] = (
                seconds[0]
                if len(set(seconds)) == 1
                else {u.name: own for u, own in zip(problem.inputs, seconds, strict=True)}
            )
    stated = ", ".join(f"{key} = {_as_toml(value)}" for key, value in values.items())
    return [Change(f"set {stated} under [online]", [setting(["online"], values)])]


def _is_automatic(problem: Problem, table: str) -> bool:
    return any(name.partition(":")[0] == table for name in problem.automatic_rates)


def _keys(problem: Problem, tables: Sequence[str], *, rated: bool = True) -> dict[tuple[str, str], list[str]]:
    """The problem file's tables that state these barriers, each with the barriers' names."""
    found: dict[tuple[str, str], list[str]] = {}
    for table in dict.fromkeys(
        one.table for one in problem.barriers if one.table in tables and not (rated and one.is_plain)
    ):
        found.setdefault(key_of(problem, table), []).append(table)
    return found


def _under(values: Mapping[Any, dict[str, Any]], name: str) -> Change:
    """Sets the key `name` in each table. Those that get the same value are named together."""
    places: dict[str, list[str]] = {}
    for key, own in values.items():
        places.setdefault(_as_toml(own[name]), []).append(f"[{'.'.join(key)}]")
    words = ", ".join(f"{name} = {value} under {', '.join(keys)}" for value, keys in places.items())
    return Change(f"set {words}", [setting(key, own) for key, own in values.items()])


def _automatic(problem: Problem, tables: Sequence[str]) -> Change:
    return _under({key: {"rate": "auto", "alpha": None} for key in _keys(problem, tables)}, "rate")


def _slower(problem: Problem, tables: Sequence[str], share: float) -> Change:
    values = {}
    for key, own in _keys(problem, tables).items():
        alphas = max((barrier.alphas for barrier in problem.barriers if barrier.table in own), key=len)
        rates = [_rounded(share * min(initial_slope(alpha), 1 / problem.dt), math.floor) for alpha in alphas]
        values[key] = {"rate": rates[0] if len(set(rates)) == 1 else rates, "alpha": None}
    return _under(values, "rate")


def _no_rates(problem: Problem) -> Change:
    tables = list(dict.fromkeys(barrier.table for barrier in problem.rated_barriers))
    which = f"barrier {named(tables)}" if len(tables) == 1 else "every barrier"
    edits = [setting(key, {"rate": None, "alpha": None}) for key in _keys(problem, tables)]
    return Change(f"remove the rate from {which}, so that the filter looks ahead", edits)


def _further(trial: Trial) -> Change:
    return _under({("backup",): {"horizon": longer_horizon(trial.course.model)}}, "horizon")


def _guard(problem: Problem) -> Change | None:
    """A machine that rests on a border changes its region all the time, unless both sides are enforced."""
    deciding = symbols_in(compared(*problem.regions.conditions))
    widths = {
        one.name: _rounded(_GUARD * one.span, math.ceil)
        for one in problem.variables
        if one.symbol in deciding
    }
    return (
        _under({("learning",): {"guard": widths}}, "guard") if widths and not problem.regions.guard else None
    )


def _margin(trial: Trial, factor: float) -> Change:
    course, runs = trial.course, trial.runs
    assert runs is not None
    values = {}
    for key, own in _keys(course.problem, trial.failing, rated=False).items():
        places = [k for k, barrier in enumerate(course.problem.barriers) if barrier.table in own]
        fall = -runs.lowest.min() * course.scales[[k for k in places if k in runs.nearest]].max()
        values[key] = {
            "margin": _rounded(course.problem.barriers[places[0]].margin + factor * fall, math.ceil)
        }
    return _under(values, "margin")


def _rounded(value: float, way: Any) -> float:
    """To two digits, up or down."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{way(round(value / unit, 6)) * unit:.2g}")


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_as_toml(own)}" for name, own in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else f"{value:g}"
