"""The search for cuts. docs/regions.md gives the steps.

Cuts and splines are added in turn, whichever explains more. A cut then stays only if it predicts held-out windows
better than every smooth thing that could stand in its place.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.borders.cuts import Curve, Cut, Layout, Shape
from cbfgen.learning.borders.least_squares import Fit, advantage, held_out
from cbfgen.learning.borders.placing import (
    FEWEST_ON_A_SIDE,
    LEVELS,
    is_near,
    on_best_variable,
    placed,
    twinned,
)
from cbfgen.learning.borders.survey import Survey

MOST_CUTS, _MOST_ROUNDS, _TRIES = 6, 12, 3
# Each side of a cut has at least this share of the windows.
_LEAST_SHARE = 0.01
# The pieces of the splines on the drift, and on the inputs' gains.
_PIECES, _PIECES_ON_GAINS = (4, 9, 20), (4, 9)
# A change is smooth if a tanh of a gentle width fits it as well, or one of the steep width fits it clearly better.
# The widths are shares of that of the logged values.
_GENTLE, _STEEP = (0.06, 0.12), (0.025,)
# A speed within this share of its logged width is a standstill.
_STILL = 0.01
# "Strong" evidence on Kass and Raftery's scale. Of two equal cuts, it also picks the one with the simpler scope.
STRONG = 3.0


class Support(NamedTuple):
    """The held-out evidence for a cut."""

    over_none: float
    over_smooth: float


def searched(survey: Survey, kicks: Sequence[Cut], needed: Support, *, is_thorough: bool) -> Layout:
    """The cuts at which the state jumps, and those with the `needed` support.

    A spline that is added first can hide a cut for good. A thorough search so also starts from the cut that it beat.
    """
    start, least = Layout(survey, dict(enumerate(kicks))), STRONG if is_thorough else needed.over_none / 4
    grown, beaten = _grown(start, least, _TRIES if is_thorough else 1)
    best = _pruned(grown, needed)
    if is_thorough and beaten and all(cut.variable != beaten.variable for cut in best.cuts.values()):
        number = len(kicks)
        other = _pruned(_grown(placed(start.with_cut(number, beaten), number), least, 1)[0], needed)
        lefts = (held_out(one.design(), one.survey.errors, survey.folds) for one in (other, best))
        if len(other.cuts) > len(best.cuts) and advantage(*lefts) >= STRONG:
            return other
    return best


def _pruned(layout: Layout, needed: Support) -> Layout:
    while free := [number for number, cut in layout.cuts.items() if not cut.is_kick]:
        layout = _without_idle_curves(layout.retimed())
        for number in free:
            layout = on_best_variable(placed(layout, number), number)
        left = held_out(layout.design(), layout.survey.errors, layout.survey.folds)
        judged = {number: _support(layout, number, left) for number in free}
        shares = {number: min(np.divide(support, needed)) for number, (support, _) in judged.items()}
        weakest = min(reversed(free), key=shares.__getitem__)
        if shares[weakest] >= 1:
            break
        layout = judged[weakest][1]
    return layout


def _grown(layout: Layout, least: float, tries: int) -> tuple[Layout, Cut | None]:
    """With the cuts whose net evidence is at `least` so much. Also gives the first cut, if a spline beat it.

    A sharp step shows its whole evidence only once it is placed. So in each round, the best of some `tries` is taken.
    """
    barren: list[Cut] = []
    beaten, start = None, layout
    for _ in range(_MOST_ROUNDS):
        survey = layout.survey
        fit = Fit(layout.design(), survey.errors)
        offers = sorted(_cuts(layout, fit, barren), key=lambda pair: -pair[0])
        if not offers or offers[0][0] < least or len(layout.cuts) >= MOST_CUTS:
            break
        for_cut, cut = offers[0]
        for_curve, curve = _best_curve(layout, fit, range(survey.z.shape[1] + survey.inputs.shape[1]))
        if for_curve > for_cut:
            beaten = cut if layout is start else beaten
            layout = layout.with_curves([*layout.curves, curve])
            continue
        by_variable = {
            own.variable: own for net, own in reversed(offers) if net >= max(least, for_cut / tries)
        }
        best = [own for _, own in offers if own is by_variable.get(own.variable)][:tries]
        net, grown = max((_with_placed(layout, fit, own) for own in best), key=lambda pair: pair[0])
        if net >= least:
            layout = grown.retimed()
        else:
            barren.append(cut)
    return layout, beaten


def _with_placed(layout: Layout, fit: Fit, cut: Cut) -> tuple[float, Layout]:
    """Also gives the cut's net evidence."""
    number = max(layout.cuts, default=-1) + 1
    grown = placed(twinned(layout.with_cut(number, cut), number), number)
    return float(_net(fit, fit.evidence, grown.switched(grown.inside(cut.scope | {(number, True)})))), grown


def _net(fit: Fit, evidence: Callable[[Array], Array], columns: Array) -> Array:
    """Of a cut's columns, or of the first alone: a mere offset, as of friction or a slope, pays for one weight."""
    return np.maximum(
        fit.net(evidence(columns), columns.shape[1]), fit.net(evidence(columns[:, :1]), 1) - STRONG
    )


def _cuts(layout: Layout, fit: Fit, barren: Sequence[Cut]) -> Iterator[tuple[float, Cut]]:
    """The best of each variable in each scope, with its net evidence. Here a window counts as on one side.

    That can promise more than the cut keeps. Those that were `barren` are not offered again.
    """
    survey = layout.survey
    fewest = max(FEWEST_ON_A_SIDE, int(_LEAST_SHARE * len(survey.errors)))
    for scope in layout.scopes():
        share = layout.inside(scope)
        columns, rows = layout.switched(share), np.flatnonzero(share[survey.centres] > 0.5)
        for index in range(survey.z.shape[1] if len(rows) > 2 * fewest else 0):
            values = survey.z[survey.centres, index]
            order = rows[np.argsort(values[rows], kind="stable")]
            values = values[order]
            ends = values[fewest - 1], values[-fewest - 1]
            levels = np.append(np.linspace(*ends, LEVELS), np.quantile(values, np.arange(LEVELS) / LEVELS))
            firsts = np.unique(np.searchsorted(values, np.clip(levels, *ends), side="right"))
            firsts = firsts[firsts <= len(values) - fewest]
            levels = (values[firsts - 1] + values[firsts]) / 2
            is_new = np.ones(len(levels), dtype=bool)
            for number, cut in [*layout.cuts.items(), *((-1, one) for one in barren)]:
                if cut.variable == index and (cut.scope == scope or number in dict(scope)):
                    is_new &= ~is_near(survey, cut, levels)
            if is_new.any():
                net = _net(fit, partial(fit.evidence_of_tails, order=order, firsts=firsts[is_new]), columns)
                yield (
                    float(net.max()) - STRONG * len(scope),
                    Cut(index, float(levels[is_new][net.argmax()]), scope),
                )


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
    # Friction makes a standstill far likelier a border than any other level. There a tie goes to the border.
    is_standstill = (
        survey.is_driven[cut.variable] and abs(cut.level) <= cut.doubt + _STILL * survey.reach[cut.variable]
    )
    return Support(
        over(without), over_smooth + 2 * STRONG * is_standstill
    ), curved if for_curve > 0 else without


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
