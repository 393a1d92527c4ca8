"""Runs drawn as points in a plane that are joined in turn, over the places that the barriers allow each."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbfgen.arrays import Array
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample
from cbfgen.simulation.closed_loop import Trajectory
from cbfgen.simulation.panels import LOOKS, UNSAFE
from cbfgen.simulation.robot_scene import Move

# The allowed places are drawn from this many random states, and a point leaves a trail of this many seconds.
_STATES, _TRAIL_SECONDS = 20_000, 1.0
_ALLOWED = "#DCEFE8"


def plane_views(runs: Mapping[str, Trajectory]) -> tuple[Figure, list[Move]]:
    problem = next(iter(runs.values())).problem
    x = sample(problem.variables, _STATES)
    allowed = _points(
        problem, x[(problem.evaluator([b.levels[0] for b in problem.barriers])(x) >= 0).all(axis=1)]
    )
    paths = {name: _points(problem, run["x"]) for name, run in runs.items()}
    everywhere = np.vstack([allowed, *paths.values()]).reshape(-1, 2)
    room = 0.06 * np.ptp(everywhere, axis=0).max() or 1.0
    low, high = everywhere.min(axis=0) - room, everywhere.max(axis=0) + room
    height = float(np.clip(7 * (high - low)[1] / (high - low)[0], 1, 5)) + 0.8
    figure = Figure(figsize=(7.5, height * len(runs)), dpi=85, layout="constrained")
    moves = []
    for axes, (name, run) in zip(figure.subplots(len(runs), squeeze=False).flat, runs.items(), strict=True):
        axes.plot(*allowed.reshape(-1, 2).T, "s", ms=3, color=_ALLOWED, rasterized=True)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        moves.append(_mover(axes, name, run, paths[name]))
    return figure, moves


def _points(problem: Problem, x: Array) -> Array:
    """Shape (N, points, 2)."""
    assert problem.plant is not None
    places = problem.evaluator([value for point in problem.plant.scene.values() for value in point])(x)
    return np.nan_to_num(places, posinf=0, neginf=0).reshape(len(x), len(problem.plant.scene), 2)


def _mover(axes: Axes, name: str, run: Trajectory, path: Array) -> Move:
    label, colour, _ = LOOKS[name]
    (trail,), (links,) = axes.plot([], [], lw=1, color="0.55"), axes.plot([], [], "o-", lw=2.5, ms=11)

    def move(step: int) -> None:
        now, first = run.samples[step], max(step - round(_TRAIL_SECONDS / run.problem.dt), 0)
        trail.set_data(*path[first : step + 1, -1].T)
        links.set(data=tuple(path[step].T), color=UNSAFE if now.is_unsafe else colour)
        verdict = "UNSAFE" if now.is_unsafe else "safe"
        axes.set_title(
            f"{label}: t = {now.time:.2f} s, h = {now.h.min():.3f}, {verdict}", loc="left", size=10
        )

    return move
