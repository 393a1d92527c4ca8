"""Large expressions as CasADi graphs, which SymPy sees as atoms.

A SymPy expression is a tree, so a part that is used twice is walked twice, and a mass matrix makes it explode. A
`Shared` atom stands for a node of a graph, and takes part in SymPy's arithmetic like a symbol. Evaluation,
derivatives, rounding bounds and the C printer each visit a node once, however often it is used.
"""

import itertools
import operator
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, reduce
from typing import Any

import casadi as ca
import sympy as sp

from cbfgen.problem.algebra.functions import (
    JUMPS,
    KINKS,
    NUMERIC,
    Angle,
    Floor,
    Larger,
    Magnitude,
    Side,
    Sign,
    number,
)

# Up to this many terms, SymPy is quick, and the tree lets it cancel terms and show them in messages.
LARGEST_TREE = 120

_SYMBOLS: dict[int, sp.Symbol] = {}
"""By the hash of the CasADi symbol that `node_of_symbol` made for each."""
_ATOMS: "weakref.WeakValueDictionary[tuple[int, frozenset[type]], Shared]" = weakref.WeakValueDictionary()
_SERIALS = itertools.count()


class Shared(sp.Expr):
    """A node of a graph. Make one with `shared` or `atoms_of`.

    Its `args` are what SymPy's searches should find beneath it: the symbols, and a stand-in for each kind of kink
    or jump. So `has`, `free_symbols`, `diff` and `xreplace` answer as they would for the whole tree.
    """

    is_commutative = True
    is_number = False

    node: ca.SX
    kinds: frozenset[type]
    """Which of KINKS and JUMPS went into it."""
    definition: sp.Expr | None
    """The expression that it stands for; None if CasADi derived it."""

    def __new__(cls, node: ca.SX, kinds: frozenset[type], definition: sp.Expr | None) -> "Shared":
        atom = sp.Expr.__new__(cls)
        atom.node, atom.kinds, atom.definition = node, kinds, definition
        atom._serial, atom._beneath = next(_SERIALS), None
        return atom

    @property
    def args(self) -> tuple[sp.Expr, ...]:
        if self._beneath is None:
            symbols = _symbols_of(self.node)
            kinds = [kind for kind in (*JUMPS, *KINKS) if kind in self.kinds]
            stand_ins = [kind(*symbols[:1] * (2 if kind is Larger else 1)) for kind in kinds]
            self._beneath: tuple[sp.Expr, ...] | None = (*symbols, *stand_ins)
        return self._beneath

    @property
    def func(self) -> Callable[..., sp.Expr]:
        return lambda *args: self.xreplace(dict(zip(self.args, args, strict=True)))

    def _hashable_content(self) -> tuple[int]:
        # SymPy sorts terms by this. The order of making is the same in every process, so the C is too.
        return (self._serial,)

    def sort_key(self, order: Any = None) -> tuple[Any, ...]:
        return self.class_key(), (1, (f"{self._serial:012}",)), sp.S.One.sort_key(), sp.S.One

    def _sympystr(self, printer: Any) -> str:
        return f"function({', '.join(symbol.name for symbol in self.args if symbol.is_Symbol)})"

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return gradient(self, [symbol])[0]

    def _xreplace(self, rule: Mapping[sp.Expr, sp.Expr]) -> tuple[sp.Expr, bool]:
        if self in rule:
            return rule[self], True
        changes = {old: sp.S(rule[old]) for old in self.args if old.is_Symbol and rule.get(old, old) != old}
        if not changes:
            return self, False
        node = ca.substitute(self.node, column(list(changes)), column(list(changes.values())))
        return atoms_of(node, kinds_in([self, *changes.values()]))[0], True


def shared(expression: sp.Expr) -> sp.Expr:
    """The expression itself while it is small, and an atom with that definition once it is large."""
    if tree_size(expression) <= LARGEST_TREE:
        return expression
    node = column([expression])
    return atoms_of(node)[0] if node.is_leaf() else Shared(node, kinds_in([expression]), expression)


def atoms_of(nodes: ca.SX, kinds: frozenset[type] = frozenset()) -> tuple[sp.Expr, ...]:
    """The entries of a CasADi matrix, column by column. Constants and symbols become SymPy's own."""
    found = []
    for node in ca.vertsplit(ca.vec(ca.densify(nodes))) if nodes.numel() else ():
        key = (node.element_hash(), kinds)
        if key[0] in _SYMBOLS:
            found.append(_SYMBOLS[key[0]])
        elif node.is_constant():
            found.append(number(float(node)))
        else:
            atom = _ATOMS.get(key)
            if atom is None:
                atom = _ATOMS[key] = Shared(node, kinds, None)
            found.append(atom)
    return tuple(found)


@cache
def node_of_symbol(symbol: sp.Symbol) -> ca.SX:
    node = ca.SX.sym("x")
    _SYMBOLS[node.element_hash()] = symbol
    return node


