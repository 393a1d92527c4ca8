"""From a model to a bundle: the C, its build file, its manifest and the model itself."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from cbfgen.emit.folder import check_folder, install
from cbfgen.emit.options import Options
from cbfgen.emit.render import render
from cbfgen.emit.sources import sources
from cbfgen.emit.tables import NO_TABLES, Tables, compact_tables, compaction, exact_tables
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import ModelSource, load_model, model_bytes
from cbfgen.progress import progress
from cbfgen_runtime import Filter
from cbfgen_runtime.manifest import FORMAT, Compaction, Manifest, c_files, checksum, digest


def generate(
    model: ModelSource,
    directory: str | os.PathLike[str],
    *,
    solver: str = "direct",
    posterior: str = "compact",
    real: str = "float64",
    flash_budget: int | None = None,
    max_iterations: int | None = None,
) -> Manifest:
    """Write the C bundle of a model. Unlike `build`, this does not verify it.

    Args:
        model: a `Model`, a model file's path, or another bundle's folder.
        directory: the bundle's folder. An earlier bundle there is replaced, and other files are left alone.
        solver: "direct" or "cvxpygen".
        posterior: "compact" or "exact".
        real: "float64" or "float32".
        flash_budget: the most bytes that the posterior's tables may take.
        max_iterations: ends any step after so many of the solver's iterations, with the best input so far.

    Returns:
        The bundle's manifest: its names, options, sizes and hashes.
    """
    options = Options(solver, posterior, real, flash_budget, max_iterations)
    check_folder(Path(directory))
    files = bundle_files(load_model(model), options)
    install(files, Path(directory))
    return manifest_in(files)


def bundle_files(model: Model, options: Options) -> dict[str, bytes]:
    progress("generating C")
    problem = model.problem
    cuts = compaction(model, options.type, options.flash_budget) if options.posterior == "compact" else []
    tables = tables_for(model, options, cuts)
    code = sources(model, options, tables)
    files = {name: text.encode() for name, text in sorted(code.files.items())} | {
        "model.npz": model_bytes(model)
    }
    hashes = {name: digest(name, content) for name, content in files.items()}
    manifest = {
        "format": FORMAT,
        "generator": f"cbfgen {version('cbfgen')}",
        "name": problem.name,
        "dt": problem.dt,
        "options": asdict(options),
        "states": [state.name for state in problem.states],
        "signals": [signal.name for signal in problem.signals],
        "inputs": [u.name for u in problem.inputs],
        "regions": list(problem.regions.names),
        "goals": [goal.name for goal in problem.goals],
        "barriers": [barrier.name for barrier in problem.barriers],
        "constraints": problem.constraints.names,
        "ranges": {
            variable.name: [variable.low, variable.high] for variable in problem.variables + problem.measured
        },
        "limits": {
            u.name: [end if math.isfinite(end) else None for end in (u.low, u.high)] for u in problem.inputs
        },
        "online": problem.online is not None,
        "plain_barriers": [problem.barriers[index].name for index in problem.plain_barriers],
        "fallback": list(problem.fallback),
        "scales": dict(zip((barrier.name for barrier in problem.barriers), model.scales, strict=True)),
        "tolerance": options.type.tolerance,
        "max_iterations": code.max_iterations,
        "table_bytes": tables.size,
        "workspace_bytes": code.workspace_bytes,
        "compaction": cuts,
        "hash": digest("hashes", json.dumps(hashes).encode()),
    }
    if problem.sensors:
        manifest["sensors"] = [sensor.name for sensor in problem.sensors]
    if problem.servos:
        manifest["servos"] = [u.name for u in problem.inputs[: len(problem.servos)]]
    units = [name for name in files if name.endswith(".c")]
    for name in ("CMakeLists.txt", "README.md"):
        files[name] = render(f"bundle/{name}.j2", **manifest, c_files=units, real=options.type).encode()
        hashes[name] = digest(name, files[name])
    manifest |= {"files": hashes, "cdef": code.cdef}
    manifest["checksum"] = checksum(manifest)
    return files | {"manifest.json": (json.dumps(manifest, indent=1) + "\n").encode()}


def compile_files(files: Mapping[str, bytes]) -> Filter:
    """The filter of a bundle that is not on disk."""
    return Filter(manifest_in(files), c_files(files))


def manifest_in(files: Mapping[str, bytes]) -> Manifest:
    return json.loads(files["manifest.json"])


def tables_for(model: Model, options: Options, cuts: list[Compaction]) -> Tables:
    if not model.regions:
        return NO_TABLES
    if options.posterior == "exact":
        return exact_tables(model, options.type, options.flash_budget)
    return compact_tables(model, options.type, [cut["centres"] for cut in cuts])
