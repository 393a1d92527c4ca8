"""The expression parser. Text is never evaluated as Python, so any identifier can be a name."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias, TypeVar

import numpy as np
import sympy as sp

from cbfgen.errors import suggest
from cbfgen.problem.algebra.conditions import Condition, Positive, all_of, any_of, negation
from cbfgen.problem.algebra.functions import CALLABLE, number, power
from cbfgen.problem.algebra.graph import written_out
from cbfgen.problem.algebra.tables import Listed, interpolated
from cbfgen.problem.algebra.tokens import ExpressionError, Token, tokenize

__all__ = ["ExpressionError", "parse", "parse_condition"]

MAX_NESTING = 40
MAX_NODES = 20_000

Resolver = Callable[[str], sp.Expr]
Functions = Mapping[str, Callable[[sp.Expr], sp.Expr]]
Node: TypeAlias = sp.Expr | Condition
Parsed = TypeVar("Parsed")

_COMPARISONS: dict[str, Callable[[sp.Expr], Condition]] = {
    ">": lambda excess: Positive(excess, True),
    ">=": lambda excess: Positive(excess, False),
    "<": lambda excess: Positive(-excess, True),
    "<=": lambda excess: Positive(-excess, False),
    "==": lambda excess: all_of(Positive(excess, False), Positive(-excess, False)),
    "!=": lambda excess: any_of(Positive(excess, True), Positive(-excess, True)),
}


def parse(
    text: str, resolve: Resolver, *, functions: Functions | None = None, known: Iterable[str] = ()
) -> sp.Expr:
    """An arithmetic expression. `resolve` gives a name's value or raises KeyError; `known` feeds the hint."""
    parser = _Parser(text, resolve, functions or {}, known)
    return parser.value(parser.whole())


def parse_condition(text: str, resolve: Resolver, *, known: Iterable[str] = ()) -> Condition:
    """Comparisons, joined by and, or and not."""
    parser = _Parser(text, resolve, {}, known)
    return parser.condition(parser.whole())