def column(expressions: Sequence[sp.Expr], *, keep_nan: bool = True) -> ca.SX:
    """The expressions as a CasADi column. Without `keep_nan`, a maximum may drop a NaN, and is cheaper."""
    operations = _OPERATIONS if keep_nan else _OPERATIONS | {Larger: ca.fmax}

    @cache
    def convert(part: sp.Expr) -> ca.SX:
        if isinstance(part, Shared):
            return part.node
        if part.is_Symbol:
            return node_of_symbol(part)
        if part.is_number:
            return ca.SX(float(part) if part.is_extended_real else float("nan"))
        if part.is_Add:
            first, *others = sorted(part.args, key=_is_negated)
            return reduce(
                lambda total, term: total - convert(-term) if _is_negated(term) else total + convert(term),
                others,
                convert(first),
            )
        if part.is_Mul or _divides(part):
            factors = sp.Mul.make_args(part)
            above = reduce(operator.mul, (convert(one) for one in factors if not _divides(one)), ca.SX(1))
            return reduce(
                operator.truediv, (convert(one.base**-one.exp) for one in factors if _divides(one)), above
            )
        return operations[part.func](*map(convert, part.args))

    return ca.vertcat(ca.SX(0, 1), *(convert(sp.S(expression)) for expression in expressions))


def gradient(value: sp.Expr, symbols: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """The derivatives of `value` by the symbols, in one reverse sweep."""
    kinds = kinds_in([value])
    if kinds & set(KINKS):
        kinds |= {Side}
    return atoms_of(ca.gradient(column([value]), column(symbols)), kinds)


def forward_jacobian(values: ca.SX, symbols: ca.SX) -> ca.SX:
    """By forward sweeps, whose intermediate results all values share."""
    return ca.densify(ca.jacobian(values, symbols, {"allow_reverse": False}))


def parts(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Every distinct part of the expressions, down to the atoms."""
    seen: dict[sp.Expr, None] = {}
    waiting = [sp.S(expression) for expression in expressions][::-1]
    while waiting:
        part = waiting.pop()
        if part not in seen:
            seen[part] = None
            if not isinstance(part, Shared):
                waiting += part.args[::-1]
    return list(seen)


def written_out(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Every part of an expression, as often as it occurs, down to the atoms."""
    waiting = [expression]
    while waiting:
        yield (part := waiting.pop())
        if not isinstance(part, Shared):
            waiting += part.args[::-1]


def atoms_in(expressions: Iterable[sp.Expr]) -> list[Shared]:
    return [part for part in parts(expressions) if isinstance(part, Shared)]


def symbols_in(expressions: Iterable[sp.Expr]) -> set[sp.Symbol]:
    """The free symbols of many expressions, in one walk of the graph that they share."""
    found = parts(expressions)
    atoms = [part for part in found if isinstance(part, Shared)]
    return {part for part in found if part.is_Symbol} | set(_symbols_of(column(atoms)) if atoms else ())


def kinds_in(expressions: Iterable[sp.Expr]) -> frozenset[type]:
    """Which of KINKS and JUMPS the expressions hold."""
    found: set[type] = set()
    for part in parts(expressions):
        found |= part.kinds if isinstance(part, Shared) else {type(part)}
    return frozenset(found & {*JUMPS, *KINKS})


@lru_cache(maxsize=4096)
def tree_size(expression: sp.Expr) -> int:
    """The number of terms when it is written out, with an atom as one."""
    return 1 if isinstance(expression, Shared) else 1 + sum(map(tree_size, expression.args))


def graph_size(expressions: Sequence[sp.Expr]) -> int:
    return ca.n_nodes(column(expressions))


def symbol_of(node: ca.SX) -> sp.Symbol:
    return _SYMBOLS[node.element_hash()]


def _symbols_of(nodes: ca.SX) -> list[sp.Symbol]:
    return [symbol_of(node) for node in ca.symvar(nodes)]


def _is_negated(term: sp.Expr) -> bool:
    return bool(term.is_Mul and term.args[0].is_Number and term.args[0] < 0)


def _divides(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """The derivatives of a distance hold odd powers of a root, for which pow() is many times slower."""
    if exponent.is_constant() and float(exponent) in (1.5, 2.5, 3.5):
        return base ** int(float(exponent)) * ca.sqrt(base)
    return base**exponent


def _larger(a: ca.SX, b: ca.SX) -> ca.SX:
    """fmax drops a NaN. The second term is zero, with no derivative or rounding, unless a or b is NaN."""
    return ca.fmax(a, b) + ca.floor(0.5 + (ca.sign(a) + ca.sign(b)) * 0.0625)


_OPERATIONS: dict[Any, Callable[..., ca.SX]] = {
    **{kind: getattr(ca, kind.__name__) for kind in NUMERIC if kind.__name__.islower()},
    sp.Pow: _power,
    Sign: ca.sign,
    Side: lambda value: ca.sign(ca.sign(value) + 0.5),
    Floor: ca.floor,
    Magnitude: ca.fabs,
    Larger: _larger,
    Angle: ca.atan2,
}
