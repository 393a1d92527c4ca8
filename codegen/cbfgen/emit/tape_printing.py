"""The nodes of a graph as straight-line C. Each operation is printed as it stands, which its rounding bound needs."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

import sympy as sp

from cbfgen.emit.real import Real
from cbfgen.problem.algebra.graph import Shared, column
from cbfgen.problem.algebra.tape import tape_of

LONGEST_TEXT = 80
"""A longer part of an expression gets a name, and a line of its own."""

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

Declare = Callable[[str, bool], str]
"""(text, whether it differs from one pass of a loop to the next) -> the name of a new constant with that value."""


class TapePrinter:
    """Prints the given atoms on demand. `varying` are the symbols that loops run over."""

    def __init__(
        self,
        real: Real,
        atoms: Sequence[Shared],
        names: Mapping[sp.Expr, str],
        varying: Collection[sp.Symbol],
        declare: Declare,
    ) -> None:
        self.real, self.names, self.declare = real, names, declare
        self.helpers: set[str] = set()
        tape = tape_of(column(atoms))
        self._steps, self._outputs = tape.steps, dict(zip(atoms, tape.outputs, strict=True))
        self._varies = tape.depending_on(varying)
        self._texts: dict[int, str] = {}
        uses = Counter(tape.outputs * 2)
        for index, step in enumerate(tape.steps):
            for operand in step.operands:
                leaves_loop = self._varies[index] and not self._varies[operand]
                uses[operand] += 2 if leaves_loop or step.operation in _REPEATING else 1
        self._named = {index for index, count in uses.items() if count > 1}

    def atom(self, atom: Shared) -> str:
        """The atom's name, once all that it needs has been declared."""
        needed, waiting = set(), [self._outputs[atom]]
        while waiting:
            index = waiting.pop()
            if index not in needed and index not in self._texts:
                needed.add(index)
                waiting += self._steps[index].operands
        for index in sorted(needed):
            self._texts[index] = self._text(index)
        return self._texts[self._outputs[atom]]

    def forget_varying(self) -> None:
        self._texts = {index: text for index, text in self._texts.items() if not self._varies[index]}

    def _text(self, index: int) -> str:
        operation, operands, leaf = self._steps[index]
        if operation == "input":
            return self.names[leaf]
        if operation == "const":
            return bracketed_literal(self.real, leaf)
        texts = [self._texts[operand] for operand in operands]
        if operation in _FORMS:
            text = _FORMS[operation].format(*texts, one=self.real.literal(1), zero=self.real.literal(0))
        else:
            function = _HELPERS.get(operation, operation.removeprefix("const") + self.real.suffix)
            self.helpers |= {function} & set(_HELPERS.values())
            text = f"{function}({', '.join(map(bare, texts))})"
        if index in self._named or len(text) > LONGEST_TEXT:
            return self.declare(text, self._varies[index])
        return text


def bracketed_literal(real: Real, value: float) -> str:
    literal = real.literal(value)
    return f"({literal})" if literal.startswith("-") else literal


def bare(text: str) -> str:
    """What a printer gave, without its outer brackets."""
    return text[1:-1] if text.startswith("(") else text
