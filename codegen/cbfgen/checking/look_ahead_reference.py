"""The step that looks ahead, in NumPy and with Clarabel, written from docs/limits.md. It takes many states at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.checking.socp import ConeProgram, Solution
from cbfgen.dynamics import demands
from cbfgen.dynamics.lookout import Timing
from cbfgen.dynamics.rollout import EstimatedPast, Past, Residuals, Rollouts
from cbfgen.dynamics.rows import Limits
from cbfgen.dynamics.stride import Stride
from cbfgen.emit.real import FLOAT64
from cbfgen.learning.model import Model
from cbfgen_runtime import Cone, Status


@dataclass(frozen=True)
class Case:
    """One step, apart from its rollouts."""

    program: ConeProgram
    cones: Sequence[Cone]
    """The goals, and then the barriers of each enforced region."""
    constraints: Sequence[Cone]
    u_ref: Array

    def solve(self, model: Model, rows: Sequence[Cone] = ()) -> tuple[Solution, int | None]:
        """Also gives the place, among the barriers' cones and then the `rows`, of the one that decides."""
        goals = len(model.problem.goals)
        scales = [*np.resize(model.scales, len(self.cones) - goals).tolist(), *[1.0] * len(rows)]
        barriers = [*self.cones[goals:], *rows]
        found = self.program.solve(self.cones[:goals], barriers, scales, self.u_ref, self.constraints)
        if found.status in (Status.INFEASIBLE, Status.FILTERED):
            return found, int(
                np.argmin([c.margin(found.u) / s for c, s in zip(barriers, scales, strict=True)])
            )
        return found, None

    def allows(self, u: Array) -> bool:
        return all(cone.margin(u) >= -FLOAT64.tolerance for cone in self.constraints)

    def margin(self, model: Model, u: Array) -> float:
        barriers = self.cones[len(model.problem.goals) :]
        return float(np.min([cone.margin(u) for cone in barriers] / np.resize(model.scales, len(barriers))))


class Answer(NamedTuple):
    solution: Solution
    barrier: int | None


class Outcome(NamedTuple):
    """Of N rollouts. Their rows have the axes state, leg and barrier; the last barrier is the row of the rest."""

    least: Array
    """The smallest row, over its scale."""
    shortfall: Array
    nearest: Indices
    """The plain barrier with the smallest row."""
    room: Array
    usable: Array
    """How much of each row a step may use."""
    slope: Array
    has_jumped: Mask
    """Before the rollout ended."""


