"""The paper's comparison: the nominal QP, one GP for all regions, the piecewise GP, and the oracle."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from cbfgen.checking.feasible_map import variable_index
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen.errors import ProblemError
from cbfgen.figures import check_figure_path, save_figure
from cbfgen.files import check_replaceable, to_json, write_file
from cbfgen.fitting.fit import fit_runs
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.model import Model
from cbfgen.problem.load import ProblemSource, build_problem, load_problem
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.document import Document
from cbfgen.problem.variables import unwrap
from cbfgen.progress import progress
from cbfgen.simulation.closed_loop import Controller, Trajectory, compiled, drive
from cbfgen.simulation.episodes import run_episodes
from cbfgen.simulation.oracle import oracle
from cbfgen.simulation.outcome import Outcome
from cbfgen.simulation.panels import panels
from cbfgen.simulation.plant import Dynamics, Simulator
from cbfgen.simulation.scene import save_animation, snapshots

_FIGURES = ("compare.png", "closest_approach.png", "compare.gif")
# Added to the seed, so that the compared runs meet other noise than any episode did.
_TEST_SEED = 500_000


class ControllerResult(Outcome):
    rms_from_oracle: dict[str, float]
    """By state."""
    input_total_variation: dict[str, float]
    region_entry: dict[str, float | None]
    """When the run first entered each region."""


class CompareResult(TypedDict):
    controllers: dict[str, ControllerResult]
    """Under "nominal", "single_gp", "piecewise_gp" and "oracle"."""
    gp: str
    """The kind of both GPs, as under [learning]."""
    training_runs: int
    samples: list[int]
    """Of each training run."""
    labels: dict[str, int]
    """By region."""
    warnings: list[str]


def compare(
    problem: ProblemSource,
    directory: str | os.PathLike[str],
    *,
    plant: Dynamics | None = None,
    seed: int = 0,
    states: Sequence[str] = (),
) -> CompareResult:
    """Drive [plant] with the nominal filter, a single GP, the piecewise GP, and an oracle that knows the plant.

    Both GPs are the paper's, unless the problem itself states `gp` under [learning].

    Args:
        problem: a problem file's path, a dict of the same shape, or a `Problem`.
        directory: the folder for compare.json, each controller's log, and the figures.
        plant: `plant(t, x, u)` gives the states' derivatives, in place of those in [plant].
        seed: of the sensor noise.
        states: the names of those to draw; by default, those that the barriers and goals use.

    Returns:
        What compare.json holds: each controller's run, and how much data the GPs had.
    """
    problem, folder = _with_gp_stated(load_problem(problem)), Path(directory)
    if problem.looks_ahead:
        raise ProblemError(
            f"{problem.source}: compare is the paper's experiment, whose oracle needs a rate for every barrier, and "
            f"'{problem.barriers[problem.plain_barriers[0]].table}' has none. Give it one, or use `cbfgen learn`."
        )
    if problem.sensors or problem.outputs:
        raise ProblemError(
            f"{problem.source}: compare is the paper's experiment, whose oracle takes every state as measured and has "
            "no outputs. Remove [sensors] and [outputs], or use `cbfgen learn`."
        )
    for name in states:
        variable_index(problem, name, "--state")
    check_replaceable(folder / "compare.json", b'"controllers"', "an earlier comparison")
    for name in _FIGURES:
        check_figure_path(folder / name)
    result, runs = run_controllers(Simulator(problem, plant), seed)
    write_file(folder / "compare.json", to_json(result) + "\n")
    for name, run in runs.items():
        run.write(folder / f"{name}.csv")
    progress("drawing")
    save_figure(panels(runs, states, shaded_by="piecewise_gp"), folder / _FIGURES[0])
    save_figure(snapshots(runs), folder / _FIGURES[1])
    save_animation(runs, folder / _FIGURES[2])
    return result


def _with_gp_stated(problem: Problem) -> Problem:
    learning = problem.definition.get("learning", {})
    if "gp" in learning:
        return problem
    return build_problem(
        Document(problem.source, {**problem.definition, "learning": learning | {"gp": "paper"}})
    )


def run_controllers(simulator: Simulator, seed: int) -> tuple[CompareResult, dict[str, Trajectory]]:
    """Both GPs are of one kind, and train on the runs of the piecewise GP's episodes. All four meet the same noise."""
    problem = simulator.problem
    episodes = run_episodes(simulator, Options(), seed=seed)
    piecewise = episodes[-1].model
    data = [episode.trajectory.as_run(f"episode {k}") for k, episode in enumerate(episodes[:-1], 1)]
    single = fit_runs(_without_regions(piecewise), data)
    problem = piecewise.problem if problem.finds_regions else problem
    simulator = replace(simulator, problem=problem)
    controllers: dict[str, Controller] = {
        "nominal": compiled(compile_files(episodes[0].files)),
        "single_gp": compiled(compile_files(bundle_files(single, Options()))),
        "piecewise_gp": compiled(compile_files(episodes[-1].files)),
        "oracle": oracle(simulator, piecewise),
    }
    runs = {}
    for name, controller in controllers.items():
        progress(f"driving with {name}")
        runs[name] = Trajectory(problem, list(drive(simulator, controller, seed=seed + _TEST_SEED)))
    result: CompareResult = {
        "controllers": {name: _beside_oracle(run, runs["oracle"]) for name, run in runs.items()},
        "gp": "paper" if problem.learning.is_kernel_only else "auto",
        "training_runs": len(data),
        "samples": [len(run.time) for run in data],
        "labels": {name: region["labels"] for name, region in piecewise.summary["regions"].items()},
        "warnings": piecewise.warnings,
    }
    return result, runs


def _without_regions(model: Model) -> Problem:
    """The same problem, settings and label window, with one region and no constraint that names another."""
    problem = model.problem
    learning = {key: value for key, value in problem.definition.get("learning", {}).items() if key != "guard"}
    learning["window"] = model.summary["window"]
    if problem.learning.norm_bounds:
        learning["norm_bound"] = max(problem.learning.norm_bounds.values())
    rest = {
        key: value for key, value in problem.definition.items() if key not in ("regions", "jumps", "plant")
    }
    rest["constraints"] = {
        name: table for name, table in rest.get("constraints", {}).items() if not table.get("region")
    }
    return build_problem(Document(problem.source, rest | {"learning": learning}))


def _beside_oracle(run: Trajectory, best: Trajectory) -> ControllerResult:
    """A run's outcome, how far it is from the oracle's, how smooth its input is, and when it enters each region."""
    problem, count = run.problem, min(len(run.samples), len(best.samples))
    apart = rms(unwrap(problem.variables, run["x"])[:count] - unwrap(problem.variables, best["x"])[:count])
    changes, region, time = np.diff(run["u"], axis=0), run["region"], run["time"]
    inputs = [u.name for u in problem.inputs]
    return {
        **run.outcome(),
        "rms_from_oracle": {
            state.name: float(value) for state, value in zip(problem.states, apart, strict=False)
        },
        "input_total_variation": dict(zip(inputs, np.abs(changes).sum(axis=0).tolist(), strict=True)),
        "region_entry": {
            name: float(time[region == r][0]) if (region == r).any() else None
            for r, name in enumerate(problem.regions.names)
        },
    }
