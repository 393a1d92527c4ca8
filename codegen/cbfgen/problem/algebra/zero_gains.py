"""Gains that are zero although they do not look it, such as cosh(x)**2 - sinh(x)**2 - 1."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.error_bounds import radius
from cbfgen.problem.algebra.functions import JUMPS, KINKS
from cbfgen.problem.algebra.graph import atoms_in
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.variables import Variable, sample

_PROBES = 64
# A true function hardly changes when its arguments change by this share. Rounding error changes wholly.
_NUDGE, _HARDLY = 1e-9, 1e-3
_FLOAT32_ROUNDOFF, _FLOAT64_ROUNDOFF = 2.0**-24, 2.0**-53
# Constants are folded in floating point, so a zero may be this many times the bound on the remaining rounding.
_ALLOWANCE = 16


def is_disguised_zero(value: sp.Expr, variables: Sequence[Variable]) -> bool:
    """Whether `value` is within its own rounding error of zero at every sample. Graphs are taken as they are."""
    if value.is_number or not value.has(sp.Add) or atoms_in([value]) or value.has(*JUMPS, *KINKS):
        return False
    symbols, x = [variable.symbol for variable in variables], sample(variables, _PROBES)
    evaluate = vectorised([value], symbols)
    here, beside = evaluate(x)[:, 0], evaluate(x * (1 + _NUDGE))[:, 0]
    with np.errstate(all="ignore"):
        if np.mean(np.abs(beside - here) < _HARDLY * np.abs(here)) > 0.9:
            return False
    # The bound scales with the roundoff, and `radius` is made for float32's.
    bounds = vectorised([radius(value, {}, roundoff=_FLOAT32_ROUNDOFF)], symbols)(x)[:, 0]
    bounds *= _ALLOWANCE * _FLOAT64_ROUNDOFF / _FLOAT32_ROUNDOFF
    is_defined = np.isfinite(here) & np.isfinite(bounds)
    return bool(bounds[is_defined].any() and (np.abs(here) <= bounds)[is_defined].all())
