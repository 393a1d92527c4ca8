"""Certificates and their Lie derivatives along the nominal model, and the channels that the GPs learn."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TypedDict

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.problem.algebra import graph
from cbfgen.problem.algebra.functions import Side
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.algebra.tape import tape_of
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.variables import Variable, sample

# A C compiler takes minutes over more operations than this.
MAX_OPERATIONS = 100_000
# SymPy differentiates a tree while its gradient has at most this many terms; beyond, CasADi does on a graph.
_LARGEST_TREE_GRADIENT = 3000
# Under a band's root, so that it has a derivative where the gradient vanishes.
_SMOOTH_BAND = 1e-12

UNUSED = 1e9
"""The constant term of a cone that must never bind, and the levels of a barrier whose slot is not in use."""

ClassK = Callable[[sp.Expr], sp.Expr]
Affine = tuple[sp.Expr, ...]
"""The coefficients of y = [1, u]."""


@dataclass(frozen=True)
class OnOutputs:
    """How a barrier uses outputs."""

    h: sp.Expr
    """As it is stated, with a symbol for each output."""
    fall_per_rise: tuple[float, ...]
    fall_per_drop: tuple[float, ...]
    """For each output, the most that h falls near its boundary when that output rises, or drops, by 1."""
    acts_at_once: bool
    """Whether an input moves one of them with no state in between."""
    starts_wrong: bool = False
    """Whether that first answer is against the lasting one."""


@dataclass(frozen=True)
class Certificate:
    """A barrier h, or a goal V treated as the barrier -V. It asks d(top)/dt + decay >= 0."""

    table: str
    """The name of the table that states it."""
    text: str
    levels: tuple[sp.Expr, ...]
    """h, then each psi, without the margin. All are non-negative in the safe set."""
    top: sp.Expr
    """The last psi, with the margin: the first function whose derivative holds an input."""
    gradient: tuple[sp.Expr, ...]
    """Of `top`, by state."""
    derivative: Affine
    """Of `top`, by the nominal model."""
    decay: sp.Expr
    alphas: tuple[ClassK, ...]
    margin: float
    weight: float | None
    """On a goal's squared slack; None for a barrier."""
    signal_drift: sp.Expr = sp.S.Zero
    """The part of `derivative[0]` that is due to the signals' rates."""
    has_sharp_centre: bool = False
    """Whether h holds a norm at whose zero the machine may be."""
    piece: int = 0
    """Which of the smooth pieces of h it is."""
    rows: tuple[int, ...] = ()
    """For a member of a family, its row of each group."""
    outputs: OnOutputs | None = None

    @property
    def name(self) -> str:
        """TABLE, then :PIECE from the second piece on, and then .ROW for each group. Both count from 1."""
        return piece_name(self.table, self.piece) + "".join(f".{row + 1}" for row in self.rows)

    @property
    def stated_name(self) -> str:
        """What its pieces are called together."""
        return self.table + "".join(f".{row + 1}" for row in self.rows)

    @property
    def is_plain(self) -> bool:
        """A barrier with no rate is kept by looking ahead. Its cone at an instant never binds."""
        return not self.alphas

    @property
    def is_idle(self) -> bool:
        """Of a barrier on an output that the inputs can keep at once from any state. Its constraint does it all."""
        return self.outputs is not None and self.top.is_number

    @property
    def nominal(self) -> Affine:
        """The cone's mean before learning."""
        return (self.derivative[0] + self.decay, *self.derivative[1:])


@dataclass(frozen=True)
class Channel:
    """A quantity whose nominal derivative has an error that a GP learns: a certificate's top, or a state."""

    name: str
    value: sp.Expr
    derivative: Affine
    features: tuple[Variable, ...]
    serves: tuple[tuple[int, int], ...] = ()
    """For a certificate's channel: each certificate that has this error, by index, and its sign there."""
    regressors: tuple[sp.Expr, ...] = ()
    """What the GP's explicit features are made of. The fit chooses them."""

    @property
    def coordinates(self) -> tuple[tuple[sp.Expr, float], ...]:
        """What the kernel measures distance in, each with its span. An angle becomes a point on a circle."""
        found: list[tuple[sp.Expr, float]] = []
        for feature in self.features:
            if feature.periodic:
                angle = feature.symbol * (2 * math.pi / feature.span)
                found += [(sp.cos(angle), 2 * math.pi), (sp.sin(angle), 2 * math.pi)]
            else:
                found.append((feature.symbol, feature.span))
        return tuple(found) or ((sp.S.Zero, 1.0),)


