"""The page's section on the regions that a fit has found, and on the jumps at their borders."""

import numpy as np
from matplotlib.figure import Figure

from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.jumps import faces_of
from cbfgen.problem.variables import Variable
from cbfgen.reporting.charts import CHART_SIZE, embedded

_MOST_CHARTS, _MOST_LABELS, _MOST_IN_LEGEND = 4, 600, 6


def border_charts(model: Model) -> list[tuple[str, str]]:
    """The name and the picture of each variable with a threshold. None for stated regions that have no jump."""
    if not (model.problem.found and model.regions):
        return []
    marks: dict[Variable, list[float]] = {}
    for face in faces_of(model.problem.regions):
        if face.variable:
            marks.setdefault(face.variable, []).append(face.mark)
    return [(one.name, embedded(draw_borders(model, one, marks[one]))) for one in list(marks)[:_MOST_CHARTS]]


def draw_borders(model: Model, variable: Variable, marks: list[float]) -> Figure:
    """The labels of the channel whose nominal model is the most wrong, along one variable."""
    problem, place = model.problem, model.problem.variables.index(variable)
    labels = [region.labels[evenly(len(region.labels), _MOST_LABELS)] for region in model.regions]
    errors, nominal = (np.vstack([getattr(own, part) for own in labels]) for part in ("residual", "nominal"))
    channel = int(np.argmax(rms(errors) / (rms(errors) + rms(nominal) + np.finfo(float).tiny)))
    figure = Figure(figsize=CHART_SIZE, layout="constrained")
    axes, guard = figure.subplots(), problem.regions.guard.get(variable, 0.0)
    for name, own in zip(problem.regions.names, labels, strict=True):
        axes.scatter(own.x[:, place], own.residual[:, channel], s=7, lw=0, label=name)
    for mark in marks:
        axes.axvspan(mark - guard, mark + guard, color="0.2", alpha=0.2, lw=0)
        axes.axvline(mark, color="0.2", lw=1)
    name = problem.channels[channel].name.replace("$", r"\$")
    axes.set(xlabel=variable.name, ylabel=f"nominal error in the derivative of {name}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=_MOST_IN_LEGEND, frameon=False, markerscale=2)
    return figure
