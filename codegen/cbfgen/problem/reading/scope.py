"""Reading the values of a problem file, each with the names that it may use."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

import sympy as sp

from cbfgen.errors import suggest
from cbfgen.problem.algebra.conditions import Condition
from cbfgen.problem.algebra.expressions import ExpressionError, parse, parse_condition
from cbfgen.problem.algebra.functions import number
from cbfgen.problem.algebra.graph import shared
from cbfgen.problem.reading.document import Document
from cbfgen.problem.variables import Variable


@dataclass(frozen=True)
class Scope:
    document: Document
    names: Mapping[str, sp.Expr]
    declared: Collection[str]
    """Every name of the problem, to tell one that is out of place from one that is unknown."""
    definitions: Mapping[str, sp.Expr] = field(default_factory=dict)
    """Each may be used wherever all the names in it may."""

    def including(self, variables: Iterable[Variable]) -> "Scope":
        return self.defining({variable.name: variable.symbol for variable in variables})

    def defining(self, names: Mapping[str, sp.Expr]) -> "Scope":
        return replace(self, names={**self.names, **names})

    def with_parameters(self, table: Mapping[str, float | str], *keys: str) -> "Scope":
        """This scope with the parameters added. Each may use those before it."""
        scope = self
        for name, value in table.items():
            scope = scope.defining({name: number(scope.constant(value, *keys, name))})
        return scope

    def with_definitions(self, table: Mapping[str, float | str], known: Mapping[str, sp.Expr]) -> "Scope":
        """This scope with the `known` definitions, and then the table's. Each may use those before it."""
        definitions = dict(known)
        scope = replace(self, definitions=definitions)
        for name, value in table.items():
            expression = scope.expression(value, "definitions", name)
            with self.document.at("definitions", name):
                definitions[name] = shared(expression)
        return scope

    def expression(self, value: float | str, *keys: str) -> sp.Expr:
        with self.document.at(*keys):
            if isinstance(value, str):
                return parse(value, self._resolve, known=chain(self.names, self.definitions))
            if not math.isfinite(value):
                raise ExpressionError("expected a finite number.")
            return number(value)

    def condition(self, text: str, *keys: str) -> Condition:
        with self.document.at(*keys):
            return parse_condition(text, self._resolve, known=chain(self.names, self.definitions))

    def constant(self, value: float | str, *keys: str) -> float:
        constants = {name: known for name, known in self.names.items() if known.is_Number}
        return float(replace(self, names=constants).expression(value, *keys))

    def positive(self, value: float | str, *keys: str, or_zero: bool = False) -> float:
        constant = self.constant(value, *keys)
        if constant < 0 or (constant == 0 and not or_zero):
            wanted = "zero or positive" if or_zero else "positive"
            raise self.document.error(keys, f"must be {wanted}, not {constant:g}.")
        return constant

    def check_names(self, given: Iterable[str], known: Collection[str], kind: str, *keys: str) -> None:
        for name in given:
            if name not in known:
                place = (*keys, name) if isinstance(given, Mapping) else keys
                raise self.document.error(place, f"'{name}' is not {kind}; {suggest(name, known)}.")

    def _resolve(self, name: str) -> sp.Expr:
        if name in self.names:
            return self.names[name]
        if name in self.definitions:
            for symbol in sorted(self.definitions[name].free_symbols, key=str):
                if self.names.get(symbol.name) != symbol:
                    raise ExpressionError(f"'{name}' depends on '{symbol.name}', which {self._refusal()}")
            return self.definitions[name]
        if name in self.document.data.get("definitions", ()):
            raise ExpressionError(
                f"'{name}' is not defined yet. A definition can use those above it; parameters and ranges use none."
            )
        if name in self.document.data.get("outputs", ()):
            raise ExpressionError(
                f"'{name}' is an output, which only the h of a barrier without `each` can use. Put its formula under "
                "[definitions] to use that here."
            )
        if name in self.declared:
            raise ExpressionError(f"'{name}' {self._refusal()}")
        raise KeyError(name)

    def _refusal(self) -> str:
        return f"cannot be used here, only: {', '.join(self.names) or 'numbers'}."
