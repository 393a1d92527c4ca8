"""The figures that describe a fit, as plain data."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.fitting.findings.between_samples import extreme_use, falls_between_samples, ordinary_use
from cbfgen.learning.checked_gains import PROBES, learned_errors, nominal_gains
from cbfgen.learning.fit_summary import (
    ChannelSummary,
    FitFigures,
    GainSummary,
    RegionSummary,
    UnlabelledStrip,
)
from cbfgen.learning.labels.labels import Labels, calibrated_terms, rms, stated_errors
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Learned, Model
from cbfgen.problem.algebra.conditions import compared
from cbfgen.problem.problem import Problem


def summarise(model: Model, labels: Labels | None = None) -> FitFigures:
    """All that follows from the model and its labels."""
    problem = model.problem
    use = ordinary_use(problem) if labels is None else (labels.x, labels.u)
    falls = falls_between_samples(problem, *(use or extreme_use(problem)))
    summary: FitFigures = {
        "regions": {} if labels is None else _regions(model, labels),
        "between_samples": {name: max(falls[k] for k in own) for name, own in problem.pieces.items()},
        "between_samples_at": "logs" if labels is not None else "plant" if use else "limits",
        "margins": {name: problem.barriers[own[0]].margin for name, own in problem.pieces.items()},
        "automatic_rates": {name: list(alphas) for name, alphas in problem.automatic_rates.items()},
    }
    if labels is not None:
        summary["unlabelled_strips"] = _strips(problem, labels.x)
    return summary


def _regions(model: Model, labels: Labels) -> dict[str, RegionSummary]:
    problem, regions = model.problem, {}
    for r, (name, region) in enumerate(zip(problem.regions.names, model.regions, strict=True)):
        channels = {
            channel.name: ChannelSummary(
                error_before=float(rms(stated_errors(problem, region.labels, c))),
                error_after=float(rms(process.held_out_error)),
                noise=float(np.sqrt(process.posterior.kernel.noise)),
                beta=float(process.beta),
                gains=_gains(problem, region, c),
            )
            for c, (channel, process) in enumerate(zip(problem.channels, region.processes, strict=True))
        }
        regions[name] = RegionSummary(
            labels=int((labels.region == r).sum()), used=len(region.labels), channels=channels
        )
    return regions


def _gains(problem: Problem, region: Learned, channel: int) -> dict[str, GainSummary]:
    """Of the inputs that the stated model gives an effect, on average over the labels."""
    if not len(region.labels):
        return {}
    process, x = region.processes[channel], region.labels.x[evenly(len(region.labels), PROBES)]
    nominal = nominal_gains(problem, channel, region)
    stated = nominal - calibrated_terms(problem, channel, x)[:, 1:]
    errors, deviations = learned_errors(process.posterior, stated)
    squares = np.square(stated).sum(axis=0)
    return {
        u.name: GainSummary(
            factor=float(nominal[:, i] @ stated[:, i] / squares[i] + errors[i]),
            band=float(process.beta * deviations[i]),
        )
        for i, u in enumerate(problem.inputs)
        if squares[i] > 0
    }


def _strips(problem: Problem, x: Array) -> list[UnlabelledStrip]:
    strips: dict[object, UnlabelledStrip] = {}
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
