"""Seeded states from which backups are tried, and the rollouts that try them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.backup.anchor import Linearised
from cbfgen.design.braking import states_of_every_region
from cbfgen.design.expected import expected_noise
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.dynamics.rollout import Knot, Past, Residual, Residuals, Rollouts, exact_residuals
from cbfgen.dynamics.rows import Limits
from cbfgen.dynamics.stride import Stride
from cbfgen.errors import ProblemError
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, wrap

# States are drawn this many at a time, at most this often, until this many are within the limits.
_DRAWN, _MOST_DRAWS, _ENOUGH = 4096, 16, 1024
# With every slot of a scan in use at random, no state would be free.
_SLOTS_IN_USE = 3
_TYPICAL_STATES = 128
# A share of the usual size of a state's derivative.
_STANDSTILL = 0.003
_HALVINGS = 8
# At rest itself, a limit on a squared speed has no slope.
_NEARLY = 0.97
# A law may pass on noise of this share of an input's range. More costs this many times that in starts, up to this.
_FREE_DEVIATION, _PER_DEVIATION, _HIGHEST_PRICE = 0.01, 8.0, 0.2
# If a law pulls away from a barrier, its first rows bind there. They have little reach, and pass on this much more.
_PULLING_AWAY = 10


def slot_counts(problem: Problem) -> dict[int, float]:
    """How many slots of each group are in use in the trials, by the place of its count in x."""
    counts = {k: one for k, one in enumerate(problem.variables) if one.slot and one.slot.row is None}
    return {k: min(one.high, float(_SLOTS_IN_USE)) for k, one in counts.items()}


def in_trial_slots(problem: Problem, x: Array) -> Array:
    counts = slot_counts(problem)
    x[:, list(counts)] = list(counts.values())
    return x


def states_inside(limits: Limits) -> Array:
    """States of the operating range that are within the plain barriers."""
    problem, found = limits.problem, np.empty((0, len(limits.problem.variables)))
    for seed in range(_MOST_DRAWS):
        x = in_trial_slots(problem, sample(problem.variables, _DRAWN, seed=seed))
        found = np.vstack([found, x[(limits.at(x).level >= 0).all(axis=1)]])
        if len(found) >= _ENOUGH:
            break
    if len(found) < _ENOUGH / _MOST_DRAWS:
        raise ProblemError(
            f"{problem.source}: [barriers]: next to no state of the operating range keeps them all. Check the sign of "
            "each h, which is positive where it is safe, and narrow the ranges under [states] to about the limits."
        )
    return found


def typical_residuals(model: Model) -> Residuals:
    """Each region's kernels and band as they are on average in its logs, which is far quicker than the GPs."""
    exact, typical = exact_residuals(model), []
    for r, region in enumerate(model.regions):
        x = region.labels.x if len(region.labels) else model.logged_states
        typical.append([part.mean(axis=0) for part in exact(r, x[evenly(len(x), _TYPICAL_STATES)])])
    return lambda region, x: Residual(
        *(np.broadcast_to(part, (len(x), *part.shape)) for part in typical[region])
    )


@dataclass(frozen=True)
class Starts:
    x: Array
    past: Past

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Indices) -> "Starts":
        return Starts(self.x[rows], Past(*(getattr(self.past, part.name)[rows] for part in fields(Past))))