class LowerError(TypedDict):
    """The learned error in the derivative of a state that no input drives: a straight line, and a radius about it."""

    offset: float
    slopes: dict[str, float]
    radius: float


@dataclass(frozen=True)
class Flow:
    """The nominal model, for taking derivatives along it. A signal without a rate stands still."""

    states: tuple[Variable, ...]
    signals: tuple[Variable, ...]
    dynamics: tuple[Affine, ...]
    rates: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    """The signals under [rates], each with its time derivative."""
    lower_errors: Mapping[str, LowerError] = field(default_factory=dict)
    """By state. They enter the derivatives of a barrier below its last."""

    @property
    def corrected(self) -> "Flow":
        """With the `lower_errors` added to the dynamics."""
        rows = list(self.dynamics)
        for j, state in enumerate(self.states):
            if error := self.lower_errors.get(state.name):
                line = (
                    sum(slope * sp.Symbol(name) for name, slope in error["slopes"].items()) + error["offset"]
                )
                rows[j] = (rows[j][0] + line, *rows[j][1:])
        return replace(self, dynamics=tuple(rows)) if self.lower_errors else self

    def least_derivative(self, value: sp.Expr) -> sp.Expr:
        """Of a value that no input changes at once, at the worst that the `lower_errors` allow."""
        gradient = self.gradient(value)
        parts = [
            slope * self.lower_errors[state.name]["radius"]
            for state, slope in zip(self.states, gradient, strict=True)
            if state.name in self.lower_errors and slope != 0
        ]
        band = sp.sqrt(sp.Add(*(part**2 for part in parts)) + _SMOOTH_BAND) if parts else sp.S.Zero
        return self.corrected.derivative(value, gradient)[0] - band

    def derivative(self, value: sp.Expr, gradient: Sequence[sp.Expr] | None = None) -> Affine:
        """The time derivative of `value`. Passing its `gradient` saves forming that again."""
        drift, *gains = self._along(self.gradient(value) if gradient is None else gradient)
        return (drift + self.signal_drift(value), *gains)

    def signal_drift(self, value: sp.Expr) -> sp.Expr:
        """How fast `value` changes because the signals move."""
        present = graph.symbols_in([value]) if self.rates else set()
        moving = {symbol: rate for symbol, rate in self.rates if rate != 0 and symbol in present}
        slopes = _slopes(value, list(moving)) if moving else ()
        return sp.Add(*(slope * rate for slope, rate in zip(slopes, moving.values(), strict=True)))

    def gradient(self, value: sp.Expr) -> tuple[sp.Expr, ...]:
        return _slopes(value, [state.symbol for state in self.states])

    def _along(self, gradient: Sequence[sp.Expr]) -> Affine:
        """What the states' motion gives a function with this gradient. Gains that cancel are exactly zero."""
        drift, *gains = (
            sp.Add(*(slope * row[column] for slope, row in zip(gradient, self.dynamics, strict=True)))
            for column in range(len(self.dynamics[0]))
        )
        if all(gain == 0 for gain in gains):
            return (drift, *gains)
        return (
            drift,
            *(sp.S.Zero if gone else g for g, gone in zip(gains, self._cancels(gradient), strict=True)),
        )

    def _cancels(self, gradient: Sequence[sp.Expr]) -> list[bool]:
        """For each input, whether the terms of its gain add up to nothing at every sample."""
        with np.errstate(all="ignore"):
            slopes, gains = self._at_samples(gradient)[:, :, None], self._sampled_gains
            terms = np.where((slopes == 0) | (gains == 0), 0.0, slopes * gains)
        terms = np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, 0.0)
        sizes = np.abs(terms).sum(axis=1)
        return (sizes.any(axis=0) & (np.abs(terms.sum(axis=1)) <= 1e-12 * sizes).all(axis=0)).tolist()

    @cached_property
    def _sampled_gains(self) -> Array:
        """Shape (samples, states, inputs)."""
        gains = self._at_samples([gain for row in self.dynamics for gain in row[1:]])
        return gains.reshape(len(gains), len(self.dynamics), -1)

    def _at_samples(self, expressions: Sequence[sp.Expr]) -> Array:
        variables = self.states + self.signals
        return vectorised(expressions, [variable.symbol for variable in variables])(sample(variables, 256))

    def degree(self, value: sp.Expr) -> int:
        """How often `value` must be differentiated before an input appears."""
        for degree in range(1, len(self.states) + 1):
            value, *gains = self.derivative(value)
            if any(gain != 0 for gain in gains):
                return degree
        raise ExpressionError(
            "no input reaches it at any degree, so no filter can act on it. Check it against [dynamics]."
        )


