"""From logs as they were read to runs that hold every state and the acting inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cbfgen.learning.actuator import Actuator, acting_runs
from cbfgen.learning.fit_summary import OutputSummary
from cbfgen.learning.identification.actuators import find_actuators
from cbfgen.learning.model import Model
from cbfgen.learning.output_errors import with_output_errors
from cbfgen.learning.sensors.recovery import Recovery
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    """With its outputs' errors."""
    actuators: Mapping[str, Actuator]
    runs: Sequence[Run]
    recovery: Recovery | None = None
    outputs: dict[str, dict[str, OutputSummary]] = field(default_factory=dict)


def prepared(problem: Problem, runs: Sequence[Run]) -> Prepared:
    if not (runs and (problem.sensors or problem.outputs)):
        actuators = find_actuators(problem, runs)
        return Prepared(problem, actuators, acting_runs(problem, runs, actuators))
    progress("reading the sensors")
    recovery = Recovery(problem, runs)
    found = recovery(runs)
    actuators = find_actuators(problem, found)
    acting = acting_runs(problem, runs, actuators)
    if any(one["delay"] or one["lag"] for one in actuators.values()):
        found = recovery(acting)
    if not problem.outputs:
        return Prepared(problem, actuators, found, recovery)
    recovery.time_outputs(found)
    found = recovery(acting)
    learned, figures = with_output_errors(problem, found)
    return Prepared(learned, actuators, found, recovery, figures)


def prepared_as_before(model: Model, runs: Sequence[Run]) -> list[Run]:
    """New logs, by the model's own actuators and sensors."""
    problem = model.problem
    acting = acting_runs(problem, runs, model.actuators)
    if not (problem.sensors or problem.outputs):
        return acting
    recovery = Recovery(problem, runs, model.sensors)
    recovery.time_outputs(recovery(acting))
    return recovery(acting)
