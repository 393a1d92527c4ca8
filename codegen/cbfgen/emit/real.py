"""The two floating-point types that generated code can compute in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cbfgen.errors import CbfgenError


@dataclass(frozen=True)
class Real:
    name: str
    ctype: str
    suffix: str
    """Of literals and of <math.h> functions."""
    limits: str
    """Prefix of the <float.h> macros."""
    tolerance: float
    """A positive status promises that every barrier's margin, over its scale, is at least minus this."""

    @property
    def roundoff(self) -> float:
        """The largest relative error of one operation."""
        return float(np.finfo(self.name).eps) / 2

    @property
    def largest(self) -> float:
        return float(np.finfo(self.name).max)

    @property
    def size(self) -> int:
        return np.dtype(self.name).itemsize

    def literal(self, value: float) -> str:
        """The shortest C literal that reads back as the number nearest to `value`."""
        if not abs(value) <= self.largest:
            raise CbfgenError(f"the number {value:g} does not fit {self.name}. Rescale the problem's units.")
        return str(np.dtype(self.name).type(value)) + self.suffix

    def initialiser(self, values: Iterable[float]) -> str:
        return "{" + ", ".join(map(self.literal, values)) + "}"

    def inward(self, low: float, high: float) -> tuple[float, float]:
        """The widest finite interval of this type within [low, high]."""
        return self._at_least(low), -self._at_least(-high)

    def _at_least(self, value: float) -> float:
        kind = np.dtype(self.name).type
        nearest = kind(min(max(value, -self.largest), self.largest))
        with np.errstate(over="ignore"):
            return float(nearest if float(nearest) >= value else np.nextafter(nearest, kind(math.inf)))


FLOAT64 = Real("float64", "double", "", "DBL", tolerance=1e-9)
FLOAT32 = Real("float32", "float", "f", "FLT", tolerance=1e-5)
REALS = {real.name: real for real in (FLOAT64, FLOAT32)}
