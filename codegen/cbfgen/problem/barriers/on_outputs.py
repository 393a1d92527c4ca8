"""Barriers on outputs. Each output stands at its learned mean, and the barrier gives up what its band can do.

Where an input moves an output at once, the barrier becomes two things. A constraint on the inputs keeps it in this
period. A barrier on the states keeps the machine where some input still can.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Certificate, Flow, OnOutputs
from cbfgen.problem.outputs import Outputs, bounded, sample_with_inputs

_PROBES = 512
# The slopes of h by the outputs are taken from this share of the probes: those nearest to the boundary.
_NEAREST_SHARE = 0.1


def on_outputs(h: sp.Expr, outputs: Outputs) -> OnOutputs | None:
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
    falls = [tuple(np.maximum(sign * slopes, 0).max(axis=0, initial=0).tolist()) for sign in (-1, 1)]
    inputs = [one.symbol for one in outputs.inputs]
    acts_at_once = any(
        h.has(symbol) and mean.has(*inputs) for symbol, mean in zip(symbols, outputs.means, strict=True)
    )
    return OnOutputs(h, falls[0], falls[1], acts_at_once)


def at_worst(use: OnOutputs, outputs: Outputs, region: int | None = None) -> sp.Expr:
    """h in the states, the signals and the inputs: in one region, or by the first that holds."""
    means, bands = outputs.means, outputs.bands
    if region is not None:
        means, bands = (
            tuple(getattr(one, part)[region] for one in outputs.listed) for part in ("means", "bands")
        )
    lost = sum(
        max(falls) * band
        for *falls, band in zip(use.fall_per_rise, use.fall_per_drop, bands, strict=True)
        if any(falls)
    )
    return (
        use.h.xreplace({one.symbol: mean for one, mean in zip(outputs.variables, means, strict=True)}) - lost
    )


def on_states(use: OnOutputs, outputs: Outputs, margin: float) -> sp.Expr:
    """The barrier on the states. It is a positive constant where the constraint can be kept all over the range."""
    h = at_worst(use, outputs)
    if not use.acts_at_once:
        return h
    variables = outputs.regions.variables
    evaluate = vectorised([h], [one.symbol for one in variables + outputs.inputs])
    points = sample_with_inputs(variables, outputs.inputs, _PROBES)
    usual = float(np.nanmedian(np.abs(evaluate(points)))) or 1.0
    points[:, len(variables) :] = [u.rest for u in outputs.inputs]
    is_unlimited = False
    for place, u in enumerate(outputs.inputs, len(variables)):
        choices, lowest = [points[0, place], bounded(u).low, bounded(u).high], []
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
    if barrier.outputs is None or not barrier.outputs.acts_at_once:
        return
    by_region: dict[sp.Expr, list[int]] = {}
    for region in range(len(outputs.regions.names)):
        by_region.setdefault(at_worst(barrier.outputs, outputs, region) - barrier.margin, []).append(region)
    middle = {u.symbol: sp.Float(bounded(u).middle) for u in outputs.inputs}
    for h, regions in by_region.items():
        applies = tuple(regions) if len(by_region) > 1 else ()
        yield h, applies
        drift, *gains = flow.derivative(h.xreplace(middle))
        if change := drift + sum(gain * u.symbol for gain, u in zip(gains, outputs.inputs, strict=True)):
            yield h + dt * change, applies
