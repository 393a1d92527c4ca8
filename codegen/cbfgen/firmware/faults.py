"""Faults to inject: damaged frames and noisy sensors."""

import math
from collections.abc import Mapping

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


def deviations(simulator: Simulator, noise: Mapping[str, float]) -> Array:
    """The standard deviations of [plant], with those in `noise` in their place."""
    names = [variable.name for variable in simulator.problem.variables + simulator.problem.outputs.variables]
    for name, deviation in noise.items():
        if name not in names:
            raise CbfgenError(
                f"--noise: '{name}' is not a state, a signal or an output; {suggest(name, names)}."
            )
        check_amount(f"--noise {name}", deviation, math.inf, "a standard deviation of 0 or more")
    return np.array([noise.get(name, own) for name, own in zip(names, simulator.setting.noise, strict=True)])


def check_amount(option: str, amount: float, bound: float, wanted: str) -> None:
    if not 0 <= amount < bound:
        raise CbfgenError(f"{option}: {amount:g} is not valid. Give {wanted}.")