class LookAhead:
    def __init__(self, model: Model, residuals: Residuals | None = None) -> None:
        assert model.backup is not None
        self.model, self.backup, self.limits = model, model.backup, Limits(model)
        self.rollouts = Rollouts(model, Stride(model, self.backup.anchor, self.backup.laws), residuals)

    def least(self, x: Array, u: Array, past: Past | None = None) -> Array:
        """The smallest row under each controller. Shape (controllers, N)."""
        return np.array([self.roll(law, x, u, past).least for law in self.backup.laws])

    def roll(
        self, laws: Array, x: Array, u: Array, past: Past | None, ranges: Array | None = None
    ) -> Outcome:
        """With the inputs' `ranges`, `u` is an answer. Then only its own period's climb counts, if it has a say."""
        if not self.model.problem.jumps:
            return self._roll(laws, x, u, past, ranges, Timing.EXPECTED)
        early, late = (self._roll(laws, x, u, past, ranges, timing) for timing in (Timing.EARLY, Timing.LATE))
        # Where the earliest timing has met no jump, the latest is not rolled out.
        alone = ~early.has_jumped
        late.least[alone], late.shortfall[alone], late.room[alone], late.usable[alone] = (
            np.inf,
            0,
            np.inf,
            np.inf,
        )
        room, usable, slope = map(np.hstack, zip(early[3:-1], late[3:-1], strict=True))
        nearest = (room[:, :, :-1] / self.limits.scales).min(axis=1).argmin(axis=1)
        least, shortfall = np.minimum(early.least, late.least), np.maximum(early.shortfall, late.shortfall)
        return Outcome(least, shortfall, nearest, room, usable, slope, early.has_jumped)

    def _roll(
        self, laws: Array, x: Array, u: Array, past: Past | None, ranges: Array | None, timing: Timing
    ) -> Outcome:
        backup, first = self.backup, self.limits.at(x).level[:, None]
        knots = self.rollouts.knots(backup, laws, x, u, past, timing=timing)
        strides = list(self.limits.legs(backup, x, knots))
        found = [leg for legs in strides for leg in legs]
        is_jump = np.array([k % 2 == 1 for legs in strides for k in range(len(legs))])
        shape, count = (len(x), len(found), len(self.limits.scales) + 1), len(self.limits.scales)
        room, band, slope = np.full(shape, np.inf), np.zeros(shape), np.zeros((*shape, u.shape[1]))
        climb = np.zeros(shape)
        for k, rows in enumerate(found):
            some = (slice(None), k, slice(rows.room.shape[1]))
            room[some], band[some], slope[some] = rows.room, rows.band, np.nan_to_num(rows.slope)
            climb[some] = np.maximum(rows.climb, 0)
            if ranges is not None:
                reach = np.einsum("nbi,ni->nb", np.abs(slope[:, k, :count]), ranges * rows.is_tried)
                climb[:, k, :count] = np.where(
                    np.abs(rows.climb[:, :count]) < reach, rows.climb[:, :count], 0
                )
        if isinstance(past, EstimatedPast):
            room[:, :, :count] -= past.lost[:, None, list(self.model.problem.plain_barriers)]
        # A rollout ends with the stride in which it goes deep, and before one in which it is lost.
        is_deep = ((room[:, :, :count] - np.minimum(first, 0)) / self.limits.scales <= -demands.DEEP).any(
            axis=2
        )
        is_lost = np.isneginf(room[:, :, :count]).all(axis=2)
        is_past = np.cumsum(is_deep, axis=1) > (is_deep & ~is_lost)
        room[is_past], has_ended = np.inf, is_deep.any(axis=1)
        room[has_ended, :, count] = np.inf

        scaled = np.maximum(room / np.append(self.limits.scales, 1), -demands.LOST)
        seconds = np.hstack([rows.seconds for rows in found])
        least = np.minimum(scaled.min(axis=(1, 2)), np.where(has_ended, -demands.DEEP, np.inf))
        left = np.maximum(
            ((np.cumsum(is_deep, axis=1) > is_deep) * seconds).sum(axis=1), self.model.problem.dt
        )
        shortfall = -(np.minimum(scaled, 0).sum(axis=2) * seconds).sum(axis=1) - np.where(
            has_ended, least * left, 0
        )
        spare = (
            room
            - demands.BAND_RESERVE * np.nan_to_num(band)
            - np.append(backup.reserves, demands.REST_RESERVE)
        )
        horizon = backup.strides.sum() * self.model.problem.dt
        spare[:, :, :count] -= np.cumsum(seconds, axis=1)[:, :, None] / horizon * backup.reserve_growths
        spare[:, :, :count] -= backup.caution * np.fmax(first - (room + band)[:, :, :count], 0)
        with np.errstate(invalid="ignore"):
            usable = spare - (1 - backup.spare_share) * (spare - climb)
        has_jumped = (is_jump & (seconds > 0) & (np.cumsum(is_deep, axis=1) == is_deep)).any(axis=1)
        nearest = scaled[:, :, :count].min(axis=1).argmin(axis=1)
        return Outcome(least, shortfall, nearest, room, usable, slope, has_jumped)

    def retreats(
        self, x: Array, cases: Sequence[Case], past: Past | None
    ) -> tuple[list["_Retreat"], Indices, Array]:
        """Each controller's own inputs, the best controller for each step, and the answers without any rows."""
        model, backup = self.model, self.backup
        first = np.array([case.solve(model)[0].u for case in cases])
        low, high = np.array([(case.program.lower, case.program.upper) for case in cases]).swapaxes(0, 1)
        ranges, retreats = np.minimum(high - low, backup.anchor.sizes), []
        for law in backup.laws:
            own = self.rollouts.own_input(backup, law, x, past)
            own = np.clip(np.where(np.isfinite(own), own, model.problem.fallback_at(x)), low, high)
            retreats.append(_Retreat(own, self.roll(law, x, own, past), first, ranges, backup.spare_share))
        return retreats, np.argmax([retreat.worth for retreat in retreats], axis=0), first

    def answers(self, x: Array, cases: Sequence[Case], past: Past | None = None) -> list[Answer]:
        """The states `x` are where the rollouts start."""
        model, backup = self.model, self.backup
        retreats, best, first = self.retreats(x, cases, past)
        solved = [case.solve(model, retreats[best[n]].cones(n)) for n, case in enumerate(cases)]
        u, chosen = np.array([found.u for found, _ in solved]), [retreats[k] for k in best]
        if model.problem.remainders:
            u = self._moved_back(backup.laws[best], x, u, chosen, past)
        tried = self.roll(backup.laws[best], x, u, past)
        if isinstance(past, EstimatedPast):
            is_cut_short = past.doubt.any(axis=(1, 2)) & (tried.least <= -demands.DEEP)
            tried = tried._replace(shortfall=np.where(is_cut_short, np.inf, tried.shortfall))
        answers = []
        for n, (case, (_, place)) in enumerate(zip(cases, solved, strict=True)):
            found, nearest = self._settle(case, u[n], tried, chosen[n], n)
            barrier = self._barrier(case, place, chosen[n], n)
            is_held = (np.abs(found.u - first[n]) > demands.SLIGHT_SLACK * chosen[n].ranges[n]).any()
            is_nearest = (is_held and barrier is None) if found.status > 0 else tried.least[n] < 0
            answers.append(Answer(found, model.problem.plain_barriers[nearest] if is_nearest else barrier))
        return answers

    def _moved_back(
        self, laws: Array, x: Array, u: Array, chosen: Sequence["_Retreat"], past: Past | None
    ) -> Array:
        """Towards the backup's own input, until the rows themselves are content, if they are so there."""

        def is_content(at: Array) -> Mask:
            found = self.roll(laws, x, at, past, chosen[0].ranges)
            slack = _Retreat(at, found, at, chosen[0].ranges, self.backup.spare_share).worst.min(axis=1)
            return np.asarray((found.least >= 0) & (slack >= -demands.SLIGHT_SLACK))[:, None]

        inner, outer = np.array([retreat.u[n] for n, retreat in enumerate(chosen)]), u
        is_short = np.array(
            [[one.slack[n][np.isfinite(one.worst[n])].min(initial=0) < 0] for n, one in enumerate(chosen)]
        )
        for _ in range(demands.HALVINGS):
            is_inside = is_content(middle := (inner + outer) / 2)
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        return np.where(is_short | is_content(u), u, inner)

    def _barrier(self, case: Case, place: int | None, retreat: "_Retreat", n: int) -> int | None:
        problem = self.model.problem
        if place is None or (row := place - len(case.cones) + len(problem.goals)) < 0:
            return None if place is None else place % len(problem.barriers)
        limit = retreat.chosen[n, row]
        return problem.plain_barriers[limit if limit < len(self.limits.scales) else retreat.found.nearest[n]]

    def _settle(
        self, case: Case, u: Array, tried: Outcome, retreat: "_Retreat", n: int
    ) -> tuple[Solution, int]:
        """The solver's answer if it is safe, else the backup's own input if that is, else the less bad of them.

        Also gives the plain barrier that is nearest to being broken.
        """

        def judged(u: Array, least: float) -> Solution:
            margin = case.margin(self.model, u)
            if least < 0 or margin < -FLOAT64.tolerance or not case.allows(u):
                return Solution(u, Status.INFEASIBLE, min(margin, least))
            return Solution(u, Status.OK if (u == case.u_ref).all() else Status.FILTERED, min(margin, least))

        own, found, nearest = (
            retreat.found,
            judged(u, float(tried.least[n])),
            tried.nearest[n],
        )
        is_better = own.least[n] >= 0 or own.shortfall[n] <= tried.shortfall[n]
        if found.status < 0 and is_better and case.allows(retreat.u[n]):
            found = judged(retreat.u[n], float(own.least[n]))
            nearest = own.nearest[n] if found.status < 0 else nearest
        return found, int(nearest)


