"""A sensor's coarse steps. Where a state stays on one step for many samples, their error is not white."""

import numpy as np

from cbfgen.arrays import Array


def rounding_error(x: Array) -> Array | None:
    """What the steps add to each state, or None if no state mostly repeats and otherwise moves by its least step.

    A state is half way between two steps when it passes from one to the other.
    """
    found = None
    for index, values in enumerate(x.T):
        moves = np.diff(values)
        changes = np.flatnonzero(moves)
        if (
            2 < len(changes) < len(moves) / 2
            and np.median(sizes := np.abs(moves[changes])) < 1.5 * sizes.min()
        ):
            smooth = np.interp(np.arange(len(values)), changes + 1 / 2, values[changes] + moves[changes] / 2)
            found = np.zeros(x.shape) if found is None else found
            found[:, index] = np.clip(values - smooth, -sizes.min() / 2, sizes.min() / 2)
    return found
