"""A robot's logged commands that are not the torques which the problem takes them for."""

from collections.abc import Iterator

from cbfgen.findings import Finding, Severity
from cbfgen.learning.identification.drives import Contradicted
from cbfgen.problem.problem import Problem

# A drive is seldom off by more than a third. A torque constant times a gear ratio is 5 to 15 N m/A.
_ODD_GAIN = 3
_UNIT_CURE = (
    "Check that column's sign and unit, and convert it under [log.columns]. If it is a motor current, as a UR's effort "
    "is by default, multiply it by the torque constant and the gear ratio."
)


def contradictions(problem: Problem, found: Contradicted | None) -> Iterator[Finding]:
    """Those that kept the robot from being calibrated."""
    if found and found.has_other_gravity and problem.robot:
        is_stated = problem.robot.assistance is not None
        yield Finding(
            "the logged torques hold the robot's weight, though its commands are stated to leave that out."
            if is_stated
            else "the logged torques leave out the robot's weight, as a Franka's commands do.",
            "If they are measured torques, map the commands under [log.columns]. "
            "Otherwise remove gravity_compensated."
            if is_stated
            else "Add gravity_compensated = true under [robot].",
            "robot.gravity_compensated",
            Severity.UNSAFE,
        )
    for joint, factor in found.factors.items() if found else ():
        yield _odd_factor(problem, joint, factor)


def odd_drives(problem: Problem) -> Iterator[Finding]:
    for joint, drive in enumerate(problem.calibration.get("drives", {}).values()):
        if not 1 / _ODD_GAIN < drive["gain"] < _ODD_GAIN:
            yield _odd_factor(problem, joint, 1 / drive["gain"])


def _odd_factor(problem: Problem, joint: int, factor: float) -> Finding:
    name = problem.inputs[joint].name
    fault = "has the opposite sign to" if factor < 0 else f"is about {factor:.2g} times"
    cause = f"in the logs, '{name}' {fault} the torque that its joint needs."
    return Finding(cause, _UNIT_CURE, f"inputs.{name}", Severity.UNSAFE)
