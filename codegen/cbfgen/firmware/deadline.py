"""Whether the slowest step fits the period, on a processor with a given clock."""

import math
from typing import Literal, TypedDict

from cbfgen.errors import CbfgenError

# A Cortex-M4F takes two cycles for a load or a branch, three for a fused multiply-add and 14 for a division or a root,
# and more while it waits for its flash. So an emulated step surely fits only with this much to spare.
CYCLES_PER_INSTRUCTION = 3
_SLOWEST_CLOCK = 1e4


class Deadline(TypedDict):
    clock: float
    """Hz."""
    cycles: int
    """In a period."""
    share: float
    """Of those, that the slowest step takes. On the emulator, at one cycle for each instruction."""
    verdict: Literal["fits", "may fit", "does not fit"]


def check_clock(clock: float | None) -> None:
    if clock is not None and not _SLOWEST_CLOCK <= clock < math.inf:
        raise CbfgenError(
            f"--clock: {clock:g} is not valid. Give the processor's clock in Hz, such as 168e6."
        )


def deadline_of(clock: float, period: float, slowest: int, *, is_emulated: bool) -> Deadline:
    """`slowest` is in instructions on the emulator, and in cycles on a board."""
    share = slowest / (clock * period)
    surely = share * (CYCLES_PER_INSTRUCTION if is_emulated else 1)
    verdict: Literal["fits", "may fit", "does not fit"] = (
        "fits" if surely <= 1 else "may fit" if share <= 1 else "does not fit"
    )
    return Deadline(clock=clock, cycles=round(clock * period), share=share, verdict=verdict)
