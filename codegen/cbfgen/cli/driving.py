"""The commands that try a filter: demo, trial, simulate, learn, compare and explain."""

from pathlib import Path
from typing import Annotated

import typer

from cbfgen.cli.options import (
    Bundle,
    FlashBudget,
    Folder,
    MaxIterations,
    Posterior,
    ProblemFile,
    RealType,
    Seed,
    Solver,
)
from cbfgen.cli.output import JsonFlag, finish
from cbfgen.errors import CbfgenError


def demo(output: Folder = Path("demo"), as_json: JsonFlag = False) -> None:
    """Learn, build and test a filter for the cruise control example."""
    from cbfgen.cli.runs import outcome_line
    from cbfgen.cli.summary import build_lines
    from cbfgen.simulation.demo import demo

    result = demo(output)
    lines = [*build_lines(result), f"nominal filter: {outcome_line(result['nominal'])}"]
    if "learned" in result:
        lines.append(f"learned filter: {outcome_line(result['learned'])}")
        lines.append(f"both runs are drawn in {result['figure']}")
    finish(result, lines, as_json=as_json, passed=result["passed"])


def trial(
    directory: Bundle,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="For the worst run. Default: trial/ in the bundle."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Try to break the compiled filter, in closed loop on its learned model."""
    from cbfgen.cli.summary import trial_lines
    from cbfgen.trying.command import trial

    result = trial(directory, output=output)
    finish(result, trial_lines(result), as_json=as_json, passed=result["passed"])


def simulate(
    directory: Bundle,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="LOG", help="The CSV log to write.")
    ] = None,
    animation: Annotated[Path | None, typer.Option(metavar="GIF", help="Draw the run in this file.")] = None,
    seed: Seed = 0,
    as_json: JsonFlag = False,
) -> None:
    """Drive the problem's plant with the compiled filter."""
    from cbfgen.cli.runs import run_lines
    from cbfgen.simulation.simulate import simulate

    result = simulate(directory, seed=seed, log=output, animation=animation)
    lines = list(run_lines(result))
    if why := result["first_infeasible"]:
        lines.append(f"the first infeasible step was at {why['time']:g} s")
    lines += [f"barrier {result['message']}"] if result["message"] else []
    finish(result, lines, as_json=as_json, passed=result["safe"])


def learn(
    problem: ProblemFile,
    output: Folder,
    max_episodes: Annotated[
        int, typer.Option(min=1, help="The most episodes, counting the nominal run.")
    ] = 10,
    seed: Seed = 0,
    solver: Solver = "direct",
    posterior: Posterior = "compact",
    real: RealType = "float64",
    flash_budget: FlashBudget = None,
    max_iterations: MaxIterations = None,
    as_json: JsonFlag = False,
) -> None:
    """Learn in episodes on the problem's plant, until a whole run is safe."""
    from cbfgen.cli.runs import outcome_line
    from cbfgen.cli.summary import build_lines
    from cbfgen.simulation.episodes import learn

    result = learn(
        problem,
        output,
        seed=seed,
        max_episodes=max_episodes,
        solver=solver,
        posterior=posterior,
        real=real,
        flash_budget=flash_budget,
        max_iterations=max_iterations,
    )
    lines = [
        f"episode {k}, {run['controller']}: {outcome_line(run)}"
        for k, run in enumerate(result["episodes"], 1)
    ]
    lines += [result["verdict"], *(build_lines(result) if "verification" in result else [])]
    finish(result, lines, as_json=as_json, passed=result["passed"])


def compare(
    problem: ProblemFile,
    output: Folder,
    state: Annotated[list[str] | None, typer.Option(help="A state to draw; repeat it for more.")] = None,
    seed: Seed = 0,
    as_json: JsonFlag = False,
) -> None:
    """Compare the nominal filter, a single GP, the piecewise GP and the oracle."""
    from cbfgen.cli.runs import outcome_line
    from cbfgen.simulation.compare import compare

    result = compare(problem, output, seed=seed, states=state or ())
    lines = [f"{name}: {outcome_line(run)}" for name, run in result["controllers"].items()]
    lines.append(f"wrote compare.json, logs and figures to {output}")
    finish(result, lines, as_json=as_json, passed=result["controllers"]["piecewise_gp"]["safe"])


def explain(
    directory: Bundle,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Default: typical logged values."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PNG", help="Write a map of where the filter is feasible."),
    ] = None,
    axis: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A variable for an axis of the map. Give two.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Say why the filter is infeasible at a state, and draw where it is feasible."""
    from cbfgen.checking.feasible_map import plot_feasibility, state_at
    from cbfgen.learning.model_file import load_model
    from cbfgen.problem.variables import describe
    from cbfgen.trying.explain import explain

    try:
        pairs = [pair.split("=") for group in at or () for pair in group.split(",")]
        given = {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise CbfgenError("--at takes a name and a number, as in --at v=12.5.") from None
    model = load_model(directory)
    x = state_at(model, given)
    result = explain(directory, x)
    lines = [f"at {describe(model.problem.variables, x)}: {result['message']}"]
    if output:
        plot_feasibility(directory, output, axes=axis or (), at=given)
        lines.append(f"wrote {output}")
    finish({**result, "x": x}, lines, as_json=as_json)
