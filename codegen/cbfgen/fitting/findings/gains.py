"""Input gains that the logs cannot tell, with the dither that would, and gains of an unexpected sign."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from cbfgen.design.expected import response_time
from cbfgen.findings import Finding, Severity
from cbfgen.learning.checked_gains import Checked
from cbfgen.learning.identification.prediction import BLOCKS, STEPS_AHEAD, mean_ahead
from cbfgen.learning.labels.labels import rms, window_steps
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.learning.processes import Place

# An input is idle if it varies by less than this share of its typical size.
_IDLE_SHARE = 0.01
# Dither is to tell a gain to this share of itself. It is at least that share of the input's range too, so that it
# moves a machine that friction holds.
_AIM = 0.05
# A gain's sign is judged at this many labels, where the nominal gain is over this share of its RMS.
_SIGN_PROBES, _SIGNED_GAIN = 200, 0.3

Untold = Collection[tuple[int, int]]
"""Pairs of a region and an input."""


def untold_gains(model: Model, checked: Mapping[Place, Checked]) -> Untold:
    """Where an input is idle, or where no quantity that it matters to tells its gain."""
    found = set()
    for r in range(len(model.regions)):
        own = [one for (place, _), one in checked.items() if place == r]
        for i in range(len(model.problem.inputs) if own else 0):
            told = [one.gains.is_told[i] for one in own if one.matters[i]]
            if _is_idle(model, [r], i) or (told and not any(told)):
                found.add((r, i))
    return found


def untold_findings(
    model: Model, checked: Mapping[Place, Checked], untold: Untold, window: float
) -> Iterator[Finding]:
    problem = model.problem
    for i, variable in enumerate(problem.inputs):
        if not (regions := sorted(r for r, index in untold if index == i)):
            continue
        is_everywhere = len(regions) == sum(bool(len(region.labels)) for region in model.regions)
        names = " and ".join(f"'{problem.regions.names[r]}'" for r in regions)
        where = "" if is_everywhere else f" in region {names}"
        why = (
            f"'{variable.name}' was never excited"
            if _is_idle(model, regions, i)
            else "it varied too little apart from the state and the disturbances"
        )
        outcome = (
            "The paper's GP may be far more sure of it than it should be."
            if problem.learning.is_kernel_only
            else "The filter keeps the model's gain, with a wide band, and a delay may have been missed."
        )
        size, hold = _dither(model, [one for (r, _), one in checked.items() if r in regions], i, window)
        yield Finding(
            f"the logs cannot tell the gain of '{variable.name}'{where}: {why}. {outcome}",
            f"Log {'' if is_everywhere else 'there '}for as long again, with a dither added to '{variable.name}': "
            f"+{size:.2g} or -{size:.2g} at random, each held for {hold:.2g} s.",
            f"inputs.{variable.name}",
            Severity.UNSAFE,
        )


def _is_idle(model: Model, regions: Sequence[int], index: int) -> bool:
    return all(
        model.regions[r].labels.u[:, index].std() < _IDLE_SHARE * model.input_sizes[1 + index]
        for r in regions
    )


def _dither(model: Model, checked: Sequence[Checked], index: int, window: float) -> tuple[float, float]:
    """Its size and hold time. Each hold is one look at the gain, through what the logs leave unexplained over it."""
    problem, variable = model.problem, model.problem.inputs[index]
    hold = max(2.5 * STEPS_AHEAD * problem.dt, window, 2 * response_time(model.actuators[variable.name]))
    needed = [_AIM * (variable.span if np.isfinite(variable.span) else model.input_sizes[1 + index])]
    for one in (one for one in checked if one.matters[index]):
        steps = min(int(window_steps(hold, one.period)), max(len(one.gains.leftover) // BLOCKS, 1))
        looks = len(one.gains.leftover) / steps
        needed.append(
            float(rms(mean_ahead(one.gains.leftover, steps))) / (one.sizes[index] * _AIM * np.sqrt(looks))
        )
    return min(max(needed), variable.span / 2), hold


def gain_signs(model: Model, checked: Mapping[Place, Checked], untold: Untold) -> Iterator[Finding]:
    problem = model.problem
    for (r, c), one in checked.items():
        name, region, channel = problem.regions.names[r], model.regions[r], problem.channels[c]
        process, rows = region.processes[c], evenly(len(region.labels), _SIGN_PROBES)
        mean, covariance = process.posterior.predict(process.posterior.points[rows])
        nominal = problem.evaluator(channel.derivative)(region.labels.x[rows])
        for i, variable in enumerate(problem.inputs, start=1):
            if (
                (r, i - 1) in untold
                or not (one.matters[i - 1] and one.gains.is_told[i - 1])
                or len(rows) < BLOCKS
            ):
                continue
            # Where the model's own gain is near zero, its sign says nothing.
            matters = np.abs(nominal[:, i]) > _SIGNED_GAIN * rms(nominal[:, i])
            along = ((nominal + mean)[:, i] * np.sign(nominal[:, i]))[matters]
            band = process.beta * np.sqrt(np.maximum(covariance[matters, i, i], 0))
            subject = f"in region '{name}' the learned gain of '{variable.name}' on '{channel.name}'"
            if (along < -band).sum() > len(along) / 2:
                yield Finding(
                    f"{subject} has the opposite sign to the model's.",
                    "Check the input's sign in the logs and in [dynamics].",
                    f"regions.{name}",
                    Severity.DOUBTFUL,
                )
            elif (along <= band).sum() > len(along) / 2:
                yield Finding(
                    f"{subject} has an uncertain sign, so the filter cannot count on that input there.",
                    "Log larger and more varied inputs, or lower beta.",
                    f"regions.{name}",
                    Severity.DOUBTFUL,
                )
