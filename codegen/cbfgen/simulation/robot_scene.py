"""Runs of a robot, from the side and from above: its links, its spheres, and the groups that have places."""

from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from cbfgen.arrays import Array, Mask
from cbfgen.problem.algebra.graph import atoms_of, column
from cbfgen.problem.barriers.families import Group
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_groups import SPHERES
from cbfgen.simulation.closed_loop import Trajectory
from cbfgen.simulation.panels import LOOKS

_VIEWS = (("z", 2), ("y", 1))
_ROBOT, _OBSTACLE, _COLLISION = "#31668c", "0.55", "#d7191c"
# A row without a radius is drawn with this one, in metres.
_POINT_RADIUS = 0.01

Move = Callable[[int], None]


def robot_views(runs: Mapping[str, Trajectory]) -> tuple[Figure, list[Move]]:
    """A column of two views for each run, and for each the function that moves it to a step."""
    figure = Figure(figsize=(0.5 + 3.3 * len(runs), 6.2), dpi=85, layout="constrained")
    shapes = {name: _shapes(run) for name, run in runs.items()}
    ends = [links.reshape(-1, 3) for links, _ in shapes.values()]
    for _, groups in shapes.values():
        for balls in groups.values():
            ends += [(balls[..., :3] + side * balls[..., 3:]).reshape(-1, 3) for side in (-1, 1)]
    low, high = np.nanmin(np.vstack(ends), axis=0), np.nanmax(np.vstack(ends), axis=0)
    room = 0.06 * (high - low).max()
    low, high = low - room, high + room
    heights = [high[axis] - low[axis] for _, axis in _VIEWS]
    grid = figure.subplots(2, len(runs), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
    for row, (label, axis) in zip(grid, _VIEWS, strict=True):
        row[0].set(xlim=(low[0], high[0]), ylim=(low[axis], high[axis]), ylabel=f"{label}, m")
    return figure, [
        _draw(list(grid[:, k]), name, run, *shapes[name]) for k, (name, run) in enumerate(runs.items())
    ]


def _shapes(run: Trajectory) -> tuple[Array, dict[Group, Array]]:
    """The ends of the links, shape (N, links, 2, 3); and each group's x, y, z and radius, shape (N, rows, 4)."""
    problem, x = run.problem, run["x"]
    assert problem.robot is not None
    links = [link for ends in problem.robot.segments for link in ends]
    places = [value for link in links for value in atoms_of(problem.robot.frame(link)[1])]
    groups = {}
    for group in (group for family in problem.families for group in family.groups):
        if group not in groups and all(f"{group.name}_{axis}" in group.columns for axis in "xyz"):
            groups[group] = _balls(problem, group, x)
    return problem.evaluator(places)(x).reshape(len(x), -1, 2, 3), groups


def _balls(problem: Problem, group: Group, x: Array) -> Array:
    """NaN for a slot that is not in use."""
    entries = [group.columns.get(f"{group.name}_{key}") for key in "xyzr"]
    values = [
        value
        for block in group.blocks
        for row in block.rows_of(
            column([block.entries.get(entry, sp.Float(_POINT_RADIUS)) for entry in entries])
        )
        for value in atoms_of(row)
    ]
    balls = problem.evaluator(values)(x).reshape(len(x), len(group), 4)
    if group.count is not None:
        balls[x[:, [problem.variables.index(group.count)]] <= np.arange(len(group))] = np.nan
    return balls


def _violating(problem: Problem, group: Group, h: Array) -> Mask:
    """Which of the group's rows are in a barrier with a negative h."""
    found = np.zeros(len(group), dtype=bool)
    first = len(problem.single_barriers)
    for family in problem.families:
        is_negative = (h[first : first + len(family.members)] < 0).reshape(
            [len(one) for one in family.groups]
        )
        if group in family.groups:
            found |= (
                np.moveaxis(is_negative, family.groups.index(group), 0).reshape(len(group), -1).any(axis=1)
            )
        first += len(family.members)
    return found


def _draw(views: list[Axes], name: str, run: Trajectory, links: Array, groups: Mapping[Group, Array]) -> Move:
    label = LOOKS[name][0]
    views[0].axhline(0, color=_OBSTACLE, lw=1.5)
    views[1].set_xlabel("x, m")
    lines = [axes.plot([], [], "-o", color=_ROBOT, lw=3.5, ms=4, solid_capstyle="round")[0] for axes in views]
    circles = {
        group: [[Circle((0, 0), 0, lw=0) for _ in range(len(group))] for _ in views] for group in groups
    }
    for k, axes in enumerate(views):
        axes.set_aspect("equal")
        for circle in (circle for own in circles.values() for circle in own[k]):
            axes.add_artist(circle)

    def move(step: int) -> None:
        sample = run.samples[step]
        # A NaN after each link lifts the pen.
        path = np.pad(links[step], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 3)
        for k, (_, axis) in enumerate(_VIEWS):
            lines[k].set_data(path[:, 0], path[:, axis])
            for group, balls in groups.items():
                own, is_hit = (
                    _ROBOT if group.name == SPHERES else _OBSTACLE,
                    _violating(run.problem, group, sample.h),
                )
                for circle, ball, hit in zip(circles[group][k], balls[step], is_hit, strict=True):
                    circle.set(center=ball[[0, axis]], radius=ball[3], visible=bool(np.isfinite(ball).all()))
                    circle.set(facecolor=_COLLISION if hit else own, alpha=0.8 if hit else 0.35)
        verdict = "UNSAFE" if sample.is_unsafe else "safe"
        views[0].set_title(f"{label}: {verdict}\nt = {sample.time:.2f} s, h = {sample.h.min():.3f}", size=10)

    return move
