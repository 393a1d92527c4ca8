"""The rollout in NumPy, for many states at once. templates/look_ahead/ has it in C, and docs/limits.md the method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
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
    """The end of a stride."""

    seconds: float
    """The stride's."""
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

    def knots(
        self,
        backup: Backup,
        laws: Array,
        x: Array,
        u: Array | None,
        past: Past | None = None,
        *,
        has_band: bool = True,
    ) -> Iterator[Knot]:
        """`u` acts for a period after its dead time, and then the backup of `laws`: one law, or one for each state.

        Without `u`, the backup acts in that period too. Without a `past`, the actuators have settled at `u`.
        Without `has_band`, only the mean is followed, and the knots' spreads and Jacobians are zero.
        """
        walk = _Walk(self, laws, wrap(self.problem.variables, x), u, past)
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

    def __init__(self, owner: Rollouts, laws: Array, x: Array, u: Array | None, past: Past | None) -> None:
        self.owner, self.problem, self.x, self.u = owner, owner.problem, x, u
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
            "actuators": np.hstack([past.lagged[:, actuators.lagging], past.command[:, actuators.slewing]]),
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

    def advance(self, first: int, periods: float, backup: Backup, *, refreshes: bool) -> Knot:
        seconds, count = periods * self.problem.dt, self.count
        is_queued, is_tried = self._command(first, periods)
        self.held = {} if refreshes else self.held
        move, band = self._across_borders(seconds)
        self.x = self._moved(self.x, move.change)
        self.is_lost = self.is_lost | (self._region(self.x) < 0)
        self.values["actuators"] = self.values["actuators"] + move.change[:, count : self.gramian.shape[1]]
        self.slope = move.change[:, :count] / seconds

        if self.has_band:
            self._carry(
                move, band + backup.integration * move.bend, backup, is_tried | (is_queued & self.is_settled)
            )
        is_sound = np.isfinite(self.x[:, :count].sum(axis=1) + self.gramian.sum(axis=(1, 2))) & (
            move.breach[:, 0] <= 0
        )
        self.is_lost = self.is_lost | ~is_sound
        return Knot(
            seconds,
            self.x,
            move,
            self.weight[:, None, None] * self.gramian,
            self.by_input,
            self.is_lost,
            is_tried | (is_queued & self.is_settled),
        )

    def _carry(self, move: Move[Array], push: Array, backup: Backup, is_tried: Mask) -> None:
        """The Gramian of the pushes, and the Jacobian by the input. templates/look_ahead/walk.c.j2 explains them."""
        seconds, size = (
            self.values["seconds"],
            (push / backup.anchor.slopes).sum(axis=1, keepdims=True) + LEAST_SIZE,
        )
        self.weight = self.weight + (seconds * size)[:, 0]
        half, diagonal = seconds / 2 / size * push**2, np.arange(self.count)
        self.gramian[:, diagonal, diagonal] += half
        self.gramian = move.by_tracked @ self.gramian @ move.by_tracked.swapaxes(1, 2)
        self.gramian[:, diagonal, diagonal] += half
        if self.u is not None:
            self.by_input = move.by_tracked @ self.by_input + move.by_given * is_tried

    def _command(self, first: int, periods: float) -> tuple[Mask, Mask]:
        """Says what each input does in this stride. Returns which are in their dead time, and which are tried."""
        is_queued, is_tried = first < self.dead, np.equal(first, self.dead) & (self.u is not None)
        given = np.zeros((len(self.x), len(self.dead))) if self.u is None else self.u * is_tried
        if is_queued.any():
            given = np.where(is_queued, self.queue[:, first : first + round(periods)].mean(axis=1), given)
        self.values |= {
            "seconds": np.full((len(self.x), 1), periods * self.problem.dt),
            "given": given,
            "is_queued": np.tile(is_queued, (len(self.x), 1)),
            "is_free": np.tile(~is_queued & ~is_tried, (len(self.x), 1)),
        }
        return is_queued, is_tried

    def _across_borders(self, seconds: float) -> tuple[Move[Array], Array]:
        """A stride that ends in another region is a blend of both regions' strides."""
        region = self._region(self.x)
        move, band = self._within(np.arange(len(self.x)), self.x, seconds)
        if self.problem.regions.texts == ("else",):
            return move, band
        end = self._moved(self.x, move.change)
        rows = np.flatnonzero((self._region(end) != region) & (self._region(end) >= 0) & (region >= 0))
        if not len(rows):
            return move, band
        x, own, count = self.x[rows], Move(*(part[rows] for part in move)), self.count
        other, other_band = self._within(rows, end[rows], seconds)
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

    def _within(self, rows: Indices, place: Array, seconds: float) -> tuple[Move[Array], Array]:
        """The stride of these rollouts by the regions at `place`, and the band of each state's derivative."""
        owner, problem = self.owner, self.problem
        values = {name: value[rows] for name, value in self.values.items()}
        region, band = np.maximum(self._region(place), 0), np.zeros((len(rows), self.count))
        enforced = problem.regions.enforced(place)
        if problem.constraints:
            values["applies"] = np.column_stack(
                [enforced[:, one.regions or slice(None)].any(axis=1) for one in problem.constraints.listed]
            )
        if owner.weights is None:
            return owner.stride(self.x[rows], values, has_jacobians=self.has_band), band
        found = [self._residual(r, rows, enforced[:, r], seconds) for r in range(enforced.shape[1])]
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

    def _residual(self, region: int, rows: Indices, is_needed: Mask, seconds: float) -> Residual:
        """Each rollout evaluates a region's GPs when it first needs them after a refresh."""
        if region not in self.held:
            shape = (len(self.x), len(self.problem.channels), len(self.dead) + 1)
            empty = Residual(np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[-1])))
            self.held[region] = empty, np.zeros(len(self.x), dtype=bool)
        held, is_known = self.held[region]
        if len(new := rows[is_needed & ~is_known[rows]]):
            x = self.x[new]
            x[:, : self.count] += self.owner.has_kernels * seconds / 2 * self.slope[new]
            for part, value in zip(
                held, self.owner.residuals(region, wrap(self.problem.variables, x)), strict=True
            ):
                part[new] = value
            is_known[new] = True
        return Residual(*(part[rows] for part in held))

    def _region(self, x: Array) -> Indices:
        if self.problem.regions.texts == ("else",):
            return np.zeros(len(x), dtype=int)
        holding = self.problem.regions.holding(x)
        return np.where(holding.any(axis=1), holding.argmax(axis=1), -1)

    def _moved(self, x: Array, change: Array) -> Array:
        x = x.copy()
        x[:, : self.count] += change[:, : self.count]
        x[:, self.owner.stride.motion.moving] += change[:, self.gramian.shape[1] :]
        return wrap(self.problem.variables, x) if any(one.periodic for one in self.problem.variables) else x
