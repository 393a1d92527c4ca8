"""What a step returns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbfgen_runtime.status import Status


class Result(NamedTuple):
    u: NDArray[np.float64]
    status: Status
    region: str | None
    """The first that holds; None if there is none, or x is not finite."""
    margin: float
    """The smallest barrier margin at u, over its scale."""
    iterations: int
    out_of_range: bool


class Batch(NamedTuple):
    u: NDArray[np.float64]
    """Shape (N, m)."""
    status: NDArray[np.int32]
    """Shape (N,). The values compare equal to those of Status."""


class OnlineResult(NamedTuple):
    """The fields of Result, and two more. `region` and `out_of_range` are of the measured state."""

    u: NDArray[np.float64]
    status: Status
    region: str | None
    margin: float
    iterations: int
    out_of_range: bool
    off_model: bool
    """Whether the machine is measurably outside the learned band. The filter is then allowing for that."""
    predicted: NDArray[np.float64]
    """The state at which the barriers were enforced."""
