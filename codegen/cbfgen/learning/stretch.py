"""A short stretch of the logs that a model keeps, on which its report draws predictions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels.labels import wild_rows
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unwrap

PREDICTIONS, POINTS = 8, 24
"""So many predictions follow each other, each of at most so many points."""
# The rest of its run must teach the model what happens there.
_MOST_OF_RUN = 0.25


@dataclass(frozen=True)
class Stretch:
    run: int
    time: Array
    """Of N samples. A prediction lasts (N - 1) / PREDICTIONS of their steps."""
    x: Array
    """Angles are not wrapped."""
    u: Array
    """The mean input that acted until the next sample. Shape (N - 1, m)."""


def liveliest_stretch(problem: Problem, runs: Sequence[Run], horizon: float) -> Stretch | None:
    """Of the longest run, without a gap or a contact. None if there is none."""
    index, run = max(enumerate(runs), key=lambda pair: len(pair[1].time))
    most = int(_MOST_OF_RUN * len(run.time) / PREDICTIONS)
    if not most:
        return None
    steps = min(max(round(horizon / float(np.median(np.diff(run.time)))), 2), most)
    stride = math.ceil(steps / POINTS)
    length = PREDICTIONS * (steps // stride) * stride
    is_spoilt = wild_rows(problem.variables + problem.inputs, np.hstack([run.x, run.u]))
    is_spoilt |= ~np.isfinite(run.x).all(axis=1) | np.append(~run.connected, False)
    for contact in run.contacts:
        is_spoilt[slice(*np.searchsorted(run.time, [contact.start, contact.end]))] = True
    parts = (slice(first, first + length + 1) for first in range(0, len(run.time) - length, length // 2))
    if not (whole := [part for part in parts if not is_spoilt[part].any()]):
        return None
    spans = np.array([state.span for state in problem.states])
    part = max(whole, key=lambda rows: (run.x[rows, : len(spans)].std(axis=0) / spans).sum())
    u = run.u[part][:-1].reshape(-1, stride, len(problem.inputs)).mean(axis=1)
    return Stretch(index, run.time[part][::stride], unwrap(problem.variables, run.x[part])[::stride], u)
