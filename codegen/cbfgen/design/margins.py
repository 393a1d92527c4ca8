"""The margin that the online filter keeps from a barrier. docs/online.md derives it."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
from cbfgen.design.observer import DESIGN_CHANGE, reaction_time
from cbfgen.learning.online_record import BarrierSettings, StateSettings
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Certificate, ClassK, level_of

# The margin is made for a changed gain and a push at once, each of the design change.
SUDDEN_CHANGE = 2 * DESIGN_CHANGE
# It gives at most this share of h's range to that, and covers a smaller change where that is too little.
MOST_ROOM = 0.02
# Standard deviations of sensor noise that it covers.
NOISE_DEVIATIONS = 3.0
# The corner that a lag cuts is estimated to second order. This covers the next, for a lead of up to 0.7 radii.
CORNER_FACTOR = 1.25
# The boundary's gradients are taken from this share of the sample states: those nearest to it.
NEAREST_SHARE = 0.05


def barrier_settings(
    barrier: Certificate,
    h: Array,
    slopes: Array,
    *,
    h_range: float,
    states: Sequence[StateSettings],
    is_driven: Mask,
    dt: float,
    stated: float | None,
) -> BarrierSettings:
    """`h` and the last level's gradient `slopes` are at sample states. `h_range` is how far h ranges in use.

    A `stated` margin takes the place of the chosen one. A plain barrier gets its margin with the backup.
    """
    if barrier.is_plain:
        return BarrierSettings(margin=0.0, covered_change=0.0, reserve=0.0, curvature_weight=0.0)
    nearest = slopes[
        np.argsort(np.where(np.isfinite(h), np.abs(h), np.inf))[: math.ceil(NEAREST_SHARE * len(h))]
    ]

    def across(sizes: Sequence[float] | Array) -> float:
        """How far the last level moves near the boundary, when each state moves by its own size."""
        return float(np.median(np.linalg.norm(nearest * sizes, axis=1)))

    responses = np.array([state["periods"] * dt + state["lag"] for state in states])
    reactions = np.array([reaction_time(state["bandwidth"], dt) for state in states])
    dip = across(np.array([state["effect"] for state in states]) * is_driven * (responses + reactions))
    room = MOST_ROOM * h_range if stated is None else stated
    for alpha in barrier.alphas[:-1]:
        room = _value(alpha, room)
    noise = NOISE_DEVIATIONS * across([state["noise"] for state in states])
    top = math.hypot(min(SUDDEN_CHANGE * dip, room), noise) if stated is None else room
    margin = top
    for alpha in reversed(barrier.alphas[:-1]):
        margin = level_of(alpha, margin)

    involved = int(np.abs(slopes).sum(axis=0).argmax())
    lag, lead = states[involved]["lag"], max(responses[involved], dt)
    is_flat = bool((np.ptp(slopes, axis=0) <= 1e-9 * np.abs(slopes).max(axis=0)).all())
    rate = rate_of(barrier.alphas[-1], top or 1.0)
    return BarrierSettings(
        margin=margin if stated is None else stated,
        covered_change=top / dip if dip else 0.0,
        reserve=_value(barrier.alphas[-1], top),
        curvature_weight=0.0 if is_flat else float((CORNER_FACTOR * rate * lag**2 - dt) / lead**2),
    )


def rate_of(alpha: ClassK, level: float = 1.0) -> float:
    """The rate of the linear class-K function that meets `alpha` at `level`."""
    return max(_value(alpha, level) / level, 1e-12)


@lru_cache(maxsize=256)
def _value(alpha: ClassK, level: float) -> float:
    symbol = sp.Dummy()
    return float(vectorised([alpha(symbol)], [symbol])(np.array([level]))[0])
