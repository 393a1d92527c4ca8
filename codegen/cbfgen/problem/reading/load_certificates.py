"""The [barriers], [goals] and [rates] tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.functions import JUMPS, KINKS
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.certificates import Certificate, ClassK, Flow, derive, odd_extension, piece_name
from cbfgen.problem.barriers.on_outputs import on_outputs, on_states
from cbfgen.problem.barriers.pieces import smooth_pieces, with_rounded_norms
from cbfgen.problem.outputs import Outputs
from cbfgen.problem.reading.schema import BarrierTable, GoalTable, ProblemFile, RateTable
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.variables import Variable, sample

AUTOMATIC = "auto"
# Until the fit has derived its class-K functions, a barrier with rate = "auto" has this rate times 1 / dt.
PROVISIONAL_RATE = 0.02

_LEVEL = sp.Dummy("h")
_PROBES = 256
# A class-K function is checked at this many levels, for each of this many values of the signals in it.
_LEVELS, _SIGNAL_VALUES = 200, 32


def load_rates(scope: Scope, file: ProblemFile) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
    """Each moving signal with its derivative, which may depend on states and signals."""
    scope.check_names(file.rates, file.signals, "a signal", "rates")
    return tuple(
        (sp.Symbol(name), scope.expression(rate, "rates", name)) for name, rate in file.rates.items()
    )


def is_automatic(scope: Scope, table: RateTable) -> bool:
    """A parameter or signal that is itself named "auto" keeps its name."""
    return table.rate == [AUTOMATIC] and AUTOMATIC not in scope.declared


def load_certificates(
    scope: Scope, flow: Flow, name: str, table: BarrierTable | GoalTable, outputs: Outputs | None = None
) -> list[Certificate]:
    """A goal's certificate, or one for each smooth piece of a barrier. h may use the `outputs`."""
    if isinstance(table, BarrierTable):
        keys, key, text, sign, weight = ("barriers", name), "h", table.h, 1, None
        margin = scope.positive(table.margin, *keys, "margin", or_zero=True)
    else:
        keys, key, text, sign, margin = ("goals", name), "V", table.V, -1, 0.0
        weight = scope.positive(table.weight, *keys, "weight")
    variables = flow.states + flow.signals + (outputs.variables if outputs else ())
    value = sign * _stated_value(scope, outputs, text, (*keys, key))
    if value.has(*JUMPS):
        raise scope.document.error(
            (*keys, key), "sign, floor, ceil and mod jump, and a certificate must not."
        )
    sizes = np.abs(vectorised([value], [v.symbol for v in variables])(sample(variables, _PROBES)))
    if not np.isfinite(sizes).any():
        raise scope.document.error((*keys, key), "it is undefined all over the operating range. Check both.")
    with scope.document.at(*keys):
        pieces = rounded = [value]
        if not scope.document.is_format_1:
            pieces = smooth_pieces(value, variables) if weight is None else pieces
            rounded = [with_rounded_norms(piece, variables) for piece in pieces]
        uses = [on_outputs(piece, outputs, flow) if outputs else None for piece in pieces]
        of_states = [
            on_states(replace(use, h=piece), outputs, margin) if use and outputs else piece
            for piece, use in zip(rounded, uses, strict=True)
        ]
        # An idle piece has no degree.
        degrees = [
            0 if use and piece.is_number else _degree(flow, piece, is_whole=len(pieces) == 1)
            for piece, use in zip(of_states, uses, strict=True)
        ]
        shapes = []
        if max(degrees) and not (weight is None and table.is_plain):
            shapes = _shapes(scope, flow, table, keys, max(degrees))
            _check_shapes(scope, flow, table, keys, shapes, float(sizes[np.isfinite(sizes)].max()) or 1.0)
        middles = {signal.symbol: sp.Float((signal.low + signal.high) / 2) for signal in flow.signals}
        found = []
        for index, (piece, degree) in enumerate(zip(of_states, degrees, strict=True)):
            # A piece of a lower degree takes the last functions.
            own = shapes[-degree:] if degree else [_provisional(scope)]
            if derived := scope.document.derived_alphas.get(piece_name(name, index)):
                own = [scope.defining({"h": _LEVEL}).expression(alpha, *keys, "rate") for alpha in derived]
            certificate = derive(name, str(text), piece, _odd(own), flow, margin=margin, weight=weight)
            typical = _odd([shape.xreplace(middles) for shape in own])
            is_sharp = bool(own) and rounded[index] != pieces[index]
            found.append(
                replace(
                    certificate, alphas=typical, piece=index, has_sharp_centre=is_sharp, outputs=uses[index]
                )
            )
        return found


