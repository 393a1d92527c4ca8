"""Draws docs/figures/change.png: the example cart under both steps, when it changes in mid-run.

python benchmarks/changing_cart.py
"""

import tempfile

import numpy as np
from matplotlib.figure import Figure

import cbfgen
from cbfgen.figures import save_figure
from cbfgen.simulation.closed_loop import Trajectory, drive
from cbfgen.simulation.plant import Simulator
from cbfgen_runtime import load
from common import ROOT, rated_example

CHANGE_TIME = 7.0
WEAKENING = 0.25
SLOPE = 1.5
"""The push towards the buffer, in m/s^2."""
PLAIN, ONLINE, GREY = "#d55e00", "#0072b2", "#555555"


def changing(t, x, u):
    has_changed = t >= CHANGE_TIME
    return [x[1], ((1 - WEAKENING * has_changed) * u[0] - 1.5 * x[1]) / 3 + SLOPE * has_changed]


def run(problem, safety_filter):
    """The run, and for each step whether it said `off_model`."""
    off_model = []

    def controller(_, x, u_ref):
        result = safety_filter.step(x, u_ref)
        off_model.append(getattr(result, "off_model", False))
        return result.u, result.status

    samples = list(drive(Simulator(problem, changing), controller, seed=7))
    return Trajectory(problem, samples), np.array(off_model)


def main():
    with tempfile.TemporaryDirectory() as folder:
        assert cbfgen.learn(rated_example("cart"), folder)["passed"]
        problem, bundle = cbfgen.load_model(folder).problem, load(folder)
    (plain, _), (online, off_model) = run(problem, bundle), run(problem, bundle.online())
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, time = figure.subplots(), online["time"]
    axes.axhspan(-1, 0, color="#f4d9d0", linewidth=0)
    axes.axvline(CHANGE_TIME, color=GREY, linestyle=":")
    for label, trajectory, colour in (("step without memory", plain, PLAIN), ("online step", online, ONLINE)):
        lowest = trajectory["h"].min()
        axes.plot(time, trajectory["h"], color=colour, label=f"{label}: lowest {lowest:.2f} m")
        print(f"{label}: lowest h {lowest:.3f}")
    axes.fill_between(
        time, -0.3, -0.275, where=off_model, color=ONLINE, alpha=0.4, linewidth=0, label="off_model"
    )
    axes.text(0.15, -0.04, "past the buffer", color=GREY, va="top")
    change = f"the drive weakens\nby {100 * WEAKENING:.0f} %, and\nthe rail tilts"
    axes.text(CHANGE_TIME + 0.15, 0.97, change, color=GREY, va="top")
    axes.set(xlim=(0, time[-1]), ylim=(-0.3, 1.0), xlabel="time, s", ylabel="distance to the buffer, m")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    save_figure(figure, ROOT / "docs" / "figures" / "change.png")


if __name__ == "__main__":
    main()
