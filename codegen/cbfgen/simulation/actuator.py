"""The simulated actuator: a dead time and then a first-order lag for each input, solved exactly."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from cbfgen.arrays import Array

Acting = Callable[[float], Array]
"""The input that acts at a time."""


class SimulatedActuator:
    """Good for one run. Until the first command arrives, `rest` acts."""

    def __init__(self, delay: Array, lag: Array, dt: float, rest: Array) -> None:
        periods, shares = np.divmod(np.round(delay / dt, 9), 1)
        self._periods, self._arrivals = periods.astype(int), shares * dt
        self._edges = sorted({0.0, dt, *self._arrivals.tolist()})
        self._lag, self._rest, self._acting = lag, rest, rest
        self._commands: deque[Array] = deque(maxlen=min(int(self._periods.max()) + 2, 2**31))

    @property
    def acting(self) -> Array:
        """At the end of the last period."""
        return self._acting

    def pieces(self, t: float, u: Array) -> Iterator[tuple[float, float, Acting]]:
        """Give the command `u` at time t. Yields the start, length and input of each smooth piece of the period."""
        self._commands.appendleft(np.array(u, dtype=float))
        for start, end in itertools.pairwise(self._edges):
            ages = self._periods + (start < self._arrivals)
            arrived = [self._commands[age] if age < len(self._commands) else self._rest for age in ages]
            acting = self._response(t + start, np.diagonal(np.array(arrived)).copy())
            self._acting = acting(t + end)
            yield t + start, end - start, acting

    def _response(self, start: float, target: Array) -> Acting:
        if not self._lag.any():
            return lambda _: target
        gap = np.where(self._lag > 0, self._acting - target, 0.0)
        rates = 1 / np.where(self._lag > 0, self._lag, np.inf)
        return lambda t: target + gap * np.exp((start - t) * rates)
