"""The functions that expressions may call.

Those with a kink or a jump are classes of our own: SymPy's rewrite themselves into complex-valued and
piecewise forms, and differentiate into Dirac deltas.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import scipy.special
import sympy as sp


class Primitive(sp.Function):
    """A real function that SymPy leaves alone. Its derivative is zero unless a subclass says otherwise."""

    numeric: ClassVar[Callable[..., Any]]

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if all(arg.is_number and arg.is_extended_real for arg in args):
            return number(float(cls.numeric(*(float(arg) for arg in args))))
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Sign(Primitive):
    numeric = np.sign


class Side(Primitive):
    """The sign, but 1 at zero."""

    numeric = staticmethod(lambda value: np.sign(np.sign(value) + 0.5))


class Floor(Primitive):
    numeric = np.floor


class Magnitude(Primitive):
    numeric = np.abs

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Side(self.args[0])


class Larger(Primitive):
    numeric = np.maximum

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        lead = Side(self.args[0] - self.args[1])
        return (1 + lead) / 2 if argindex == 1 else (1 - lead) / 2


class Angle(Primitive):
    numeric = np.arctan2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)


JUMPS = (Sign, Side, Floor)
KINKS = (Magnitude, Larger)
_SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")

# Every function that can stand in a parsed or differentiated expression, and how NumPy computes it.
NUMERIC: dict[Any, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(np, name) for name in (*_SMOOTH, "exp", "log")},
    sp.erf: scipy.special.erf,
    **{kind: kind.numeric for kind in (*JUMPS, *KINKS, Angle)},
}


def number(value: float) -> sp.Expr:
    """A constant: an integer where it is a modest whole number, so that SymPy cancels and prints it well."""
    return sp.Integer(int(value)) if abs(value) < 2**24 and value == int(value) else sp.Float(value)


def smaller(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return -Larger(-a, -b)


def _folding(kind: Any) -> Callable[[sp.Expr], sp.Expr]:
    """`kind`, computed at once in floating point where its argument is a constant."""
    return lambda a: number(float(NUMERIC[kind](float(a)))) if a.is_Number else kind(a)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base**exponent. Constants are raised in floating point, which cannot run away as big integers do."""
    if base.is_Number and exponent.is_Number:
        return number(float(np.power(float(base), float(exponent))))
    if exponent.is_Number and (2 * float(exponent)).is_integer() and abs(exponent) <= MAX_EXPONENT:
        return base ** sp.Rational(int(2 * float(exponent)), 2)
    return base ** (sp.Float(exponent) if exponent.is_Number else exponent)


MAX_EXPONENT = 64
_LOG = _folding(sp.log)

# What users type: name -> (number of arguments, or None for two or more; the expression).
CALLABLE: dict[str, tuple[int | None, Callable[..., sp.Expr]]] = {
    **{name: (1, _folding(getattr(sp, name))) for name in (*_SMOOTH, "exp", "erf")},
    **{f"arc{name[1:]}": (1, _folding(getattr(sp, name))) for name in _SMOOTH if name[0] == "a"},
    **dict.fromkeys(("log", "ln"), (1, _LOG)),
    "log10": (1, lambda a: _LOG(a) / math.log(10)),
    "log2": (1, lambda a: _LOG(a) / math.log(2)),
    "sqrt": (1, lambda a: power(a, sp.S.Half)),
    "hypot": (None, lambda *args: power(sum(power(a, sp.Integer(2)) for a in args), sp.S.Half)),
    **dict.fromkeys(("pow", "power"), (2, power)),
    **dict.fromkeys(("atan2", "arctan2"), (2, Angle)),
    **dict.fromkeys(("abs", "fabs"), (1, Magnitude)),
    **dict.fromkeys(("sign", "sgn"), (1, Sign)),
    **dict.fromkeys(("max", "fmax"), (None, lambda *args: reduce(Larger, args))),
    **dict.fromkeys(("min", "fmin"), (None, lambda *args: reduce(smaller, args))),
    "clip": (3, lambda a, low, high: smaller(Larger(a, low), high)),
    "floor": (1, Floor),
    "ceil": (1, lambda a: -Floor(-a)),
    "mod": (2, lambda a, b: sp.nan if b == 0 else a - b * Floor(a / b)),
    "deg2rad": (1, lambda a: a * (math.pi / 180)),
    "rad2deg": (1, lambda a: a * (180 / math.pi)),
}