def _stated_value(scope: Scope, outputs: Outputs | None, text: float | str, keys: tuple[str, ...]) -> sp.Expr:
    if outputs is None:
        return scope.expression(text, *keys)
    value = scope.including(outputs.variables + outputs.inputs).expression(text, *keys)
    for name in (one.name for one in outputs.inputs if one.symbol in value.free_symbols):
        raise scope.document.error(
            keys,
            f"the input '{name}' cannot be used here. State a rule on the command itself under [constraints]. To "
            "limit what the input moves, such as an acceleration, name that under [outputs] and use it here.",
        )
    return value


def _provisional(scope: Scope) -> sp.Expr:
    return PROVISIONAL_RATE / scope.constant(scope.document.data["dt"], "dt") * _LEVEL


def _odd(shapes: Sequence[sp.Expr]) -> tuple[ClassK, ...]:
    return tuple(odd_extension(shape, _LEVEL) for shape in shapes)


def _degree(flow: Flow, piece: sp.Expr, *, is_whole: bool) -> int:
    try:
        return flow.degree(piece)
    except ExpressionError as error:
        if is_whole:
            raise
        raise ExpressionError(f"one of its sides is {piece}, and {error}") from None


def _shapes(scope: Scope, flow: Flow, table: RateTable, keys: tuple[str, ...], degree: int) -> list[sp.Expr]:
    """One class-K function for each relative degree, as an expression in the level and the signals."""
    if (table.rate is None) == (table.alpha is None):
        raise scope.document.error(keys, "give either `rate` or `alpha`, as in rate = 2.")
    keys = (*keys, "alpha" if table.rate is None else "rate")
    given = table.rate or table.alpha or []
    if len(given) not in (1, degree):
        raise scope.document.error(keys, f"the relative degree is {degree}: give that many, or one for all.")
    signals = {signal.symbol for signal in flow.signals}
    known = replace(scope, names={n: v for n, v in scope.names.items() if v.is_Number or v in signals})
    if is_automatic(scope, table):
        if keys[0] == "goals":
            raise scope.document.error(keys, '"auto" is for barriers. Give a goal a number, as in rate = 2.')
        shapes = [_provisional(scope)]
    elif table.rate:
        rates = [known.expression(rate, *keys) for rate in given]
        shapes = [(scope.positive(float(rate), *keys) if rate.is_Number else rate) * _LEVEL for rate in rates]
    else:
        own = known.defining({"h": _LEVEL} | ({"V": _LEVEL} if keys[0] == "goals" else {}))
        shapes = [own.expression(text, *keys) for text in given]
    return shapes * (degree // len(shapes))


def _check_shapes(
    scope: Scope, flow: Flow, table: RateTable, keys: tuple[str, ...], shapes: Sequence[sp.Expr], reach: float
) -> None:
    """`reach` is the largest |h| in the operating range."""
    keys = (*keys, "alpha" if table.rate is None else "rate")
    levels = np.append(0, reach * np.geomspace(1e-6, 1, _LEVELS))
    for index, shape in enumerate(shapes):
        signals: list[Variable] = [signal for signal in flow.signals if shape.has(signal.symbol)]
        settings = sample(signals, _SIGNAL_VALUES) if signals else np.empty((1, 0))
        points = np.column_stack([np.tile(levels, len(settings)), np.repeat(settings, len(levels), axis=0)])
        evaluate = vectorised([shape, shape.diff(_LEVEL)], [_LEVEL, *(signal.symbol for signal in signals)])
        values, slopes = evaluate(points).T.reshape(2, len(settings), len(levels))
        starts_at_zero = (np.abs(values[:, 0]) <= 1e-12 * values[:, -1]) & (values[:, -1] > 0)
        if not (starts_at_zero.all() and (np.diff(values) >= 0).all()):
            over = " That must hold over the whole range of each signal in it." if signals else ""
            raise scope.document.error(
                keys, f"a class-K function is zero at h = 0 and rises with h, as '2*h' does.{over}"
            )
        if index < len(shapes) - 1 and (shape.has(*JUMPS, *KINKS) or not np.isfinite(slopes[:, 0]).all()):
            raise scope.document.error(
                keys, "all but the last function are differentiated, and must be smooth."
            )
