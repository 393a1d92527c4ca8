"""Predicting a derivative from what is known beforehand, which is the one comparison that feedback cannot fake.

A controller answers a disturbance, so the input moves with it, and least squares takes the one for the other. But a
disturbance is its own past plus something new, and no controller knows the new part in advance. So the equation

    mean of the residual over the next steps = weights @ mean of the regressors + memory @ past errors + news

is solved with only the present and the past as instruments. Over one step that is Ljung's prediction error method
(System Identification, chapters 7 and 13), and over several it is Jorda's local projection.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.signal, which takes a second, at the first use.

from cbfgen.arrays import Array, Mask
from cbfgen.learning.labels.labels import rms

BLOCKS = 20
"""A log is cut into this many blocks, whose scatter gives the doubt of whatever is averaged over it."""
STEPS_AHEAD = 4
"""Past the sample or two by which a sensor's filter or a difference of positions smears a response."""
_ROUNDS = 6
CLEAR = 3
"""Standard errors. Chance passes three once in 700 times."""
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Equation:
    """The one-step labels of one quantity in one region, in the order of time."""

    residual: Array
    """Measured minus nominal derivative. Shape (N,)."""
    pushes: Array
    """What the model says that each input adds to the derivative. Shape (N, m)."""
    drift: Array
    """Features of the state, as it was known at the start of each step. Shape (N, p)."""
    is_tied: Mask
    """The inputs of which errors of prediction say nothing."""

    @cached_property
    def design(self) -> Array:
        """The pushes, then the features. Those are scaled so that a weight of one is as large as any could be."""
        size = rms(self.residual) + rms(self.pushes.sum(axis=1))
        return np.hstack([self.pushes, self.drift * (size / np.where((own := rms(self.drift)) > 0, own, 1))])


class Evidence(NamedTuple):
    """A Gaussian likelihood of the gains' relative errors e: exp(score @ e - e @ information @ e / 2)."""

    information: Array
    score: Array

    def ignoring(self, inputs: Mask) -> "Evidence":
        """Whatever the gains of these are."""
        passed = solved(self.information[inputs][:, inputs], self.information[inputs]).T
        return Evidence(
            self.information - passed @ self.information[inputs], self.score - passed @ self.score[inputs]
        )


class Prediction(NamedTuple):
    evidence: Evidence
    news: Array
    """What could not be predicted, from each step."""


def predicted(equation: Equation, steps: int, start: Array, deviations: Array) -> Prediction:
    """Over so many `steps`. The gains' relative errors begin at `start`, and have these prior `deviations`."""
    design, residual, inputs = equation.design, equation.residual, len(start)
    precision = np.append(deviations**-2.0, np.ones(design.shape[1] - inputs))
    drift = design[:, inputs:]
    weights = np.append(start, solved(drift.T @ drift, drift.T @ (residual - equation.pushes @ start)))
    ahead, rows = mean_ahead(design, steps), len(residual) - steps + 1
    for _ in range(_ROUNDS):
        errors = residual - design @ weights
        past, target = past_of(errors)[:rows], mean_ahead(errors, steps)
        memory = solved(past.T @ past, past.T @ target)
        news = target - past @ memory
        remembered = scipy.signal.oaconvolve(design, _kernel(memory, len(errors))[:, None], axes=0)[:rows]
        slopes = apart_from(past, ahead - remembered)
        if steps > 1:
            known = apart_from(past, np.hstack([design[:rows], remembered]))
            instruments = known @ solved(known.T @ known, known.T @ slopes)
        else:
            instruments = slopes
        # Errors of prediction that overlap count as one.
        variance = steps * float(np.mean(news**2)) + _ROUNDING * float(np.mean(design**2)) or 1.0
        information, score = instruments.T @ instruments / variance, instruments.T @ news / variance
        score += information @ weights
        weights = solved(information + np.diag(precision), score)
    inner = np.arange(len(score)) >= inputs
    joint = Evidence(information + np.diag(inner), score).ignoring(inner)
    return Prediction(Evidence(joint.information[:inputs, :inputs], joint.score[:inputs]), news)


def is_better(errors: Array, others: Array) -> bool:
    """Whether `errors` are smaller than `others` beyond chance, by Diebold and Mariano's test. Rows are times.

    Errors beyond about three deviations count by their logarithm, so that no glitch or transient decides.
    """
    knee = 2 * CLEAR * np.median(errors**2 + others**2, axis=0) + _ROUNDING * np.mean(others**2, axis=0)
    losses = (np.log(knee + np.finfo(float).tiny + one**2) for one in (others, errors))
    gains = np.subtract(*losses).reshape(len(errors), -1).sum(axis=1)
    return bool(gains.sum() > CLEAR * np.sqrt(len(gains)) * gains.std())


def mean_ahead(values: Array, steps: int) -> Array:
    """The mean of each run of so many rows."""
    total = np.cumsum(np.concatenate([0 * values[:1], values]), axis=0)
    return np.asarray(total[steps:] - total[:-steps]) / steps


def solved(gram: Array, products: Array) -> Array:
    """The normal equations, in any units, and also where columns repeat."""
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scaled = gram / np.outer(sizes, sizes) + _ROUNDING * len(sizes) * np.eye(len(sizes))
    return np.asarray(np.linalg.solve(scaled, (products.T / sizes).T).T / sizes).T


def apart_from(regressors: Array, values: Array) -> Array:
    return values - regressors @ solved(regressors.T @ regressors, regressors.T @ values)


def _fadings(rows: int) -> Array:
    """Of the memories: each lasts twice as long as the one before, up to a block."""
    return 1 - 0.5 ** np.arange(max(int(np.log2(rows / BLOCKS)), 1) + 1)


def past_of(values: Array, rows: int | None = None) -> Array:
    """The value before each row, and ever longer means of those before. Shape (N, memories)."""
    return np.column_stack(
        [scipy.signal.lfilter([0, 1 - left], [1, -left], values) for left in _fadings(rows or len(values))]
    )


def _kernel(memory: Array, rows: int) -> Array:
    """The response of `past_of` @ memory to one sample."""
    impulse = np.zeros(rows // 2)
    impulse[0] = 1
    return np.asarray(past_of(impulse, rows) @ memory)
