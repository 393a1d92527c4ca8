"""How fast the machine approaches a barrier, and how hard the inputs can brake that approach."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.motion import Motion
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.algebra.conditions import compared
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, with_full_slots

_STATES_PER_REGION = 1024
# Time derivatives are central differences over this share of a period.
_NUDGE = 0.1
# Far beyond the logs the band can be wider than all that the inputs do. Braking earlier does not help there, where
# the filter is infeasible and goes by the mean. So the band takes no more than this share of the braking, or than
# it does at this share of some logged states.
_MOST_DOUBT, _USUALLY, _LOGGED_STATES = 0.5, 0.75, 100


@dataclass(frozen=True)
class Approach:
    """N states, each under the input that does the most for the barrier."""

    x: Array
    region: Indices
    h: Array
    speed: Array
    """-dh/dt."""
    braking: Array
    """How fast that speed falls. Infinite where the input has no limit."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def stopping_distance(self) -> Array:
        """How far h falls if the braking stays as it is."""
        with np.errstate(all="ignore"):
            return np.where(self.braking > 0, self.speed**2 / (2 * self.braking), np.inf)

    @property
    def threats(self) -> Self:
        """The safe states at which h falls, and the braking is limited."""
        return self[(self.h >= 0) & (self.speed > 0) & np.isfinite(self.braking)]


def joined(parts: Sequence[Approach]) -> Approach:
    return Approach(
        *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Approach))
    )


def states_of_every_region(problem: Problem) -> Array:
    """Random states of the operating range. A thin region gets as many as a wide one."""
    probes, inside = problem.regions.probes
    deciding = symbols_in(compared(*problem.regions.conditions))
    columns = [index for index, variable in enumerate(problem.variables) if variable.symbol in deciding]
    parts = []
    for region, rows in enumerate(inside.T):
        if rows.any():
            x = sample(problem.variables, _STATES_PER_REGION, seed=region)
            x[:, columns] = np.random.default_rng(region).choice(probes[rows], len(x))[:, columns]
            parts.append(x)
    return with_full_slots(problem.variables, np.vstack(parts))


def approach(motion: Motion, x: Array, *, with_band: bool) -> Approach:
    """By the learned mean, or `with_band` by the worst motion that the band allows."""
    regions = motion.regions(x)
    with np.errstate(all="ignore"):
        speed, braking = _speed_and_braking(motion, x, regions, None)
        if with_band and motion.model.regions:
            speed, doubtful = _speed_and_braking(motion, x, regions, motion.spreads(x, regions))
            most_loss = np.maximum(_MOST_DOUBT * np.abs(braking), _losses_at_logs(motion)[regions])
            braking = np.fmax(doubtful, braking - most_loss)
    return Approach(x, regions, motion.height(x), speed, braking)


def _losses_at_logs(motion: Motion) -> Array:
    """For each region, how much braking the band usually takes at its logged states."""
    losses = np.zeros(len(motion.model.regions))
    for index, region in enumerate(motion.model.regions):
        if len(region.labels):
            x = region.labels.x[evenly(len(region.labels), _LOGGED_STATES)]
            x, regions = with_full_slots(motion.problem.variables, x), np.full(len(x), index)
            hoped, assured = (
                _speed_and_braking(motion, x, regions, s)[1] for s in (None, motion.spreads(x, regions))
            )
            losses[index] = np.quantile(np.nan_to_num(hoped - assured), _USUALLY)
    return losses


def _speed_and_braking(
    motion: Motion, x: Array, regions: Indices, spreads: Array | None
) -> tuple[Array, Array]:
    u, is_unlimited = motion.best_input(x, regions, spreads)
    # The model's error is held at its value here. Its ripples average out over a stop, and their slopes do not count.
    error = motion.mean(x, u, regions) - motion.nominal.mean(x, u)
    if spreads is not None:
        error += motion.worst_error(x, u, spreads)
    nudge = _NUDGE * motion.problem.dt

    def step_from(at: Array) -> Array:
        return nudge * (motion.nominal.mean(at, u) + error)

    def rise(at: Array) -> Array:
        step = step_from(at)
        return (motion.height(at + step) - motion.height(at - step)) / (2 * nudge)

    step = step_from(x)
    return -rise(x), np.where(is_unlimited, np.inf, (rise(x + step) - rise(x - step)) / (2 * nudge))
