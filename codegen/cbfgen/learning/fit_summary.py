"""The keys of a fit's summary, which `build` returns."""

from typing import Literal, NotRequired, TypedDict

from cbfgen.learning.actuator import Actuator
from cbfgen.learning.backup_record import BackupSummary
from cbfgen.learning.online_record import OnlineSettings
from cbfgen.learning.sensors.record import EstimatorSettings, SensorFacts
from cbfgen.problem.calibration import Calibration


class GainSummary(TypedDict):
    """Of one input on one quantity, as multiples of the stated model's gain."""

    factor: float
    band: float


class ChannelSummary(TypedDict):
    """Of one GP. Errors are RMS: the nominal model's, and the learned one's on held-out labels."""

    error_before: float
    error_after: float
    noise: float
    """The labels' standard deviation about the GP."""
    beta: float
    gains: NotRequired[dict[str, GainSummary]]
    """By input. Older model files lack them."""


class OutputSummary(TypedDict):
    """Of one output in one region. Errors are RMS: the formula's, and the learned one's on held-out samples."""

    samples: int
    error_before: float
    error_after: float
    noise: float
    change: float
    """Of the held-out error from one sample to the next, without the noise."""
    band: float


class RegionSummary(TypedDict):
    labels: int
    used: int
    """The labels that the GPs are conditioned on."""
    channels: dict[str, ChannelSummary]


UnlabelledStrip = TypedDict(
    "UnlabelledStrip", {"of": str, "border": float, "from": float | None, "to": float | None}
)
"""At a region's border `of` = `border`, the values of `of` between which there is no label; None for an empty side."""


class RunCounts(TypedDict):
    samples: int
    dropped: dict[str, int]
    """The log's rows that were left out, by reason."""


class FitFigures(TypedDict):
    """They describe a fit to its user. No filter depends on them."""

    regions: dict[str, RegionSummary]
    """Empty for the nominal filter."""
    between_samples: dict[str, float]
    """By barrier, about how far h can fall while an input is held."""
    margins: dict[str, float]
    """By barrier, as the problem states them."""

    # A model file of format 1 lacks these two.
    between_samples_at: NotRequired[Literal["logs", "plant", "limits"]]
    """Where the states and inputs for `between_samples` came from."""
    automatic_rates: NotRequired[dict[str, list[str]]]
    """The class-K functions of each barrier with rate = "auto"."""

    # A fit without logs lacks these four.
    window: NotRequired[float]
    """Of the labels, in seconds."""
    unlabelled_strips: NotRequired[list[UnlabelledStrip]]
    steps_left_out: NotRequired[dict[str, int]]
    """The logs' steps that gave no label, by reason."""
    runs: NotRequired[list[RunCounts]]

    outputs: NotRequired[dict[str, dict[str, OutputSummary]]]
    """By output that the logs hold, and then by region."""


class FoundRegions(TypedDict):
    """What regions = "auto" stands for."""

    regions: dict[str, str]
    guard: dict[str, float]


class JumpSummary(TypedDict):
    name: str
    """Its table under [jumps]. Empty for one that only the logs show."""
    regions: list[str]
    """The one that is left, and the one that is entered."""
    where: str
    """Both, and the border, in words."""
    crossings: int
    states: dict[str, list[float]]
    """For each that jumps, its mean change and the band about that."""


class FitSummary(FitFigures):
    warnings: list[str]
    found_regions: NotRequired[FoundRegions]
    jumps: NotRequired[list[JumpSummary]]
    actuators: NotRequired[dict[str, Actuator]]
    """A model file of format 1 lacks them."""
    input_sources: NotRequired[dict[str, str]]
    """For each input that did not act as it was logged, "sampled" or "unlimited"."""
    calibration: NotRequired[Calibration]
    online: NotRequired[OnlineSettings]
    """With [online], what the online step was tuned to."""
    sensors: NotRequired[dict[str, SensorFacts]]
    estimator: NotRequired[EstimatorSettings]
    backup: NotRequired[BackupSummary]
    """Where a barrier has no rate, the backup controller that was derived."""