class _Parser:
    """Recursive descent, with a method for each level of precedence, loosest first."""

    def __init__(self, text: str, resolve: Resolver, functions: Functions, known: Iterable[str]) -> None:
        self.tokens = tokenize(text)[::-1]
        self.resolve = resolve
        self.functions = {**CALLABLE, **{name: (1, function) for name, function in functions.items()}}
        self.known = known
        self.depth = 0

    def whole(self) -> Node:
        with np.errstate(all="ignore"):
            node = self.disjunction()
        if self.tokens[-1].kind != "end":
            raise self.unexpected("an operator")
        return node

    def disjunction(self) -> Node:
        return self.joined(self.conjunction, ("or", "|"), any_of)

    def conjunction(self) -> Node:
        return self.joined(self.inversion, ("and", "&"), all_of)

    def joined(self, operand: Callable[[], Node], words: tuple[str, ...], join: Callable[..., Node]) -> Node:
        parts = [operand()]
        while self.take(*words):
            parts.append(operand())
        return parts[0] if len(parts) == 1 else join(*map(self.condition, parts))

    def inversion(self) -> Node:
        if self.take("!") or (
            self.tokens[-1].text == "not" and self.lookup("not") is None and self.take("not")
        ):
            return negation(self.condition(self.nested(self.inversion)))
        return self.comparison()

    def comparison(self) -> Node:
        left, links = self.sum(), []
        while operator := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_COMPARISONS[operator](_checked(self.value(left) - self.value(right))))
            left = right
        return all_of(*links) if links else left

    def sum(self) -> Node:
        terms = [self.product()]
        while operator := self.take("+", "-"):
            term = self.value(self.product())
            terms.append(term if operator == "+" else -term)
        return terms[0] if len(terms) == 1 else _checked(sp.Add(*map(self.value, terms)))

    def product(self) -> Node:
        factors = [self.signed()]
        while operator := self.take("*", "/"):
            factor = self.value(self.signed())
            if operator == "/" and factor.is_Number and float(factor) == 0:
                raise ExpressionError("it divides by zero. Check the parameters in it.")
            factors.append(factor if operator == "*" else 1 / factor)
        return factors[0] if len(factors) == 1 else _checked(sp.Mul(*map(self.value, factors)))

    def signed(self, after: str | None = None) -> Node:
        if operator := self.take("+", "-"):
            operand = self.value(self.nested(lambda: self.signed(after)))
            return operand if operator == "+" else -operand
        base = self.atom()
        operator = self.take("**", "^")
        if not operator:
            return base
        if after and "^" in (after, operator):
            raise ExpressionError("a^b^c means (a^b)^c in MATLAB and a^(b^c) elsewhere. Add brackets.")
        return _checked(power(self.value(base), self.value(self.nested(lambda: self.signed(operator)))))

    def atom(self) -> Node:
        if self.take("("):
            inner = self.nested(self.disjunction)
            self.close()
            return inner
        if self.tokens[-1].kind not in ("number", "name", "quoted"):
            raise self.unexpected("a number, a name or '('")
        token = self.tokens.pop()
        if token.kind == "number":
            return _checked(number(float(token.text)))
        if token.kind == "name" and self.take("("):
            return self.call(token)
        if (value := self.lookup(token.text)) is not None:
            return value
        if token.text in ("pi", "\N{GREEK SMALL LETTER PI}"):
            return number(math.pi)
        hint = suggest(token.text, [*self.known, "pi"])
        raise ExpressionError(f"unknown name '{token.text}' at column {token.column}; {hint}.")

    def call(self, token: Token) -> sp.Expr:
        name = token.text
        if name == "interp" and name not in self.functions:
            return _checked(interpolated(self.listed(")")))
        if name not in self.functions:
            hint = (
                suggest(name, [*self.functions, "interp"])
                if self.lookup(name) is None
                else f"to multiply, write {name}*(...)"
            )
            raise ExpressionError(f"unknown function '{name}' at column {token.column}; {hint}.")
        arguments = [self.value(self.nested(self.disjunction))]
        while self.take(","):
            arguments.append(self.value(self.nested(self.disjunction)))
        self.close()
        count, build = self.functions[name]
        if len(arguments) != count and not (count is None and 2 <= len(arguments) <= MAX_NESTING):
            wanted = count or f"2 to {MAX_NESTING}"
            raise ExpressionError(f"{name}() takes {wanted} argument(s), not {len(arguments)}.")
        return _checked(build(*arguments))

    def listed(self, end: str) -> list[Listed]:
        """Expressions and lists in square brackets, up to `end`. A last comma is allowed."""
        items: list[Listed] = []
        while not self.take(end):
            is_list = self.take("[")
            items.append(
                self.nested(lambda: self.listed("]"))
                if is_list
                else self.value(self.nested(self.disjunction))
            )
            if not self.take(",") and self.tokens[-1].text != end:
                raise self.unexpected(f"',' or '{end}'")
        return items

    def lookup(self, name: str) -> sp.Expr | None:
        try:
            return self.resolve(name)
        except KeyError:
            return None

    def nested(self, rule: Callable[[], Parsed]) -> Parsed:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ExpressionError(f"the expression is nested more than {MAX_NESTING} deep. Flatten it.")
        node = rule()
        self.depth -= 1
        return node

    def take(self, *words: str) -> str | None:
        token = self.tokens[-1]
        return self.tokens.pop().text if token.text in words and token.kind != "quoted" else None

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")

    def unexpected(self, wanted: str) -> ExpressionError:
        token = self.tokens[-1]
        found = "the end" if token.kind == "end" else f"'{token.text}'"
        cure = (
            " A product needs its *, as in 2*x."
            if token.kind in ("name", "number") or token.text == "("
            else ""
        )
        cure = " Decimals take a point, as in 1.5." if token.text == "," else cure
        cure = " Each state has its own name, and round brackets group." if token.text == "[" else cure
        cure = " Commas stand between the entries." if wanted.startswith("','") else cure
        return ExpressionError(f"expected {wanted} at column {token.column}, but found {found}.{cure}")

    @staticmethod
    def value(node: Node) -> sp.Expr:
        if isinstance(node, Condition):
            raise ExpressionError("a comparison stands where a number is needed. Use min, max or sign.")
        return node

    @staticmethod
    def condition(node: Node) -> Condition:
        if not isinstance(node, Condition):
            raise ExpressionError("a number stands where a condition is needed. Compare it, as in 'v > 0'.")
        return node


def _checked(expression: sp.Expr) -> sp.Expr:
    """The expression with its constants as finite floating-point numbers, if it is within the limits."""
    constants = {}
    for count, node in enumerate(written_out(expression)):
        if count > MAX_NODES:
            raise ExpressionError(
                f"written out, the expression has more than {MAX_NODES:,} terms. "
                "Name its repeated parts under [definitions]."
            )
        if node.is_Mul and sum(not factor.is_Number for factor in node.args) > MAX_NESTING:
            raise ExpressionError(f"a product has more than {MAX_NESTING} factors. Simplify it.")
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > 1000:
            raise ExpressionError("an exponent is beyond 1000. Lower it.")
        if node.is_number:
            value = complex(node) if node.is_Rational or node.is_finite else complex(math.nan)
            if value.imag or not math.isfinite(value.real):
                raise ExpressionError("a constant in it is not a finite real number. Check its arithmetic.")
            if not node.is_Number or (node.is_Rational and max(abs(node.p), node.q) >= 2**53):
                constants[node] = number(value.real)
    expression = expression.xreplace(constants) if constants else expression
    return number(float(expression)) if expression.is_Number else expression
