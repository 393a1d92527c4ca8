"""Closed-loop runs against time."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cbfgen.arrays import Array, Indices
from cbfgen.problem.problem import Problem
from cbfgen.simulation.closed_loop import Trajectory

# Okabe and Ito's colours, which colour-blind readers can tell apart.
SAFE, UNSAFE = "#009E73", "#D55E00"
LOOKS = {
    "nominal": ("nominal QP", "#D55E00", "-"),
    "single_gp": ("single GP", "#E69F00", "-"),
    "piecewise_gp": ("piecewise GP", "#0072B2", "-"),
    "filter": ("filtered", "#0072B2", "-"),
    "oracle": ("oracle", "#000000", (0, (3, 3))),
}
_SHADES = ("#CFE8F7", "#EBDCF0", "#FBEFC9", "#DDEEDD", "#E6E6E6")
_MOST_STATES = 4
_MOST_BARRIERS = 6


def panels(runs: Mapping[str, Trajectory], states: Sequence[str] = (), *, shaded_by: str) -> Figure:
    """The chosen states, each h and each input against time, with the regions of one run shaded."""
    problem = runs[shaded_by].problem
    names = [variable.name for variable in problem.variables]
    curves = [(name, "x", [names.index(name)]) for name in states or _telling_states(problem)]
    barriers = [(f"h: {barrier.name}", "h", [k]) for k, barrier in enumerate(problem.barriers)]
    curves += (
        barriers if len(barriers) <= _MOST_BARRIERS else [("smallest h", "h", list(range(len(barriers))))]
    )
    curves += [(u.name, "u", [k]) for k, u in enumerate(problem.inputs)]
    rows = -(-len(curves) // 2)
    figure = Figure(figsize=(10, 0.8 + 2.5 * rows), layout="constrained")
    grid = list(figure.subplots(rows, 2, sharex=True, squeeze=False).T.flat)
    for axes, (title, field, columns) in zip(grid, curves, strict=False):
        for name, run in runs.items():
            label, colour, style = LOOKS[name]
            axes.plot(
                run["time"], run[field][:, columns].min(axis=1), color=colour, ls=style, lw=1.4, label=label
            )
        shades = shade_regions(axes, problem, runs[shaded_by]["time"], runs[shaded_by]["region"])
        if field == "h":
            _stretch_near_zero(axes, np.concatenate([run["h"][:, columns].ravel() for run in runs.values()]))
        if field == "u":
            title += _clip_spikes(axes, [run["u"][:, columns] for run in runs.values()])
        axes.set(ylabel=title, xmargin=0)
        axes.grid(alpha=0.25)
    for axes in grid[len(curves) :]:
        axes.remove()
    for axes in (grid[rows - 1], grid[len(curves) - 1]):
        axes.set_xlabel("time, s")
        axes.tick_params(labelbottom=True)
    handles = grid[0].get_legend_handles_labels()[0] + shades
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 6), frameon=False)
    return figure


def shade_regions(axes: Axes, problem: Problem, along: Array, region: Indices) -> list[Patch]:
    """Shade where each region holds, but for the "else" region or the last. Returns the legend's entries."""
    texts = problem.regions.texts
    plain = texts.index("else") if "else" in texts else len(texts) - 1
    shaded = [r for r in range(len(texts)) if r != plain and r in region]
    colours = dict(zip(shaded, itertools.cycle(_SHADES)))
    edges = [0, *(np.flatnonzero(np.diff(region)) + 1), len(region)]
    for first, end in itertools.pairwise(edges):
        if region[first] in colours:
            stretch = along[first : end + 1]
            axes.axvspan(stretch.min(), stretch.max(), color=colours[region[first]], lw=0, zorder=0)
    return [Patch(color=colour, label=problem.regions.names[r]) for r, colour in colours.items()]


def _telling_states(problem: Problem) -> list[str]:
    values = [certificate.levels[0] for certificate in problem.certificates]
    used = [state.name for state in problem.states if any(value.has(state.symbol) for value in values)]
    return used[:_MOST_STATES]


def _clip_spikes(axes: Axes, inputs: Sequence[Array]) -> str:
    """Keeps a few wild steps from flattening every curve. Returns what the label must then add."""
    ends = np.array([np.quantile(values, [0.01, 0.99]) for values in inputs])
    low, high = ends.min(), ends.max()
    if np.ptp(np.concatenate(inputs)) <= 3 * (high - low) or low == high:
        return ""
    axes.set_ylim(low - (high - low) / 3, high + (high - low) / 3)
    return " (spikes cut off)"


def _stretch_near_zero(axes: Axes, values: Array) -> None:
    """Linear near zero, where safety is decided, and logarithmic beyond."""
    axes.axhline(0, color="0.3", lw=0.8)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if largest > 0:
        linear = 10 ** np.floor(np.log10(largest / 30))
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(min(1.5 * np.nanmin(values), -0.3 * linear), 1.5 * largest)
        axes.yaxis.set_major_formatter("{x:g}")
