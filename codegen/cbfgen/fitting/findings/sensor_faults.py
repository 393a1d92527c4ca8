"""Sensors that are late, held or jumping, in the logs of a problem that takes every state as it comes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cbfgen.findings import Finding, Severity
from cbfgen.learning.model import Model
from cbfgen.learning.sensors.columns import columns_of, row_of
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem

# A speed from two positions is half a row late, and that is no fault.
_LEAST_DELAY = 2


def sensor_faults(problem: Problem, runs: Sequence[Run]) -> Iterator[Finding]:
    if problem.sensors:
        return
    names, row = (
        [state.name for state in problem.states],
        row_of(runs),
    )
    columns = columns_of(
        problem, [replace(run, readings=dict(zip(names, run.x.T, strict=False))) for run in runs], {}
    )
    listed = ", ".join(f"{name} = {{}}" for name in names)
    online = "" if problem.online else ", and an empty [online] table"
    cure = f"Add a [sensors] table with {listed}{online}. The filter then allows for that."
    for name, column in columns.items():
        jumps = np.concatenate([run.jumps for run in column.runs])
        # A speed may truly jump, at an impact, but does not jump back.
        is_jumping = sum(run.excursions for run in column.runs) > 1 or (
            len(jumps) > 1 and name not in driven_states(problem.flow)
        )
        if column.period * row > 1.5 * max(problem.dt, row):
            fault = f"is held: it has a new value only every {column.period * row:.3g} s"
        elif is_jumping:
            fault = f"jumps {len(jumps)} times, by about {np.median(np.abs(jumps)):.2g}, which the machine cannot do"
        elif column.delay >= _LEAST_DELAY and column.delay * row > problem.dt:
            fault = f"is late by {column.delay * row:.3g} s against the others, as a filtered or averaged value is"
        else:
            continue
        yield Finding(f"in the logs, the sensor of '{name}' {fault}.", cure, "sensors", Severity.UNSAFE)


def unlearned_outputs(model: Model) -> Iterator[Finding]:
    """Outputs that a barrier uses, and that the logs do not show in some region."""
    problem, learned = model.problem, model.figures.get("outputs", {})
    for output in problem.outputs.variables:
        if not any(barrier.outputs and barrier.outputs.h.has(output.symbol) for barrier in problem.barriers):
            continue
        if output.name not in learned:
            yield Finding(
                f"the logs have next to no sample of the output '{output.name}', so its formula is taken as exact.",
                "Log it, if only on the bench, or map its column under [log.columns].",
                f"outputs.{output.name}",
                Severity.DOUBTFUL,
            )
        elif lacking := [name for name in problem.regions.names if name not in learned[output.name]]:
            yield Finding(
                f"region '{lacking[0]}' has next to no sample of the output '{output.name}', so its band "
                "there is a wide guess.",
                "Log a run there.",
                f"outputs.{output.name}",
                Severity.DOUBTFUL,
            )
