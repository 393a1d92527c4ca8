"""A barrier's smooth pieces.

`min(a, b) >= 0` asks for both a and b. A filter that sees only the smaller one brakes too late for the other, so each
becomes a barrier. The same goes for a subtracted `max` or `abs`, however they are nested or summed.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.algebra.functions import KINKS, Angle, Larger, Magnitude
from cbfgen.problem.algebra.graph import Shared, atoms_in, parts
from cbfgen.problem.algebra.numeric import crossings, vectorised
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.variables import Variable, sample

# Each subtracted abs or max in a sum doubles the pieces.
MAX_PIECES = 128
_PROBES = 2048
_SAME_VALUE = 1e-12
# Slopes are compared over this share of the range on either side of a kink. A drop counts from that share of the usual.
_ACROSS, _SLOPE_DROP = 1e-6, 1e-3
# Added under the root of a norm, so that its gradient is zero at zero, and not 0/0. A Euclidean norm grows by 1e-10 at
# most, and float32 still holds this number to the power -3/2.
_UNDER_THE_ROOT = 1e-20


def smooth_pieces(h: sp.Expr, variables: Sequence[Variable]) -> list[sp.Expr]:
    """Expressions whose minimum is h. A kink that they keep is one that h does not fall across."""
    waiting = [_opened(h)]
    found: list[sp.Expr] = []
    while waiting:
        piece = waiting.pop(0)
        sides = next((s for s in _splits(piece) if _is_minimum(piece, s, variables)), None)
        if sides is not None:
            waiting = [side for side in dict.fromkeys(sides) if side not in (*waiting, *found)] + waiting
        elif not (piece.is_number and piece >= 0):
            found.append(piece)
        if len(waiting) + len(found) > MAX_PIECES:
            raise ExpressionError(
                f"its min, max and abs make more than {MAX_PIECES} smooth pieces. Use a smooth norm, such as hypot, "
                "or state fewer terms in one barrier."
            )
    return found or [h]


def has_harmful_kink(piece: sp.Expr, variables: Sequence[Variable]) -> bool:
    """Whether its slope drops somewhere in its safe set. That of `v*abs(v)`, or of a union of two sides, never does."""
    if any(atom.kinds & set(KINKS) for atom in atoms_in([piece])):
        return True
    symbols, x = [variable.symbol for variable in variables], sample(variables, _PROBES)
    height = vectorised([piece], symbols)
    for kink in _kinks(piece):
        first, second = _sides(kink)
        _, above = crossings(vectorised([first - second], symbols), x)
        step = _ACROSS * (x[: len(above)] - x[len(x) - len(above) :])
        before, here, after = (height(above + share * step)[:, 0] for share in (-1, 0, 1))
        slopes = np.abs(np.diff(height(x)[:, 0]))
        usual = np.median(slopes[np.isfinite(slopes)]) if np.isfinite(slopes).any() else 0.0
        if ((2 * here - before - after > _SLOPE_DROP * _ACROSS * usual) & (here >= 0)).any():
            return True
    return False


def with_rounded_norms(h: sp.Expr, variables: Sequence[Variable]) -> sp.Expr:
    """h with a gradient at the zero of each norm, of any order, that the machine may be at."""
    rounded = {}
    for root in (part for part in parts([h]) if part.is_Pow and part.exp.is_Number and 0 < part.exp < 1):
        is_norm = not root.base.as_coeff_Add()[0] and not (_values([root.base], variables) < 0).any()
        at_zero = h.xreplace({root: sp.S.Zero})
        is_defined = at_zero.is_finite is not False and not at_zero.has(sp.zoo, sp.nan)
        if is_norm and is_defined and (_values([at_zero], variables) >= 0).any():
            rounded[root] = (root.base + _UNDER_THE_ROOT) ** root.exp
    return h.xreplace(rounded) if rounded else h


def _opened(h: sp.Expr) -> sp.Expr:
    """h with the abs that sqrt(a**2) and acos(cos(a)) hide, and with large definitions that hold a kink written out."""
    while closed := {
        atom: atom.definition
        for atom in atoms_in([h])
        if atom.definition is not None and atom.kinds & set(KINKS)
    }:
        h = h.xreplace(closed)
    roots = (part for part in parts([h]) if part.is_Pow and part.exp == sp.S.Half)
    squares = {root: Magnitude(root.base.base) for root in roots if root.base.is_Pow and root.base.exp == 2}
    folds = {
        part: Magnitude(Angle(sp.sin(part.args[0].args[0]), part.args[0]))
        for part in parts([h])
        if isinstance(part, sp.acos) and isinstance(part.args[0], sp.cos)
    }
    return h.xreplace(squares | folds) if squares or folds else h


def _kinks(piece: sp.Expr) -> list[sp.Expr]:
    """The outermost first."""
    return [
        part
        for part in parts([piece])
        if isinstance(part, Larger | Magnitude) and not isinstance(part, Shared)
    ]


def _sides(kink: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A kink is the larger of these."""
    return kink.args if isinstance(kink, Larger) else (kink.args[0], -kink.args[0])


def _splits(piece: sp.Expr) -> list[tuple[sp.Expr, ...]]:
    """For each kink, the piece with either side in the kink's place."""
    return [tuple(piece.xreplace({kink: side}) for side in _sides(kink)) for kink in _kinks(piece)]


def _is_minimum(piece: sp.Expr, sides: Sequence[sp.Expr], variables: Sequence[Variable]) -> bool:
    """Whether the piece is the smaller of its sides, and they are defined wherever it is.

    It is always one of them. So if the samples mislead, the sides ask for more than the piece, and never for less.
    """
    if any(side.has(sp.zoo, sp.nan) for side in sides):
        return False
    values = _values([piece, *sides], variables)
    values = values[np.isfinite(values[:, 0])]
    whole, chosen = values[:, 0], np.fmin(values[:, 1], values[:, 2])
    tolerance = _SAME_VALUE * np.abs(whole).max(initial=0)
    return bool(np.isfinite(values).all() and np.allclose(whole, chosen, rtol=_SAME_VALUE, atol=tolerance))


def _values(expressions: Sequence[sp.Expr], variables: Sequence[Variable]) -> Array:
    return vectorised(expressions, [variable.symbol for variable in variables])(sample(variables, _PROBES))