class _Retreat:
    """A controller's own inputs `u`, and the rows of their rollouts that bind soonest on the way `toward` others."""

    def __init__(self, u: Array, found: Outcome, toward: Array, ranges: Array, spare_share: float) -> None:
        self.u, self.found, self.ranges = u, found, ranges
        with np.errstate(all="ignore"):
            reach = np.einsum("nkbi,ni->nkb", np.abs(found.slope), ranges)
            share = found.usable / reach
            effort = np.minimum(demands.RESERVE_PERIODS * spare_share / np.abs(share), 1)
            slack = np.maximum(share, -demands.RESERVE_EFFORT * effort)
            slack += np.clip(found.room / reach, -demands.ROOM_EFFORT, 0)
            slope = found.slope / reach[..., None]
            worst = slack + np.minimum(np.einsum("nkbi,ni->nkb", slope, toward - u), 0)
        worst = np.where((slack < 1) & (reach > 0) & np.isfinite(worst), worst, np.inf)
        stride = worst.argmin(axis=1)[:, None]
        self.worst, self.slack = (np.take_along_axis(part, stride, axis=1)[:, 0] for part in (worst, slack))
        self.slope = np.take_along_axis(slope, stride[..., None], axis=1)[:, 0]
        most = demands.most_demands(u.shape[1], worst.shape[2] - 1)
        self.chosen = np.argsort(self.worst, axis=1, kind="stable")[:, :most]
        self.worth = np.where(found.least >= 0, 3 + np.clip(self.worst.min(axis=1), -2, 1), -found.shortfall)

    def cones(self, n: int) -> list[Cone]:
        no_band = np.zeros((self.u.shape[1] + 1,) * 2)
        return [
            Cone(np.append(self.slack[n, b] - self.slope[n, b] @ self.u[n], self.slope[n, b]), no_band)
            for b in self.chosen[n]
            if np.isfinite(self.worst[n, b])
        ]


def answer(model: Model, ahead: LookAhead | None, case: Case, x: Array, past: Past | None = None) -> Answer:
    """One step of any filter. `x` is where its rollouts start, if it has any."""
    if ahead is not None:
        found, barrier = ahead.answers(x[None], [case], past)[0]
    else:
        found, place = case.solve(model)
        barrier = None if place is None else place % len(model.problem.barriers)
    # To the user, a constraint that keeps an output is a barrier.
    limited = np.clip(case.u_ref, case.program.lower, case.program.upper)
    pairs = zip(case.constraints, model.problem.constraints.listed, strict=False)
    least, held = min(
        ((cone.margin(limited), one.barrier) for cone, one in pairs if one.barrier is not None),
        default=(0, None),
    )
    if found.status > 0 and barrier is None and least < -FLOAT64.tolerance:
        return Answer(found._replace(status=Status.FILTERED), held)
    return Answer(found, barrier)


def without_band(residuals: Residuals) -> Residuals:
    return lambda region, x: (found := residuals(region, x))._replace(spread=0 * found.spread)
