"""The backup controller and its rollout, as a model holds them. design/backup/ chooses the values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from cbfgen.arrays import Array


@dataclass(frozen=True)
class Anchor:
    """The state and input about which the backup is written."""

    x: Array
    u: Array
    feedback: tuple[int, ...]
    """The entries of x that the backup feeds back."""
    sizes: Array
    """Each input's range; for one without limits, the range that it is expected to use."""
    slopes: Array
    """The size of each state's derivative, in use."""
    driven: tuple[int, ...] = ()
    """The states whose own dynamics the backup cancels. Empty unless each has an input to itself."""
    effects: Array | None = None
    """The inputs' gains on those states, here. Shape (driven, inputs)."""
    is_invertible: bool = False
    """Whether those gains are a square matrix that is nowhere near singular in the operating range."""
    outward: Array | None = None
    """Where the machine cannot rest, the weight of each state in its squared distance from here. How fast that grows
    is then fed back too, after the entries of x. Steering by it makes the machine circle this place."""


@dataclass(frozen=True)
class Backup:
    anchor: Anchor
    laws: Array
    """For each controller and input: an offset, and a gain on each entry of the feedback. Shape (B, m, 1 + F)."""
    strides: Array
    """The rollout's steps, in periods."""
    rest: Array
    """A rollout must end with the states' derivatives, over these, inside the unit ball."""
    coasting: float
    """The seconds for which each barrier must also survive its last slope."""
    integration: float
    """The integration error that is allowed for, as a share of how much a derivative changes in half a stride."""
    reserves: Array
    """For each plain barrier, the room that the filter tries to leave for noise and sudden changes."""
    reserve_growths: Array = field(default_factory=lambda: np.zeros(0))
    """By how much each has grown at the end of the rollout."""
    caution: float = 0.0
    """It also tries to leave this share of the distance by which the rollout nears the barrier."""
    spare_share: float = 1.0
    """Of what a row has to spare, the most that one step uses."""
    admitted: float = 0.0
    """The share of the sampled states within the limits from which the backup keeps them."""


class BackupSummary(TypedDict):
    controllers: int
    horizon: float
    """Seconds."""
    strides: int
    admitted: float
    """The share of the sampled states within the limits from which the backup keeps them."""
    reserves: dict[str, float]
    """By barrier, in its own unit."""


def backup_from(stored: Mapping[str, Any]) -> Backup:
    """From a model file's JSON."""

    def restored(fields: Mapping[str, Any]) -> dict[str, Any]:
        return {key: np.array(value) if isinstance(value, list) else value for key, value in fields.items()}

    places: dict[str, Any] = {key: tuple(stored["anchor"][key]) for key in ("feedback", "driven")}
    anchor = replace(Anchor(**restored(stored["anchor"])), **places)
    return replace(Backup(**restored(stored)), anchor=anchor)
