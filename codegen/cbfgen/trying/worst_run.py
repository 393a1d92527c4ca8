"""A trial's worst run, as a log and as a figure."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cbfgen.errors import CbfgenError
from cbfgen.figures import check_figure_path, save_figure
from cbfgen.trying.run_log import RunLog, check_log_path, on_the_bench
from cbfgen.trying.search import Trial
from cbfgen.trying.verdict import Judged, TrialResult
from cbfgen_runtime import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRIAL_FOLDER = "trial"
_LOG, _FIGURE = "worst.csv", "worst.png"
_MOST_LINES = 4


def check_worst_run_paths(folder: Path) -> None:
    check_log_path(folder / _LOG)
    check_figure_path(folder / _FIGURE)


def save_worst_run(found: Judged, folder: Path) -> TrialResult:
    """The result, with the paths."""
    if (worst := found.result["worst"]) is None:
        return found.result
    worst_run(found.trial).write(folder / _LOG)
    save_figure(draw_worst_run(found.trial), folder / _FIGURE)
    return {**found.result, "worst": {**worst, "log": str(folder / _LOG), "figure": str(folder / _FIGURE)}}


def replace_worst_run(found: Judged, folder: Path) -> TrialResult:
    """For a build: an earlier bundle's run goes, and this one's is saved if it is unsafe. Files of the user's stay."""
    with suppress(CbfgenError, OSError):
        check_worst_run_paths(folder)
        if found.result["unsafe"]:
            return save_worst_run(found, folder)
        for name in (_LOG, _FIGURE):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()
    return found.result


def worst_run(trial: Trial) -> RunLog:
    runs, course = trial.runs, trial.course
    assert runs is not None
    steps = np.flatnonzero(runs.status[:, trial.worst])
    problem, time = course.problem, np.round(steps * course.problem.dt, 12)
    x, outputs, u, u_ref, status = (
        part[steps, trial.worst] for part in (runs.x, runs.outputs, runs.u, runs.u_ref, runs.status)
    )
    measured, bench = (
        np.hstack([x, outputs])[:, problem.places_of(own)]
        for own in (problem.measured, on_the_bench(problem))
    )
    return RunLog(
        problem,
        time,
        measured,
        u,
        bench,
        u_ref,
        problem.heights(x, outputs),
        status,
        course.nominal.regions(x),
    )


def draw_worst_run(trial: Trial) -> "Figure":
    """The barriers that come nearest, the states that move most, and the inputs that the filter changes most."""
    from matplotlib.figure import Figure  # slow to import, and a clean build draws nothing

    course, log = trial.course, worst_run(trial)
    problem, figure = course.problem, Figure(figsize=(7.5, 5.6), layout="constrained")
    barriers, states, inputs = figure.subplots(3, sharex=True)
    rooms = log.h / course.scales
    for k in np.argsort(np.nanmin(rooms, axis=0, initial=np.inf), kind="stable")[:_MOST_LINES]:
        barriers.plot(log.time, rooms[:, k], label=problem.barriers[k].name.replace("$", r"\$"))
    barriers.axhline(0, color="0.2", lw=1)
    assert trial.runs is not None
    x = trial.runs.x[: len(log.time), trial.worst]
    shares = np.column_stack([(x[:, j] - state.low) / state.span for j, state in enumerate(problem.states)])
    for j in np.sort(np.argsort(-np.ptp(shares, axis=0), kind="stable")[:_MOST_LINES]):
        states.plot(log.time, shares[:, j], label=problem.states[j].name)
    given, wanted = ((u - course.centre) / (2 * course.half) + 0.5 for u in (log.u, log.u_ref))
    for i in np.sort(np.argsort(-np.abs(given - wanted).sum(axis=0), kind="stable")[: _MOST_LINES // 2]):
        (line,) = inputs.plot(log.time, given[:, i], label=problem.inputs[i].name)
        inputs.plot(
            log.time, wanted[:, i], ":", color=line.get_color(), label=f"{problem.inputs[i].name} wanted"
        )
    for axes, label in (
        (barriers, "h, over its usual size"),
        (states, "state, in its range"),
        (inputs, "input, in its range"),
    ):
        if (log.status == Status.INFEASIBLE).any():
            shade = "infeasible" if axes is barriers else None
            axes.fill_between(
                log.time,
                0,
                1,
                where=log.status == Status.INFEASIBLE,
                transform=axes.get_xaxis_transform(),
                color="#f4d9d0",
                lw=0,
                label=shade,
            )
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    inputs.set_xlabel("time, s")
    return figure
