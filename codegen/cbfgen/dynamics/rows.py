"""The rows of a rollout: each plain barrier in each stride, less the band's effect, and the conditions at its end."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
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
    """Those of one stride. The last stride has one more after the barriers': that the machine has come to rest."""

    seconds: float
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
        count, before, by_input = len(self.problem.states), self.at(x), np.zeros(())
        size = np.zeros((len(x), 1))
        for index, knot in enumerate(knots):
            is_last, now = index == len(backup.strides) - 1, self.at(knot.x)
            with np.errstate(all="ignore"):
                level, gradient = _lowest(before, now, knot, backup.coasting * is_last)
                variance = ((gradient @ knot.spread[:, :count, :count]) * gradient).sum(axis=2)
                band, slope = np.sqrt(np.abs(variance)), gradient @ knot.by_input[:, :count]
                room = level - band
                shares = knot.move.change[:, None, :count] / (knot.seconds * backup.rest)
                earlier, size = size, np.linalg.norm(shares, axis=2)
                climb = np.minimum(*changes_in_stride(before, now, knot))
                if is_last:
                    way = -shares / (knot.seconds * backup.rest * np.maximum(size, REST_RESERVE)[:, :, None])
                    room, band = np.hstack([room, 1 - size]), np.hstack([band, 0 * size])
                    climb = np.hstack([climb, earlier - size])
                    slope = np.hstack([slope, way @ (knot.by_input - by_input)[:, :count]])
            room = np.where(knot.is_lost[:, None] | np.isnan(room), -np.inf, room)
            yield Rows(
                knot.seconds,
                room,
                band,
                slope,
                np.nan_to_num(climb) * self.problem.dt / knot.seconds,
                knot.is_tried,
            )
            before, by_input = now, knot.by_input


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
