"""The rollout in NumPy, for many states at once. templates/look_ahead/ has it in C, and docs/limits.md the method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.dynamics.jumps import Jumps
from cbfgen.dynamics.lookout import LEAST_SHARE, MOST_JUMPS, Due, Lookout, Timing
from cbfgen.dynamics.machine import with_one
from cbfgen.dynamics.motion_graph import feature_weights, has_kernels
from cbfgen.dynamics.stride import Move, Stride
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.model import Model, coordinates
from cbfgen.problem.variables import wrap

# The band is found anew in these strides, where a transient dies away, and then in every fifth.
# Kernels are evaluated in every stride.
_FIRST_STRIDES, _LATER_EVERY = (0, 3, 7, 11), 5
# Keeps the weight of a stride with no push above zero.
LEAST_SIZE = 1e-9
# A region's border is found within a stride by this many bisections.
BISECTIONS = 10
_ALL = slice(None)


class Residual(NamedTuple):
    """A region's GPs at N states. The second axis is the channel."""

    mean: Array
    kernels: Array
    """The part of the mean that is not the explicit features'."""
    spread: Array
    """The squared band, as a form in y."""


Residuals = Callable[[int, Array], Residual]


def exact_residuals(model: Model) -> Residuals:
    problem, weights = model.problem, feature_weights(model)

    def residual(region: int, x: Array) -> Residual:
        points, means, spreads = np.nan_to_num(coordinates(problem, 0, x)), [], []
        for process in model.regions[region].processes:
            mean, covariance = process.posterior.predict(points)
            covariance[:, 0, 0] += process.added_noise
            means.append(mean)
            spreads.append(process.beta**2 * covariance)
        explicit = np.einsum("cir,nr->nci", weights[region], points[:, points.shape[1] - weights.shape[3] :])
        return Residual(
            np.stack(means, axis=1), np.stack(means, axis=1) - explicit, np.stack(spreads, axis=1)
        )

    return residual


@dataclass(frozen=True)
class Past:
    """What the online step knows beside x. Each field has a row for each rollout."""

    lagged: Array
    command: Array
    queue: Array
    """The inputs that will act in the next periods. Shape (N, periods, m)."""
    push: Array
    gain: Array


@dataclass(frozen=True)
class EstimatedPast(Past):
    doubt: Array
    """What the estimate may be off by, as a form in a gradient. Shape (N, states, states)."""
    lost: Array
    """Of each barrier's h."""


class Knot(NamedTuple):
    """The end of a stride's last leg. A stride has one leg, unless the state jumps in it."""

    seconds: Array
    """The leg's. Shape (N, 1)."""
    x: Array
    move: Move[Array]
    spread: Array
    """A linear function g of z is within sqrt(g' spread g) of its mean."""
    by_input: Array
    """The Jacobian of z by the input that is tried."""
    is_lost: Mask
    """Whether the rollout has left every region, overflowed, or broken a constraint."""
    is_tried: Mask
    """For each input, whether the one that is tried acts in this stride."""
    earlier: tuple[tuple[Indices, "Knot"], ...] = ()
    """The legs before, each with the rollouts that have it. A jump is a leg too."""


def refreshing(strides: int, *, always: bool) -> list[bool]:
    """For each stride, whether the GPs are evaluated anew."""
    last = _FIRST_STRIDES[-1]
    return [
        always or k in _FIRST_STRIDES or (k > last and (k - last) % _LATER_EVERY == 0) for k in range(strides)
    ]


class Rollouts:
    """`stride` must have been made for laws like those that it is given."""

    def __init__(self, model: Model, stride: Stride, residuals: Residuals | None = None) -> None:
        self.model, self.problem, self.stride = model, model.problem, stride
        self.residuals = residuals or exact_residuals(model)
        self.weights = feature_weights(model).reshape(len(model.regions), -1) if model.regions else None
        self.has_kernels = has_kernels(model)
        self.jumps = Jumps(model.problem) if model.problem.jumps else None

    def knots(
        self,
        backup: Backup,
        laws: Array,
        x: Array,
        u: Array | None,
        past: Past | None = None,
        *,
        has_band: bool = True,
        timing: Timing = Timing.EXPECTED,
    ) -> Iterator[Knot]:
        """`u` acts for a period after its dead time, and then the backup of `laws`: one law, or one for each state.

        Without `u`, the backup acts in that period too. Without a `past`, the actuators have settled at `u`.
        Without `has_band`, only the mean is followed, and the knots' spreads and Jacobians are zero.
        """
        walk = _Walk(self, laws, wrap(self.problem.variables, x), u, past, timing)
        walk.has_band = has_band
        first = 0.0
        for periods, refreshes in zip(
            backup.strides, refreshing(len(backup.strides), always=self.has_kernels), strict=True
        ):
            with np.errstate(all="ignore"):
                knot = walk.advance(round(first), periods, backup, refreshes=refreshes)
            yield knot
            first += periods

    def own_input(self, backup: Backup, laws: Array, x: Array, past: Past | None = None) -> Array:
        """What the backup would command now, for the state at which that begins to act."""
        dead = np.array(self.stride.actuators.periods) * (past is not None)
        found, first = np.zeros((len(x), len(dead))), 0.0
        for periods, knot in zip(
            backup.strides, self.knots(backup, laws, x, None, past, has_band=False), strict=True
        ):
            found = np.where(dead == first, knot.move.wanted, found)
            if (first := first + periods) > dead.max():
                break
        return found


