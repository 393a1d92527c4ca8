"""SymPy expressions as straight-line C.

SymPy's own printer calls pow() for squares, divides integers, prints double constants among floats, and loses
a NaN in fmax. The rounding bounds of problem/algebra/error_bounds.py count the operations as they are printed here.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import sympy as sp

from cbfgen.emit.real import Real
from cbfgen.emit.tape_printing import LONGEST_TEXT, TapePrinter, bare, bracketed_literal
from cbfgen.problem.algebra.conditions import Condition, Positive, as_threshold
from cbfgen.problem.algebra.functions import Angle, Floor, Larger, Magnitude, Side, Sign
from cbfgen.problem.algebra.graph import Shared, atoms_in

_LIBRARY = {Magnitude: "fabs", Floor: "floor", Angle: "atan2"}
_HELPERS = {Sign: "sign_of", Side: "side_of", Larger: "larger_of"}
_MOST_FACTORS = 8
# The derivatives of a distance hold these powers. As a root and factors they round no more often than pow() may.
_HALVES = (sp.Rational(3, 2), sp.Rational(5, 2))


class Printer:
    """Prints expressions, and collects in `lines` the constants that hold their shared or long parts.

    Those that depend on a `varying` symbol go to `loop_lines` instead. Only graphs may hold such symbols.
    """

    def __init__(
        self,
        real: Real,
        ctype: str,
        names: Mapping[sp.Expr, str],
        expressions: Sequence[sp.Expr],
        varying: Collection[sp.Symbol] = (),
    ) -> None:
        self.real, self.ctype = real, ctype
        self.names = dict(names)
        self.lines: list[str] = []
        self.loop_lines: list[str] = []
        self._graph = TapePrinter(real, atoms_in(expressions), names, varying, self._declare)
        self.helpers = self._graph.helpers
        self._uses: Counter[sp.Expr] = Counter()
        for expression in expressions:
            self._count(expression)

    def expression(self, node: sp.Expr) -> str:
        """A name, a literal, a call, or something in brackets."""
        if node in self.names:
            return self.names[node]
        if node.is_number:
            return bracketed_literal(self.real, float(node))
        if isinstance(node, Shared):
            return self._graph.atom(node)
        text = self._compound(node)
        return self._named(node, text) if self._uses[node] > 1 or len(text) > LONGEST_TEXT else text

    def end_loop(self) -> list[str]:
        """The `loop_lines` so far. Their names are not used again."""
        lines, self.loop_lines = self.loop_lines, []
        self._graph.forget_varying()
        return lines

    def condition(self, condition: Condition) -> str:
        if isinstance(condition, Positive):
            return self._comparison(condition)
        parts = [self.condition(part) for part in condition.parts]
        return f"({(' && ' if condition.needs_all else ' || ').join(parts)})" if parts else "true"

    def _comparison(self, condition: Positive) -> str:
        """A threshold on a variable is compared exactly, however the type would round it."""
        equal = "" if condition.strict else "="
        if (threshold := as_threshold(condition.value)) is None:
            return f"({self.expression(condition.value)} >{equal} {self.real.literal(0)})"
        symbol, mark, rises = threshold
        rounded = self.real.inward(mark, mark)[0 if rises != condition.strict else 1] + 0.0
        operator = (">" if rises else "<") + equal
        return f"({self.names[symbol]} {operator} {self.real.literal(rounded)})"

    def _count(self, node: sp.Expr) -> None:
        self._uses[node] += 1
        if self._uses[node] == 1 and not isinstance(node, Shared):
            for argument in node.args:
                self._count(argument)

    def _named(self, node: sp.Expr, text: str) -> str:
        self.names[node] = self._declare(text, False)
        return self.names[node]

    def _declare(self, text: str, varies: bool) -> str:
        lines, name = (
            (self.loop_lines, f"v{len(self.loop_lines)}") if varies else (self.lines, f"t{len(self.lines)}")
        )
        lines.append(f"const {self.ctype} {name} = {bare(text)};")
        return name

    def _compound(self, node: sp.Expr) -> str:
        if node.is_Add:
            first, *others = sorted(node.args, key=lambda term: bool(term.as_coeff_Mul()[0] < 0))
            text = self.expression(first)
            for term in others:
                subtracts = term.as_coeff_Mul()[0] < 0 and self._uses[term] <= 1
                text += f" - {self.expression(-term)}" if subtracts else f" + {self.expression(term)}"
            return f"({text})"
        if node.is_Mul or (node.is_Pow and _divides(node)):
            return self._product(sp.Mul.make_args(node))
        if node.is_Pow:
            return self._power(node.base, node.exp)
        arguments = ", ".join(bare(self.expression(argument)) for argument in node.args)
        if node.func in _HELPERS:
            self.helpers.add(_HELPERS[node.func])
            return f"{_HELPERS[node.func]}({arguments})"
        return f"{_LIBRARY.get(node.func, node.func.__name__)}{self.real.suffix}({arguments})"

    def _product(self, factors: tuple[sp.Expr, ...]) -> str:
        negative = factors[0] is sp.S.NegativeOne
        above = [self.expression(f) for f in factors[negative:] if not (f.is_Pow and _divides(f))]
        below = [self._power(f.base, -f.exp) for f in factors if f.is_Pow and _divides(f)]
        text = " * ".join(above) or self.real.literal(1)
        for divisor in below:
            text = f"({text}) / {divisor}" if " " in text else f"{text} / {divisor}"
        if not negative:
            return f"({text})"
        return f"(-({text}))" if " " in text else f"(-{text})"

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        text = self.expression(base)
        if exponent is sp.S.One:
            return text
        if exponent is sp.S.Half:
            return f"sqrt{self.real.suffix}({bare(text)})"
        if (exponent.is_Integer and exponent <= _MOST_FACTORS) or exponent in _HALVES:
            name = text if base in self.names else self._named(base, text)
            root = [] if exponent.is_Integer else [f"sqrt{self.real.suffix}({name})"]
            return f"({' * '.join([name] * int(exponent) + root)})"
        return f"pow{self.real.suffix}({bare(text)}, {bare(self.expression(exponent))})"


def _divides(power: sp.Expr) -> bool:
    return bool(power.exp.is_Number and power.exp < 0)
