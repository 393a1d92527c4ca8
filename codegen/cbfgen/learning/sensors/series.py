"""One sensor's column of a log: its steps, its period, and which of its values are samples to believe."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.labels.labels import wild_rows
from cbfgen.problem.variables import Variable

# Values lie on a lattice if this share of their changes of up to that many steps are within this of whole steps.
_ON_LATTICE, _MOST_STEPS, _OFF_STEP = 0.95, 200, 0.1
_FEWEST_CHANGES = 10
# A value is held if this share of its changes pass a step, and nearly all changes wait for more than a row.
_LARGE_CHANGES, _NEARLY_ALL = 0.25, 0.1
# A jump is this many times what the changes usually depart from their neighbours by, which are that many.
_JUMP, _NEIGHBOURS = 10, 7
# Two jumps are a way out and back if they cancel to this share, within that many samples.
_CANCELLING, _LONGEST_EXCURSION = 0.3, 200
# Nothing is learned across a wait of more than this many periods for a sample.
_LONGEST_WAIT = 3.5


class Screened(NamedTuple):
    values: Array
    """NaN in each row that has no new sample to believe."""
    is_linked: Mask
    """Of each step: it crosses neither a jump nor a silence."""
    jumps: Array
    """Their sizes."""
    excursions: int
    """How many came back."""


def tame(values: Array, variable: Variable) -> Array:
    """Without wild values, and without the jumps of a periodic one."""
    values = np.where(np.isfinite(values) & ~wild_rows([variable], values[:, None]), values, np.nan)
    if variable.periodic:
        values[~np.isnan(values)] = np.unwrap(values[~np.isnan(values)], period=variable.span)
    return values


def resolution_of(columns: Sequence[Array]) -> float:
    """The step between a sensor's possible values; 0 if it has none that shows."""
    known = [values[~np.isnan(values)] for values in columns]
    changes = np.abs(np.concatenate([np.diff(values) for values in known]))
    gaps = np.diff(np.unique(np.concatenate(known)))
    changes, gaps = changes[changes > 0], gaps[gaps > 1e-9 * changes.max(initial=0)]
    if min(len(changes), len(gaps)) < _FEWEST_CHANGES:
        return 0.0
    # A stray value, or a wrap, leaves a few smaller gaps.
    for guess in (
        np.quantile(gaps, _NEARLY_ALL, method="lower"),
        np.quantile(changes, _NEARLY_ALL / 2, method="lower"),
    ):
        step = float(np.median(gaps[np.abs(gaps / guess - 1) < _OFF_STEP] if guess in gaps else guess))
        counts = changes[changes < _MOST_STEPS * step] / step
        is_whole = (np.abs(counts - np.rint(counts)) < _OFF_STEP) & (counts > 0.5)
        if len(counts) >= _FEWEST_CHANGES and is_whole.mean() >= _ON_LATTICE:
            return step
    return 0.0


def period_of(columns: Sequence[Array], resolution: float) -> int:
    """The rows from one sample to the next, whether those between are empty or hold the last value."""
    between, waits, sizes = [], [], []
    for values in columns:
        rows = np.flatnonzero(~np.isnan(values))
        changed = np.flatnonzero(np.diff(values[rows])) + 1
        between.append(np.diff(rows))
        waits.append(np.diff(rows[changed]))
        sizes.append(np.abs(np.diff(values[rows[changed]])))
    spacing, wait, is_large = (
        np.concatenate(between),
        np.concatenate(waits),
        np.concatenate(sizes) > 1.5 * resolution,
    )
    if (
        len(wait) >= _FEWEST_CHANGES
        and is_large.mean() > _LARGE_CHANGES
        and np.quantile(wait, _NEARLY_ALL) > 1.5
    ):
        return int(np.quantile(wait[is_large], 0.4, method="lower"))
    return int(np.median(spacing)) if len(spacing) else 1


def screened(
    values: Array, period: int, resolution: float, largest_change: float, connected: Mask
) -> Screened:
    """`largest_change` is the most that the truth can move in a row, where that is `connected` to the next."""
    rows = _samples(values, period, resolution)
    is_linked, kept = np.ones(len(values) - 1, dtype=bool), np.full(len(values), np.nan)
    changes, waits = np.diff(values[rows]), np.diff(rows)
    surprises = (
        changes - waits * median_filter(changes / waits, _NEIGHBOURS, mode="mirror")
        if len(waits)
        else changes
    )
    usual = np.quantile(np.abs(surprises), 1 - _NEARLY_ALL) if len(waits) else 0.0
    is_large = np.abs(surprises) > np.maximum(_JUMP * usual, 2 * resolution + largest_change * waits)
    jumps = np.flatnonzero(is_large & (np.diff(np.append(0, np.cumsum(~connected))[rows]) == 0)).tolist()
    sizes, is_believed, excursions = surprises[jumps], np.ones(len(rows), dtype=bool), 0
    while jumps:
        out = jumps.pop(0)
        cancels = jumps and abs(surprises[out] + surprises[jumps[0]]) < _CANCELLING * abs(surprises[out])
        if cancels and jumps[0] - out <= _LONGEST_EXCURSION:
            is_believed[out + 1 : jumps.pop(0) + 1], excursions = False, excursions + 1
        else:
            is_linked[rows[out] : rows[out + 1]] = False
    rows = rows[is_believed]
    kept[rows] = values[rows]
    ends = np.concatenate([[0], rows, [len(values) - 1]])
    is_long = np.diff(ends) > _LONGEST_WAIT * period
    return Screened(kept, is_linked & ~np.repeat(is_long, np.diff(ends)), sizes, excursions)


def _samples(values: Array, period: int, resolution: float) -> Indices:
    """A repeated value is a sample when one is due, unless the change that ends it shows that it was frozen."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 2:
        return rows
    is_change = np.append(True, np.diff(values[rows]) != 0)
    stretch, firsts = np.cumsum(is_change) - 1, rows[is_change]
    ending = np.abs(np.diff(values[firsts], append=values[firsts[-1]]))
    is_frozen = ending > max(2.5 * resolution, float(np.median(ending)))
    waited, lengths = rows - firsts[stretch], np.diff(firsts, append=len(values))
    is_due = (waited % period == 0) & (lengths[stretch] - waited > period / 2) if period > 1 else True
    return rows[is_change | (is_due & ~is_frozen[stretch])]


def moved_earlier(values: Array, rows: int) -> Array:
    found = np.full(len(values), np.nan)
    count = max(len(values) - abs(rows), 0)
    found[max(-rows, 0) :][:count] = values[max(rows, 0) :][:count]
    return found


def bridged(values: Array, otherwise: float = 0.0) -> Array:
    """With a straight line through each row that has no sample."""
    rows = np.flatnonzero(~np.isnan(values))
    return (
        np.interp(np.arange(len(values)), rows, values[rows])
        if len(rows)
        else np.full(len(values), otherwise)
    )
