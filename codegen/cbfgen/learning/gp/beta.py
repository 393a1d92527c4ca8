"""Beta: how many posterior deviations the filter allows for."""

import math

import numpy as np
from scipy.special import chdtri, ndtri

from cbfgen.arrays import Array
from cbfgen.learning.gp.posterior import Posterior


def gaussian(count: int, fitted: int, confidence: float) -> float:
    """The normal tolerance factor: the Gaussian quantile, widened because few labels fix their scatter poorly.

    Windows overlap by half, so `count` labels are worth half as many independent ones; and the
    `fitted` hyperparameters have seen the held-out labels, which uses up as many more.
    """
    freedom = max(count / 2 - fitted, count / 4, 4)
    return float(ndtri((1 + confidence) / 2) * max(1, math.sqrt(freedom / chdtri(freedom, confidence))))


def enough_to_calibrate(count: int, confidence: float) -> bool:
    """Whether the quantile is defined by more than the single worst error."""
    return math.ceil((count + 1) * confidence) < count


def calibrated(scores: Array, fitted: int, confidence: float) -> float:
    """The conformal quantile of held-out errors over their deviations, and never below the Gaussian value."""
    rank = min(math.ceil((len(scores) + 1) * confidence), len(scores))
    return max(
        gaussian(len(scores), fitted, confidence), float(np.sort(np.abs(scores))[rank - 1]) if rank else 0.0
    )


def srinivas(posterior: Posterior, norm: float, risk: float) -> float:
    """sqrt(2 B^2 + 300 gamma log^3((N + 1) / delta)), from Srinivas et al. (2010), theorem 6.

    Gamma is the information in the labels, plus the most that one more at a logged input could add.
    """
    prior = posterior.prior_variances
    gamma = (posterior.information + math.log1p(prior.max(initial=0) / posterior.kernel.noise)) / 2
    return math.sqrt(2 * norm**2 + 300 * gamma * math.log((len(posterior.labels) + 1) / risk) ** 3)


def rkhs(posterior: Posterior, norm: float, risk: float) -> float:
    """B + sqrt(logdet(I + K / noise) + 2 ln(1 / delta)), from Abbasi-Yadkori (2012).

    The labels' noise is taken as sub-Gaussian with the fitted deviation, so their ratio drops out.
    """
    return norm + math.sqrt(posterior.information + 2 * math.log(1 / risk))


UNIFORM_RULES = {"srinivas": srinivas, "rkhs": rkhs}
