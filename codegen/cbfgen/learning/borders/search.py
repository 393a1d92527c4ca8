"""The search for cuts. docs/regions.md gives the steps.

Cuts and splines are added in turn, whichever explains more. A cut then stays only if it predicts held-out windows
better than every smooth thing that could stand in its place.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.borders.cuts import Curve, Cut, Layout, Shape
from cbfgen.learning.borders.least_squares import Fit, advantage, held_out, independence
from cbfgen.learning.borders.survey import Survey

MOST_CUTS, _MOST_ROUNDS = 6, 12
# Levels are first tried at this many quantiles and as many even steps, and then on ever finer grids.
_LEVELS, _GRID, _ZOOMS = 32, 13, 3
# Each side of a cut has at least this many windows, and that share of them.
_FEWEST_ON_A_SIDE, _LEAST_SHARE = 12, 0.01
# A region is at least this share of the logged values wide. Thinner ones only hold the steps that cross a border.
_THINNEST = 0.015
# The pieces of the splines on the drift, and on the inputs' gains.
_PIECES, _PIECES_ON_GAINS = (4, 9, 20), (4, 9)
# A change is smooth if a tanh of a gentle width fits it as well, or one of the steep width fits it clearly better.
# The widths are shares of that of the logged values.
_GENTLE, _STEEP = (0.06, 0.12), (0.025,)
# "Strong" evidence on Kass and Raftery's scale. Of two equal cuts, it also picks the one with the simpler scope.
STRONG = 3.0
# A level is in doubt as far as its evidence is within this of the best: three deviations of a Gaussian.
DOUBTED = 4.5


class Support(NamedTuple):
    """The held-out evidence for a cut."""

    over_none: float
    over_smooth: float


def searched(survey: Survey, kicks: Sequence[Cut], needed: Support) -> Layout:
    """The cuts at which the state jumps, and those with the `needed` support."""
    layout = _grown(Layout(survey, dict(enumerate(kicks))))
    while free := [number for number, cut in layout.cuts.items() if not cut.is_kick]:
        layout = _without_idle_curves(layout)
        for number in free:
            layout = _placed(layout, number)
        left = held_out(layout.design(), survey.errors, survey.folds)
        judged = {number: _support(layout, number, left) for number in free}
        shares = {number: min(np.divide(support, needed)) for number, (support, _) in judged.items()}
        weakest = min(reversed(free), key=shares.__getitem__)
        if shares[weakest] >= 1:
            break
        layout = judged[weakest][1]
    return layout


def _grown(layout: Layout) -> Layout:
    barren: list[Cut] = []
    for _ in range(_MOST_ROUNDS):
        fit = Fit(layout.design(), layout.survey.errors)
        for_cut, cut = max(_cuts(layout, fit, barren), key=lambda pair: pair[0], default=(0.0, None))
        if cut is None or for_cut < STRONG or len(layout.cuts) >= MOST_CUTS:
            break
        for_curve, curve = _best_curve(
            layout, fit, range(layout.survey.z.shape[1] + layout.survey.inputs.shape[1])
        )
        if for_curve > for_cut:
            layout = layout.with_curves([*layout.curves, curve])
        else:
            number = max(layout.cuts, default=-1) + 1
            grown = _placed(_twinned(layout.with_cut(number, cut), number), number)
            columns = grown.switched(grown.inside(cut.scope | {(number, True)}))
            if fit.net(fit.evidence(columns), columns.shape[1]) >= STRONG:
                layout = grown
            else:
                barren.append(cut)
    return layout


def _cuts(layout: Layout, fit: Fit, barren: Sequence[Cut]) -> Iterator[tuple[float, Cut]]:
    """The best of each variable in each scope, with its net evidence. Here a window counts as on one side.

    That can promise more than the cut keeps. Those that were `barren` are not offered again.
    """
    survey = layout.survey
    fewest = max(_FEWEST_ON_A_SIDE, int(_LEAST_SHARE * len(survey.errors)))
    for scope in layout.scopes():
        share = layout.inside(scope)
        columns, rows = layout.switched(share), np.flatnonzero(share[survey.centres] > 0.5)
        for index in range(survey.z.shape[1] if len(rows) > 2 * fewest else 0):
            values = survey.z[survey.centres, index]
            order = rows[np.argsort(values[rows], kind="stable")]
            values = values[order]
            ends = values[fewest - 1], values[-fewest - 1]
            levels = np.append(np.linspace(*ends, _LEVELS), np.quantile(values, np.arange(_LEVELS) / _LEVELS))
            firsts = np.unique(np.searchsorted(values, np.clip(levels, *ends), side="right"))
            firsts = firsts[firsts <= len(values) - fewest]
            levels = (values[firsts - 1] + values[firsts]) / 2
            is_new = np.ones(len(levels), dtype=bool)
            for number, cut in [*layout.cuts.items(), *((-1, one) for one in barren)]:
                if cut.variable == index and (cut.scope == scope or number in dict(scope)):
                    is_new &= ~_is_near(survey, cut, levels)
            if is_new.any():
                net = fit.net(fit.evidence_of_tails(columns, order, firsts[is_new]), columns.shape[1])
                yield (
                    float(net.max()) - STRONG * len(scope),
                    Cut(index, float(levels[is_new][net.argmax()]), scope),
                )


def _is_near(survey: Survey, cut: Cut, levels: Array) -> Mask:
    """Whether each level is too close to the cut's for a region to lie between them."""
    values = np.sort(survey.z[survey.centres, cut.variable])
    between = np.abs(np.searchsorted(values, levels) - np.searchsorted(values, cut.level))
    return np.asarray(
        (between < _FEWEST_ON_A_SIDE) | (np.abs(levels - cut.level) < _THINNEST * survey.reach[cut.variable])
    )


