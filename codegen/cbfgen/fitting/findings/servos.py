"""Servos that neither the problem file nor the logs give."""

from collections.abc import Iterator, Mapping

from cbfgen.findings import Finding, Severity
from cbfgen.learning.model import Model


def unknown_servos(model: Model) -> Iterator[Finding]:
    problem = model.problem
    if not problem.servos:
        return
    stated, found = problem.definition["robot"].get("servo_time"), problem.calibration.get("servos", {})
    names = [state.name for state in problem.states[: len(problem.servos)]]
    is_stated = {
        name: name in stated if isinstance(stated, Mapping) else stated is not None for name in names
    }
    unknown = [name for name in names if name not in found and (model.regions or not is_stated[name])]
    listed = ", ".join(f"'{name}'" for name in unknown)
    if unknown and model.regions:
        yield Finding(
            f"the logs cannot tell the servo of {listed}, which did not move, or not after its command. The filter "
            "keeps the model's servo there.",
            "Log a run in which every joint moves both ways, with each command in its joint's own unit.",
            "robot.servo_time",
            Severity.DOUBTFUL,
        )
    elif unknown:
        yield Finding(
            f"nothing says how quickly the servo of {listed} follows its command, so the filter guesses.",
            "Build with logs, or give its time constant as servo_time under [robot].",
            "robot.servo_time",
            Severity.UNSAFE,
        )
