"""From an inequality on the inputs to the cones that together mean the same."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from cbfgen.problem.algebra import graph
from cbfgen.problem.algebra.conditions import Condition, Positive
from cbfgen.problem.algebra.functions import Larger, Magnitude, Sign
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.certificates import Affine, split_affine
from cbfgen.problem.variables import Variable, sample

MAX_CONSTRAINTS = 64
# States at which a factor is tried, to learn its sign.
_SIGN_SAMPLES = 512
_FORMS = "Write it as a <= b, abs(a) <= b or hypot(a, b) <= c, where a, b and c are affine in the inputs."

Squares = tuple[tuple[sp.Expr, Affine], ...]
"""The sum of weight * (row . y)**2 over its pairs."""


class Piece(NamedTuple):
    """affine . y - sqrt(norm) - squares, of which the last two are each absent if empty."""

    affine: Affine
    norm: Squares = ()
    squares: Squares = ()


@dataclass(frozen=True)
class Splitter:
    """Writes a concave function of the inputs as the least of some pieces."""

    inputs: Sequence[sp.Symbol]
    variables: Sequence[Variable]

    def cones(self, rule: Condition) -> list[tuple[Affine, tuple[Affine, ...]]]:
        """A mean and a spread for each cone."""
        if isinstance(rule, Positive):
            if not rule.value.has(*self.inputs):
                raise ExpressionError(
                    "a comparison in it holds no input. Keep the states in bounds with a barrier."
                )
            return [self._cone(piece) for piece in self._pieces(rule.value, sp.S.One)]
        if not rule.needs_all:
            raise ExpressionError(
                "it allows separate sets of inputs, and a constraint must be convex. Choose one set, or one for each "
                'region with region = "...".'
            )
        return [cone for part in rule.parts for cone in self.cones(part)]

    def _cone(self, piece: Piece) -> tuple[Affine, tuple[Affine, ...]]:
        mean, squares = piece.affine, piece.norm or piece.squares
        if piece.squares:
            if piece.norm or any(gain != 0 for gain in mean[1:]):
                raise ExpressionError(f"it bounds squares of the inputs by the inputs. {_FORMS}")
            mean = (Sign(mean[0]) * sp.sqrt(Magnitude(mean[0])), *mean[1:])
        places = range(len(mean))
        return mean, tuple(
            tuple(sp.Add(*(weight * row[i] * row[j] for weight, row in squares)) for j in places)
            for i in places
        )

    def _pieces(self, value: sp.Expr, weight: sp.Expr) -> list[Piece]:
        """Of weight * value, where the weight holds no input."""
        if (affine := self._affine(value)) is not None:
            return [Piece(tuple(weight * entry for entry in affine))]
        if isinstance(value, graph.Shared) and value.definition is not None:
            return self._pieces(value.definition, weight)
        if value.is_Add:
            return self._sum([self._pieces(term, weight) for term in value.args])
        factor, driven = self._factors(value)
        if factor != 1:
            return self._pieces(driven, weight * factor)
        is_convex = value.func in (Magnitude, Larger) or (value.is_Pow and value.exp in (sp.S.Half, 2))
        if not is_convex:
            raise ExpressionError(f"it is neither affine in the inputs nor a norm of them. {_FORMS}")
        if not self._is_never_negative(-weight):
            raise ExpressionError(
                "it bounds a norm, a square, abs or max from below, or min from above, so the inputs that it allows "
                f"are not convex. {_FORMS}"
            )
        zero = (sp.S.Zero,) * (len(self.inputs) + 1)
        if value.func == Magnitude:
            return self._pieces(value.args[0], weight) + self._pieces(value.args[0], -weight)
        if value.func == Larger:
            return [piece for part in value.args for piece in self._pieces(part, weight)]
        if value.exp == 2:
            return [Piece(zero, squares=self._squares(value, Magnitude(weight)))]
        return [Piece(zero, norm=self._squares(value.base, weight**2))]

    def _sum(self, terms: list[list[Piece]]) -> list[Piece]:
        if np.prod([float(len(pieces)) for pieces in terms]) > MAX_CONSTRAINTS:
            raise ExpressionError(
                f"it stands for more than {MAX_CONSTRAINTS} inequalities. Sum fewer abs or max terms, or use hypot."
            )
        found = []
        for chosen in itertools.product(*terms):
            norms = [piece.norm for piece in chosen if piece.norm]
            if len(norms) > 1:
                raise ExpressionError(
                    "it adds two norms of the inputs. Bound each alone, or put all in one hypot."
                )
            affine = tuple(
                sp.Add(*column) for column in zip(*(piece.affine for piece in chosen), strict=True)
            )
            squares = tuple(square for piece in chosen for square in piece.squares)
            found.append(Piece(affine, norms[0] if norms else (), squares))
        return found

    def _squares(self, value: sp.Expr, weight: sp.Expr) -> Squares:
        """weight * value, which must be a sum of squares."""
        if isinstance(value, graph.Shared) and value.definition is not None and value.has(*self.inputs):
            return self._squares(value.definition, weight)
        if value.is_Add and value.has(*self.inputs):
            constant = sp.Add(*(term for term in value.args if not term.has(*self.inputs)))
            terms = [term for term in value.args if term.has(*self.inputs)] + (
                [constant] if constant != 0 else []
            )
            return tuple(square for term in terms for square in self._squares(term, weight))
        factor, driven = self._factors(value)
        if self._is_never_negative(factor):
            if driven == 1:
                return ((weight * Magnitude(factor), split_affine(sp.S.One, self.inputs)),)
            if driven.is_Add:
                return self._squares(driven, weight * Magnitude(factor))
            if driven.is_Pow and driven.exp == 2:
                base = driven.base.args[0] if driven.base.func == Magnitude else driven.base
                if (row := self._affine(base)) is not None:
                    return ((weight * Magnitude(factor), row),)
        raise ExpressionError(
            f"a root or a square in it is not of a sum of squares of affine terms. {_FORMS}"
        )

    def _factors(self, value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The part of a product that holds no input, and the rest."""
        factors = sp.Mul.make_args(value)
        return (
            sp.Mul(*(factor for factor in factors if not factor.has(*self.inputs))),
            sp.Mul(*(factor for factor in factors if factor.has(*self.inputs))),
        )

    def _affine(self, value: sp.Expr) -> Affine | None:
        try:
            return split_affine(value, self.inputs)
        except ExpressionError:
            return None

    def _is_never_negative(self, factor: sp.Expr) -> bool:
        """In the operating range. Should it turn negative elsewhere, the cones are only stricter than the rule."""
        evaluate = vectorised([factor], [variable.symbol for variable in self.variables])
        return not (evaluate(sample(self.variables, _SIGN_SAMPLES)) < 0).any()
