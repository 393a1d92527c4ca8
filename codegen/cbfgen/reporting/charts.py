"""The report's pictures, as text that goes into the page."""

import base64
import io
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cbfgen.arrays import Array
from cbfgen.checking.feasible_map import draw_map, state_at
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.variables import Variable
from cbfgen.reporting.accuracy import Errors
from cbfgen.reporting.drift import Drift
from cbfgen.reporting.evidence import states_of
from cbfgen.trying.search import is_safe
from cbfgen_runtime import Filter

CHART_SIZE = (5.6, 3.7)
_MOST_POINTS = 400
_BINS = 40
LEARNED, NOMINAL, _MISSED = "#0B6FA8", "#D98A1F", "#C0262D"


def derivative_chart(errors: Errors, channel: int, drifts: Sequence[Drift] = ()) -> str:
    """Measured, nominal and learned derivative; and below, the error beside the band."""
    rows = evenly(len(errors.labels), _MOST_POINTS)
    labels = errors.labels[rows]
    measured, error, band = (part[rows, channel] for part in (errors.measured, errors.error, errors.band))
    learned, is_learned = measured - error, bool(errors.beta[channel])
    is_one_run = labels.run[0] == labels.run[-1]
    across = labels.time if is_one_run else rows + 1.0
    gaps = np.diff(labels.time)
    usual = np.median(np.abs(gaps)) if len(gaps) else 0.0
    breaks = 1 + np.flatnonzero((np.diff(labels.run) != 0) | (is_one_run & (gaps > 4 * usual)))

    def broken(*series: Array) -> list[Array]:
        return [np.insert(values, breaks, np.nan) for values in (across, *series)]

    figure = Figure(figsize=CHART_SIZE, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(5, 3))
    top.plot(across, measured, ".", ms=5, color="0.5", label="measured", zorder=1)
    top.plot(*broken(measured - errors.before[rows, channel]), lw=1.1, color=NOMINAL, label="nominal")
    if is_learned:
        top.plot(*broken(learned), lw=1.1, color=LEARNED, label="learned")
        shade: dict[str, Any] = {"color": LEARNED, "alpha": 0.22, "lw": 0}
        top.fill_between(*broken(learned - band, learned + band), label="band", **shade)
        bottom.fill_between(*broken(-band, band), **shade)
    bottom.scatter(across, error, s=7, lw=0, c=np.where(is_learned & (np.abs(error) > band), _MISSED, "0.15"))
    for drift in drifts:
        inside = across[[drift.start <= at <= drift.end for at in zip(labels.run, labels.time, strict=True)]]
        if len(inside):
            bottom.axvspan(inside[0], inside[-1], ymax=0.05, color=_MISSED, lw=0, label="drift")
    bottom.margins(y=0.12)
    top.set_ylabel("derivative")
    bottom.set(ylabel="error", xlabel="time, s" if is_one_run else "label, in the order of runs and time")
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=5, frameon=False, handlelength=1.2, columnspacing=1.1)
    return embedded(figure)


def feasibility_chart(model: Model, compiled: Filter, region: int) -> str:
    """The map through a central state of a region: a logged one where there is any, and a safe one."""
    logged, spread = states_of(model, region)
    among = logged if len(logged) else spread
    safe = among[is_safe(model.problem, among)]
    figure = Figure(figsize=CHART_SIZE, layout="constrained")
    through = state_at(model, {}, safe if len(safe) else among)
    draw_map(figure.subplots(), model, compiled, through, logged=logged)
    return embedded(figure)


class Strip(TypedDict):
    name: str
    range: tuple[float, float]
    seen: tuple[float, float]
    path: str


def coverage_strip(variable: Variable, values: Array) -> Strip:
    """A histogram over the variable's range, as an SVG path in the unit square. Any filled bin is visible."""
    ends = np.array([variable.low, variable.high])
    low, high = np.where(np.isfinite(ends), ends, [values.min(), values.max()])
    counts, _ = np.histogram(np.clip(values, low, high), _BINS, (low, max(low, high)))
    tops = np.where(counts, 0.85 * (1 - np.sqrt(counts / counts.max())), 1)
    steps = "".join(f"V{top:.2g}H{(k + 1) / _BINS:g}" for k, top in enumerate(tops))
    return {
        "name": variable.name,
        "range": (low, high),
        "seen": (values.min(), values.max()),
        "path": f"M0 1{steps}V1Z",
    }


def embedded(figure: Figure) -> str:
    """A PNG as a data address. With a palette it has a third of the bytes."""
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="tiff", dpi=150, facecolor="white")
    picture = Image.open(drawn).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(packed, format="png")
    return "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()
