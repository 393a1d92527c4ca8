"""What the logs can tell of each input's gain, and how well.

Three things speak of a gain's relative error. The prior says that the model may be off by half. The errors of
prediction (prediction.py) are evidence that feedback cannot fake, but a log without quick changes has little of it.
Least squares on the labels is far more precise, and is off by as much as its leftover error moves with the input. No
number of labels averages that away, so it counts as a few labels only: it decides where it leaves next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.explicit_features import NOMINAL_ERROR
from cbfgen.learning.identification.prediction import (
    BLOCKS,
    CLEAR,
    STEPS_AHEAD,
    Equation,
    Evidence,
    apart_from,
    is_better,
    mean_ahead,
    predicted,
    solved,
)
from cbfgen.learning.labels.labels import rms

LABELS_WORTH = 2
"""Of least squares. With two labels, a leftover that is correlated with the input by 0.7 is one deviation."""
PLAUSIBLE_GAIN = 15
"""A model may miss an input's gain by this factor; beyond it, a unit is likelier. Degrees for radians give 57."""
# The prior is Student's, with this many degrees of freedom, so that strong evidence can show a model to be far off.
_PRIOR_FREEDOM = 4
_ROUNDS = 30
UNTOLD = 0.3
"""A gain with a larger deviation, as a share of itself or of the model's, is not told."""


@dataclass(frozen=True)
class Gains:
    """Of every input on one quantity in one region. Each is relative to the model's gain."""

    errors: Array
    deviations: Array
    is_told: Mask
    """Elsewhere the two above are the prior's."""
    disturbance: float
    """The RMS of the labels' part that neither the state nor these gains explain."""
    leftover: Array
    """That part, by step."""


def told_gains(equation: Equation, window: int, steps: int, is_stuck: bool = False) -> Gains:
    """Labels last `window` steps, and predictions so many `steps`."""
    prior, free, start = _begun(equation, window)
    near, far = (
        predicted(equation, ahead, start, np.hypot(prior, start)).evidence.ignoring(equation.is_tied)
        for ahead in (steps, max(min(STEPS_AHEAD * steps, len(equation.residual) // BLOCKS), steps))
    )
    evidence = _as_far_as_they_agree(near, far, np.hypot(prior, start))
    errors, deviations = _combined(free.T @ free / len(free), prior, evidence)

    is_told = (deviations < UNTOLD * np.maximum(np.abs(1 + errors), 1)) & (not is_stuck)
    is_told &= (1 + errors > 0) | (1 + errors < -CLEAR * deviations)
    deviations = np.where(is_told, deviations, np.maximum(prior, np.abs(errors) / 2 + deviations))
    errors = np.where(is_told, errors, 0)
    leftover = apart_from(equation.drift, equation.residual - equation.pushes @ errors)
    return Gains(errors, deviations, is_told, float(rms(free @ np.append(1, -errors))), leftover)


def news_of(equation: Equation, window: int, steps: int) -> Array:
    """What the best gains leave unpredicted."""
    prior, _, start = _begun(equation, window)
    return predicted(equation, steps, start, np.hypot(prior, start)).news


def _as_far_as_they_agree(near: Evidence, far: Evidence, prior: Array) -> Evidence:
    """A gain is the same however far ahead one looks. A missed delay, or noise left in the input, makes it differ."""
    precision = np.diag((CLEAR * prior) ** -2.0)
    covariances = [np.linalg.inv(one.information + precision) for one in (near, far)]
    apart = covariances[0] @ near.score - covariances[1] @ far.score
    unexplained = np.maximum(apart**2 - np.diag(covariances[0] + covariances[1]), 0)
    blur = np.eye(len(prior)) + near.information * unexplained
    return Evidence(np.linalg.solve(blur, near.information), np.linalg.solve(blur, near.score))


def _begun(equation: Equation, window: int) -> tuple[Array, Array, Array]:
    """The prior's deviations; the labels and pushes without what the state explains; and errors to start from."""
    window = max(min(window, len(equation.residual) // (2 * equation.design.shape[1])), 1)
    prior = np.full(equation.pushes.shape[1], NOMINAL_ERROR)
    sides = np.column_stack([equation.residual, equation.pushes])
    free = apart_from(mean_ahead(equation.drift, window), mean_ahead(sides, window))
    gram = free.T @ free / len(free)
    start = _combined(gram, prior, Evidence(np.diag(0 * prior), 0 * prior))[0]
    fitted = solved(gram[1:, 1:], gram[1:, 0])
    if (np.abs(fitted - start) > prior).any():
        near, far = (predicted(equation, 1, one, np.hypot(prior, one)).news for one in (start, fitted))
        start = fitted if is_better(far, near) else start
    return prior, free, start


def _combined(gram: Array, prior: Array, evidence: Evidence) -> tuple[Array, Array]:
    """The most likely errors that can be reached from the prior's, and their deviations.

    `gram` is of the labels and the pushes, without what the state explains of them.
    """
    errors = np.linalg.solve(evidence.information + np.diag(prior**-2.0), evidence.score)
    for _ in range(_ROUNDS):
        sides = np.append(1, -errors)
        weight = LABELS_WORTH / max(float(sides @ gram @ sides), 1e-12 * float(gram.trace()), 1e-300)
        variances = np.maximum(prior**2, (_PRIOR_FREEDOM * prior**2 + errors**2) / (_PRIOR_FREEDOM + 1))
        covariance = np.linalg.inv(evidence.information + np.diag(1 / variances) + weight * gram[1:, 1:])
        errors = covariance @ (evidence.score + weight * gram[1:, 0])
    return np.asarray(errors), np.sqrt(np.abs(np.diag(covariance)))
