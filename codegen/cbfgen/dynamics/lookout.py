"""When a rollout jumps. templates/look_ahead/jumps.c.j2 has this in C, and docs/regions.md the method."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.dynamics.jumps import Jumps, Triggers

# A stride is cut at this many jumps. A further one waits for the next stride, which bounds the work where they chatter.
MOST_JUMPS = 2
# No leg of a stride is shorter than this share of what is left of it.
LEAST_SHARE = 2.0**-10


class Timing(IntEnum):
    """How far a rollout's triggers are moved, in units of their doubt."""

    LATE = -1
    EXPECTED = 0
    EARLY = 1


class Due(NamedTuple):
    """The rollouts that jump within a leg."""

    rows: Indices
    trigger: Indices
    share: Array
    """Of the leg, that comes before the jump."""
    per_pace: Array
    """The seconds by which the jump comes earlier, for each unit that its level is higher."""


class Lookout:
    """For N rollouts, whose states start at x with a `spread` as a knot has."""

    def __init__(self, jumps: Jumps, timing: Timing, dt: float, x: Array, spread: Array) -> None:
        self._jumps, self._timing, self._dt = jumps, timing, dt
        first = jumps.triggers_at(x)
        self._is_armed = first.level - self._shift(first, spread) <= 0

    def due(self, rows: Indices, x: Array, end: Array, lead: Array, seconds: Array, spread: Array) -> Due:
        """Of these rollouts, on a leg from x to `end`. A level is taken for a parabola on it."""
        now = self._jumps.triggers_at(x)
        shift = self._shift(now, spread)
        rise = seconds * now.drift + 2 * np.einsum("ntj,nj->nt", now.normal, lead)
        bend, height = self._jumps.triggers_at(end).level - now.level - rise, now.level + shift
        self._is_armed[rows] |= (rise < 0) & (now.level - shift <= 0)
        pace = np.sqrt(rise**2 - 4 * bend * height)
        root = np.where(rise > 0, -2 * height / (rise + pace), (pace - rise) / (2 * bend))
        is_overdue = (height >= 0) & (rise > 0)
        root = np.where(is_overdue, 0, root)
        can_rise = (rise > 0) | (bend > 0)
        root = np.where(self._is_armed[rows] & can_rise & (root >= 0) & (root <= 1), root, np.inf)
        # At a graze the derivative has no bound, so the pace is at least what a period adds to it.
        per_pace = np.where(is_overdue, 0, seconds / np.maximum(pace, 2 * np.abs(bend) * self._dt / seconds))
        first = root.argmin(axis=1)
        own = np.flatnonzero(np.isfinite(root.min(axis=1)))
        first = first[own]
        return Due(
            rows[own], first, np.clip(root[own, first], LEAST_SHARE, 1 - LEAST_SHARE), per_pace[own, first]
        )

    def note(self, due: Due, before: Array, after: Array, spread: Array) -> None:
        """A trigger that has fired waits until its level falls. One whose level the jump has moved begins anew."""
        self._is_armed[due.rows, due.trigger] = False
        old, new = self._jumps.triggers_at(before), self._jumps.triggers_at(after)
        is_below = new.level + self._shift(new, spread) < 0
        self._is_armed[due.rows] = np.where(new.level == old.level, self._is_armed[due.rows], is_below)

    def _shift(self, triggers: Triggers[Array], spread: Array) -> Array:
        count = triggers.normal.shape[2]
        variance = ((triggers.normal @ spread[:, :count, :count]) * triggers.normal).sum(axis=2)
        return np.asarray(self._timing * (triggers.width + np.sqrt(np.abs(variance))))
