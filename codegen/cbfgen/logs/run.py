"""A run: one experiment, in the problem's own variables."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cbfgen.arrays import Array, Mask


@dataclass(frozen=True)
class Contact:
    """With an end stop or the ground, from `start` to `end` seconds of a run."""

    state: str
    level: float
    clear: float
    """A value of the state that is just clear of it."""
    start: float
    end: float
    is_impact: bool
    """Or else a rest."""


@dataclass(frozen=True)
class Run:
    """N finite samples. Input `u[k]` acts from `time[k]` to `time[k + 1]`.

    With [sensors], the states in `x` are NaN until they have been recovered from the `readings`.
    """

    source: str
    """The file or files, for messages."""
    time: Array
    """Seconds from the first sample, strictly increasing. Shape (N,)."""
    x: Array
    """States, then signals. Shape (N, nx)."""
    u: Array
    """Shape (N, m)."""
    connected: Mask
    """False where a gap or a clock reset lies between samples k and k + 1. Shape (N - 1,)."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """Rows left out, by reason."""
    warnings: tuple[str, ...] = ()
    input_delay: float = 0.0
    """Seconds by which `u` has been moved later than it was logged."""
    readings: Mapping[str, Array] = field(default_factory=dict)
    """Each output that the log holds, and with [sensors] each state too. NaN where a row has no sample of it."""
    error: Array | None = None
    """Where states were smoothed, a sample of what the sensors' noise leaves in `x`."""
    blur: float = 0.0
    """And the seconds over which a label must reach, so that it rests on samples and not on the smoother's model."""
    input_noise: Array | None = None
    """Once it has been found, the deviation of each input's white noise that never acted."""
    contacts: tuple[Contact, ...] = ()
    """Once they have been found."""
