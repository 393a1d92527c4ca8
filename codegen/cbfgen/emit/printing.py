"""Expressions as straight-line C, by way of their graph, so that what they share is computed once.

Each operation is printed as it stands, which its rounding bound needs. Only a quotient may become a product with a
reciprocal, and its bound allows for that.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import sympy as sp

from cbfgen.emit.real import Real
from cbfgen.problem.algebra.conditions import Condition, Positive, as_threshold
from cbfgen.problem.algebra.graph import column
from cbfgen.problem.algebra.tape import tape_of

# A longer part of an expression gets a name, and a line of its own.
_LONGEST_TEXT = 60
# A division takes as long as a dozen products. In a loop, a divisor that is used this often is inverted once.
_SHARED_DIVISOR = 3

# In these, {one} and {zero} are literals of the filter's type.
_FORMS = {
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "neg": "(-{0})",
    "sq": "({0} * {0})",
    "twice": "({0} + {0})",
    "inv": "({one} / {0})",
    "lt": "(({0} < {1}) ? {one} : {zero})",
    "le": "(({0} <= {1}) ? {one} : {zero})",
    "eq": "(({0} == {1}) ? {one} : {zero})",
    "ne": "(({0} != {1}) ? {one} : {zero})",
    "not": "(({0} == {zero}) ? {one} : {zero})",
    "and": "((({0} != {zero}) && ({1} != {zero})) ? {one} : {zero})",
    "or": "((({0} != {zero}) || ({1} != {zero})) ? {one} : {zero})",
    "if_else_zero": "(({0} != {zero}) ? {1} : {zero})",
}
_REPEATING = ("sq", "twice")
_HELPERS = {"sign": "sign_of", "fmax": "larger_of", "fmin": "smaller_of"}


class Printer:
    """Prints the given expressions on demand, and collects in `lines` the constants that hold their shared parts.

    Those that depend on a `varying` symbol go to `loop_lines` instead.
    """

    def __init__(
        self,
        real: Real,
        ctype: str,
        names: Mapping[sp.Expr, str],
        expressions: Sequence[sp.Expr],
        varying: Collection[sp.Symbol] = (),
    ) -> None:
        self.real, self.ctype, self.names = real, ctype, names
        self.lines: list[str] = []
        self.loop_lines: list[str] = []
        self.helpers: set[str] = set()
        # The C's own maximum keeps a NaN.
        tape = tape_of(column(expressions, keep_nan=False))
        self._steps, self._outputs = tape.steps, dict(zip(expressions, tape.outputs, strict=True))
        self._varies = tape.depending_on(varying)
        self._texts: dict[int, str] = {}
        uses = Counter(tape.outputs)
        # What no loop changes is computed before it.
        uses.update(index for index in tape.outputs if varying and not self._varies[index])
        for index, step in enumerate(tape.steps):
            for operand in step.operands:
                leaves_loop = self._varies[index] and not self._varies[operand]
                uses[operand] += 2 if leaves_loop or step.operation in _REPEATING else 1
        divisors = Counter(step.operands[1] for step in tape.steps if step.operation == "div")
        self._inverted = {k for k, count in divisors.items() if count >= _SHARED_DIVISOR and self._varies[k]}
        self._reciprocals: dict[int, str] = {}
        self._named = {index for index, count in uses.items() if count > 1}

    def expression(self, value: sp.Expr) -> str:
        """One of those that it was made for, once all that it needs has been declared."""
        needed, waiting = set(), [self._outputs[value]]
        while waiting:
            index = waiting.pop()
            if index not in needed and index not in self._texts:
                needed.add(index)
                waiting += self._steps[index].operands
        for index in sorted(needed):
            self._texts[index] = self._text(index)
        return self._texts[self._outputs[value]]

    def end_loop(self) -> list[str]:
        """The `loop_lines` so far. Their names are not used again."""
        lines, self.loop_lines, self._reciprocals = self.loop_lines, [], {}
        self._texts = {index: text for index, text in self._texts.items() if not self._varies[index]}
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

    def _declare(self, text: str, varies: bool) -> str:
        lines, letter = (self.loop_lines, "v") if varies else (self.lines, "t")
        lines.append(f"const {self.ctype} {(name := f'{letter}{len(lines)}')} = {bare(text)};")
        return name

    def _text(self, index: int) -> str:
        operation, operands, leaf = self._steps[index]
        if operation == "input":
            return self.names[leaf]
        if operation == "const":
            return _bracketed_literal(self.real, leaf)
        texts = [self._texts[operand] for operand in operands]
        if operation == "div" and (divisor := operands[1]) in self._inverted:
            if divisor not in self._reciprocals:
                self._reciprocals[divisor] = self._declare(
                    f"({self.real.literal(1)} / {texts[1]})", varies=True
                )
            text = f"({texts[0]} * {self._reciprocals[divisor]})"
        elif operation in _FORMS:
            text = _FORMS[operation].format(*texts, one=self.real.literal(1), zero=self.real.literal(0))
        else:
            function = _HELPERS.get(operation, operation.removeprefix("const") + self.real.suffix)
            self.helpers |= {function} & set(_HELPERS.values())
            text = f"{function}({', '.join(map(bare, texts))})"
        if index in self._named or len(text) > _LONGEST_TEXT:
            return self._declare(text, self._varies[index])
        return text


def _bracketed_literal(real: Real, value: float) -> str:
    literal = real.literal(value)
    return f"({literal})" if literal.startswith("-") else literal


def bare(text: str) -> str:
    """What a printer gave, without its outer brackets."""
    return text[1:-1] if text.startswith("(") else text
