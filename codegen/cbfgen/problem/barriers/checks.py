"""What a barrier's form leaves outside the guarantee: each is named with its cure."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
from cbfgen.findings import Finding, Severity
from cbfgen.problem.algebra.functions import JUMPS, KINKS
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.algebra.numeric import Evaluator, crossings, vectorised
from cbfgen.problem.barriers.certificates import Certificate, ClassK, Flow
from cbfgen.problem.barriers.pieces import has_harmful_kink
from cbfgen.problem.variables import Variable, describe, sample, with_full_slots

_PROBES = 512
# Trying a barrier on the nominal model takes some milliseconds, so only this many are tried.
_MOST_EXAMINED = 64
# Across its zero, h counts as jumping by more than this share of its usual size.
_JUMP = 0.05
_MOST_NAMED = 3
# Values that differ by less than this share of their size are the same.
_SAME = 1e-7
# An input reaches a barrier later if moving the state its way changes the barrier's terms by this share of them.
_NUDGE, _CHANGED = 1e-2, 1e-9


def initial_slope(alpha: ClassK) -> float:
    """The rate that a class-K function has close to zero."""
    level, small = sp.Dummy(), 1e-3
    return float(vectorised([alpha(level)], [level])(np.array([small]))[0] / small)


def form_warnings(barriers: Sequence[Certificate], flow: Flow, dt: float) -> Iterator[Finding]:
    """What follows from the expressions alone, once for each kind. A family's template will do for its members."""
    still = [signal for signal in flow.signals if signal.symbol not in dict(flow.rates)]
    in_h, unforeseen = list[tuple[str, str]](), list[tuple[str, str]]()
    for barrier in barriers:
        name, of_h, of_top = (
            barrier.stated_name,
            symbols_in(barrier.levels[:1]),
            symbols_in([barrier.top]),
        )
        in_h += [(name, signal.name) for signal in still if signal.symbol in of_h]
        unforeseen += [(name, signal.name) for signal in still if signal.symbol in of_top - of_h]
    if in_h:
        name, signal = in_h[0]
        yield Finding(
            f"barrier '{name}' depends on the signal '{signal}', which is taken to stand still.",
            f'If it moves, give its derivative under [rates]; {signal} = "0" says that it does '
            f"not.{_likewise([s for _, s in in_h])}",
            f"signals.{signal}",
            Severity.UNSAFE,
        )
    if unforeseen:
        name, signal = unforeseen[0]
        yield Finding(
            f"barrier '{name}' does not foresee changes in '{signal}'.",
            "If they are quick, give its derivative under [rates], or allow for them with "
            f"`margin`.{_likewise([s for _, s in unforeseen])}",
            f"signals.{signal}",
            Severity.UNSAFE,
        )
    rates = {barrier.stated_name: _fastest_rate(barrier) for barrier in barriers}
    if hasty := [name for name, rate in rates.items() if rate * dt > 1 + _SAME]:
        yield Finding(
            f"barrier '{hasty[0]}': with a rate of {rates[hasty[0]]:g} and dt = {dt:g}, one step can overshoot "
            "the barrier.",
            f"Keep the rate well below {1 / dt:g}, or shorten dt.{_likewise(hasty)}",
            f"barriers.{hasty[0]}",
            Severity.UNSAFE,
        )


def _fastest_rate(barrier: Certificate) -> float:
    return max(map(initial_slope, barrier.alphas), default=0.0)


def _likewise(names: Sequence[str]) -> str:
    """A sentence on all but the first."""
    others = [f"'{name}'" for name in dict.fromkeys(names)][1:]
    more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
    return f" The same goes for {', '.join(others[:_MOST_NAMED])}{more}." if others else ""


def behaviour_warnings(
    barriers: Sequence[Certificate], flow: Flow, inputs: Sequence[Variable]
) -> Iterator[Finding]:
    """What the nominal model shows at sample states."""
    examined = barriers[:_MOST_EXAMINED]
    heights = _evaluator([barrier.levels[0] for barrier in examined], flow)

    def is_safe(x: Array) -> Mask:
        return np.asarray((heights(x) >= 0).all(axis=1))

    for barrier in examined:
        yield from _rough_places(barrier, flow, is_safe)
        if barrier.is_plain:
            continue
        for late in _late_inputs(barrier, flow, inputs):
            yield Finding(
                f"the input '{late}' cannot help barrier '{barrier.stated_name}': it acts on h only "
                "through a later derivative than another input does, so the filter never uses it.",
                "For a vehicle that steers, state h for a look-ahead point a short way d in front of it, at x "
                "+ d*cos(heading) and y + d*sin(heading).",
                f"barriers.{barrier.table}",
                Severity.COSTLY,
            )


