"""SymPy and CasADi expressions from Python as text, so that one parser reads all problems and a model file holds them.

Written out, a graph can be astronomically large. Its long parts therefore become [definitions].
"""

import itertools
import os
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from cbfgen.problem.algebra.tape import tape_of
from cbfgen.problem.algebra.tokens import ExpressionError

# A part that is longer, or nested deeper, becomes a definition. Both are well within the parser's limits.
_LONGEST_PART = 600
_DEEPEST_PART = 12

_FORMS = {
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0}*{1})",
    "div": "({0}/{1})",
    "neg": "(-{0})",
    "sq": "({0}**2)",
    "twice": "(2*{0})",
    "inv": "(1/{0})",
    "constpow": "pow({0}, {1})",
    "log1p": "log(1 + {0})",
    "expm1": "(exp({0}) - 1)",
    "fmod": "(sign({0})*mod(abs({0}), abs({1})))",
    "copysign": "(abs({0})*sign(sign({1}) + 0.5))",
    # Truth values are 1 and 0.
    "lt": "max(sign({1} - {0}), 0)",
    "le": "min(sign({1} - {0}) + 1, 1)",
    "eq": "(1 - abs(sign({0} - {1})))",
    "ne": "abs(sign({0} - {1}))",
    "not": "(1 - abs(sign({0})))",
    "and": "abs(sign({0})*sign({1}))",
    "or": "abs(sign(abs({0}) + abs({1})))",
    "if_else_zero": "(abs(sign({0}))*{1})",
}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_JUNCTIONS = {ca.OP_AND: "and", ca.OP_OR: "or"}


def plain_problem(problem: Mapping[Any, Any]) -> dict[str, Any]:
    """A problem given in Python, as the data of a problem file."""
    tables = {str(key): value for key, value in problem.items() if value is not None}
    names = {str(name) for table in tables.values() if isinstance(table, Mapping) for name in table}
    writer = _Writer(names)
    # A part may use the user's definitions, and they may use parts: each goes in as it is met.
    if isinstance(tables.get("definitions"), Mapping):
        for name, value in tables.pop("definitions").items():
            writer.definitions[str(name)] = writer.plain(value)
    data = {key: writer.plain(value, is_condition=key == "regions") for key, value in tables.items()}
    if writer.definitions:
        data.setdefault("definitions", writer.definitions)
    return data


class _Writer(StrPrinter):
    def __init__(self, taken: Collection[str]) -> None:
        super().__init__({"order": "none"})
        self.definitions: dict[str, Any] = {}
        self._names = (name for k in itertools.count(1) if (name := f"part{k}") not in taken)
        self._defined: dict[str, str] = {}
        self._printed: dict[sp.Basic, str] = {}

    def plain(self, value: Any, *, is_condition: bool = False) -> Any:
        if isinstance(value, Mapping):
            items = ((str(key), item) for key, item in value.items() if item is not None)
            return {key: self.plain(item, is_condition=is_condition) for key, item in items}
        if isinstance(value, sp.MatrixBase):
            value = list(value) if 1 in value.shape else value.tolist()
        if isinstance(value, list | tuple | np.ndarray):
            return [self.plain(item) for item in value]
        if isinstance(value, ca.SX | ca.MX | ca.DM):
            node = _expanded(value)
            return self._condition(node) if is_condition and node.is_scalar() else self._casadi(node)
        if isinstance(value, sp.Basic):
            return self._sympy(value)
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value.item() if isinstance(value, np.generic) else value

    def _part(self, text: str) -> str:
        """The text, or the name of a definition that holds it."""
        depths = itertools.accumulate((mark == "(") - (mark == ")") for mark in text)
        if len(text) <= _LONGEST_PART and max(depths) <= _DEEPEST_PART:
            return text
        if text not in self._defined:
            self._defined[text] = next(self._names)
            self.definitions[self._defined[text]] = text
        return self._defined[text]

    def _casadi(self, nodes: ca.SX) -> Any:
        """A scalar as text or a number, a vector as a list, and a matrix as a list of rows."""
        if not nodes.is_vector():
            return [self._casadi(row) for row in ca.vertsplit(nodes)]
        tape = tape_of(ca.vec(nodes), [symbol.name() for symbol in ca.symvar(ca.vec(nodes))])
        texts: list[str] = []
        for operation, operands, leaf in tape.steps:
            arguments = [texts[operand] for operand in operands]
            if operands:
                form = _FORMS.get(operation, f"{operation}({', '.join(['{}'] * len(operands))})")
                texts.append(self._part(form.format(*arguments)))
            else:
                texts.append(leaf if operation == "input" else f"({leaf!r})")
        found = [tape.steps[k].leaf if tape.steps[k].operation == "const" else texts[k] for k in tape.outputs]
        return found[0] if nodes.is_scalar() else found

    def _condition(self, node: ca.SX) -> str:
        if node.op() in _COMPARISONS:
            return f"{self._casadi(node.dep(0))} {_COMPARISONS[node.op()]} {self._casadi(node.dep(1))}"
        if node.op() in _JUNCTIONS:
            return (
                f"({self._condition(node.dep(0))}) {_JUNCTIONS[node.op()]} ({self._condition(node.dep(1))})"
            )
        return f"not ({self._condition(node.dep(0))})" if node.op() == ca.OP_NOT else str(self._casadi(node))

    def _sympy(self, value: sp.Basic) -> Any:
        """Prints the parts from the bottom up, each once, so that neither time nor recursion follows the tree."""
        waiting = [value]
        while waiting:
            unprinted = [part for part in waiting[-1].args if part not in self._printed]
            if unprinted:
                waiting += unprinted
            elif (part := waiting.pop()) not in self._printed:
                text = super()._print(part)
                self._printed[part] = self._part(text) if isinstance(part, sp.Expr) else text
        if value.is_number and value.is_extended_real:
            return float(value)
        return self._printed[value]

    def _print(self, expr: Any, **kwargs: Any) -> str:
        known = self._printed.get(expr) if isinstance(expr, sp.Basic) else None
        return known or super()._print(expr, **kwargs)

    def _print_Float(self, value: sp.Float) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: sp.Expr) -> str:
        return repr(np.pi)

    def _print_Relational(self, relation: sp.Rel) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_Function(self, call: sp.Expr) -> str:
        name = type(call).__name__.lower().replace("ceiling", "ceil")
        return f"{name}({self.stringify(call.args, ', ')})"

    _print_LatticeOp = _print_Function


def _expanded(value: ca.SX | ca.MX | ca.DM) -> ca.SX:
    """As scalar operations. The entries of a vector symbol `q` are named q_0, q_1, ..., as those of an SX are."""
    if not isinstance(value, ca.MX):
        return ca.SX(value)
    symbols = ca.symvar(value)
    try:
        function = ca.Function("expanded", symbols, [value]).expand()
    except RuntimeError:
        raise ExpressionError(
            "a CasADi MX expression holds an operation with no scalar form, such as a solver or an interpolant. "
            "Build it from SX symbols."
        ) from None
    return ca.SX(function.call([ca.SX.sym(symbol.name(), symbol.sparsity()) for symbol in symbols])[0])
