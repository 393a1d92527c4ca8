"""What a step reports. The C enum is generated from this one."""

from enum import IntEnum


class Status(IntEnum):
    """Positive means that `u` was checked against every barrier. Zeroed memory reads as no status."""

    OK = 1
    FILTERED = 2
    INFEASIBLE = -1
    BAD_INPUT = -2
    NO_REGION = -3
    NOT_CONVERGED = -4
    OUTSIDE = -5
    STALE = -6


MEANINGS = {
    Status.OK: "no barrier is active",
    Status.FILTERED: "a barrier is active, and u satisfies all of them",
    Status.INFEASIBLE: "no input satisfies the barriers: u keeps them without their uncertainty, or comes closest",
    Status.BAD_INPUT: "NaN or infinity came in or arose: u is the fallback",
    Status.NO_REGION: "no region holds: u is the fallback",
    Status.NOT_CONVERGED: "the solver gave up: u is the fallback",
    Status.OUTSIDE: "u satisfies the barriers, but x is outside the safe set",
    Status.STALE: "a sensor is past its timeout: u is the backup's or the fallback, at the estimate",
}
