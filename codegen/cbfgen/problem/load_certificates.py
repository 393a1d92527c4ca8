"""The [barriers] and [goals] tables."""

import numpy as np
import sympy as sp

from cbfgen.problem.certificates import Certificate, ClassK, Flow, derive, odd_extension
from cbfgen.problem.functions import JUMPS, KINKS
from cbfgen.problem.numeric import vectorised
from cbfgen.problem.schema import BarrierTable, GoalTable, RateTable
from cbfgen.problem.scope import Scope
from cbfgen.problem.variables import sample

_LEVEL = sp.Dummy("h")


def load_certificate(scope: Scope, flow: Flow, name: str, table: BarrierTable | GoalTable) -> Certificate:
    if isinstance(table, BarrierTable):
        keys, key, text, sign, weight = ("barriers", name), "h", table.h, 1, None
        margin = scope.positive(table.margin, *keys, "margin", or_zero=True)
    else:
        keys, key, text, sign, margin = ("goals", name), "V", table.V, -1, 0.0
        weight = scope.positive(table.weight, *keys, "weight")
    value = sign * scope.expression(text, *keys, key)
    if value.has(*JUMPS):
        raise scope.document.error(
            (*keys, key), "sign, floor, ceil and mod jump, and a certificate must not."
        )
    variables = flow.states + flow.signals
    sizes = np.abs(vectorised([value], [v.symbol for v in variables])(sample(variables, 256)))
    if not np.isfinite(sizes).any():
        raise scope.document.error((*keys, key), "it is undefined all over the operating range. Check both.")
    with scope.document.at(*keys):
        alphas = _alphas(
            scope, table, keys, flow.degree(value), float(sizes[np.isfinite(sizes)].max()) or 1.0
        )
        return derive(name, str(text), value, alphas, flow, margin=margin, weight=weight)


def _alphas(scope: Scope, table: RateTable, keys: tuple[str, ...], degree: int, reach: float) -> list[ClassK]:
    """One class-K function for each relative degree. `reach` is the largest |h| in the operating range."""
    if (table.rate is None) == (table.alpha is None):
        raise scope.document.error(keys, "give either `rate` or `alpha`, as in rate = 2.")
    keys = (*keys, "alpha" if table.rate is None else "rate")
    given = table.rate or table.alpha or []
    if len(given) not in (1, degree):
        raise scope.document.error(keys, f"the relative degree is {degree}: give that many, or one for all.")
    if table.rate:
        shapes = [scope.positive(rate, *keys) * _LEVEL for rate in given]
    else:
        constants = Scope(
            scope.document, {n: v for n, v in scope.names.items() if v.is_Number}, scope.declared
        )
        own = constants.defining({"h": _LEVEL} | ({"V": _LEVEL} if keys[0] == "goals" else {}))
        shapes = [own.expression(text, *keys) for text in given]
    shapes *= degree // len(shapes)
    for index, shape in enumerate(shapes):
        values = vectorised([shape], [_LEVEL])(np.append(0, reach * np.geomspace(1e-6, 1, 200))[:, None])[
            :, 0
        ]
        if not (abs(values[0]) <= 1e-12 * values[-1] > 0 and (np.diff(values) >= 0).all()):
            raise scope.document.error(
                keys, "a class-K function is zero at h = 0 and rises with h, as '2*h' does."
            )
        slope = vectorised([shape.diff(_LEVEL)], [_LEVEL])(np.zeros(1))
        if index < degree - 1 and (shape.has(*JUMPS, *KINKS) or not np.isfinite(slope).all()):
            raise scope.document.error(
                keys, "all but the last function are differentiated, and must be smooth."
            )
    return [odd_extension(shape, _LEVEL) for shape in shapes]


def initial_slope(alpha: ClassK) -> float:
    """The rate that a class-K function has close to zero."""
    return float(vectorised([alpha(_LEVEL)], [_LEVEL])(np.array([1e-3]))[0] / 1e-3)


def certificate_warnings(barrier: Certificate, flow: Flow, dt: float) -> list[str]:
    """What a barrier's form leaves outside the guarantee."""
    found = []
    for signal in flow.signals:
        if barrier.levels[0].has(signal.symbol):
            found.append(
                f"barrier '{barrier.name}' depends on the signal '{signal.name}', which is taken to stand still. "
                "If it moves, make it a state whose rate is a signal."
            )
        elif barrier.top.has(signal.symbol):
            found.append(
                f"barrier '{barrier.name}' does not foresee changes in '{signal.name}'. If they are quick, allow "
                "for them with `margin`."
            )
    fastest = max(initial_slope(alpha) for alpha in barrier.alphas)
    if fastest * dt > 1 + 1e-9:
        found.append(
            f"barrier '{barrier.name}': with a rate of {fastest:g} and dt = {dt:g}, one step can overshoot the "
            f"barrier. Keep the rate well below {1 / dt:g}, or shorten dt."
        )
    if any(level.has(*KINKS, *JUMPS) for level in barrier.levels):
        found.append(
            f"barrier '{barrier.name}' has a kink or jump (abs, min, max or sign), across which the guarantee "
            "does not hold. Where the limit is near it, state each side as a barrier of its own."
        )
    return found
