"""What a step returns."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cbfgen_runtime.status import Status


class _Fields(NamedTuple):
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


class _OnlineFields(NamedTuple):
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


class _Decided:
    """`barrier` stands beside the tuple's fields, and not among them, so that a result unpacks as it always has."""

    barrier: str | None = None
    """The one that decided the step; None if none did."""

    def decided_by(self, barrier: str | None) -> Self:
        self.barrier = barrier
        return self


class Result(_Decided, _Fields):
    """A named tuple of u, status, region, margin, iterations and out_of_range. It also has `barrier`."""

    def _replace(self, **changes: Any) -> Self:
        return super()._replace(**changes).decided_by(self.barrier)


class OnlineResult(_Decided, _OnlineFields):
    """As Result, and then off_model and predicted. `region` and `out_of_range` are of the measured state."""

    estimate: NDArray[np.float64] | None = None
    deviation: NDArray[np.float64] | None = None
    """With [sensors]: the estimated states, and the standard deviation of each."""

    def _replace(self, **changes: Any) -> Self:
        changed = super()._replace(**changes)
        vars(changed).update(vars(self))
        return changed
