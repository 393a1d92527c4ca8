"""The whole path: fit, generate, verify, try. A bundle reaches its folder only after it has been verified."""

import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from cbfgen.building.sizing import automatic_warnings, compaction_warnings
from cbfgen.checking.verify import Verification, compile_for_checking, verify_files
from cbfgen.emit.bundle import bundle_files, manifest_in
from cbfgen.emit.folder import check_folder, install
from cbfgen.emit.options import Options
from cbfgen.findings import Finding, as_warnings, ranked
from cbfgen.fitting.fit import fit_runs
from cbfgen.learning.fit_summary import FitSummary
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model, with_findings
from cbfgen.learning.model_file import ModelSource, load_model
from cbfgen.logs.reading import LogSource, as_list, read_runs
from cbfgen.logs.run import Run
from cbfgen.problem.load import ProblemSource, load_problem
from cbfgen.problem.variables import sample
from cbfgen.trying.fleet import Subject
from cbfgen.trying.verdict import Judged, TrialResult, judged
from cbfgen.trying.worst_run import TRIAL_FOLDER, replace_worst_run
from cbfgen_runtime import Filter
from cbfgen_runtime.compiler import c_compiler
from cbfgen_runtime.manifest import Compaction, Manifest, c_files

# A step is timed on this many states, in this many passes over them, or as many as fit in that many seconds.
_TIMED_STATES, _MOST_PASSES, _TIMING_SECONDS = 300, 20, 0.2


class BuildResult(FitSummary):
    passed: bool
    """Whether the bundle passed verification, and so was written."""
    bundle: str | None
    table_bytes: int
    workspace_bytes: int
    compaction: list[Compaction]
    step_time_us: float
    """On this machine, on average over the logged states."""
    verification: Verification
    trial: TrialResult | None
    """None if verification failed."""


def build(
    problem: ProblemSource,
    logs: "LogSource | Sequence[LogSource]",
    directory: str | os.PathLike[str],
    *,
    solver: str = "direct",
    posterior: str = "compact",
    real: str = "float64",
    flash_budget: int | None = None,
    max_iterations: int | None = None,
    start_from: ModelSource | None = None,
) -> BuildResult:
    """Fit, generate, verify, and try to break the filter. Nothing is written unless the result's `passed` is true.

    Args:
        problem: a problem file's path, a dict of the same shape, or a `Problem`.
        logs: one log or several, each a path, a DataFrame or a dict of arrays. `[]` gives the nominal filter.
        directory: the bundle's folder. An earlier bundle there is replaced, and other files are left alone.
        solver: "direct" or "cvxpygen".
        posterior: "compact" or "exact".
        real: "float64" or "float32".
        flash_budget: the most bytes that the posterior's tables may take.
        max_iterations: ends any step after so many of the solver's iterations, with the best input so far.
        start_from: an earlier model of the same problem, from whose kernels the search for new ones starts.

    Returns:
        The fit's summary, the bundle's sizes and speed, its `verification` and `trial`, and the warnings.
    """
    options = Options(solver, posterior, real, flash_budget, max_iterations)
    problem = load_problem(problem)
    check_ready(Path(directory))
    earlier = None if start_from is None else load_model(start_from)
    listed = as_list(logs)
    runs = read_runs(problem, listed) if listed else []
    model = fit_runs(problem, runs, earlier)
    model = with_findings(model, automatic_warnings(model, runs))
    return deliver(model, bundle_files(model, options), Path(directory), runs)


def check_ready(folder: Path) -> None:
    """What would stop a build at its end should stop it at its start."""
    check_folder(folder)
    c_compiler()


def deliver(model: Model, files: Mapping[str, bytes], folder: Path, runs: Sequence[Run]) -> BuildResult:
    """Verify a bundle's files. If they pass, put the filter on trial, and install them whatever that shows."""
    manifest = manifest_in(files)
    compiled = compile_for_checking(manifest, files)
    verification = verify_files(model, manifest, files, compiled=compiled)
    tried, trial = None, None
    if verification["passed"]:
        tried = judged(Subject(model, manifest, c_files(files)), runs)
        install(files, folder)
        trial = replace_worst_run(tried, folder / TRIAL_FOLDER)
    return {
        "passed": verification["passed"],
        "bundle": str(folder) if verification["passed"] else None,
        **model.summary,
        "table_bytes": manifest["table_bytes"],
        "workspace_bytes": manifest["workspace_bytes"],
        "compaction": manifest["compaction"],
        "step_time_us": step_time(model, compiled),
        "verification": verification,
        "trial": trial,
        "warnings": as_warnings(all_findings(model, manifest, tried)),
    }


def all_findings(model: Model, manifest: Manifest, tried: Judged | None) -> tuple[Finding, ...]:
    """Those of the trial, the fit and the bundle. `build` and `report` both give these."""
    first = tried.findings if tried else ()
    # The trial's finding on a slow actuator has a cure that was tried, and takes the place of the fit's.
    is_told = any(finding.place == "online" for finding in first)
    others = [finding for finding in model.findings if not (is_told and finding.place == "online")]
    return ranked([*first, *others, *compaction_warnings(model, manifest)])


def step_time(model: Model, compiled: Filter) -> float:
    """Microseconds, on average over logged states; the best of a few passes."""
    x = model.logged_states if model.regions else sample(model.problem.variables, _TIMED_STATES)
    x = x[evenly(len(x), _TIMED_STATES)]
    times: list[float] = []
    while len(times) < _MOST_PASSES and sum(times) < _TIMING_SECONDS:
        start = time.perf_counter()
        compiled.step_many(x)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / len(x)
