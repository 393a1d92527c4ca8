"""The figures that describe a fit, as plain data."""

from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels import Labels, rms
from cbfgen.learning.model import Model
from cbfgen.learning.selection import evenly
from cbfgen.problem.certificates import Certificate, level_of
from cbfgen.problem.conditions import compared
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample


def summarise(model: Model, labels: Labels | None = None) -> dict[str, Any]:
    problem = model.problem
    if labels is None:
        x = sample(problem.variables, 2000)
        low, high = np.nan_to_num(problem.limits, posinf=0, neginf=0)
        u = low + (high - low) * np.random.default_rng(1).random((len(x), len(low)))
        return {
            "regions": {},
            "between_samples": {b.name: sinking(problem, b, x, u) for b in problem.barriers},
        }
    some = labels[evenly(len(labels), 20_000)]
    regions = {}
    for r, (name, region) in enumerate(zip(problem.regions.names, model.regions, strict=True)):
        channels = {
            channel.name: {
                "error_before": float(rms(process.posterior.labels)),
                "error_after": float(rms(process.held_out_error)),
                "noise": float(np.sqrt(process.posterior.kernel.noise)),
                "beta": float(process.beta),
            }
            for channel, process in zip(problem.channels, region.processes, strict=True)
        }
        regions[name] = {
            "labels": int((labels.region == r).sum()),
            "used": len(region.labels),
            "channels": channels,
        }
    return {
        "regions": regions,
        "between_samples": {b.name: sinking(problem, b, some.x, some.u) for b in problem.barriers},
        "unlabelled_strips": _strips(problem, labels.x),
    }


def sinking(problem: Problem, barrier: Certificate, x: Array, u: Array) -> float:
    """About how far h can sink because the input is held: dt max|psi''| / 2, over the product of the rates."""
    y = np.column_stack([np.ones(len(x)), u])
    motion = np.zeros_like(x)
    slope = problem.evaluator(barrier.derivative)
    step = 1e-3 * problem.dt
    with np.errstate(all="ignore"):
        for index, row in enumerate(problem.dynamics):
            motion[:, index] = (problem.evaluator(row)(x) * y).sum(axis=1)
        bend = np.abs(((slope(x + step * motion) - slope(x - step * motion)) * y).sum(axis=1)) / (2 * step)
    loss = problem.dt * float(bend[np.isfinite(bend)].max(initial=0)) / 2
    for alpha in reversed(barrier.alphas):
        loss = level_of(alpha, loss)
    return loss


def _strips(problem: Problem, x: Array) -> list[dict[str, Any]]:
    """For each border, the values of its expression between which there is no label; None for an empty side."""
    strips = {}
    for value in compared(*problem.regions.conditions):
        if value.free_symbols:
            offset, rest = value.as_coeff_Add()
            offset, rest = (-offset, -rest) if rest.could_extract_minus_sign() else (offset, rest)
            border, level = 0.0 - float(offset), problem.evaluator([rest])(x)[:, 0]
            below, above = level[level <= border], level[level >= border]
            strips[rest, border] = {
                "of": str(rest),
                "border": border,
                "from": float(below.max()) if len(below) else None,
                "to": float(above.min()) if len(above) else None,
            }
    return list(strips.values())
