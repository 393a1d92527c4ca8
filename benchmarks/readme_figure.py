"""Draws docs/figures/filter.png: the README's cart under its own controller, without the filter and with it.

python benchmarks/readme_figure.py
"""

import re
import tempfile
import tomllib

from matplotlib.figure import Figure

import cbfgen
from cbfgen.figures import save_figure
from cbfgen.simulation.closed_loop import Trajectory, drive
from cbfgen.simulation.plant import Simulator
from cbfgen_runtime import Status, load
from common import ROOT, driven

WALL, TOP_SPEED = 4, 2
UNFILTERED, FILTERED, GREY, FORBIDDEN = "#d55e00", "#0072b2", "#555555", "#f4d9d0"


def runs():
    """Without the filter, and with it."""
    text = re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        assert cbfgen.learn(tomllib.loads(text), folder)["passed"]
        problem, bundle = cbfgen.load_model(folder).problem, load(folder)
    (force,) = problem.inputs
    samples = drive(Simulator(problem), lambda t, x, u_ref: (u_ref.clip(force.low, force.high), Status.OK))
    return Trajectory(problem, list(samples)), driven(problem, bundle)


def main():
    bare, safe = runs()
    time, (force,) = safe["time"], safe.problem.inputs
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    panels = position, speed, command = figure.subplots(1, 3)
    for label, run, colour in (("without the filter", bare, UNFILTERED), ("with the filter", safe, FILTERED)):
        position.plot(time, run["x"][:, 0], color=colour, label=label)
        speed.plot(time, run["x"][:, 1], color=colour)
        print(f"{label}: x reaches {run['x'][:, 0].max():.3f}, and v {abs(run['x'][:, 1]).max():.3f}")
    position.axhspan(WALL, 7, color=FORBIDDEN, linewidth=0)
    position.text(0.2, 6.3, "beyond the wall", color=GREY, va="top")
    position.set(title="position x, m", ylim=(0, 6.5))
    for side in (-1, 1):
        speed.axhspan(side * TOP_SPEED, side * 4, color=FORBIDDEN, linewidth=0)
    speed.text(0.2, 3.75, "too fast", color=GREY, va="top")
    speed.set(title="speed v, m/s", ylim=(-4, 4))
    asked = safe["u_ref"][:, 0].clip(force.low, force.high)
    command.plot(time, asked, color=GREY, linestyle=":", label="what the controller asks of the filter")
    command.plot(time, safe["u"][:, 0], color=FILTERED)
    command.set(title="force, N")
    for axes in panels:
        axes.set(xlim=(0, time[-1]), xlabel="time, s")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, ROOT / "docs" / "figures" / "filter.png")


if __name__ == "__main__":
    main()
