"""From logs as they were read to runs that hold every state and the acting inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from cbfgen.learning.actuator import Actuator, acting_runs, held_runs
from cbfgen.learning.borders.resets import without_jumps
from cbfgen.learning.fit_summary import OutputSummary
from cbfgen.learning.identification.contacts import with_contacts
from cbfgen.learning.identification.identify import Identified, identified
from cbfgen.learning.model import Model
from cbfgen.learning.output_errors import with_output_errors
from cbfgen.learning.sensors.recovery import Recovery
from cbfgen.logs.run import Run
from cbfgen.problem.load import with_calibration
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    """With its calibration and its outputs' errors."""
    identified: Identified
    runs: Sequence[Run]
    recovery: Recovery | None = None
    outputs: dict[str, dict[str, OutputSummary]] = field(default_factory=dict)

    @property
    def actuators(self) -> Mapping[str, Actuator]:
        return self.identified.actuators


def prepared(problem: Problem, runs: Sequence[Run]) -> Prepared:
    recovery = Recovery(problem, runs) if runs and (problem.sensors or problem.outputs) else None
    if recovery:
        progress("reading the sensors")
    found = recovery(runs) if recovery else runs
    found = with_contacts(problem, found) if runs else found
    runs = [replace(run, contacts=own.contacts) for run, own in zip(runs, found, strict=True)]
    known = identified(problem, found)
    problem = with_calibration(problem, known.calibration)
    runs = [replace(run, input_noise=known.noise) for run in held_runs(problem, runs, known.sources)]
    acting = acting_runs(problem, runs, known.actuators)
    if not recovery:
        return Prepared(problem, known, acting)
    if known.sources or any(one["delay"] or one["lag"] for one in known.actuators.values()):
        found = recovery(acting)
    if not problem.outputs:
        return Prepared(problem, known, found, recovery)
    recovery.time_outputs(found)
    found = recovery(acting)
    learned, figures = with_output_errors(problem, found)
    return Prepared(learned, known, found, recovery, figures)


def prepared_as_before(model: Model, runs: Sequence[Run]) -> list[Run]:
    """New logs, by the model's own actuators and sensors."""
    problem = model.problem
    acting = acting_runs(problem, held_runs(problem, runs, model.sources), model.actuators)
    if not (problem.sensors or problem.outputs):
        return with_contacts(problem, without_jumps(problem, acting, acting))
    recovery = Recovery(problem, runs, model.sensors)
    recovery.time_outputs(recovery(acting))
    found = recovery(acting)
    return with_contacts(problem, recovery(without_jumps(problem, acting, found)) if problem.jumps else found)
