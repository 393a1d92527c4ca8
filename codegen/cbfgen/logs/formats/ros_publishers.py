"""Two nodes that publish on one topic. A ROS 2 bag does not say who sent a message, but a position cannot jump."""

import math
import re

import numpy as np

from cbfgen.arrays import Array, Mask

_POSITION = re.compile(r"\.(position|(position|translation)\.[xyz])$")
_LEAST_JUMPS = 8
"""Fewer may be a sensor's glitches."""
_JUMP = 5
"""A jump is this many times the steps around it, the usual step and the finest. Noise does not reach that."""
_QUARTILES_PER_STEP = 4
"""A usual step, in lower quartiles of the steps. For noise that is about two deviations."""
_LONGEST_PAUSE = 3.5
"""In usual periods. A publisher goes on while another sends, and a machine that rests at one place does not."""
_MOST_REPEATED = 6
"""Of the messages that repeat, this many are tried. The commonest may be the machine's own, at rest."""
_EVEN_JITTER, _EVEN_SHARE = 0.3, 0.7
"""Jumps come from a timer if this share of their intervals is within this fraction of the usual one."""


def is_position(column: str) -> bool:
    return bool(_POSITION.search(column))


def repeated_rows(values: Array) -> list[Mask]:
    """For each of the commonest rows, where it stands."""
    rows = np.ascontiguousarray(values).view(f"V{values.itemsize * values.shape[1]}").ravel()
    _, kinds, counts = np.unique(rows, return_inverse=True, return_counts=True)
    return [kinds == kind for kind in np.argsort(-counts)[:_MOST_REPEATED] if counts[kind] >= _LEAST_JUMPS]


def is_interloper(time: Array, position: Array, is_suspect: Mask) -> bool:
    """Whether the suspects, which hold one value, stand far from the others' path, and that goes on through them."""
    others = np.flatnonzero(~is_suspect & np.isfinite(position))
    if len(others) <= _LEAST_JUMPS or not is_suspect.any():
        return False
    steps, pauses = np.abs(_turned(np.diff(position[others]))), np.diff(time[others])
    distances = np.abs(_turned(position[others] - position[is_suspect][0]))
    usual = max(float(np.median(steps)), _finest(steps))
    is_jump = np.minimum(distances[:-1], distances[1:]) > _JUMP * np.maximum(steps, usual)
    is_between = np.diff(np.cumsum(is_suspect)[others]) > 0
    goes_on = pauses <= _LONGEST_PAUSE * np.quantile(pauses, 0.75)
    return bool(np.count_nonzero(is_jump & is_between & goes_on) >= _LEAST_JUMPS)


def alternates(time: Array, position: Array) -> bool:
    """Whether single messages leave the path of their neighbours, as regularly as a timer's."""
    time, position = time[np.isfinite(position)], position[np.isfinite(position)]
    if len(position) <= _LEAST_JUMPS:
        return False
    steps, across = (np.abs(_turned(position[lag:] - position[:-lag])) for lag in (1, 2))
    # At some ratios of the two rates, only a third of either kind are one publisher's steps.
    pooled = np.concatenate([steps, across])
    usual = max(_QUARTILES_PER_STEP * float(np.quantile(pooled, 0.25)), _finest(pooled))
    jumps = time[1:-1][np.minimum(steps[:-1], steps[1:]) > _JUMP * np.maximum(across, usual)]
    if len(jumps) < _LEAST_JUMPS:
        return False
    # To the next but one, since at equal rates the jumps are those of both publishers in turn.
    intervals = jumps[2:] - jumps[:-2]
    pace = np.median(intervals)
    return bool(np.mean(np.abs(intervals - pace) <= _EVEN_JITTER * pace) >= _EVEN_SHARE)


def _turned(differences: Array) -> Array:
    """An angle that wraps around has not jumped."""
    return np.where(np.abs(differences) > math.pi, (differences + math.pi) % math.tau - math.pi, differences)


def _finest(steps: Array) -> float:
    """For a coarse encoder, one count."""
    return float(steps[steps > 0].min(initial=math.inf))