class Trials:
    """Every other start is anywhere within the limits. The rest are nearer to rest, as machines often are; or logged;
    or in a region that would else be rare.
    """

    def __init__(self, model: Model, limits: Limits, machine: Linearised, inside: Array, laws: Array) -> None:
        problem = model.problem
        self.problem, self.limits, self.machine = problem, limits, machine
        self.noise = expected_noise(model)
        self.rollouts = Rollouts(model, Stride(model, machine.anchor, laws), typical_residuals(model))
        self.standstill = _STANDSTILL * machine.anchor.slopes
        """A state whose derivative is smaller stands still, or may for all that the model can tell."""
        if model.regions:
            some = inside[:_TYPICAL_STATES]
            bands = Dynamics(model).band(some, np.tile(machine.anchor.u, (len(some), 1)))
            self.standstill = np.maximum(self.standstill, np.quantile(np.nan_to_num(bands), 0.9, axis=0))

        random, x = np.random.default_rng(0), np.resize(inside, (_ENOUGH, inside.shape[1]))
        x[1::2] = self._calmer(x[1::2], random.random((_ENOUGH // 2, 1)))
        logged = in_trial_slots(problem, wrap(problem.variables, random.permutation(model.logged_states)))
        if len(logged := logged[self._is_inside(logged)]):
            x[1::8] = np.resize(logged, x[1::8].shape)
        if len(problem.regions.names) > 1:
            regional = in_trial_slots(problem, random.permutation(states_of_every_region(problem)))
            if len(regional := regional[self._is_inside(regional)]):
                x[3::4] = np.resize(regional, x[3::4].shape)
        held = random.uniform(*input_ranges(problem, x), (len(x), len(problem.inputs)))
        queue = np.repeat(held[:, None], max(self.rollouts.stride.actuators.periods), axis=1)
        still = np.zeros((len(x), len(problem.states)))
        self.starts = Starts(x, Past(held, held, queue, still, still))

    def _is_inside(self, x: Array) -> Mask:
        return np.asarray((self.limits.at(x).level >= 0).all(axis=1))

    def _calmer(self, x: Array, shares: Array) -> Array:
        """Each state, moved by its share of the way to the nearest place of rest, if that keeps it inside."""
        feedback, calm = list(self.machine.anchor.feedback), x.copy()
        widths, free = self.machine.widths[: len(feedback)], self.machine.free[: len(feedback)]
        away = (x - self.machine.anchor.x)[:, feedback] / widths
        calm[:, feedback] -= (away - away @ free @ free.T) * widths * shares
        return np.where(self._is_inside(calm)[:, None], calm, x)

    def price_of_noise(self, laws: Array) -> Array:
        """For each law, as a share of the starts. At a barrier the filter follows the backup, noise and all."""
        anchor = self.machine.anchor
        passed = laws[:, :, 1 : 1 + len(anchor.feedback)] * self.noise[list(anchor.feedback)]
        deviations = (np.linalg.norm(passed, axis=2) / anchor.sizes).max(axis=1)
        if self.machine.free.size:
            deviations *= [1 if self.machine.stops_anywhere(law) else _PULLING_AWAY for law in laws]
        return np.clip(_PER_DEVIATION * (deviations - _FREE_DEVIATION), 0, _HIGHEST_PRICE)

    def nearly_at_rest(self, count: int) -> Array:
        return self._calmer(self.starts.x[: 2 * count : 2], np.full((count, 1), _NEARLY))

    def by_table(self, values: Array) -> Array:
        """From the barriers that have rows to all plain ones. A family's members share the largest of theirs, since the
        trials leave most slots empty.
        """
        tables = np.array([self.problem.barriers[index].table for index in self.problem.plain_barriers])
        largest = {table: values[tables[self.limits.live] == table].max(initial=0) for table in set(tables)}
        return np.array([largest[table] for table in tables])

    def edge(self, backup: Backup, count: int) -> Starts:
        """Starts that are only just admitted, by bisection. That is where the filter takes the machine."""
        starts = self.starts[: 2 * count]
        others = in_trial_slots(self.problem, sample(self.problem.variables, 8 * count, seed=_MOST_DRAWS))
        outside = np.vstack(
            [starts.x[~(is_in := self.least(backup, starts) >= 0)], others[~self._is_inside(others)]]
        )
        starts = starts[np.flatnonzero(is_in)[:count]]
        if not (len(starts) and len(outside)):
            return starts
        inner, outer = starts.x, np.resize(np.random.default_rng(0).permutation(outside), starts.x.shape)
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            is_admitted = (self.least(backup, Starts(middle, starts.past)) >= 0)[:, None]
            inner, outer = np.where(is_admitted, middle, inner), np.where(is_admitted, outer, middle)
        return Starts(inner, starts.past)

    def least(self, backup: Backup, starts: Starts) -> Array:
        """The smallest row from each start, under the law that suits it best."""
        return np.asarray(self.rooms(backup, backup.laws, starts).min(axis=2).max(axis=0))

    def knots(
        self, backup: Backup, laws: Array, starts: Starts, *, has_band: bool = True
    ) -> tuple[Array, Iterator[Knot]]:
        """Each law from each start, law after law. Also gives their first states."""
        every = starts[np.tile(np.arange(len(starts)), len(laws))]
        return every.x, self.rollouts.knots(
            backup, np.repeat(laws, len(starts), axis=0), every.x, None, every.past, has_band=has_band
        )

    def rooms(self, backup: Backup, laws: Array, starts: Starts) -> Array:
        """Each barrier's smallest row over its scale, and last that of the rest. Shape (laws, starts, barriers + 1)."""
        x, knots = self.knots(backup, laws, starts)
        least = np.full((len(x), len(self.limits.scales) + 1), np.inf)
        for rows in self.limits.rows(backup, x, knots):
            some = least[:, : rows.room.shape[1]]
            np.minimum(some, rows.room, out=some)
        return (least / np.append(self.limits.scales, 1)).reshape(len(laws), len(starts), least.shape[1])
