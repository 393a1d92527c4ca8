"""Seeded states from which backups are tried, and the rollouts that try them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.design.backup.anchor import Linearised, input_ranges
from cbfgen.dynamics.rollout import Knot, Past, Residual, Residuals, Rollouts, exact_residuals
from cbfgen.dynamics.rows import Limits
from cbfgen.dynamics.stride import Stride
from cbfgen.errors import ProblemError
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample

# States are drawn this many at a time, at most this often, until this many are within the limits.
_DRAWN, _MOST_DRAWS, _ENOUGH = 4096, 16, 1024
# With every slot of a scan in use at random, no state would be free.
_SLOTS_IN_USE = 3
_TYPICAL_STATES = 128


def slot_counts(problem: Problem) -> dict[int, float]:
    """How many slots of each group are in use in the trials, by the place of its count in x."""
    counts = {k: one for k, one in enumerate(problem.variables) if one.slot and one.slot.row is None}
    return {k: min(one.high, float(_SLOTS_IN_USE)) for k, one in counts.items()}


def states_inside(limits: Limits) -> Array:
    """States of the operating range that are within the plain barriers."""
    problem, found = limits.problem, np.empty((0, len(limits.problem.variables)))
    counts = slot_counts(problem)
    for seed in range(_MOST_DRAWS):
        x = sample(problem.variables, _DRAWN, seed=seed)
        x[:, list(counts)] = list(counts.values())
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
    """Half of its starts are anywhere within the limits. The others are nearly at rest, as machines often are."""

    def __init__(self, model: Model, limits: Limits, machine: Linearised, inside: Array, laws: Array) -> None:
        self.problem, self.limits, self.machine = model.problem, limits, machine
        self.rollouts = Rollouts(model, Stride(model, machine.anchor, laws), typical_residuals(model))
        random, feedback = np.random.default_rng(0), list(machine.anchor.feedback)
        x = inside[:_ENOUGH].copy()
        widths, free = machine.widths[: len(feedback)], machine.free[: len(feedback)]
        away = (x - machine.anchor.x)[:, feedback] / widths
        calm = x.copy()
        calm[:, feedback] -= (away - away @ free @ free.T) * widths * random.random((len(x), 1))
        is_calm = (np.arange(len(x)) % 2 == 1) & (limits.at(calm).level >= 0).all(axis=1)
        x[is_calm] = calm[is_calm]
        held = random.uniform(*input_ranges(self.problem, x), (len(x), len(self.problem.inputs)))
        queue = np.repeat(held[:, None], max(self.rollouts.stride.actuators.periods), axis=1)
        still = np.zeros((len(x), len(self.problem.states)))
        self.starts = Starts(x, Past(held, held, queue, still, still))

    def knots(self, backup: Backup, laws: Array, starts: Starts) -> tuple[Array, Iterator[Knot]]:
        """Each law from each start, law after law. Also gives their first states."""
        every = starts[np.tile(np.arange(len(starts)), len(laws))]
        return every.x, self.rollouts.knots(
            backup, np.repeat(laws, len(starts), axis=0), every.x, None, every.past
        )

    def rooms(self, backup: Backup, laws: Array, starts: Starts) -> Array:
        """Each barrier's smallest row over its scale, and last that of the rest. Shape (laws, starts, barriers + 1)."""
        x, knots = self.knots(backup, laws, starts)
        least = np.full((len(x), len(self.limits.scales) + 1), np.inf)
        for rows in self.limits.rows(backup, x, knots):
            some = least[:, : rows.room.shape[1]]
            np.minimum(some, rows.room, out=some)
        return (least / np.append(self.limits.scales, 1)).reshape(len(laws), len(starts), -1)
