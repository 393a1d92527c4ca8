"""The commands that make a filter: init, fit, generate, verify and build."""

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
    Solver,
    StartFrom,
)
from cbfgen.cli.output import JsonFlag, finish
from cbfgen.problem.reading.examples import FIRST, write_example


def init(
    example: Annotated[str, typer.Argument(help="The example to start from.")] = FIRST,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: EXAMPLE.toml.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented problem file to start from."""
    path = output or Path()
    path = write_example(example, path / f"{example}.toml" if path.is_dir() else path)
    finish({"problem": path}, [f"wrote {path}"], as_json=as_json)


def fit(
    problem: ProblemFile,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Logs of the machine, one for each run.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    start_from: StartFrom = None,
    as_json: JsonFlag = False,
) -> None:
    """Learn the model's error from logs, and write a model file."""
    from cbfgen.cli.summary import model_lines
    from cbfgen.fitting.fit import fit
    from cbfgen.learning.model_file import check_model_path, save_model

    check_model_path(output)
    model = fit(problem, logs, start_from=start_from)
    save_model(model, output)
    finish(
        {"model": output, **model.summary}, [*model_lines(model.summary), f"wrote {output}"], as_json=as_json
    )


def generate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, or a bundle's folder.")],
    output: Folder,
    solver: Solver = "direct",
    posterior: Posterior = "compact",
    real: RealType = "float64",
    flash_budget: FlashBudget = None,
    max_iterations: MaxIterations = None,
    as_json: JsonFlag = False,
) -> None:
    """Write the C bundle of a model."""
    from cbfgen.cli.summary import bundle_lines
    from cbfgen.emit.bundle import generate

    manifest = generate(
        model,
        output,
        solver=solver,
        posterior=posterior,
        real=real,
        flash_budget=flash_budget,
        max_iterations=max_iterations,
    )
    finish(manifest, [*bundle_lines(manifest), f"wrote {output}"], as_json=as_json)


def verify(
    directory: Bundle,
    states: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many states to check.")] = 600,
    as_json: JsonFlag = False,
) -> None:
    """Compile a bundle, and compare it with the Python reference."""
    from cbfgen.checking.verify import verify
    from cbfgen.cli.summary import verification_lines

    result = verify(directory, states=states)
    finish(result, verification_lines(result), as_json=as_json, passed=result["passed"])


def build(
    problem: ProblemFile,
    output: Folder,
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="Without any, the model is trusted."),
    ] = None,
    solver: Solver = "direct",
    posterior: Posterior = "compact",
    real: RealType = "float64",
    flash_budget: FlashBudget = None,
    max_iterations: MaxIterations = None,
    start_from: StartFrom = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit, generate, verify, and try to break the filter."""
    from cbfgen.building.build import build
    from cbfgen.cli.summary import build_lines

    result = build(
        problem,
        logs or [],
        output,
        solver=solver,
        posterior=posterior,
        real=real,
        flash_budget=flash_budget,
        max_iterations=max_iterations,
        start_from=start_from,
    )
    finish(result, build_lines(result), as_json=as_json, passed=result["passed"])
