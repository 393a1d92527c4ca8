"""Whether the firmware's replies are those of the same C built for the host."""

from typing import TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen_runtime import Batch, Filter, OnlineFilter, Status
from cbfgen_runtime.filter import for_new_run
from cbfgen_runtime.link import Reply
from cbfgen_runtime.manifest import measured_names

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
"""On an input, over the larger of its size and its typical size.

The builds fuse and order operations differently, and the GP's sums cancel: in float32 the cruise control's
inputs differ by up to 2e-3.
"""

_NEIGHBOURS = 64
_ROUNDOFFS = 8
# The online step's predicted state holds the rounding of the GPs' sums too, in roundoffs of each state's range.
_PREDICTED_ROUNDOFFS = 64


class AgreementSummary(TypedDict):
    compared: int
    mismatches: int
    first_mismatch: float | None
    max_error: float
    tolerance: float


class Agreement:
    """For one run. The host's online filter is told the firmware's inputs, so that the two memories stay alike."""

    def __init__(self, host: Filter, input_sizes: Array) -> None:
        self._host, self._sizes = for_new_run(host), input_sizes
        self._applied: Array | None = None
        self._real = host.manifest["options"]["real"]
        self._errors: list[float] = []
        self._mismatches: list[float] = []

    def check(self, t: float, x: Array, u_ref: Array, reply: Reply) -> Array:
        """Returns the states and signals of that step, by the host's estimate if it has sensors."""
        host, applied, self._applied = self._host, self._applied, reply.u
        history = host.history if isinstance(host, OnlineFilter) else b""
        expected = host.step(x, u_ref, applied) if isinstance(host, OnlineFilter) else host.step(x, u_ref)
        scale = np.maximum(np.abs(expected.u), self._sizes)
        error = float(np.nan_to_num(np.abs(reply.u - expected.u) / scale, nan=np.inf, posinf=np.inf).max())
        self._errors.append(error)
        is_same = error <= TOLERANCES[self._real] and _verdict(reply.status) == _verdict(expected.status)
        if not (is_same or self._is_among(self._nearby(x, u_ref, applied, history), reply, scale)):
            self._mismatches.append(t)
        estimate = getattr(expected, "estimate", None)
        return x if estimate is None else np.append(estimate, x[len(host.manifest["sensors"]) :])

    def skip(self) -> None:
        """A period whose frame was lost. The firmware knows of none before its first step."""
        if isinstance(self._host, OnlineFilter) and self._applied is not None:
            self._host.skip(1, self._applied)

    def summary(self) -> AgreementSummary:
        return {
            "compared": len(self._errors),
            "mismatches": len(self._mismatches),
            "first_mismatch": self._mismatches[0] if self._mismatches else None,
            "max_error": max(self._errors, default=0.0),
            "tolerance": TOLERANCES[self._real],
        }

    def _nearby(self, x: Array, u_ref: Array, applied: Array | None, history: bytes) -> Batch:
        """At a region's border or the edge of feasibility, a few roundoffs in x change the answer."""
        nudges = np.random.default_rng(0).uniform(-1, 1, (_NEIGHBOURS, len(x))) * float(
            np.finfo(self._real).eps
        )
        host, states = self._host, x * (1 + _ROUNDOFFS * nudges)
        if not isinstance(host, OnlineFilter):
            return host.step_many(states, u_ref)
        spans = np.ptp([host.manifest["ranges"][name] for name in measured_names(host.manifest)], axis=1)
        present, results = host.history, []
        for state in states + _PREDICTED_ROUNDOFFS * spans * nudges:
            host.history = history
            results.append(host.step(state, u_ref, applied))
        host.history = present
        return Batch(
            np.array([one.u for one in results]), np.array([one.status for one in results], np.int32)
        )

    def _is_among(self, nearby: Batch, reply: Reply, scale: Array) -> bool:
        alike = nearby.u[[_verdict(status) == _verdict(reply.status) for status in nearby.status]]
        if not len(alike):
            return False
        room = TOLERANCES[self._real] * scale
        return bool(((alike.min(axis=0) - room <= reply.u) & (reply.u <= alike.max(axis=0) + room)).all())


def _verdict(status: int) -> int:
    """OK and FILTERED promise the same, and rounding decides between them where a barrier just touches."""
    return Status.OK if status == Status.FILTERED else status
