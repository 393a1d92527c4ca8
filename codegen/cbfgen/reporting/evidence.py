"""Everything that a report finds out about a bundle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.building.build import all_findings, step_time
from cbfgen.checking.verify import Verification, verify
from cbfgen.errors import ModelError
from cbfgen.findings import Finding
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import load_model
from cbfgen.logs.reading import LogSource, read_runs
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap
from cbfgen.proving.record import Proof, stored_proof
from cbfgen.reporting.accuracy import Errors, held_out_errors
from cbfgen.reporting.new_logs import Judgement, judge
from cbfgen.trying.command import subject_in
from cbfgen.trying.search import is_safe
from cbfgen.trying.verdict import Judged, judged
from cbfgen_runtime import BundleError, Filter, Status, load
from cbfgen_runtime.compiler import c_compiler
from cbfgen_runtime.manifest import Manifest, altered, read_manifest, read_sources

# For stepping the filter over logs, and again over the regions. An exact posterior takes milliseconds a step.
_STEPPING_US = 4e6
# However slow the filter, a feasible share is taken on this many states.
_FEWEST_STATES = 50


class FeasibleShares(TypedDict):
    """Of a region's states inside the safe set, the share at which the filter is feasible; None if it has none."""

    logged: float | None
    range: float | None


class SampleCounts(TypedDict):
    """Over the new logs."""

    samples: int
    outside_range: int
    outside_safe_set: int
    steps: int
    """The samples at which the filter was stepped."""
    infeasible_steps: int | None


@dataclass(frozen=True)
class Evidence:
    folder: Path
    manifest: Manifest
    verification: Verification
    model: Model | None = None
    """None where the bundle's model file cannot be trusted."""
    judgement: Judgement | None = None
    compiled: Filter | None = None
    """None unless the bundle passed verification."""
    tried: Judged | None = None
    proof: Proof | None = None
    """None unless `prove` has analysed this very C."""
    step_time_us: float | None = None
    feasible: Mapping[str, FeasibleShares] = field(default_factory=dict)
    """By region."""
    samples: SampleCounts | None = None

    @cached_property
    def held_out(self) -> list[Errors]:
        return held_out_errors(self.model) if self.model else []

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Those that `build` gave, the worst first, and then those of the new logs."""
        built = all_findings(self.model, self.manifest, self.tried) if self.model else ()
        return tuple(dict.fromkeys([*built, *(self.judgement.findings if self.judgement else ())]))


def gather(folder: Path, logs: Sequence[LogSource]) -> Evidence:
    manifest = read_manifest(folder)
    c_compiler()
    try:
        model = load_model(folder / "model.npz")
        is_own = not altered(manifest, {"model.npz": (folder / "model.npz").read_bytes()})
    except ModelError as error:
        return Evidence(folder, manifest, _failure(error))
    judgement = judge(model, read_runs(model.problem, logs)) if logs and is_own else None
    try:
        verification = verify(folder)
    except BundleError as error:
        verification = _failure(error)
    found = Evidence(folder, manifest, verification, model if is_own else None, judgement)
    if verification["passed"]:
        found = replace(found, proof=stored_proof(folder, read_sources(folder, manifest)))
        found = _with_filter(found, model, load(folder))
    return replace(found, samples=_samples(found, model.problem, judgement)) if judgement else found


def states_of(model: Model, region: int) -> tuple[Array, Array]:
    """A region's logged states, and states spread over its part of the operating range."""
    points, holding = model.problem.regions.probes
    spread = points[holding[:, region]]
    return model.regions[region].labels.x if model.regions else spread[:0], spread


def _failure(error: Exception) -> Verification:
    return {"passed": False, "failures": [f"files: {error}"], "states": 0}


def _with_filter(found: Evidence, model: Model, compiled: Filter) -> Evidence:
    problem, cost = model.problem, step_time(model, compiled)
    most = max(_FEWEST_STATES, int(_STEPPING_US / cost / len(problem.regions.names) / 2))

    def share(states: Array) -> float | None:
        x = states[evenly(len(states), most)]
        x = x[is_safe(problem, x)]
        return 1 - float((compiled.step_many(x).status == Status.INFEASIBLE).mean()) if len(x) else None

    feasible = {}
    for index, name in enumerate(problem.regions.names):
        logged, spread = states_of(model, index)
        feasible[name] = FeasibleShares(logged=share(logged), range=share(spread))
    return replace(
        found, compiled=compiled, tried=judged(subject_in(found.folder)), step_time_us=cost, feasible=feasible
    )


def _samples(found: Evidence, problem: Problem, judgement: Judgement) -> SampleCounts:
    x = wrap(problem.variables, np.vstack([run.x for run in judgement.runs]))
    low, high = np.array([(variable.low, variable.high) for variable in problem.variables]).T
    counts: SampleCounts = {
        "samples": len(x),
        "outside_range": int(((x < low) | (x > high)).any(axis=1).sum()),
        "outside_safe_set": int((~is_safe(problem, x)).sum()),
        "steps": 0,
        "infeasible_steps": None,
    }
    if found.compiled and found.step_time_us:
        rows = evenly(len(x), int(_STEPPING_US / found.step_time_us) + 1)
        status = found.compiled.step_many(x[rows], np.vstack([run.u for run in judgement.runs])[rows]).status
        counts |= {"steps": len(rows), "infeasible_steps": int((status == Status.INFEASIBLE).sum())}
    return counts
