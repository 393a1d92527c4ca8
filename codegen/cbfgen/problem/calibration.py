"""What a fit adds to the stated model before the GPs: dry friction, and a robot's drives, links or servos.

A GP cannot learn these well. Friction jumps within one label's window, and a rotor changes the inverse of the mass
matrix by far more than a linear term can follow.
"""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import sympy as sp

from cbfgen.problem.barriers.certificates import Affine
from cbfgen.problem.variables import Variable

FRICTION_WIDTH = 0.005
"""Dry friction builds up over at least this share of a speed's range: logs cannot resolve less."""
LEAST_SERVO_PERIODS = 2
"""A servo's time constant is at least this many periods, over which its speed can still be taken as steady."""


class Friction(TypedDict):
    """It adds -size * tanh(state / width) to a state's derivative."""

    size: float
    width: float


class Drive(TypedDict):
    """gain * command = the links' torque + rotor_inertia * a + viscous * v + dry * tanh(v / width) + offset."""

    gain: float
    rotor_inertia: float
    viscous: float
    dry: float
    width: float
    offset: float


class Servo(TypedDict):
    """command = position + time * speed + compliance * the torque of gravity + offset."""

    time: float
    compliance: float
    offset: float


class Calibration(TypedDict, total=False):
    frictions: dict[str, Friction]
    """By state."""
    drives: dict[str, Drive]
    """By joint."""
    links: dict[str, list[float]]
    """By the URDF's joint, the `Inertia.parameters` of all that it moves as one."""
    servos: dict[str, Servo]
    """By joint."""


def with_frictions(
    rows: Sequence[Affine], states: Sequence[Variable], frictions: Mapping[str, Friction]
) -> tuple[Affine, ...]:
    return tuple(
        (row[0] - own["size"] * sp.tanh(state.symbol / own["width"]), *row[1:])
        if (own := frictions.get(state.name))
        else row
        for row, state in zip(rows, states, strict=True)
    )
