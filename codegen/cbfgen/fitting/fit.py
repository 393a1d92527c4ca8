"""From a problem and its logs to a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbfgen.design.automatic_rates import with_automatic_rates
from cbfgen.design.backup.derive import with_backup
from cbfgen.design.estimator import with_estimator
from cbfgen.design.lower_errors import with_lower_errors
from cbfgen.design.online_settings import with_online_settings
from cbfgen.fitting.borders import prepared_with_borders
from cbfgen.fitting.findings.borders import jump_findings
from cbfgen.fitting.findings.diagnostics import worsened
from cbfgen.fitting.findings.servos import unknown_servos
from cbfgen.fitting.learned import with_learned
from cbfgen.fitting.summarise import summarise
from cbfgen.learning.actuator import actuator_warnings, stated_actuators
from cbfgen.learning.model import Model, barrier_scales, with_findings
from cbfgen.learning.model_file import ModelSource, load_model
from cbfgen.logs.reading import LogSource, as_list, read_runs
from cbfgen.logs.run import Run
from cbfgen.problem.load import ProblemSource, build_problem, document_of, load_problem
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_certificates import AUTOMATIC


def fit(
    problem: ProblemSource,
    logs: "LogSource | Sequence[LogSource]" = (),
    *,
    start_from: ModelSource | None = None,
) -> Model:
    """Learn the nominal model's error.

    Args:
        problem: a problem file's path, a dict of the same shape, or a `Problem`.
        logs: one log or several, each a path, a DataFrame or a dict of arrays. Without any, it is the nominal filter.
        start_from: an earlier model of the same problem, from whose kernels the search for new ones starts.

    Returns:
        The model, which `generate` turns into C and `save_model` stores.
    """
    problem = load_problem(problem)
    earlier = None if start_from is None else load_model(start_from)
    listed = as_list(logs)
    return fit_runs(problem, read_runs(problem, listed) if listed else [], earlier)


def fit_runs(problem: Problem, runs: Sequence[Run], earlier: Model | None = None) -> Model:
    logs, unstated = prepared_with_borders(problem, runs)
    problem, actuators = logs.problem, logs.actuators
    if (
        earlier
        and problem.finds_regions
        and not set(problem.regions.names) & set(earlier.problem.regions.names)
    ):
        earlier = None
    model = Model(
        problem,
        barrier_scales(problem),
        np.ones(len(problem.inputs) + 1),
        (),
        actuators=actuators,
        sources=logs.identified.sources,
    )
    model = with_learned(model, logs, earlier) if runs else _nominal(model)
    model = with_findings(model, [*unstated, *jump_findings(model), *unknown_servos(model)])
    model = with_findings(model, [*actuator_warnings(problem, actuators), *model.problem.findings])
    model = with_backup(with_online_settings(model, logs.runs))
    return with_findings(model, worsened(model))


def redesigned(model: Model, definition: dict[str, Any], runs: Sequence[Run] = ()) -> Model | None:
    """The model of a changed problem file, with what was learned. None if a new fit is needed, with no `runs`."""
    old = model.problem
    problem = build_problem(replace(document_of(old), data=definition, output_errors=old.output_errors))
    if not model.regions:
        return fit_runs(problem, [])
    learns_more = (problem.learning.shared and not old.learning.shared) or (problem.online and not old.online)
    if learns_more or (old.sensors and problem.dt != old.dt) or problem.learning.beta != old.learning.beta:
        return fit_runs(problem, runs) if runs else None
    if problem.learning.shared != old.learning.shared:
        definition["learning"] = definition.get("learning", {}) | {"learn": AUTOMATIC}
        return redesigned(model, definition)
    problem, stated = replace(problem, channels=old.channels), stated_actuators(problem)
    is_restated = (
        problem.online
        and old.online
        and (problem.online.delay, problem.online.lag) != (old.online.delay, old.online.lag)
    )
    model = replace(
        model,
        problem=problem,
        scales=barrier_scales(problem),
        actuators=stated if is_restated else model.actuators,
    )
    return with_backup(with_online_settings(with_automatic_rates(with_lower_errors(model)), ()))


def _nominal(model: Model) -> Model:
    model = with_automatic_rates(with_estimator(model))
    return replace(model, figures=summarise(model))
