"""One run of a bundle's filter on its problem's [plant]."""

import os
from pathlib import Path

from cbfgen.figures import check_figure_path
from cbfgen.learning.model_file import load_model
from cbfgen.simulation.closed_loop import Compiled, Simulation, Trajectory, drive, why_infeasible
from cbfgen.simulation.plant import Dynamics, Simulator
from cbfgen_runtime import load


def simulate(
    directory: str | os.PathLike[str],
    *,
    plant: Dynamics | None = None,
    seed: int = 0,
    log: str | os.PathLike[str] | None = None,
    animation: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Drive [plant] with a bundle's compiled filter: with its online step, if it has one.

    Args:
        directory: the bundle.
        plant: `plant(t, x, u)` gives the states' derivatives, in place of those in [plant]. `u` is the acting input.
        seed: of the sensor noise.
        log: a CSV file to write the run to.
        animation: a GIF file to draw the run in.

    Returns:
        Whether the run was `safe`, its lowest h, its statuses, and the cause of its first infeasible step.
    """
    if animation is not None:
        check_figure_path(Path(animation))
    safety_filter, problem = load(directory), load_model(directory).problem
    controller = Compiled(safety_filter)
    trajectory = Trajectory(problem, list(drive(Simulator(problem, plant), controller, seed=seed)))
    if log is not None:
        trajectory.write(Path(log))
    if animation is not None:
        from cbfgen.simulation.scene import (
            save_animation,  # imports Matplotlib's backend, which few runs need
        )

        save_animation({"filter": trajectory}, Path(animation))
    stuck = controller.first_infeasible
    return {
        **trajectory.outcome(),
        "off_model_steps": controller.off_model_steps,
        "first_infeasible": None
        if stuck is None
        else {"time": stuck[0], **why_infeasible(safety_filter, stuck[1])},
    }
