"""All that is found in the logs before the GPs: how the inputs act, dry friction, and a robot's drives."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Actuator, Response, Source, stated_actuators, stated_responses
from cbfgen.learning.identification.actuators import as_measured, best_responses
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.drives import Calibrated, Contradicted, calibrated
from cbfgen.learning.identification.excerpt import excerpt
from cbfgen.learning.identification.forward_fit import ForwardFit
from cbfgen.learning.identification.friction import Frictions, find_frictions, with_turns_left_out
from cbfgen.learning.identification.inverse_fit import InverseFit
from cbfgen.learning.identification.servos import ServoFit
from cbfgen.logs.run import Run
from cbfgen.problem.calibration import Calibration
from cbfgen.problem.problem import Problem


@dataclass(frozen=True)
class Identified:
    actuators: dict[str, Actuator]
    noise: Array
    """The deviation of each logged input's white noise that never acted."""
    sources: dict[str, Source] = field(default_factory=dict)
    """Of the inputs that did not act as they were logged."""
    excerpt: Sequence[Run] = ()
    """Of the logs, with the inputs that acted."""
    calibration: Calibration = field(default_factory=Calibration)
    joints: Calibrated | None = None
    """Of a robot with torque inputs."""
    is_stuck: bool = False
    """Whether friction held the machine nearly all the time."""
    contradicted: Contradicted | None = None


def identified(problem: Problem, runs: Sequence[Run]) -> Identified:
    if not runs:
        return Identified(stated_actuators(problem), np.zeros(len(problem.inputs)))
    commands = Commands(problem, excerpt(runs))
    responses, joints, contradicted = _of_joints(commands)
    responses, servos = _of_servos(commands, responses)
    others = range(len(joints.doubts) if joints else len(problem.servos), len(problem.inputs))
    responses = as_measured(commands, responses, others)
    frictions = _frictions(problem, commands.acting_runs(responses))
    if others and (fit := ForwardFit(with_turns_left_out(problem, frictions.found), commands)).blocks:
        before, responses = responses, best_responses(fit, responses, others)
        if list(responses) != list(before):
            frictions = _frictions(problem, commands.acting_runs(responses))
    elif others:
        responses = [*responses[: others.start], *stated_responses(problem)[others.start :]]
    acting = commands.acting_runs(responses)
    calibration = Calibration(frictions=frictions.found) if frictions.found else Calibration()
    calibration = joints.calibration if joints else servos or calibration

    actuators, sources, noise = {}, {}, commands.noise.copy()
    for index, (variable, response) in enumerate(zip(problem.inputs, responses, strict=True)):
        actuators[variable.name] = Actuator(delay=round(max(response.delay, 0.0), 12), lag=response.lag)
        source = commands.source_of(index, response)
        noise[index] *= source == Source.MEASURED
        if response.delay < 0 or source == Source.UNLIMITED:
            sources[variable.name] = Source.SAMPLED if response.delay < 0 else source
    return Identified(
        actuators, noise, sources, acting, calibration, joints, frictions.is_stuck, contradicted
    )


def _frictions(problem: Problem, acting: Sequence[Run]) -> Frictions:
    """The paper's GPs stand alone, and a robot's friction is in its drives."""
    if problem.learning.is_kernel_only or problem.has_torques or problem.servos:
        return Frictions({}, is_stuck=False)
    return find_frictions(problem, acting)


def _of_servos(commands: Commands, responses: Sequence[Response]) -> tuple[Sequence[Response], Calibration]:
    if not commands.problem.servos or not (fit := ServoFit(commands)).is_usable:
        return responses, Calibration()
    responses = best_responses(fit, responses, range(len(commands.problem.servos)))
    return responses, fit.calibration(responses)


def _of_joints(commands: Commands) -> tuple[Sequence[Response], Calibrated | None, Contradicted | None]:
    problem, stated = commands.problem, stated_responses(commands.problem)
    if not problem.has_torques or problem.learning.is_kernel_only or not (fit := InverseFit(commands)).groups:
        return stated, None, None
    among = range(len(problem.joints))
    responses = best_responses(fit, as_measured(commands, stated, among), among)
    found = calibrated(fit, responses)
    return (responses, found, None) if isinstance(found, Calibrated) else (stated, None, found)
