"""One run of a bundle's filter on its problem's [plant]."""

import os
from pathlib import Path

from cbfgen.figures import check_figure_path
from cbfgen.simulation.closed_loop import Compiled, Simulation, Trajectory, drive
from cbfgen.simulation.plant import Dynamics, Simulator
from cbfgen.simulation.run_cause import cause_of_run
from cbfgen.trying.command import subject_in
from cbfgen.trying.explain import explained
from cbfgen_runtime import Status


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
        Whether the run was `safe`, its lowest h, its statuses, and the `cause` if it was unsafe or infeasible.
    """
    if animation is not None:
        check_figure_path(Path(animation))
    subject = subject_in(Path(directory))
    simulator, controller = Simulator(subject.model.problem, plant), Compiled(subject.compiled())
    trajectory = Trajectory(simulator.problem, list(drive(simulator, controller, seed=seed)))
    if log is not None:
        trajectory.write(Path(log))
    if animation is not None:
        from cbfgen.simulation.scene import (
            save_animation,  # imports Matplotlib's backend, which few runs need
        )

        save_animation({"filter": trajectory}, Path(animation))
    found = cause_of_run(subject, simulator, trajectory, seed)
    is_stuck = (trajectory["status"] == Status.INFEASIBLE) & ~trajectory["is_in_doubt"]
    why, stuck = found and explained(found), trajectory["time"][is_stuck]
    return {
        **trajectory.outcome(),
        "off_model_steps": controller.off_model_steps,
        "first_infeasible": {"time": float(stuck[0]), **why} if why and len(stuck) else None,
        "cause": found.cause if found else None,
        "message": why["message"] if why else None,
    }
