"""Whether the firmware's replies are those of the same C built for the host."""

from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen_runtime import Filter, Status
from cbfgen_runtime.link import Reply

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
"""On an input, over the larger of its size and its typical size.

The builds fuse and order operations differently, and the GP's sums cancel: in float32 the cruise control's
inputs differ by up to 2e-3.
"""

_NEIGHBOURS = 64
_ROUNDOFFS = 8


class Agreement:
    def __init__(self, host: Filter, input_sizes: Array) -> None:
        self._host, self._sizes = host, input_sizes
        self._real = host.manifest["options"]["real"]
        self._errors: list[float] = []
        self._mismatches: list[float] = []

    def check(self, t: float, x: Array, u_ref: Array, reply: Reply) -> None:
        expected = self._host.step(x, u_ref)
        scale = np.maximum(np.abs(expected.u), self._sizes)
        error = float(np.nan_to_num(np.abs(reply.u - expected.u) / scale, nan=np.inf, posinf=np.inf).max())
        self._errors.append(error)
        is_same = error <= TOLERANCES[self._real] and _verdict(reply.status) == _verdict(expected.status)
        if not (is_same or self._is_given_nearby(x, u_ref, reply, scale)):
            self._mismatches.append(t)

    def summary(self) -> dict[str, Any]:
        return {
            "compared": len(self._errors),
            "mismatches": len(self._mismatches),
            "first_mismatch": self._mismatches[0] if self._mismatches else None,
            "max_error": max(self._errors, default=0.0),
            "tolerance": TOLERANCES[self._real],
        }

    def _is_given_nearby(self, x: Array, u_ref: Array, reply: Reply, scale: Array) -> bool:
        """At a region's border or the edge of feasibility, a few roundoffs in x change the answer."""
        nudges = np.random.default_rng(0).uniform(-_ROUNDOFFS, _ROUNDOFFS, (_NEIGHBOURS, len(x)))
        nearby = self._host.step_many(x * (1 + nudges * float(np.finfo(self._real).eps)), u_ref)
        alike = nearby.u[[_verdict(status) == _verdict(reply.status) for status in nearby.status]]
        if not len(alike):
            return False
        room = TOLERANCES[self._real] * scale
        return bool(((alike.min(axis=0) - room <= reply.u) & (reply.u <= alike.max(axis=0) + room)).all())


def _verdict(status: int) -> int:
    """OK and FILTERED promise the same, and rounding decides between them where a barrier just touches."""
    return Status.OK if status == Status.FILTERED else status
