"""The model's predictions over many steps, drawn over the measurements of a stretch that its GPs did not see."""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from matplotlib.figure import Figure

from cbfgen.arrays import Array
from cbfgen.dynamics.machine import Dynamics
from cbfgen.learning.model import Learned, Model
from cbfgen.learning.stretch import PREDICTIONS, Stretch
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.calibration import Calibration
from cbfgen.problem.load import with_calibration
from cbfgen.reporting.charts import CHART_SIZE, LEARNED, NOMINAL, embedded

# These keep the page quick and small.
_MOST_DRAWN, _MOST_SUBSTEPS = 3, 8


class PredictionChart(TypedDict):
    is_new: bool
    """Whether it is of the new logs."""
    log: int
    """Counted from 1."""
    horizon: float
    image: str


@dataclass(frozen=True)
class Predicted:
    """Each prediction begins at a measured state. The arrays have shape (points, predictions, ...)."""

    time: Array
    stated: Array
    learned: Array
    band: Array
    """That of each state's own derivative, summed over the time."""


def prediction_charts(model: Model, new: Stretch | None) -> list[PredictionChart]:
    pairs = [(without(model, model.stretch), model.stretch)] if model.stretch else []
    charts = []
    for own, stretch in pairs + ([(model, new)] if new else []):
        found = predicted(own, stretch)
        charts.append(
            PredictionChart(
                is_new=stretch is new,
                log=int(stretch.run) + 1,
                horizon=float(found.time[-1, 0] - found.time[0, 0]),
                image=_chart(model, stretch, found),
            )
        )
    return charts


def without(model: Model, stretch: Stretch) -> Model:
    """The model, with no label that reaches into the stretch."""

    def rest(region: Learned) -> Learned:
        labels, reach = region.labels, model.figures["window"] / 2
        is_before, is_after = labels.time < stretch.time[0] - reach, labels.time > stretch.time[-1] + reach
        kept, processes = (labels.run != stretch.run) | is_before | is_after, []
        for process in region.processes:
            own = process.posterior
            own = replace(own, points=own.points[kept], y=own.y[kept], labels=own.labels[kept])
            processes.append(replace(process, posterior=own))
        return Learned(labels[kept], tuple(processes))

    return replace(model, regions=tuple(map(rest, model.regions)))


def predicted(model: Model, stretch: Stretch) -> Predicted:
    problem, points = model.problem, len(stretch.u) // PREDICTIONS
    rows = np.arange(points + 1)[:, None] + points * np.arange(PREDICTIONS)
    time, count = stretch.time[rows], len(problem.states)
    substeps = int(np.clip(round(float(np.diff(stretch.time).mean()) / problem.dt), 1, _MOST_SUBSTEPS))
    machine = Dynamics(model, None if problem.gps.states else 0)

    def path(dynamics: Dynamics) -> Array:
        found = stretch.x[rows]
        for k, seconds in enumerate(np.diff(time, axis=0)):
            x = found[k]
            for _ in range(substeps):
                x = dynamics.step(x, stretch.u[rows[k]], seconds[:, None] / substeps)
            is_lost = ~np.isfinite(x).all(axis=1, keepdims=True)
            found[k + 1, :, :count] = np.where(is_lost, found[k], x)[:, :count]
        return found[..., :count]

    with np.errstate(all="ignore"):
        stated, learned = path(Dynamics(with_calibration(problem, Calibration()))), path(machine)
    bands = machine.band(stretch.x[:-1], stretch.u)[rows[:-1]] * np.diff(time, axis=0)[..., None]
    return Predicted(time, stated, learned, np.cumsum(np.pad(bands, ((1, 0), (0, 0), (0, 0))), axis=0))


def _chart(model: Model, stretch: Stretch, found: Predicted) -> str:
    problem = model.problem
    driven = [k for k, state in enumerate(problem.states) if state.name in driven_states(problem.flow)]
    shown = (list(problem.gps.states) or driven)[:_MOST_DRAWN]
    figure = Figure(figsize=CHART_SIZE, layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]

    def joined(values: Array) -> Array:
        return np.pad(values, ((0, 1), (0, 0)), constant_values=np.nan).T.ravel()

    for axes, k in zip(panels, shown, strict=True):
        time, learned, band = joined(found.time), joined(found.learned[..., k]), joined(found.band[..., k])
        axes.plot(stretch.time, stretch.x[:, k], ".", ms=3, color="0.4", label="measured")
        axes.plot(time, joined(found.stated[..., k]), lw=1.1, color=NOMINAL, label="nominal")
        if model.regions:
            axes.plot(time, learned, lw=1.1, color=LEARNED, label="learned")
            axes.fill_between(
                time, learned - band, learned + band, color=LEARNED, alpha=0.22, lw=0, label="band"
            )
        # A model that runs away must not shrink the measurements to a line.
        low, high, room = stretch.x[:, k].min(), stretch.x[:, k].max(), 2 * np.ptp(stretch.x[:, k])
        if room:
            axes.set_ylim(*np.clip(axes.get_ylim(), low - room, high + room))
        axes.set_ylabel(problem.states[k].name, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("time, s")
    figure.align_ylabels()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return embedded(figure)
