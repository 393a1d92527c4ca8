"""The whole path: fit, generate, verify. A bundle reaches its folder only after it has been verified."""

import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cbfgen.checking.feasibility import explain
from cbfgen.checking.verify import verification_lines, verify_files
from cbfgen.emit.bundle import bundle_files, bundle_lines, compile_files
from cbfgen.emit.folder import check_folder, install
from cbfgen.emit.options import Options
from cbfgen.learning.fit import fit
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import ModelSource
from cbfgen.learning.selection import evenly
from cbfgen.learning.summary import model_lines
from cbfgen.logs.reading import LogSource
from cbfgen.problem.load import ProblemSource, load_problem
from cbfgen.problem.variables import sample
from cbfgen_runtime import Filter, Status
from cbfgen_runtime.compiler import c_compiler


def build(
    problem: ProblemSource,
    logs: "LogSource | Sequence[LogSource]",
    directory: str | os.PathLike[str],
    *,
    solver: str = "direct",
    posterior: str = "compact",
    real: str = "float64",
    flash_budget: int | None = None,
    start_from: ModelSource | None = None,
) -> dict[str, Any]:
    """Fit, generate and verify; `logs = []` gives the nominal filter. Nothing is written unless `passed` is true."""
    options = Options(solver, posterior, real, flash_budget)
    problem = load_problem(problem)
    check_ready(Path(directory))
    model = fit(problem, logs, start_from=start_from)
    return deliver(model, bundle_files(model, options), Path(directory))


def check_ready(folder: Path) -> None:
    """What would stop a build at its end should stop it at its start."""
    check_folder(folder)
    c_compiler()


def deliver(model: Model, files: Mapping[str, bytes], folder: Path) -> dict[str, Any]:
    """Verify a bundle's files, and install them if they pass."""
    manifest = json.loads(files["manifest.json"])
    verification = verify_files(model, manifest, files)
    if verification["passed"]:
        install(files, folder)
    compiled = compile_files(files)
    return {
        "passed": verification["passed"],
        "bundle": str(folder) if verification["passed"] else None,
        **model.summary,
        **{key: manifest[key] for key in ("table_bytes", "workspace_bytes", "compaction")},
        "step_time_us": step_time(model, compiled),
        "verification": verification,
        "warnings": model.warnings + _infeasibility(model, compiled),
    }


def build_lines(result: Mapping[str, Any]) -> list[str]:
    return [
        *model_lines(result),
        *bundle_lines(result),
        f"time per step {result['step_time_us']:.3g} us on this machine",
        *verification_lines(result["verification"]),
        f"wrote {result['bundle']}" if result["bundle"] else "nothing was written",
    ]


def step_time(model: Model, compiled: Filter) -> float:
    """Microseconds, on average over logged states; the best of a few passes."""
    x = model.logged_states if model.regions else sample(model.problem.variables, 300)
    x = x[evenly(len(x), 300)]
    times: list[float] = []
    while len(times) < 20 and sum(times) < 0.2:
        start = time.perf_counter()
        compiled.step_many(x)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / len(x)


def _infeasibility(model: Model, compiled: Filter) -> list[str]:
    found = []
    for name, region in zip(model.problem.regions.names, model.regions, strict=False):
        x = region.labels.x[evenly(len(region.labels), 300)]
        stuck = x[compiled.step_many(x).status == Status.INFEASIBLE]
        if len(stuck) > 0.5 * len(x):
            reason = explain(compiled, stuck[len(stuck) // 2])
            beta = np.max([process.beta for process in region.processes])
            cure = f' Or choose a smaller beta than {beta:.3g}, such as "calibrated".' * (
                reason["cause"] == "data"
            )
            found.append(
                f"the filter is infeasible at {100 * len(stuck) / len(x):.0f} % of the logged states of region "
                f"'{name}'. {reason['message']}{cure}"
            )
    return found
