"""The compiled estimator's memory against the reference's, one period at a time.

After each comparison the reference takes over the C's memory, so that rounding cannot add up to another decision.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from cbfgen.checking.estimator_reference import Estimator, Heard

# In deviations of the estimate; and as a share of the variances before a period's samples, which cancel in an update.
_ON_MEAN, _ON_COVARIANCE = 0.05, 0.02
_ROUNDOFFS = 200
# What is left of a variance after a sample is off by this many roundoffs of what it was before.
_CANCELLED_ROUNDOFFS = 8
_DECISIONS = ("age", "waited", "streak", "missed", "has_value", "holds", "is_proven", "is_frozen")


def estimator_faults(compiled: Any, reference: Estimator, names: list[str], roundoff: float) -> Iterator[str]:
    """`compiled` is the C's NAME_estimator."""
    mean, covariance = np.array(list(compiled.mean)), np.array([list(row) for row in compiled.covariance])
    deviations = np.sqrt(np.diag(reference.covariance))
    lost = _CANCELLED_ROUNDOFFS * roundoff * reference.cancelled
    rounding = _ROUNDOFFS * roundoff * (np.abs(mean) + reference.reach) + lost * reference.moved
    if (np.abs(mean - reference.mean) > _ON_MEAN * deviations + rounding).any():
        yield f"its estimate is {mean}, and the reference's {reference.mean}"
    sizes = np.sqrt((_ON_COVARIANCE + lost) * deviations**2 + _ROUNDOFFS * roundoff * reference.widest)
    if (np.abs(covariance - reference.covariance) > np.outer(sizes, sizes)).any():
        yield f"its estimate's deviations are {np.sqrt(np.diag(covariance))}, and the reference's {deviations}"
    for name, own, heard in zip(names, compiled.sensor, reference.heard, strict=True):
        for key in (key for key in _DECISIONS if getattr(own, key) != getattr(heard, key)):
            yield f"sensor '{name}' has {key} = {getattr(own, key)}, and the reference {getattr(heard, key):d}"


def take_over(compiled: Any, reference: Estimator) -> None:
    reference.mean, reference.covariance = (
        np.array(list(compiled.mean)),
        np.array([list(row) for row in compiled.covariance]),
    )
    for own, heard in zip(compiled.sensor, reference.heard, strict=True):
        heard.past = np.array(list(own.past))[: len(heard.past)]
        for key in (field.name for field in fields(Heard) if field.name != "past"):
            setattr(heard, key, getattr(own, key))
