"""Which columns of ROS's JointState messages hold a robot's variables: JOINT, JOINT_vel and JOINT_cmd."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cbfgen.logs.names import words
from cbfgen.logs.table import Table
from cbfgen.problem.problem import Problem

_COMMAND_WORDS = {"cmd", "cmds", "command", "commands", "commanded", "desired", "target", "targets", "goal"}
_COMMAND_WORDS |= {"setpoint", "setpoints", "reference", "ref"}
_USUAL_TOPIC = "joint_states"
_CURRENT = (
    " It is read in N m, so convert it there too if it is a motor current in A, as a UR's is by default."
)


def joint_columns(problem: Problem, tables: Sequence[Table]) -> tuple[dict[str, list[str]], dict[str, str]]:
    """For each variable, the columns that may hold it; and for some, a warning about that choice.

    States come from a topic of measurements. JOINT_cmd is an effort if JOINT_vel is a state and otherwise a
    velocity, and comes from a topic of commands if there is one. A servo's is a position, and only from there.
    """
    states = {state.name for state in problem.states}
    columns, warnings = {}, {}
    for joint, topics in _fields_by_joint(tables).items():
        name = problem.joints.get(joint, joint)
        commands = [topic for topic, fields in topics.items() if _is_command(topic, fields)]
        measured = [topic for topic in topics if topic not in commands]
        measured = [topic for topic in measured if topic.rpartition("/")[2] == _USUAL_TOPIC] or measured
        drive = "effort" if f"{name}_vel" in states else "velocity"
        drive = "position" if problem.servos else drive
        is_commanded = any(drive in topics[topic] for topic in commands)
        for variable, field, sources in (
            (name, "position", measured),
            (f"{name}_vel", "velocity", measured),
            (f"{name}_cmd", drive, commands if is_commanded or problem.servos else measured),
        ):
            if found := [f"{topic}.{joint}.{field}" for topic in sources if field in topics[topic]]:
                columns[variable] = found
        if f"{name}_cmd" in columns and not is_commanded:
            warnings[f"{name}_cmd"] = (
                f"{tables[0].source}: no JointState topic holds the commands, so the {drive} on {measured[0]} was "
                "taken for them. If that is measured, the filter learns nothing of how the joints follow a command: "
                "map the commands under [log.columns]."
            ) + _CURRENT * (drive == "effort")
    return columns, warnings


def _fields_by_joint(tables: Sequence[Table]) -> dict[str, dict[str, set[str]]]:
    """By joint and by topic, the fields that hold numbers. ros2_control fills the others with NaN."""
    found: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for table in tables:
        for column, values in table.columns.items() if table.joint_topic else ():
            joint, _, field = column.removeprefix(f"{table.joint_topic}.").rpartition(".")
            if joint and table.joint_topic and not np.isnan(values).all():
                found[joint][table.joint_topic].add(field)
    return found


def _is_command(topic: str, fields: set[str]) -> bool:
    return bool(_COMMAND_WORDS.intersection(words(topic))) or "position" not in fields
