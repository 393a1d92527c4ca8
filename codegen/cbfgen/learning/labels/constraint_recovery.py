"""Labels from just after a logged input broke a constraint.

A wheel that was spun up keeps slipping for a while under inputs that would have gripped. The filter never breaks a
constraint, so it never meets that. Such labels are left out, but only if they stand out from the others.
"""

from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.labels.labels import Labels, breaks_constraint
from cbfgen.learning.labels.noise import MEDIAN_TO_DEVIATION
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem

# The machine may take this many times as long to recover as the constraint was broken.
_RECOVERY = 5.0
# A label stands out beyond this many deviations from a linear model of those that do not.
_DEVIATIONS, _ROUNDS = 3.0, 6
_LABELS_PER_COEFFICIENT = 5


def is_aftermath(problem: Problem, runs: Sequence[Run], labels: Labels) -> Mask:
    is_suspect = np.zeros(len(labels), dtype=bool)
    for index, run in enumerate(runs if problem.constraints.stated else ()):
        rows = labels.run == index
        is_suspect[rows] = np.interp(labels.time[rows], run.time, _time_to_recover(problem, run)) > 0
    found = np.zeros(len(labels), dtype=bool)
    for region in np.unique(labels.region[is_suspect]):
        rows = labels.region == region
        found[rows] = _stands_out(labels[rows], is_suspect[rows], len(problem.channels))
    return found


def _time_to_recover(problem: Problem, run: Run) -> Array:
    """At each sample. It grows while a constraint is broken, and runs down to zero otherwise."""
    rates = np.where(breaks_constraint(problem, run.x[:-1], run.u[:-1]), _RECOVERY, -1.0)
    balance = np.append(0, np.cumsum(rates * np.diff(run.time)))
    return np.asarray(balance - np.minimum.accumulate(balance))


def _stands_out(labels: Labels, is_suspect: Mask, channels: int) -> Mask:
    """Which of one region's suspect labels lie far from the rest. The first model is of the unsuspected alone."""
    design, residual = labels.y, labels.residual[:, :channels]
    has_enough = (~is_suspect).sum() >= _LABELS_PER_COEFFICIENT * design.shape[1]
    is_usual = ~(is_suspect & has_enough)
    for _ in range(_ROUNDS):
        errors = np.abs(residual - design @ np.linalg.lstsq(design[is_usual], residual[is_usual])[0])
        deviations = MEDIAN_TO_DEVIATION * np.median(errors[is_usual], axis=0)
        is_usual = ~is_suspect | (errors <= _DEVIATIONS * deviations).all(axis=1)
    return ~is_usual
