"""Jumps that new logs show with another size. Their steps give no labels, so no other check sees that."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbfgen.fitting.prepared import prepared_as_before
from cbfgen.learning.borders.jolts import Jolts
from cbfgen.learning.borders.kicks import NOISE_DEVIATIONS
from cbfgen.learning.borders.resets import measured_jumps
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run
from cbfgen.problem.jumps import Passage

_SOUGHT_CHANGE = 0.5
"""Of a jump's size."""


class JumpDrift(NamedTuple):
    passage: Passage
    state: str
    start: tuple[int, float]
    """The run and the time of the first crossing that is off."""
    size: float
    expected: float


def jump_drifts(model: Model, runs: Sequence[Run]) -> Iterator[JumpDrift]:
    """Where most crossings are beyond the band. The `runs` are as they were read."""
    problem = model.problem
    if not problem.jumps:
        return
    # As in the fit, a jump is measured on states that were recovered with no gap at it.
    prepared = prepared_as_before(replace(model, problem=replace(problem, jumps=())), runs)
    whole = [
        replace(own, connected=run.connected & np.isfinite(own.x[1:] + own.x[:-1]).all(axis=1))
        for own, run in zip(prepared, runs, strict=True)
    ]
    jolts = Jolts(problem, whole, _SOUGHT_CHANGE)
    for jump, rows, x in measured_jumps(problem, jolts):
        sizes, expected = jolts.sizes[rows], problem.evaluator(jump.change)(x)
        slack = np.maximum(NOISE_DEVIATIONS * jolts.deviation, jolts.least(rows))
        is_off = np.abs(sizes - expected) > problem.evaluator(jump.band)(x) + slack
        for j in np.flatnonzero(is_off.mean(axis=0) > 0.5).tolist():
            own = is_off[:, j]
            start = int(jolts.run[rows[own][0]]), float(jolts.time[rows[own][0]])
            means = (float(values[own, j].mean()) for values in (sizes, expected))
            yield JumpDrift(jump.passage, problem.states[j].name, start, *means)
