"""Barriers on outputs. Each output stands at its learned mean, and the barrier gives up what its band can do.

Where an input moves an output at once, the barrier becomes two things. A constraint on the inputs keeps it in this
period. A barrier on the states keeps the machine where some input still can.

Some outputs first move the wrong way: an aircraft's elevator lowers the load factor at once, and then raises it.
To hold such an output by its first answer runs away. Its barrier on the states is that with the inputs at rest.
"""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.problem.algebra.functions import Larger
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.algebra.numeric import batched, vectorised
from cbfgen.problem.barriers.certificates import Certificate, Flow, OnOutputs
from cbfgen.problem.outputs import Outputs, bounded, sample_with_inputs

_PROBES = 512
# The slopes of h by the outputs are taken from this share of the probes: those nearest to the boundary.
_NEAREST_SHARE = 0.1
# Holding h by the inputs runs away if it leaves a mode that grows faster than the machine's own, by this share of the
# fastest.
_RUNNING_AWAY = 0.1
# Beyond the barrier on the states, the constraint of such an output gives way this many times as fast as h falls.
_RELEASE = 10


def on_outputs(h: sp.Expr, outputs: Outputs, flow: Flow) -> OnOutputs | None:
    """None for an h that uses no output."""
    symbols = [one.symbol for one in outputs.variables]
    if not symbols or not h.has(*symbols):
        return None
    variables = outputs.regions.variables
    points = sample_with_inputs(variables, outputs.inputs, _PROBES)
    x, u = np.split(points, [len(variables)], axis=1)
    evaluate = vectorised([h, *map(h.diff, symbols)], [*(one.symbol for one in variables), *symbols])
    values = evaluate(np.hstack([x, outputs.mean(x, u)]))
    values = values[np.isfinite(values).all(axis=1)]
    slopes = values[np.argsort(np.abs(values[:, 0]))[: int(_NEAREST_SHARE * _PROBES)], 1:]
    rise, drop = (tuple(np.maximum(sign * slopes, 0).max(axis=0, initial=0).tolist()) for sign in (-1, 1))
    use = OnOutputs(h, rise, drop, acts_at_once=False)
    if not at_worst(use, outputs).has(*(one.symbol for one in outputs.inputs)):
        return use
    # By the formula alone. A slight learned term must not change the kind of barrier.
    nominal = h.xreplace({one.variable.symbol: one.nominal for one in outputs.listed})
    return replace(use, acts_at_once=True, starts_wrong=_starts_wrong(nominal, outputs, flow))


def at_worst(use: OnOutputs, outputs: Outputs, region: int | None = None) -> sp.Expr:
    """h in the states, the signals and the inputs: in one region, or by the first that holds."""
    means, bands = outputs.means, outputs.bands
    if region is not None:
        means, bands = (
            tuple(getattr(one, part)[region] for one in outputs.listed) for part in ("means", "bands")
        )
    falls = np.maximum(use.fall_per_rise, use.fall_per_drop).tolist()
    lost = sum(fall * band for fall, band in zip(falls, bands, strict=True) if fall)
    return (
        use.h.xreplace({one.symbol: mean for one, mean in zip(outputs.variables, means, strict=True)}) - lost
    )


def on_states(use: OnOutputs, outputs: Outputs, margin: float) -> sp.Expr:
    """The barrier on the states. It is a positive constant where the constraint can be kept all over the range."""
    h = at_worst(use, outputs)
    if not use.acts_at_once or use.starts_wrong:
        return _at_rest(h, outputs)
    variables = outputs.regions.variables
    evaluate = vectorised([h], [one.symbol for one in variables + outputs.inputs])
    points = sample_with_inputs(variables, outputs.inputs, _PROBES)
    usual = float(np.nanmedian(np.abs(evaluate(points)))) or 1.0
    points[:, len(variables) :] = [u.rest for u in outputs.inputs]
    is_unlimited = False
    for place, u in enumerate(outputs.inputs, len(variables)):
        choices, lowest = [u.rest, bounded(u).low, bounded(u).high], []
        for value in choices:
            points[:, place] = value
            lowest.append(np.nanmin(evaluate(points)))
        points[:, place] = choices[best := int(np.argmax(lowest))]
        is_unlimited |= not np.isfinite([0, u.low, u.high][best])
    if is_unlimited or np.nanmin(evaluate(points)) > margin:
        return sp.Float(usual + margin)
    return h.xreplace(
        {
            u.symbol: sp.Float(best)
            for u, best in zip(outputs.inputs, points[0, len(variables) :], strict=True)
        }
    )


def rules_of(
    barrier: Certificate, outputs: Outputs, flow: Flow, dt: float
) -> Iterator[tuple[sp.Expr, tuple[int, ...]]]:
    """What must not be negative, with the regions in which that applies: h at the period's start, and at its end."""
    use = barrier.outputs
    if use is None or not use.acts_at_once:
        return
    by_region: dict[sp.Expr, list[int]] = {}
    for region in range(len(outputs.regions.names)):
        by_region.setdefault(at_worst(use, outputs, region) - barrier.margin, []).append(region)
    middle = {u.symbol: sp.Float(bounded(u).middle) for u in outputs.inputs}
    for h, regions in by_region.items():
        applies = tuple(regions) if len(by_region) > 1 else ()
        drift, *gains = flow.derivative(h.xreplace(middle))
        change = drift + sum(gain * u.symbol for gain, u in zip(gains, outputs.inputs, strict=True))
        for rule in dict.fromkeys([h, h + dt * change]):
            yield rule + _RELEASE * Larger(-_at_rest(rule, outputs), 0) if use.starts_wrong else rule, applies


def _at_rest(h: sp.Expr, outputs: Outputs) -> sp.Expr:
    return h.xreplace({u.symbol: sp.Float(u.rest) for u in outputs.inputs})


def _starts_wrong(h: sp.Expr, outputs: Outputs, flow: Flow) -> bool:
    """Whether its zero dynamics are unstable, at most states of the operating range."""
    variables, count = outputs.regions.variables, len(flow.states)
    symbols = column([one.symbol for one in variables + outputs.inputs])
    motion = [
        row[0] + sum(gain * u.symbol for gain, u in zip(row[1:], outputs.inputs, strict=True))
        for row in flow.dynamics
    ]
    by = ca.vertcat(symbols[:count], symbols[len(variables) :])
    evaluate = batched(symbols, ca.vec(forward_jacobian(column([*motion, h], keep_nan=False), by).T))
    slopes = evaluate(sample_with_inputs(variables, outputs.inputs, _PROBES // 8)).reshape(
        -1, count + 1, by.numel()
    )
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * np.array(
        [1.0] * count + [bounded(u).span for u in outputs.inputs]
    )
    a, b, c, d = (
        slopes[:, :count, :count],
        slopes[:, :count, count:],
        slopes[:, count:, :count],
        slopes[:, count:, count:],
    )
    own, held = np.linalg.eigvals(a), np.linalg.eigvals(a - b @ np.linalg.pinv(d) @ c)
    growth = held.real.max(axis=1) - np.maximum(own.real.max(axis=1), 0)
    return bool((growth > _RUNNING_AWAY * np.abs(np.hstack([own, held])).max(axis=1)).mean() > 0.5)