def _rough_places(barrier: Certificate, flow: Flow, is_safe: Callable[[Array], Mask]) -> Iterator[Finding]:
    """Where h jumps, or its slope does."""
    name, variables = barrier.stated_name, flow.states + flow.signals
    height, x = _evaluator(barrier.levels[:1], flow), _states(flow)
    below, above = crossings(height, x)
    usual = np.median(np.abs(np.nan_to_num(height(x))))
    if len(jumps := above[is_safe(above) & ((height(above) - height(below))[:, 0] > _JUMP * usual)]):
        yield Finding(
            f"h of barrier '{name}' jumps from safe to unsafe at {describe(variables, jumps[0], digits=3)}, as "
            "atan2 does at a half turn and a quotient at its pole. The filter cannot see that coming.",
            "Write h without the jump: compare cosines in place of angles, or multiply the quotient out.",
            f"barriers.{barrier.table}",
            Severity.UNSAFE,
        )
    if barrier.is_plain:
        return
    if has_harmful_kink(barrier.levels[0], variables) or _has_rough_lower_derivative(barrier, flow):
        yield Finding(
            f"barrier '{name}' has a kink or jump (abs, min, max or sign) that cannot be split into smooth "
            "sides, and across which the guarantee does not hold.",
            "Round it off, as with tanh or hypot, or state each side as a barrier of its own.",
            f"barriers.{barrier.table}",
            Severity.UNSAFE,
        )
    if barrier.has_sharp_centre and len(barrier.levels) > 1:
        yield Finding(
            f"h of barrier '{name}' contains a norm that is zero at some safe state. Its curvature has no bound "
            "there, so the filter can be infeasible as the machine passes close by.",
            "Use the square: r**2 - x**2 - y**2 for r - hypot(x, y).",
            f"barriers.{barrier.table}",
            Severity.COSTLY,
        )


def _has_rough_lower_derivative(barrier: Certificate, flow: Flow) -> bool:
    """Whether the levels go through a derivative in [dynamics] that has a kink or jump."""
    lower = symbols_in(barrier.levels[:-1])
    rows = zip(flow.states, flow.dynamics, strict=True)
    return any(row[0].has(*KINKS, *JUMPS) for state, row in rows if state.symbol in lower)


def _late_inputs(barrier: Certificate, flow: Flow, inputs: Sequence[Variable]) -> Iterator[str]:
    x, count = _states(flow), len(flow.states)
    derivative, spans = _evaluator(barrier.derivative, flow), np.array([state.span for state in flow.states])
    here = np.nan_to_num(derivative(x))
    absent = np.flatnonzero(np.abs(here[:, 1:]).max(axis=0) <= _CHANGED * np.abs(here[:, 1:]).max())
    gains = np.nan_to_num(_dynamics(flow)(x)).reshape(len(x), count, -1)[:, :, 1:] if len(absent) else x
    for index in absent.tolist():
        direction = gains[:, :, index] / max(
            float(np.abs(gains[:, :, index] / spans).max()), np.finfo(float).tiny
        )
        moved = x.copy()
        moved[:, :count] += _NUDGE * direction
        change = np.nan_to_num(derivative(moved) - derivative(x))[:, 1:]
        # Only an input that turns another's gain counts. One that changes the drift is a mere disturbance.
        if (np.abs(change) > _SAME * np.abs(here[:, 1:]).max()).any():
            yield inputs[index].name


def _states(flow: Flow) -> Array:
    variables = flow.states + flow.signals
    return with_full_slots(variables, sample(variables, _PROBES))


def _dynamics(flow: Flow) -> Evaluator:
    return _evaluator([term for row in flow.dynamics for term in row], flow)


def _evaluator(expressions: Sequence[sp.Expr], flow: Flow) -> Evaluator:
    return vectorised(expressions, [variable.symbol for variable in flow.states + flow.signals])
