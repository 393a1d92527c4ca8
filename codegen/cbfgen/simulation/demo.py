"""The whole job on a packaged example."""

import os
from pathlib import Path
from typing import NotRequired, cast

from cbfgen.building.build import BuildResult, build, check_ready
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen.figures import check_figure_path, save_figure
from cbfgen.fitting.fit import fit
from cbfgen.problem.load import load_problem
from cbfgen.problem.reading.examples import PAPER, write_example
from cbfgen.progress import progress
from cbfgen.simulation.closed_loop import Trajectory, compiled, drive
from cbfgen.simulation.outcome import Outcome
from cbfgen.simulation.panels import panels
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.run_log import check_log_path
from cbfgen_runtime import load


class DemoResult(BuildResult):
    """`learned` and `figure` are missing if the bundle failed verification."""

    nominal: Outcome
    learned: NotRequired[Outcome]
    figure: NotRequired[str]


def demo(directory: str | os.PathLike[str] = "demo") -> DemoResult:
    """Drive the cruise control with the nominal filter until it is unsafe, learn from that run, and drive again.

    Args:
        directory: the folder for the problem file, the bundle, both runs' logs and their figure.

    Returns:
        What `build` returns, and the outcomes of both runs. `passed` also needs the learned run to be safe.
    """
    folder = Path(directory)
    log, learned_log, figure = (folder / name for name in ("nominal.csv", "learned.csv", "demo.png"))
    check_ready(folder)
    check_log_path(log)
    check_log_path(learned_log)
    check_figure_path(figure)
    problem = load_problem(write_example(PAPER, folder / "problem.toml"))
    simulator = Simulator(problem)

    progress("driving with the nominal filter")
    nominal = Trajectory(
        problem, list(drive(simulator, compiled(compile_files(bundle_files(fit(problem), Options())))))
    )
    unsafe = next(
        (step for step, sample in enumerate(nominal.samples) if sample.is_unsafe), len(nominal.samples)
    )
    Trajectory(problem, nominal.samples[: unsafe + 1]).write(log)
    result = cast(DemoResult, {**build(problem, [log], folder), "nominal": nominal.outcome()})
    if not result["passed"]:
        return result

    progress("driving with the learned filter")
    learned = Trajectory(problem, list(drive(simulator, compiled(load(folder)))))
    learned.write(learned_log)
    save_figure(panels({"nominal": nominal, "piecewise_gp": learned}, shaded_by="piecewise_gp"), figure)
    result["learned"], result["figure"] = learned.outcome(), str(figure)
    result["passed"] = result["learned"]["safe"]
    return result