class _Walk:
    """N rollouts under way."""

    has_band = True
    backup: Backup
    is_tried: Mask

    def __init__(
        self, owner: Rollouts, laws: Array, x: Array, u: Array | None, past: Past | None, timing: Timing
    ) -> None:
        self.owner, self.problem, self.x, self.u = owner, owner.problem, x.astype(float), u
        actuators, tracked = owner.stride.actuators, owner.stride.tracked
        self.count, inputs = len(self.problem.states), len(self.problem.inputs)
        self.dead = np.array(actuators.periods)
        self.is_settled = past is None
        self.by_input, self.gramian = (
            np.zeros((len(x), tracked, inputs)),
            np.zeros((len(x), tracked, tracked)),
        )
        if past is None:
            held, still = np.zeros((len(x), inputs)) if u is None else u, np.zeros((len(x), self.count))
            past = Past(held, held, np.repeat(held[:, None], self.dead.max(), axis=1), still, still)
            self.by_input[:, self.count :] = np.eye(inputs)[actuators.tracked]
        self.queue = past.queue
        self.values = {
            "law": np.broadcast_to(laws, (len(x), *laws.shape[-2:])).reshape(len(x), -1),
            "actuators": np.hstack(
                [past.lagged[:, actuators.lagging], past.command[:, actuators.slewing]], dtype=float
            ),
            "push": past.push,
            "gain": past.gain,
        }
        self.weight, self.slope = np.zeros(len(x)), np.zeros((len(x), self.count))
        if isinstance(past, EstimatedPast):
            # The doubt is a push that has come already.
            sizes = np.sqrt(np.diagonal(past.doubt, axis1=1, axis2=2)) / owner.stride.slopes
            self.weight = sizes.sum(axis=1) + LEAST_SIZE * sizes.any(axis=1)
            self.gramian[:, : self.count, : self.count] = (
                past.doubt / np.maximum(self.weight, LEAST_SIZE)[:, None, None]
            )
        self.held: dict[int, tuple[Residual, Mask]] = {}
        self.is_lost = self._region(x) < 0
        self.lookout = (
            Lookout(owner.jumps, timing, self.problem.dt, x, self._spread(_ALL)) if owner.jumps else None
        )

    def advance(self, first: int, periods: float, backup: Backup, *, refreshes: bool) -> Knot:
        is_queued, is_tried = self._command(first, periods)
        self.is_tried, self.backup = is_tried | (is_queued & self.is_settled), backup
        self.held = {} if refreshes else self.held
        rows, seconds, earlier = np.arange(len(self.x)), self.values["seconds"], []
        move, band = self._across_borders(rows)
        for _ in range(MOST_JUMPS if self.lookout else 0):
            assert self.lookout is not None
            x = self.x[rows]
            due = self.lookout.due(
                rows, x, self._moved(x, move.change[rows]), move.lead[rows], seconds[rows], self._spread(rows)
            )
            if not len(rows := due.rows):
                break
            left = (1 - due.share[:, None]) * seconds[rows]
            seconds[rows] *= due.share[:, None]
            arrival = self._take(rows, *self._across_borders(rows))
            seconds[rows] = left
            earlier += [(rows, arrival), (rows, self._jump(due, arrival))]
            seconds[rows] = left
            rest, band[rows] = self._across_borders(rows)
            for whole, part in zip(move, rest._replace(wanted=move.wanted[rows]), strict=True):
                whole[rows] = part
        return self._take(_ALL, move, band)._replace(earlier=tuple(earlier))

    def _take(
        self, rows: Indices | slice, move: Move[Array], band: Array, saltation: Array | None = None
    ) -> Knot:
        """Moves these rollouts over a leg, which is a jump if it has a `saltation` matrix."""
        seconds, count = self.values["seconds"][rows], self.count
        x = self._moved(self.x[rows], move.change)
        self.x[rows], self.slope[rows] = x, move.change[:, :count] / seconds
        self.values["actuators"][rows] += move.change[:, count : self.gramian.shape[1]]
        if self.has_band:
            self._carry(rows, move, band + self.backup.integration * move.bend, 0.5 * (saltation is None))
        by_input = self.by_input[rows].copy()
        if self.has_band and self.u is not None:
            by_input = (move.by_tracked if saltation is None else saltation) @ by_input
            by_input += move.by_given * self.is_tried
            self.by_input[rows] = by_input
        is_finite = np.isfinite(x[:, :count].sum(axis=1) + self.gramian[rows].sum(axis=(1, 2)))
        self.is_lost[rows] |= ~(is_finite & (move.breach[:, 0] <= 0) & (self._region(x) >= 0))
        return Knot(seconds, x, move, self._spread(rows), by_input, self.is_lost[rows].copy(), self.is_tried)

    def _jump(self, due: Due, arrival: Knot) -> Knot:
        """A leg that takes next to no time. templates/look_ahead/jumps.c.j2 explains its two Jacobians."""
        assert self.owner.jumps is not None
        assert self.lookout is not None
        rows, count, before, seconds = due.rows, self.count, arrival.x, self.values["seconds"]
        reset = self.owner.jumps.resets_at(before, due.trigger)
        normal = self.owner.jumps.triggers_at(before).normal[np.arange(len(rows)), due.trigger]
        still = Move(*map(np.zeros_like, arrival.move))
        after = self._moved(before, np.pad(reset.change, ((0, 0), (0, still.change.shape[1] - count))))
        self.x[rows] = after
        self.lookout.note(due, before, after, self._spread(rows))
        for _, is_known in self.held.values():
            is_known[rows] = False
        slope = 2 * (arrival.move.change[:, :count] - arrival.move.lead) / arrival.seconds
        gained = 2 * self._within(rows, after)[0].lead / seconds[rows] - slope
        gained -= np.einsum("njk,nk->nj", reset.slope, slope)
        jacobian = np.tile(np.eye(self.gramian.shape[1]), (len(rows), 1, 1))
        jacobian[:, :count, :count] += reset.slope
        saltation = jacobian.copy()
        saltation[:, :count, :count] += np.einsum("nj,n,nk->njk", gained, due.per_pace, normal)
        seconds[rows] *= LEAST_SHARE
        return self._take(rows, still._replace(by_tracked=jacobian), reset.band / seconds[rows], saltation)

    def _spread(self, rows: Indices | slice) -> Array:
        return self.weight[rows, None, None] * self.gramian[rows]

    def _carry(self, rows: Indices | slice, move: Move[Array], push: Array, early: float) -> None:
        """The Gramian of the pushes, of which a share comes `early`. templates/look_ahead/walk.c.j2 explains it."""
        seconds, gramian, diagonal = self.values["seconds"][rows], self.gramian[rows], np.arange(self.count)
        size = (push / self.backup.anchor.slopes).sum(axis=1, keepdims=True) + LEAST_SIZE
        self.weight[rows] += (seconds * size)[:, 0]
        whole = seconds / size * push**2
        gramian[:, diagonal, diagonal] += early * whole
        gramian = move.by_tracked @ gramian @ move.by_tracked.swapaxes(1, 2)
        gramian[:, diagonal, diagonal] += (1 - early) * whole
        self.gramian[rows] = gramian

    def _command(self, first: int, periods: float) -> tuple[Mask, Mask]:
        """Says what each input does in this stride. Returns which are in their dead time, and which are tried."""
        is_queued, is_tried = first < self.dead, np.equal(first, self.dead) & (self.u is not None)
        given = np.zeros((len(self.x), len(self.dead))) if self.u is None else self.u * is_tried
        if is_queued.any():
            given = np.where(is_queued, self.queue[:, first : first + round(periods)].mean(axis=1), given)
        self.values |= {
            "seconds": np.full((len(self.x), 1), periods * self.problem.dt),
            "given": given,
            "is_queued": np.broadcast_to(is_queued, given.shape),
            "is_free": np.broadcast_to(~is_queued & ~is_tried, given.shape),
        }
        return is_queued, is_tried

    def _across_borders(self, among: Indices) -> tuple[Move[Array], Array]:
        """The leg of these rollouts. One that ends in another region is a blend of both regions' legs."""
        start = self.x[among]
        move, band = self._within(among, start)
        if self.problem.regions.texts == ("else",):
            return move, band
        region, end = self._region(start), self._moved(start, move.change)
        beyond = self._region(end)
        rows = np.flatnonzero((beyond != region) & (beyond >= 0) & (region >= 0))
        if not len(rows):
            return move, band
        x, own, count = start[rows], Move(*(part[rows] for part in move)), self.count
        seconds = self.values["seconds"][among[rows]]
        other, other_band = self._within(among[rows], end[rows])
        slides = self._region(self._moved(x, other.change)) == region[rows]
        low = np.zeros((len(rows), 1))
        for halving in range(1, BISECTIONS + 1):
            share = low + 0.5**halving
            on_path = share * own.change
            on_path[:, :count] += share * (1 - share) * (2 * own.lead - own.change[:, :count])
            between = np.where(slides[:, None], other.change + share * (own.change - other.change), on_path)
            low = np.where((self._region(self._moved(x, between)) == region[rows])[:, None], share, low)
        share = low + 0.5 ** (BISECTIONS + 1)
        for whole, first, second in zip((*move, band), (*own, band[rows]), (*other, other_band), strict=True):
            whole[rows] = second + share.reshape(-1, *[1] * (first.ndim - 1)) * (first - second)
        move.wanted[rows] = own.wanted
        # A blend spreads over the stride what happens in turn.
        blur = share * (1 - share) * np.abs(own.change - other.change)[:, :count] / seconds
        band[rows] += np.where(slides[:, None], 0, blur)
        return move, band

    def _within(self, rows: Indices, place: Array) -> tuple[Move[Array], Array]:
        """The stride of these rollouts by the regions at `place`, and the band of each state's derivative."""
        owner, problem = self.owner, self.problem
        among = _ALL if len(rows) == len(self.x) else rows  # They are in order, so all need no copy.
        values = {name: value[among] for name, value in self.values.items()}
        region, band = np.maximum(self._region(place), 0), np.zeros((len(rows), self.count))
        enforced = problem.regions.enforced(place)
        if problem.constraints:
            values["applies"] = np.column_stack(
                [enforced[:, one.regions or slice(None)].any(axis=1) for one in problem.constraints.listed]
            )
        if owner.weights is None:
            return owner.stride(self.x[rows], values, has_jacobians=self.has_band), band
        found = [self._residual(r, rows, enforced[:, r]) for r in range(enforced.shape[1])]
        means, kernels, spreads = map(np.array, zip(*found, strict=True))
        every = np.arange(len(rows))
        values |= {"weights": owner.weights[region], "kernels": kernels[region, every].reshape(len(rows), -1)}
        move = owner.stride(self.x[rows], values, has_jacobians=self.has_band)
        if not self.has_band:
            return move, band
        y = with_one(move.acting)
        # Where another region may apply, its band counts, about its own mean.
        widths = np.sqrt(np.maximum(np.einsum("rnci,ni->rnc", np.einsum("rncij,nj->rnci", spreads, y), y), 0))
        widths += np.abs(np.einsum("rnci,ni->rnc", means - means[region, every], y))
        band[:, problem.gps.states] = np.where(enforced.T[:, :, None], widths, 0).max(axis=0)
        return move, band

    def _residual(self, region: int, rows: Indices, is_needed: Mask) -> Residual:
        """Each rollout evaluates a region's GPs when it first needs them after a refresh."""
        if region not in self.held:
            shape = (len(self.x), len(self.problem.channels), len(self.dead) + 1)
            empty = Residual(np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[-1])))
            self.held[region] = empty, np.zeros(len(self.x), dtype=bool)
        held, is_known = self.held[region]
        if len(new := rows[is_needed & ~is_known[rows]]):
            x = self.x[new]
            x[:, : self.count] += self.owner.has_kernels * self.values["seconds"][new] / 2 * self.slope[new]
            for part, value in zip(
                held, self.owner.residuals(region, wrap(self.problem.variables, x)), strict=True
            ):
                part[new] = value
            is_known[new] = True
        return held if len(rows) == len(self.x) else Residual(*(part[rows] for part in held))

    def _region(self, x: Array) -> Indices:
        if self.problem.regions.texts == ("else",):
            return np.zeros(len(x), dtype=int)
        return self.problem.regions.first(x)

    def _moved(self, x: Array, change: Array) -> Array:
        x = x.copy()
        x[:, : self.count] += change[:, : self.count]
        x[:, self.owner.stride.motion.moving] += change[:, self.gramian.shape[1] :]
        return wrap(self.problem.variables, x) if any(one.periodic for one in self.problem.variables) else x
