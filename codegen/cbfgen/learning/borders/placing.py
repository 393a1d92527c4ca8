"""Where a cut lies: its level, the doubt about that, and the variable that it is on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.borders.cuts import Cut, Layout
from cbfgen.learning.borders.least_squares import Fit, independence
from cbfgen.learning.borders.survey import Survey

# Levels are first tried at this many quantiles and as many even steps, and then on ever finer grids.
LEVELS, _GRID, _ZOOMS = 32, 13, 3
# A level is in doubt as far as its evidence is within this of the best: three deviations of a Gaussian.
DOUBTED = 4.5
FEWEST_ON_A_SIDE = 12
"""Of the windows."""
# A region is at least this share of the logged values wide. Thinner ones only hold the steps that cross a border.
_THINNEST = 0.015
# Another variable is tried for a cut if it sorts all windows alike, but for this share of the smaller side.
_MOST_MISSORTED = 0.15


def placed(layout: Layout, number: int) -> Layout:
    """With the cut in the middle of the levels that the evidence allows."""
    survey, cut = layout.survey, layout.cuts[number]
    if min(layout.twins(number)) < number:
        return layout
    fit, reach = Fit(layout.design(apart_from=number), survey.errors), survey.reach[cut.variable]
    weights = independence(Fit(layout.design(), survey.errors).left)
    values = survey.z[layout.inside(cut.scope) > 0.5, cut.variable]
    if not len(values):
        return layout
    gap = np.abs(values - cut.level).min()
    tried: dict[float, float] = {}
    low, high = cut.level - gap - 2 * reach / LEVELS, cut.level + gap + 2 * reach / LEVELS
    for _ in range(_ZOOMS):
        for level in np.linspace(low, high, _GRID).tolist():
            columns = layout.moved(number, level).depending_on(number)
            tried[level] = float(fit.evidence(columns) @ weights * 2)
        levels, evidence = np.array(sorted(tried.items())).T
        allowed = np.flatnonzero(evidence >= evidence.max() - DOUBTED)
        low, high = levels[max(allowed[0] - 1, 0)], levels[min(allowed[-1] + 1, len(levels) - 1)]
    return twinned(layout.moved(number, float(low + high) / 2, float(high - low) / 2), number)


def on_best_variable(layout: Layout, number: int) -> Layout:
    """With the placed cut on the best of the variables that move together with its own, as all do in a single pass."""
    rivals = [placed(rival, number) for rival in _rivals(layout, number)]
    if not rivals:
        return layout
    survey = layout.survey
    fit = Fit(layout.design(apart_from=number), survey.errors)
    weights = 2 * independence(Fit(layout.design(), survey.errors).left)
    evidence = [float(fit.evidence(one.depending_on(number)) @ weights) for one in (layout, *rivals)]
    best, *others = sorted(
        (one for one, own in zip((layout, *rivals), evidence, strict=True) if own >= max(evidence) - DOUBTED),
        key=lambda one: survey.likeliest.index(one.cuts[number].variable),
    )
    alike = tuple((one.cuts[number].variable, one.cuts[number].level) for one in others)
    return best.with_cut(number, replace(best.cuts[number], alike=alike))


def _rivals(layout: Layout, number: int) -> Iterator[Layout]:
    survey, cut = layout.survey, layout.cuts[number]
    z = survey.z[survey.centres[layout.inside(cut.scope)[survey.centres] > 0.5]]
    is_above = z[:, cut.variable] > cut.level
    above = int(is_above.sum())
    if not 0 < above < len(z) or len(layout.twins(number)) > 1:
        return
    for index in (index for index in range(z.shape[1]) if index != cut.variable):
        for sign in (1, -1):
            values = np.sort(sign * z[:, index])
            level = float(values[-above - 1] + values[-above]) / 2
            missorted = ((sign * z[:, index] > level) != is_above).sum()
            if missorted <= _MOST_MISSORTED * min(above, len(z) - above):
                own = layout if sign > 0 else layout.turned(number)
                yield own.with_cut(number, Cut(index, sign * level, cut.scope))


def is_near(survey: Survey, cut: Cut, levels: Array) -> Mask:
    """Whether each level is too close to the cut's for a region to lie between them."""
    values = np.sort(survey.z[survey.centres, cut.variable])
    between = np.abs(np.searchsorted(values, levels) - np.searchsorted(values, cut.level))
    return np.asarray(
        (between < FEWEST_ON_A_SIDE) | (np.abs(levels - cut.level) < _THINNEST * survey.reach[cut.variable])
    )


def twinned(layout: Layout, number: int) -> Layout:
    """With a cut that is too close to an earlier one at that one's level."""
    cut = layout.cuts[number]
    for other, own in layout.cuts.items():
        if (
            other < number
            and own.variable == cut.variable
            and is_near(layout.survey, own, np.array([cut.level]))[0]
        ):
            return layout.moved(number, own.level, own.doubt)
    return layout
