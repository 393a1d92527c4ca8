"""The same filter with something changed in its problem file, or without its band."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from cbfgen.emit.bundle import bundle_files, manifest_in
from cbfgen.emit.options import Options
from cbfgen.errors import CbfgenError
from cbfgen.fitting.fit import redesigned
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.progress import quietly
from cbfgen.trying.fleet import Subject
from cbfgen_runtime.manifest import c_files

Edit = Callable[[dict[str, Any]], object]
"""Changes a problem's definition in place."""

# A band of this share is none, and still has a size that its compact form can be held against.
_NO_BAND = 1e-2
# A barrier that is lifted by this many times its usual size never binds.
_LIFT = 1e4
# A horizon that is blamed is tried this many times as long.
_LONGER = 2


def variant(
    subject: Subject, edits: Sequence[Edit] = (), *, has_band: bool = True, runs: Sequence[Run] = ()
) -> Subject | None:
    """None where that gives no filter, or where it changes what is learned and the logs' `runs` are not at hand."""
    model, definition = subject.model, deepcopy(dict(subject.model.problem.definition))
    for edit in edits:
        edit(definition)
    try:
        with quietly():
            model = model if has_band else _without_band(model)
            changed = redesigned(model, definition, runs) if edits else model
            if changed is None:
                return None
            # The other solver and the exact posterior give the same answers, and take far longer.
            stated = subject.manifest["options"]
            files = bundle_files(
                changed,
                Options(
                    real=stated["real"],
                    flash_budget=stated["flash_budget"],
                    max_iterations=stated.get("max_iterations"),
                ),
            )
    except CbfgenError:
        return None
    return Subject(changed, manifest_in(files), c_files(files), is_draft=True)


def _without_band(model: Model) -> Model:
    regions = [
        replace(region, processes=tuple(replace(one, beta=_NO_BAND * one.beta) for one in region.processes))
        for region in model.regions
    ]
    return replace(model, regions=tuple(regions))


def key_of(problem: Problem, table: str) -> tuple[str, str]:
    """Where the problem file states a barrier. A robot's joints share a table."""
    if table in problem.definition.get("barriers", {}):
        return "barriers", table
    return "robot", "speed_limits" if table.rpartition("_")[0].endswith("_vel") else "joint_limits"


def setting(key: Sequence[str], values: Mapping[str, Any]) -> Edit:
    """In the table at `key`, which is made if need be. A value of None is removed."""

    def edit(definition: dict[str, Any]) -> None:
        for name in key:
            definition = definition.setdefault(name, {})
        for name, value in values.items():
            if value is None:
                definition.pop(name, None)
            else:
                definition[name] = value

    return edit


def longer_horizon(model: Model) -> float:
    """In seconds, to two digits."""
    assert model.backup is not None
    return float(f"{_LONGER * model.backup.strides.sum() * model.problem.dt:.2g}")


def alone(model: Model, tables: Collection[str]) -> Edit:
    """Without the other barriers. One with a GP of its own must stay, so it is lifted out of reach."""
    problem = model.problem
    kept = {key_of(problem, table) for table in tables}
    others = {key_of(problem, barrier.table) for barrier in problem.barriers} - kept

    def edit(definition: dict[str, Any]) -> None:
        for parent, name in others:
            if model.regions and not problem.gps.states:
                definition[parent][name]["h"] = (
                    f"({definition[parent][name]['h']}) + {_LIFT * max(model.scales):.3g}"
                )
            else:
                del definition[parent][name]
        if isinstance(margins := definition.get("online", {}).get("margin"), dict):
            definition["online"]["margin"] = {
                name: margin for name, margin in margins.items() if name in tables
            }
        if not any(barrier.is_plain and barrier.table in tables for barrier in problem.barriers):
            definition.pop("backup", None)

    return edit


def without_constraints(problem: Problem, names: Collection[str]) -> Edit:
    """One that comes from an input's limit gives way to that limit's widest value."""
    limits = {u.name: [u.low, u.high] for u in problem.inputs}

    def edit(definition: dict[str, Any]) -> None:
        for name in names:
            if definition.get("constraints", {}).pop(name, None) is None:
                definition["inputs"][name] = limits[name]

    return edit
