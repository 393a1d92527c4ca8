"""What the step asks of a rollout's rows. The C and the reference both take these."""

# A row's reserve grows by this share of its band, since noise moves a row most where a push does.
BAND_RESERVE = 0.25
# A row that is short of its reserve asks for at most this share of the inputs' ranges, beyond the backup's own input;
RESERVE_EFFORT = 0.1
# and for less, where the inputs' whole ranges would not win it back in this many periods.
RESERVE_PERIODS = 20.0
# A negative row asks for at most this share more.
ROOM_EFFORT = 0.5
# Where the dynamics are not affine in the inputs, the answer is corrected by this many bisections.
HALVINGS = 7
# A share of the inputs' ranges that does not matter.
SLIGHT_SLACK = 1e-3
# The row of the rest, which is 1 at a standstill, has this reserve.
REST_RESERVE = 0.05
# Over a barrier's scale: a rollout ends once it is this far below zero or its start, and no row counts as lower.
DEEP, LOST = 0.5, 1e6


def most_demands(inputs: int, barriers: int) -> int:
    """The rows that the solver is given: room for each input to be held from both sides, and a few to spare."""
    return min(2 * inputs + 2, barriers + 1)
