"""The backup controller as a graph: its law, and how that is kept within the limits and the constraints."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from cbfgen.arrays import Array
from cbfgen.dynamics.motion_graph import Arguments, MotionGraph
from cbfgen.learning.backup_record import Anchor
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.problem import Problem

# The backup uses this share of each limit, slew and constraint. The filter uses the rest to win back what errors cost.
AUTHORITY = 0.9
# Where the gains may be singular, the cancellation gives up directions in which they are below about this share.
WEAKEST_GAIN = 0.03
# The corners of a saturation are rounded over this share of the input's range, so that the band varies smoothly.
CORNER = 0.005
# Each pass projects the input on every constraint in turn.
PROJECTIONS = 2
# Over a constraint's scale. The projections end within rounding of it, and the step's own check is exact.
SLIGHT_BREACH = 1e-5
# Keeps a root or a quotient finite at zero, in float32 too.
TINY = 1e-20


def backup_limits(problem: Problem, anchor: Anchor) -> tuple[Array, Array]:
    """The user's own backup may use the whole of each limit."""
    share, (low, high) = 1.0 if problem.backup.inputs else AUTHORITY, problem.limits
    return anchor.u + share * (low - anchor.u), anchor.u + share * (high - anchor.u)


def clip(value: ca.SX, low: float | ca.SX, high: float | ca.SX) -> ca.SX:
    if not (isinstance(low, float) and math.isinf(low)):
        value = ca.fmax(value, low)
    return value if isinstance(high, float) and math.isinf(high) else ca.fmin(value, high)


class Limited(NamedTuple):
    u: ca.SX
    slope: ca.SX
    """By the input before it was limited."""
    breach: ca.SX
    """By how much it still breaks a constraint; else 0."""


