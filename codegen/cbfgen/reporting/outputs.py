"""The outputs' errors for the report, and whether new logs show an output to have drifted."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from cbfgen.learning.labels.labels import rms
from cbfgen.learning.model import Model
from cbfgen.learning.output_errors import FEWEST_SAMPLES, noise_in, samples_of
from cbfgen.logs.run import Run
from cbfgen.reporting.drift import lasting_misses

# A sample misses beyond its band, this many deviations of its noise, and that share of the output's range.
_NOISE_DEVIATIONS, _MATERIAL = 3.0, 0.01
# An output's error lasts, so a block holds this many samples.
_BLOCK_SAMPLES = 20


class OutputAccuracy(TypedDict):
    samples: int
    error_before: float
    error_after: float
    coverage: float
    """The share of the samples within the band, with their noise allowed for."""


class OutputDrift(NamedTuple):
    region: int
    name: str
    start: tuple[int, float]
    """The run, and the time in it."""


def judge_outputs(
    model: Model, runs: Sequence[Run]
) -> tuple[dict[str, dict[str, OutputAccuracy]], list[OutputDrift]]:
    """By output and region. `runs` hold the acting inputs."""
    problem, outputs = model.problem, model.problem.outputs
    figures: dict[str, dict[str, OutputAccuracy]] = {}
    drifts = []
    for index, output in enumerate(outputs.variables):
        every = samples_of(problem, runs, output.name)
        for region, name in enumerate(problem.regions.names):
            own = every.of(every.region == region)
            if len(own.value) < FEWEST_SAMPLES:
                continue
            before, after = (own.value - of(own.x, own.u)[:, index] for of in (outputs.nominal, outputs.mean))
            band = outputs.band(own.x, own.u)[:, index] + _NOISE_DEVIATIONS * noise_in(after)
            figures.setdefault(output.name, {})[name] = OutputAccuracy(
                samples=len(after),
                error_before=float(rms(before)),
                error_after=float(rms(after)),
                coverage=float((np.abs(after) <= band).mean()),
            )
            misses = np.abs(after) > band + _MATERIAL * output.span
            first = lasting_misses(
                misses, np.arange(len(misses)) // _BLOCK_SAMPLES, len(outputs) * len(problem.regions.names)
            )
            if first is not None:
                drifts.append(OutputDrift(region, output.name, (int(own.run[first]), float(own.time[first]))))
    return figures, drifts