def _twinned(layout: Layout, number: int) -> Layout:
    """With a cut that is too close to an earlier one at that one's level."""
    cut = layout.cuts[number]
    for other, own in layout.cuts.items():
        if (
            other < number
            and own.variable == cut.variable
            and _is_near(layout.survey, own, np.array([cut.level]))[0]
        ):
            return layout.moved(number, own.level, own.doubt)
    return layout


def _best_curve(layout: Layout, fit: Fit, variables: Sequence[int]) -> tuple[float, Curve]:
    survey, found = layout.survey, []
    kinds = [(pieces, False) for pieces in _PIECES]
    kinds += [(pieces, True) for pieces in _PIECES_ON_GAINS if survey.inputs.shape[1]]

    def weighed(curve: Curve) -> tuple[float, Curve]:
        columns = layout.curved(curve)
        return float(fit.net(fit.evidence(columns), columns.shape[1])), curve

    for index in variables:
        found += [weighed(Curve(index, *kind)) for kind in kinds if index < survey.z.shape[1] or not kind[1]]
    best = max(found, key=lambda pair: pair[0])[1]
    found += [
        weighed(Curve(best.variable, *kind, scope)) for scope in layout.scopes()[1:] for kind in kinds[:2]
    ]
    return max(found, key=lambda pair: pair[0])


def _placed(layout: Layout, number: int) -> Layout:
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
    low, high = cut.level - gap - 2 * reach / _LEVELS, cut.level + gap + 2 * reach / _LEVELS
    for _ in range(_ZOOMS):
        for level in np.linspace(low, high, _GRID).tolist():
            columns = layout.moved(number, level).depending_on(number)
            tried[level] = float(fit.evidence(columns) @ weights * 2)
        levels, evidence = np.array(sorted(tried.items())).T
        allowed = np.flatnonzero(evidence >= evidence.max() - DOUBTED)
        low, high = levels[max(allowed[0] - 1, 0)], levels[min(allowed[-1] + 1, len(levels) - 1)]
    return _twinned(layout.moved(number, float(low + high) / 2, float(high - low) / 2), number)


def _without_idle_curves(layout: Layout) -> Layout:
    """Splines that were added for a step are of no use once it has its cut."""
    for curve in layout.curves:
        without, columns = (
            layout.with_curves(one for one in layout.curves if one != curve),
            layout.curved(curve),
        )
        fit = Fit(without.design(), layout.survey.errors)
        layout = layout if fit.net(fit.evidence(columns), columns.shape[1]) > 0 else without
    return layout


def _support(layout: Layout, number: int, left: Array) -> tuple[Support, Layout]:
    """Also gives the layout that does best without the cut. `left` are the held-out errors with it."""
    survey, cut = layout.survey, layout.cuts[number]

    def over(rival: Layout) -> float:
        return advantage(left, held_out(rival.design(), survey.errors, survey.folds))

    without = layout.without_cut(number)
    for_curve, curve = _best_curve(without, Fit(without.design(), survey.errors), [cut.variable])
    curved = without.with_curves([*without.curves, curve])
    fit = Fit(layout.design(apart_from=number), survey.errors)

    def softened(widths: Sequence[float]) -> Layout:
        shapes = _smooth_shapes(cut.level, survey.reach[cut.variable], widths)
        rivals = (replace(layout, shapes=dict.fromkeys(layout.twins(number), shape)) for shape in shapes)
        return max(rivals, key=lambda rival: fit.evidence(rival.depending_on(number)).sum())

    over_smooth = min(over(curved), over(softened(_GENTLE)), over(softened(_STEEP)) + 2 * STRONG)
    return Support(over(without), over_smooth), curved if for_curve > 0 else without


def _smooth_shapes(level: float, reach: float, widths: Sequence[float]) -> Iterator[Shape]:
    """Gradual changes about a level, and kinks."""

    def gradual(z: Array, middle: float, width: float) -> Array:
        return (1 + np.tanh((z - middle) / width)) / 2

    def kink(z: Array, middle: float) -> Array:
        return np.maximum(z - middle, 0) / reach

    for width in np.multiply(widths, reach):
        for middle in (level - width / 2, level, level + width / 2):
            yield partial(gradual, middle=middle, width=width)
            yield partial(kink, middle=middle)
