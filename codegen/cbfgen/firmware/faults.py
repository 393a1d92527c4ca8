"""Faults to inject: damaged frames, a late actuator and noisy sensors."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cbfgen.arrays import Array
from cbfgen.errors import CbfgenError, suggest
from cbfgen.simulation.plant import Simulator
from cbfgen_runtime.frames import END
from cbfgen_runtime.link import Port


class NoisyPort:
    """Flips one bit in a share of the frames, in both directions."""

    def __init__(self, port: Port, share: float, random: np.random.Generator) -> None:
        self.corrupted = 0
        self._port, self._share, self._random, self._pending = port, share, random, b""

    @property
    def in_waiting(self) -> int:
        return self._port.in_waiting

    def read(self, size: int, /) -> bytes:
        if not self._share:
            return self._port.read(size)
        *pieces, self._pending = (self._pending + self._port.read(size)).split(END)
        return b"".join(self._damaged(END + piece + END) for piece in pieces if piece)

    def write(self, data: bytes, /) -> int | None:
        return self._port.write(self._damaged(data))

    def _damaged(self, frame: bytes) -> bytes:
        if self._random.random() >= self._share:
            return frame
        self.corrupted += 1
        bit = int(self._random.integers(8 * len(frame)))
        return (int.from_bytes(frame) ^ (1 << bit)).to_bytes(len(frame))


@dataclass(frozen=True)
class DelayedSimulator(Simulator):
    """Each input acts `delay` seconds late, and the fallback until the first does. Good for one run."""

    delay: float = 0.0
    _queue: deque[Array] = field(default_factory=deque)

    def advance(self, t: float, states: Array, u: Array) -> list[Array]:
        periods, rest = self._split
        self._queue.append(u)
        if len(self._queue) > periods + 2:
            self._queue.popleft()
        older, newer = (
            self._queue[-age] if age <= len(self._queue) else np.array(self.problem.fallback)
            for age in (periods + 2, periods + 1)
        )
        if not rest:
            return super().advance(t, states, newer)
        before, after = self._halves
        visited = before.advance(t, states, older)
        return visited + after.advance(t + rest, visited[-1], newer)

    @cached_property
    def _split(self) -> tuple[int, float]:
        """The delay as whole periods, and the seconds left over."""
        periods, share = divmod(round(self.delay / self.problem.dt, 9), 1)
        return int(periods), share * self.problem.dt

    @cached_property
    def _halves(self) -> list[Simulator]:
        spans = (self._split[1], self.problem.dt - self._split[1])
        return [Simulator(replace(self.problem, dt=span), self.dynamics) for span in spans]


def deviations(simulator: Simulator, noise: Mapping[str, float]) -> Array:
    """The standard deviations of [plant], with those in `noise` in their place."""
    names = [variable.name for variable in simulator.problem.variables]
    for name, deviation in noise.items():
        if name not in names:
            raise CbfgenError(f"--noise: '{name}' is not a state or a signal; {suggest(name, names)}.")
        check_amount(f"--noise {name}", deviation, math.inf, "a standard deviation of 0 or more")
    return np.array([noise.get(name, own) for name, own in zip(names, simulator.setting.noise, strict=True)])


def check_amount(option: str, amount: float, bound: float, wanted: str) -> None:
    if not 0 <= amount < bound:
        raise CbfgenError(f"{option}: {amount:g} will not do. Give {wanted}.")