class BackupGraph:
    """Its arguments are "law", one of `Backup.laws`; and "applies", which is 1 for each constraint that does."""

    def __init__(
        self, problem: Problem, anchor: Anchor, laws: Array, motion: MotionGraph, arguments: Arguments
    ) -> None:
        self._problem, self._anchor, self._motion = problem, anchor, motion
        self._x = column([variable.symbol for variable in problem.variables])
        self._law = ca.reshape(arguments.row_of("law", laws.reshape(len(laws), -1)), laws.shape[2], -1).T
        self._ends = list(zip(*(ends.tolist() for ends in backup_limits(problem, anchor)), strict=True))
        listed = problem.constraints.listed
        is_regional = any(constraint.regions for constraint in listed)
        self._applies = arguments.vector("applies", len(listed)) if is_regional else ca.SX.ones(len(listed))

    def wanted(self, x: ca.SX) -> ca.SX:
        """The input at x, before any limit."""
        anchor = self._anchor
        if self._problem.backup.inputs:
            return ca.substitute(column(self._problem.backup.inputs), self._x, x)
        change = self._law @ ca.vertcat(1, ca.substitute(self._fed_back(), self._x, x))
        if anchor.driven:
            unwanted = self._motion.slope(x, anchor.u)[list(anchor.driven), 0]
            change = self._inputs_for(x, ca.sparsify(ca.DM(anchor.effects)) @ change - unwanted)
        return anchor.u + change

    def slope(self, x: ca.SX, jacobian: ca.SX) -> ca.SX:
        """Of `wanted`, by the states. `jacobian` is the machine's own, at the input that acts."""
        anchor, count = self._anchor, len(self._problem.states)
        if self._problem.backup.inputs:
            stated = forward_jacobian(column(self._problem.backup.inputs), self._x[:count])
            return ca.sparsify(ca.substitute(stated, self._x, x))
        gains = self._law[:, 1:] @ ca.substitute(ca.jacobian(self._fed_back(), self._x[:count]), self._x, x)
        gains = ca.sparsify(gains)
        if not anchor.driven:
            return gains
        effects = ca.sparsify(ca.DM(anchor.effects))
        return self._inputs_for(x, effects @ gains - jacobian[list(anchor.driven), :])

    def limited(self, x: ca.SX, wanted: ca.SX) -> ca.SX:
        clipped = [clip(wanted[i], *ends) for i, ends in enumerate(self._ends)]
        return self._constrained(x, ca.vertcat(*clipped)).u

    def limited_on_average(self, x: ca.SX, middle: ca.SX, swing: ca.SX) -> Limited:
        """The mean of `limited`, while the wanted input moves evenly from middle - swing to middle + swing."""
        means, shares = [], []
        for i, (low, high) in enumerate(self._ends):
            half = ca.fabs(swing[i]) + CORNER * float(self._anchor.sizes[i])
            first, last = (clip(middle[i] + side * half, low, high) for side in (-1, 1))
            per_width = 0.5 / half
            below = clip(0.5 + (low - middle[i]) * per_width, 0.0, 1.0) if math.isfinite(low) else 0
            above = clip(0.5 + (middle[i] - high) * per_width, 0.0, 1.0) if math.isfinite(high) else 0
            shares.append(1 - below - above)
            means.append(below * first + above * last + shares[-1] * 0.5 * (first + last))
        u, slope, breach = self._constrained(x, ca.vertcat(*means))
        return Limited(u, slope @ ca.diag(ca.vertcat(*shares)), breach)

    def _fed_back(self) -> ca.SX:
        anchor, errors = self._anchor, self._x - self._anchor.x
        for index, variable in enumerate(self._problem.variables):
            if variable.periodic:
                errors[index] -= variable.span * ca.floor(errors[index] / variable.span + 0.5)
        if anchor.outward is None:
            return errors[list(anchor.feedback), 0]
        slope = self._motion.slope(self._x, anchor.u)
        return ca.vertcat(
            errors[list(anchor.feedback), 0], ca.dot(anchor.outward * errors[: slope.numel()], slope)
        )

    def _inputs_for(self, x: ca.SX, effects: ca.SX) -> ca.SX:
        """The smallest inputs that have these effects on the driven states, for each column."""
        anchor = self._anchor
        gains = self._motion.gains(x)[list(anchor.driven), :]
        if anchor.is_invertible:
            return ca.solve(gains, effects)
        weighted = ca.diag(ca.DM(anchor.sizes**2)) @ gains.T
        usual = np.square(np.asarray(anchor.effects) * anchor.sizes).sum(axis=1)
        return weighted @ ca.solve(gains @ weighted + ca.diag(ca.DM(WEAKEST_GAIN**2 * usual + TINY)), effects)

    def _constrained(self, x: ca.SX, given: ca.SX) -> Limited:
        problem, anchor = self._problem, self._anchor
        if not problem.constraints:
            return Limited(given, ca.SX.eye(given.numel()), ca.SX(0))
        start = ca.SX.sym("u", given.numel())
        y, margins = ca.vertcat(1, start), []
        for constraint in problem.constraints.listed:
            spread = ca.reshape(column([entry for row in constraint.spread for entry in row]), y.numel(), -1)
            band = 0 if spread.is_zero() else ca.sqrt(ca.fmax(ca.bilin(spread, y, y), TINY))
            margin = ca.dot(column(constraint.mean), y) - band
            margins.append(ca.Function("margin", [self._x, start], [margin, ca.gradient(margin, start)]))
        u = start
        for _ in range(PROJECTIONS):
            for c, margin_at in enumerate(margins):
                reserve = (1 - AUTHORITY) * ca.fmax(margin_at(self._x, anchor.u)[0], 0)
                margin, gradient = margin_at(self._x, u)
                way = anchor.sizes**2 * gradient
                u = u + way * self._applies[c] * ca.fmax(reserve - margin, 0) / (ca.dot(way, gradient) + TINY)
            u = ca.vertcat(*(clip(u[i], one.low, one.high) for i, one in enumerate(problem.inputs)))
        lacks = [-self._applies[c] * margin_at(self._x, u)[0] for c, margin_at in enumerate(margins)]
        results = [
            u,
            ca.sparsify(forward_jacobian(u, start)),
            ca.fmax(ca.mmax(ca.vertcat(*lacks)) - SLIGHT_BREACH, 0),
        ]
        return Limited(*ca.Function("kept", [self._x, start], results, {"allow_free": True})(x, given))
