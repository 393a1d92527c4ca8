"""Runs drawn as bodies on a line, one lane for each controller: snapshots and an animation.

The bodies are those of [plant] scene, which may also place them in a plane. Without one, a [robot] is drawn as
itself, and any other machine at its smallest h from the limit.
"""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cbfgen.arrays import Array
from cbfgen.figures import MARK, check_figure_path
from cbfgen.files import write_file
from cbfgen.simulation.closed_loop import Trajectory
from cbfgen.simulation.panels import LOOKS, SAFE, UNSAFE, shade_regions
from cbfgen.simulation.plane_scene import plane_views
from cbfgen.simulation.robot_scene import Move, robot_views

_FRAMES = 100
_BODY = [
    (-1, -0.35),
    (1, -0.35),
    (1, 0.05),
    (0.55, 0.12),
    (0.3, 0.45),
    (-0.55, 0.45),
    (-0.8, 0.12),
    (-1, 0.1),
    (-1, -0.35),
]


def snapshots(runs: Mapping[str, Trajectory]) -> Figure:
    """Each controller at its closest approach, all to one scale."""
    closest = {
        name: int(np.nan_to_num(run["h"].min(axis=1), nan=np.inf).argmin()) for name, run in runs.items()
    }
    if views := _views(runs):
        figure, moves = views
        for move, step in zip(moves, closest.values(), strict=True):
            move(step)
        figure.suptitle("Closest approach")
        return figure
    figure, lanes = _lanes(runs, sharex=False)
    places = {name: _places(run)[1][closest[name]] for name, run in runs.items()}
    width = 1.8 * max(np.ptp(place) for place in places.values()) or 1.0
    for axes, (name, run) in zip(lanes, runs.items(), strict=True):
        _lane(axes, name, run)(closest[name])
        middle = (places[name].min() + places[name].max()) / 2
        axes.set_xlim(middle - width / 2, middle + width / 2)
    figure.suptitle("Closest approach")
    return figure


def save_animation(runs: Mapping[str, Trajectory], path: Path) -> None:
    check_figure_path(path)
    figure, moves = _views(runs) or _whole_lanes(runs)
    canvas, frames = FigureCanvasAgg(figure), []
    for step in np.linspace(0, max(len(run.samples) for run in runs.values()) - 1, _FRAMES).astype(int):
        for move, run in zip(moves, runs.values(), strict=True):
            move(min(step, len(run.samples) - 1))
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(64, Image.Quantize.FASTOCTREE)
        )
    content = io.BytesIO()
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=80, loop=0, comment=MARK)
    write_file(path, content.getvalue())


def _views(runs: Mapping[str, Trajectory]) -> tuple[Figure, list[Move]] | None:
    """None where the runs are drawn in lanes."""
    problem = next(iter(runs.values())).problem
    places = list(problem.plant.scene.values()) if problem.plant else []
    if places and len(places[0]) > 1:
        return plane_views(runs)
    return robot_views(runs) if problem.robot is not None and not places else None


def _whole_lanes(runs: Mapping[str, Trajectory]) -> tuple[Figure, list[Move]]:
    figure, lanes = _lanes(runs, sharex=True)
    moves = [_lane(axes, name, run) for axes, (name, run) in zip(lanes, runs.items(), strict=True)]
    everywhere = np.concatenate([_places(run)[1].ravel() for run in runs.values()])
    room = 0.04 * np.ptp(everywhere) or 1.0
    lanes[0].set_xlim(everywhere.min() - room, everywhere.max() + room)
    return figure, moves


def _lanes(runs: Mapping[str, Trajectory], *, sharex: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 0.4 + 1.15 * len(runs)), dpi=85, layout="constrained")
    return figure, list(figure.subplots(len(runs), 1, sharex=sharex, squeeze=False).flat)


def _places(run: Trajectory) -> tuple[list[str], Array]:
    """The bodies' names, and their positions, shape (N, bodies)."""
    scene = run.problem.plant.scene if run.problem.plant else {}
    if scene:
        return list(scene), np.nan_to_num(
            run.problem.evaluator([place for (place,) in scene.values()])(run["x"]), posinf=0, neginf=0
        )
    least = np.nan_to_num(run["h"].min(axis=1), posinf=0, neginf=0)
    return ["smallest h", "limit"], np.column_stack([least, 0 * least])


def _lane(axes: Axes, name: str, run: Trajectory) -> Move:
    """Draws a lane, and returns the function that moves it to a step."""
    (bodies, places), (label, colour, _) = _places(run), LOOKS[name]
    is_scene = bool(run.problem.plant and run.problem.plant.scene)
    shades = shade_regions(axes, run.problem, places[:, 0], run["region"]) if is_scene else []
    (gap,) = axes.plot([], [], lw=5, solid_capstyle="butt")
    shapes = [_BODY] * len(bodies) if is_scene else ["o", "|"]
    marks = [
        axes.plot(
            [], [], ls="", marker=shape, ms=26 if is_scene else 16, color="0.4" if k else colour, label=body
        )[0]
        for k, (body, shape) in enumerate(zip(bodies, shapes, strict=True))
    ]
    axes.set(ylim=(-1, 1), yticks=[])
    axes.legend(
        handles=marks + shades, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, markerscale=0.6
    )

    def move(step: int) -> None:
        sample = run.samples[step]
        gap.set(
            data=(places[step, :2], np.full(min(2, len(bodies)), -0.6)),
            color=UNSAFE if sample.is_unsafe else SAFE,
        )
        for mark, place in zip(marks, places[step], strict=True):
            mark.set_data([place], [0.15])
        verdict = "UNSAFE" if sample.is_unsafe else "safe"
        axes.set_title(
            f"{label}: t = {sample.time:.2f} s, h = {sample.h.min():.3g}, {verdict}", loc="left", size=10
        )

    return move
