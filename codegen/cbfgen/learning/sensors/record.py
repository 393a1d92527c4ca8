"""What a model holds of the sensors and of the estimator. docs/sensors.md explains the values."""

from typing import Literal, TypedDict

USUAL_SPARE = 1.5
"""The margins cover this many times the estimate's usual variance. Only what goes beyond tightens further."""


class SensorFacts(TypedDict):
    """As stated, or else as the logs show them. Times are in seconds."""

    noise: float
    """A standard deviation, without what the steps add."""
    resolution: float
    delay: float
    period: float


class Entry(TypedDict):
    """One unknown: a state, a push on one, a change of the inputs' gain on one, or an output's bias."""

    kind: Literal["state", "push", "gain", "bias"]
    of: str
    start: float
    prior: float
    """Its variance at the start."""
    most: float
    """Its variance never passes this."""
    walk: float
    """What a period adds to the variance."""
    decay: float
    """The share of it that is left after a period."""
    bound: float
    """On its distance from `start`."""


class SensorSettings(TypedDict):
    variance: float
    slack: float
    """The innovation that a sudden change of the machine can cause. The gate is that much wider."""
    tolerance: float
    """A smaller disagreement is no jump, and a smaller move does not show a value to be frozen."""
    noise: float
    """Where it is known to have so much that no value repeats; else 0."""
    reach: float
    """The seconds by which a late sample is taken to look back, for each period that it is late."""
    late: int
    period: int
    timeout: int
    """These three are in periods."""


class Accuracy(TypedDict):
    """Of one state's estimate, while every sensor works."""

    deviation: float
    """Just before a sample."""
    jitter: float
    """The part that the sensors' noise causes."""
    push_jitter: float
    bandwidth: float
    """Of an observer that follows a push as quickly, in rad/s."""


class EstimatorSettings(TypedDict):
    entries: list[Entry]
    """The states come first."""
    sensors: dict[str, SensorSettings]
    accuracy: dict[str, Accuracy]
    substeps: int
