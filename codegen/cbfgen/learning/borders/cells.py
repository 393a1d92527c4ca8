"""From cuts to regions: the boxes between the cuts, joined where one model serves several."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from cbfgen.learning.borders.cuts import Cut, Layout, Scope
from cbfgen.learning.borders.least_squares import Fit, independence
from cbfgen.learning.borders.search import STRONG
from cbfgen.problem.variables import Variable

# A box with fewer windows cannot show that it differs from its neighbour.
_FEWEST_WINDOWS = 6

Box = dict[int, tuple[float, float]]
"""By variable: above the first, and up to the second."""


def grouped_cells(layout: Layout) -> list[list[Scope]]:
    """The cells of each region."""
    groups = [[cell] for cell in cells_of(layout.cuts)]
    shares = {cell: layout.inside(cell) for (cell,) in groups}
    counts = {cell: float((layout.survey.average @ share).sum()) for cell, share in shares.items()}
    for (cell,) in [group for group in groups if counts[group[0]] < _FEWEST_WINDOWS]:
        hosts = [
            one for one in groups if counts[one[0]] >= _FEWEST_WINDOWS and _may_join(layout, one, [cell])
        ]
        if hosts:
            max(hosts, key=lambda one: (len(one[0] & cell), counts[one[0]])).append(cell)
            groups.remove([cell])
    smooth = np.hstack([layout.survey.base, *map(layout.curved, layout.curves)])
    weights = 2 * independence(Fit(layout.design(), layout.survey.errors).left)

    def for_parting(pair: tuple[int, int]) -> float:
        columns = [layout.switched(np.sum([shares[cell] for cell in group], axis=0)) for group in groups]
        others = [own for k, own in enumerate(columns) if k not in pair]
        fit = Fit(np.hstack([smooth, *others]), layout.survey.errors)
        return float(fit.net(weights * fit.evidence(columns[pair[0]]), columns[0].shape[1]))

    while len(groups) > 2:
        pairs = itertools.combinations(range(len(groups)), 2)
        found = {(a, b): for_parting((a, b)) for a, b in pairs if _may_join(layout, groups[a], groups[b])}
        if min(found.values(), default=math.inf) >= STRONG:
            break
        first, second = min(found, key=found.__getitem__)
        groups[first] += groups.pop(second)
    return groups


def cells_of(cuts: Mapping[int, Cut]) -> list[Scope]:
    cells: list[Scope] = [frozenset()]
    for number, cut in sorted(cuts.items()):
        halves = (
            [cell | {(number, side)} for side in (False, True)] if cut.scope <= cell else [cell]
            for cell in cells
        )
        cells = [one for own in halves for one in own if all(a < b for a, b in _box(cuts, one).values())]
    return cells


def region_texts(
    variables: Sequence[Variable], cuts: Mapping[int, Cut], groups: Sequence[Sequence[Scope]]
) -> dict[str, str]:
    """As a [regions] table. The region that is the hardest to state comes last, as "else"."""
    regions = [_joined([_box(cuts, cell) for cell in group]) for group in groups]
    regions.sort(key=lambda boxes: (len(boxes), min(sorted(box.items()) for box in boxes)))

    def stated(box: Box) -> str:
        return " and ".join(
            f"{low!r} < {variables[k].name} <= {high!r}"
            if math.isfinite(low + high)
            else f"{variables[k].name} > {low!r}"
            if math.isfinite(low)
            else f"{variables[k].name} <= {high!r}"
            for k, (low, high) in sorted(box.items())
        )

    texts = [
        " or ".join(f"({stated(box)})" if own[1:] else stated(box) for box in own) for own in regions[:-1]
    ]
    return {f"r{number}": text for number, text in enumerate([*texts, "else"], 1)}


def rounded(level: float, doubt: float) -> tuple[float, float]:
    """The level in as few digits as its doubt allows, and a guard of two digits that covers both."""
    short = 0.0 if abs(level) <= doubt / 4 else round(level, -math.floor(math.log10(doubt / 2))) + 0.0
    guard = doubt + abs(short - level)
    digits = 1 - math.floor(math.log10(guard))
    return short, round(math.ceil(guard * 10.0**digits) / 10.0**digits, digits)


def _may_join(layout: Layout, first: Sequence[Scope], second: Sequence[Scope]) -> bool:
    """A jump needs a border."""
    kicks = [number for number, cut in layout.cuts.items() if cut.is_kick]
    return all(dict(first[0]).get(number) == dict(second[0]).get(number) for number in kicks)


def _box(cuts: Mapping[int, Cut], cell: Scope) -> Box:
    box: Box = {}
    for number, is_above in cell:
        cut = cuts[number]
        low, high = box.get(cut.variable, (-math.inf, math.inf))
        box[cut.variable] = (max(low, cut.level), high) if is_above else (low, min(high, cut.level))
    return box


def _joined(boxes: list[Box]) -> list[Box]:
    """With one box for any two that meet in a whole face."""
    for first, second in itertools.permutations(boxes, 2):
        apart = [k for k in first.keys() | second.keys() if first.get(k) != second.get(k)]
        if len(apart) == 1 and (k := apart[0]) in first and k in second and first[k][1] == second[k][0]:
            both = first | {k: (first[k][0], second[k][1])}
            both = {k: ends for k, ends in both.items() if ends != (-math.inf, math.inf)}
            return _joined([both, *(box for box in boxes if box not in (first, second))])
    return boxes