def piece_name(table: str, piece: int) -> str:
    return f"{table}:{piece + 1}" if piece else table


def derive(
    table: str,
    text: str,
    value: sp.Expr,
    alphas: Sequence[ClassK],
    flow: Flow,
    *,
    margin: float,
    weight: float | None,
) -> Certificate:
    """The certificate of `value`, given one class-K function for each relative degree, or none at all."""

    def ladder(level: sp.Expr) -> list[sp.Expr]:
        levels = [level]
        for alpha in alphas[:-1]:
            # A goal is not there for safety, and a band would keep it from being met.
            slope = (
                flow.least_derivative(levels[-1])
                if weight is None
                else flow.corrected.derivative(levels[-1])[0]
            )
            levels.append(slope + alpha(levels[-1]))
        return levels

    levels = ladder(value)
    top = (ladder(value - margin) if margin else levels)[-1]
    gradient = flow.gradient(top)
    return Certificate(
        table,
        text,
        tuple(levels),
        top,
        gradient,
        flow.derivative(top, gradient),
        alphas[-1](top) if alphas else sp.Float(UNUSED),
        tuple(alphas),
        margin,
        weight,
        flow.signal_drift(top),
    )


def odd_extension(alpha: sp.Expr, argument: sp.Symbol) -> ClassK:
    """h -> sign(h) * alpha(|h|), in a form whose derivative is right at zero too."""
    if alpha.xreplace({argument: -argument}) == -alpha:
        return lambda level: alpha.xreplace({argument: level})
    return lambda level: Side(level) * alpha.xreplace({argument: Side(level) * level})


def level_of(alpha: ClassK, value: float) -> float:
    """The level at which a class-K function reaches `value`."""
    level = sp.Dummy()
    levels = np.append(0, np.geomspace(1e-12, 1e12, 2401))
    return float(np.interp(value, vectorised([alpha(level)], [level])(levels[:, None])[:, 0], levels))


def split_affine(expression: sp.Expr, inputs: Sequence[sp.Symbol]) -> Affine:
    """The coefficients of [1, *inputs] in an expression, which must be affine in them by its form."""
    if not expression.has(*inputs):
        return (expression, *[sp.S.Zero] * len(inputs))
    if expression.is_Symbol:
        return (sp.S.Zero, *(sp.Integer(int(expression == symbol)) for symbol in inputs))
    if isinstance(expression, graph.Shared) and tape_of(expression.node).is_affine_in(inputs):
        symbols = graph.column(inputs)
        drift = ca.substitute(expression.node, symbols, ca.SX.zeros(len(inputs)))
        return graph.atoms_of(
            ca.horzcat(drift, graph.forward_jacobian(expression.node, symbols)), expression.kinds
        )
    if expression.is_Add:
        terms = [split_affine(term, inputs) for term in expression.args]
        return tuple(sp.Add(*column) for column in zip(*terms, strict=True))
    driven = [factor for factor in expression.args if factor.has(*inputs)]
    if expression.is_Mul and len(driven) == 1:
        rest = sp.Mul(*(factor for factor in expression.args if factor is not driven[0]))
        return tuple(rest * coefficient for coefficient in split_affine(driven[0], inputs))
    names = ", ".join(str(symbol) for symbol in inputs if expression.has(symbol))
    raise ExpressionError(
        f"not affine in {names}. Take the nonlinear term itself as the input (and map it under "
        "[log.columns]), or make the input a state and its rate the new input."
    )


def _slopes(value: sp.Expr, symbols: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    if not graph.atoms_in([value]) and _derivative_size(value) <= _LARGEST_TREE_GRADIENT:
        return tuple(value.diff(symbol) for symbol in symbols)
    slopes = graph.gradient(value, symbols)
    if graph.graph_size(slopes) > MAX_OPERATIONS:
        raise ExpressionError(
            f"its derivatives grow past {MAX_OPERATIONS:,} operations. Simplify it or the dynamics, "
            "or state it closer to the inputs."
        )
    return slopes


def _derivative_size(expression: sp.Expr) -> int:
    """An estimate of the size of the expression's gradient, found without forming it."""

    @cache
    def sizes(node: sp.Expr) -> tuple[int, int]:
        parts = [sizes(argument) for argument in node.args]
        own = 1 + sum(size for size, _ in parts)
        repeats = 0 if node.is_Add else own
        return own, sum(repeats + slope for _, slope in parts if slope) + int(node.is_Symbol)

    return sizes(expression)[1]
