"""The rows of a rollout: each plain barrier in each stride, less the band's effect, and the conditions at its end."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.dynamics.demands import REST_RESERVE
from cbfgen.dynamics.rollout import Knot
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.algebra.numeric import batched
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.variables import wrap


class Levels(NamedTuple):
    """Of P barriers at N states."""

    level: Array
    """h less its margin."""
    drift: Array
    """How fast the signals change it."""
    gradient: Array
    """By the states. Shape (N, P, states)."""


class Rows(NamedTuple):
    """Those of one leg. The last has one more after the barriers': that the machine has come to rest."""

    seconds: Array
    """Zero for a rollout that lacks this leg, whose rooms are then infinite. Shape (N, 1)."""
    room: Array
    """In the barrier's own unit; -inf once the rollout is lost. Shape (N, rows)."""
    band: Array
    """What was taken from the level to give that."""
    slope: Array
    """By the input that is tried. Shape (N, rows, m)."""
    climb: Array
    """How much the row rises in a period, at the pace of this stride."""
    is_tried: Mask


class Limits:
    """The plain barriers. `fixed` gives signals a value for good, which may spare most of the work."""

    def __init__(self, model: Model, fixed: Mapping[sp.Symbol, float] | None = None) -> None:
        problem = self.problem = model.problem
        x, rates = column([variable.symbol for variable in problem.variables]), moving_signals(problem)
        tops = column([problem.barriers[index].top for index in problem.plain_barriers], keep_nan=False)
        if fixed:
            tops = ca.substitute(tops, column(list(fixed)), ca.SX(list(fixed.values())))
        self.live = [k for k in range(tops.numel()) if not (fixed and tops[k].is_constant())]
        """The places, among the plain barriers, of those that it has rows for."""
        tops = tops[self.live, 0]
        drifts = ca.jtimes(tops, x[list(rates), 0], column(list(rates.values()))) if rates else 0 * tops
        gradients = forward_jacobian(tops, x[: len(problem.states)])
        self._evaluate = batched(x, ca.vec(ca.horzcat(tops, drifts, gradients).T))
        self.scales = np.array(model.scales)[list(problem.plain_barriers)][self.live]

    def at(self, x: Array) -> Levels:
        values = self._evaluate(wrap(self.problem.variables, x)).reshape(
            len(x), len(self.live), 2 + len(self.problem.states)
        )
        return Levels(values[:, :, 0], values[:, :, 1], values[:, :, 2:])

    def rows(self, backup: Backup, x: Array, knots: Iterable[Knot]) -> Iterator[Rows]:
        """For each stride. Where it has several legs, each barrier's row is that of the leg with the least room."""
        for *earlier, last in self.legs(backup, x, knots):
            for leg in earlier:
                is_lower, some = leg.room < last.room[:, : len(self.scales)], np.s_[:, : len(self.scales)]
                for whole, part in zip(last[1:-1], leg[1:-1], strict=True):
                    whole[some][is_lower] = part[is_lower]
            yield last

    def legs(self, backup: Backup, x: Array, knots: Iterable[Knot]) -> Iterator[list[Rows]]:
        """For each stride, the rows of each of its legs."""
        count, before, size = len(self.problem.states), self.at(x), np.zeros((len(x), 1))
        by_input = np.zeros((len(x), count, len(self.problem.inputs)))
        for index, knot in enumerate(knots):
            found = []
            for some, leg, start, end in self.earlier_legs(before, knot):
                own, by_input[some] = self._rows(start, end, leg, 0.0), leg.by_input[:, :count]
                wide = [np.zeros((len(x), *part.shape[1:])) for part in own[:-1]]
                wide[1] += np.inf
                for whole, part in zip(wide, own, strict=False):
                    whole[some] = part
                found.append(Rows._make([*wide, own.is_tried]))
            is_last, now = index == len(backup.strides) - 1, self.at(knot.x)
            rows = self._rows(before, now, knot, backup.coasting * is_last)
            with np.errstate(all="ignore"):
                unit = (knot.seconds * backup.rest)[:, None]
                shares = knot.move.change[:, None, :count] / unit
                earlier, size = size, np.linalg.norm(shares, axis=2)
                if is_last:
                    way = -shares / (unit * np.maximum(size, REST_RESERVE)[:, :, None])
                    rest = (
                        _unless_lost(1 - size, knot),
                        0 * size,
                        way @ (knot.by_input[:, :count] - by_input),
                        np.nan_to_num(earlier - size) * self.problem.dt / knot.seconds,
                    )
                    rows = Rows._make(
                        [rows.seconds, *map(np.hstack, zip(rows[1:-1], rest, strict=True)), rows.is_tried]
                    )
            yield [*found, rows]
            before, by_input = now, knot.by_input[:, :count].copy()

    def earlier_legs(self, before: Levels, knot: Knot) -> Iterator[tuple[Indices, Knot, Levels, Levels]]:
        """Each with its rollouts, and the levels at both its ends. `before` moves on to the start of the last leg."""
        for some, leg in knot.earlier:
            end = self.at(leg.x)
            yield some, leg, Levels(*(part[some] for part in before)), end
            for whole, part in zip(before, end, strict=True):
                whole[some] = part

    def _rows(self, before: Levels, now: Levels, knot: Knot, coasting: float) -> Rows:
        count = len(self.problem.states)
        with np.errstate(all="ignore"):
            level, gradient = _lowest(before, now, knot, coasting)
            band = np.sqrt(np.abs(((gradient @ knot.spread[:, :count, :count]) * gradient).sum(axis=2)))
            climb = (
                np.nan_to_num(np.minimum(*changes_in_stride(before, now, knot)))
                * self.problem.dt
                / knot.seconds
            )
            slope = gradient @ knot.by_input[:, :count]
            return Rows(knot.seconds, _unless_lost(level - band, knot), band, slope, climb, knot.is_tried)


def _unless_lost(room: Array, knot: Knot) -> Array:
    return np.where(knot.is_lost[:, None] | np.isnan(room), -np.inf, room)


def changes_in_stride(before: Levels, now: Levels, knot: Knot) -> tuple[Array, Array]:
    """Each barrier's change over the stride, at its slope at the start and at its slope at the end."""
    lead = knot.move.lead[:, :, None]
    change = knot.move.change[:, : lead.shape[1], None]
    fall = knot.seconds * before.drift + 2 * (before.gradient @ lead)[:, :, 0]
    return fall, knot.seconds * now.drift + 2 * (now.gradient @ (change - lead))[:, :, 0]


def _lowest(before: Levels, now: Levels, knot: Knot, coasting: float) -> tuple[Array, Array]:
    """A bound on each barrier within the stride, and its gradient there.

    One that falls and then rises stays above the point where its two tangents meet, if it is convex on the way.
    """
    fall, rise = changes_in_stride(before, now, knot)
    dips = (fall < 0) & (rise > 0)
    share = np.where(dips, np.clip((now.level - rise - before.level) / (fall - rise), 0, 1), 1)
    dip = np.minimum(before.level + share * fall, now.level - (1 - share) * rise)
    level = np.where(dips, dip, now.level + np.minimum(rise, 0) * coasting / knot.seconds)
    return level, before.gradient + share[:, :, None] * (now.gradient - before.gradient)
