"""Warnings about a problem that would keep its ROS node from stopping the robot, or from letting it go."""

import math

import numpy as np

from cbfgen.arrays import Array
from cbfgen.exporting.ros_wiring import scans_of
from cbfgen.problem.algebra.numeric import runge_kutta, vectorised
from cbfgen.problem.barriers.families import Scan
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample

_STOPPING_TIME, _MOST_STEPS = 5.0, 2000
_STILL_MOVING = 0.1
"""A share of the speed at the start."""
_ROOM = 1.5
"""The blind radius that is advised, over the least at which the barriers hold."""


def node_warnings(problem: Problem) -> list[str]:
    blind = [_blind_warning(problem, name, scan) for name, scan in scans_of(problem).items()]
    return [warning for warning in (_coasting_warning(problem), *blind) if warning]


def _coasting_warning(problem: Problem) -> str | None:
    """The nominal model is run on the default fallback, from states all over the operating range."""
    if problem.definition.get("fallback") or problem.servos:
        return None
    derivatives = vectorised(problem.derivatives, [one.symbol for one in problem.variables + problem.inputs])
    start, count = sample(problem.variables, 16), len(problem.states)
    held = np.hstack([start[:, count:], problem.fallback_at(start)])

    def slope(x: Array) -> Array:
        return derivatives(np.hstack([x, held]))

    x, steps = start[:, :count], min(math.ceil(_STOPPING_TIME / problem.dt), _MOST_STEPS)
    spans = np.array([state.span for state in problem.states])
    with np.errstate(all="ignore"):
        first = np.median(np.abs(slope(x) / spans), axis=0).max()
        for _ in range(steps):
            x = runge_kutta(slope, x, problem.dt)
        last = np.median(np.abs(slope(x) / spans), axis=0).max()
    if not last > _STILL_MOVING * first:
        return None
    return (
        "when a topic falls silent the node sends the fallback, and with none stated the model is still moving "
        f"{steps * problem.dt:g} s later. State under [fallback] the inputs that brake and hold the machine, and "
        "build again."
    )


def _blind_warning(problem: Problem, name: str, scan: Scan) -> str | None:
    """One point is put on rings around the sensor, in the middle of the operating range."""
    members = [
        member
        for family in problem.families
        for member in family.members
        if any(group.name == name and row == 0 for group, row in zip(family.groups, member.rows, strict=True))
    ]
    margins = [problem.online.margins.get(member.table, 0.0) if problem.online else 0.0 for member in members]
    heights = problem.evaluator([member.levels[0] for member in members])
    middle = np.array([one.middle for one in problem.variables])
    east, north, _ = problem.evaluator(scan.pose)(middle)
    names, ways = [one.name for one in problem.variables], np.linspace(0, math.tau, 72, endpoint=False)
    x = np.tile(middle, (len(ways), 1))
    for radius in scan.blind * np.geomspace(1, 100, 200):
        x[:, names.index(f"{name}1_x")] = east + radius * np.cos(ways)
        x[:, names.index(f"{name}1_y")] = north + radius * np.sin(ways)
        if (heights(x) >= margins).all():
            break
    else:
        return None
    if radius == scan.blind:
        return None
    return (
        f"[groups.{name}] scan: a point {scan.blind:g} m from the sensor breaks a barrier or its margin, so any "
        f"direction that is not seen would keep the robot from moving. Set blind = {_ROOM * radius:.2g}."
    )
