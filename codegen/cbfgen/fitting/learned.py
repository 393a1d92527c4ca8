"""From prepared logs to the GPs, with the figures and findings of that fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.automatic_rates import with_automatic_rates
from cbfgen.design.estimator import Logged, with_estimator
from cbfgen.design.expected import response_time
from cbfgen.design.lower_errors import with_lower_errors
from cbfgen.dynamics.machine import Dynamics
from cbfgen.errors import LogError, ModelError
from cbfgen.findings import Finding, noted
from cbfgen.fitting.findings.contacts import contact_findings
from cbfgen.fitting.findings.diagnostics import diagnose, unexplained
from cbfgen.fitting.findings.gains import gain_signs, untold_findings, untold_gains
from cbfgen.fitting.findings.mismatch import watched_quantities
from cbfgen.fitting.findings.saturation import saturation_warnings
from cbfgen.fitting.findings.sensor_faults import sensor_faults, unlearned_outputs
from cbfgen.fitting.findings.torques import contradictions, odd_drives
from cbfgen.fitting.prepared import Prepared
from cbfgen.fitting.summarise import summarise
from cbfgen.learning.actuator import Actuator
from cbfgen.learning.checked_gains import (
    Checked,
    check_gains,
    joint_gains,
    of_drives,
    to_give,
    with_gain_doubt,
)
from cbfgen.learning.gp import priors
from cbfgen.learning.gp.posterior import Kernel
from cbfgen.learning.labels.constraint_recovery import is_aftermath
from cbfgen.learning.labels.labels import Labels, Steps, one_step, window_steps, windowed
from cbfgen.learning.labels.noise import decorrelated, label_noise, sensor_noise
from cbfgen.learning.labels.window import choose_window, horizon_of
from cbfgen.learning.learned_states import learning_states, with_poses, wrong_states
from cbfgen.learning.model import Model
from cbfgen.learning.processes import Fitted, Place, learn_regions
from cbfgen.learning.stretch import liveliest_stretch
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress


@dataclass(frozen=True)
class _Labelled:
    """The labels of the watched quantities, which begin with the problem's channels."""

    problem: Problem
    steps: Steps
    window: float
    labels: Labels
    noise: Array
    """The deviation that sensor noise gives a label: for each region and last for all, by quantity."""
    sensor_noise: Array
    """The deviation of each state's sensor."""


def with_learned(model: Model, logs: Prepared, earlier: Model | None) -> Model:
    problem, runs = model.problem, logs.runs
    exact = logs.recovery.roles.exact if logs.recovery else frozenset()
    found = (
        _label_wrong_states(problem, runs, exact) if problem.learning.is_automatic else _label(problem, runs)
    )
    labels = _channel_labels(found)
    progress(f"{len(labels):,} labels from {len(runs)} run(s), with a window of {found.window:.3g} s")
    problem = found.problem
    if problem.learning.is_automatic and problem.learning.features is None:
        problem = with_poses(problem, labels)

    sizes = priors.input_sizes(problem, labels)
    starts = _earlier_kernels(problem, earlier) if earlier else {}
    (problem, regions, at_best), checked = _learned(problem, logs, labels, found, sizes, starts)
    noise = {state.name: float(own) for state, own in zip(problem.states, found.sensor_noise, strict=True)}
    model = replace(model, problem=problem, input_sizes=sizes, regions=regions, noise=noise)
    findings = _findings(replace(model, regions=at_best), logs, found, checked)
    if logs.recovery and problem.sensors:
        learned, nominal = Dynamics(model), Dynamics(logs.recovery.problem)
        evidence = logs.recovery.evidence(lambda x, u: learned.mean(x, u) - nominal.mean(x, u))
        model = with_estimator(model, Logged(evidence, logs.outputs, found.window, found.noise[-1]))
    model = with_automatic_rates(with_lower_errors(model))

    figures = summarise(model, labels)
    figures["window"], figures["steps_left_out"] = found.window, found.steps.left_out
    figures["runs"] = [{"samples": len(run.time), "dropped": dict(run.dropped)} for run in runs]
    if logs.outputs:
        figures["outputs"] = logs.outputs
    stretch = liveliest_stretch(problem, runs, horizon_of(found.problem, found.steps))
    model = replace(model, figures=figures, stretch=stretch)
    return replace(model, findings=(*findings, *unlearned_outputs(model)))


def _learned(
    problem: Problem,
    logs: Prepared,
    labels: Labels,
    found: _Labelled,
    sizes: Array,
    starts: dict[Place, Kernel],
) -> tuple[Fitted, dict[Place, Checked]]:
    """The GPs, with no more trust in their input gains than the logs bear out. The paper's GPs stay as they are."""
    joints = logs.identified.joints
    fitted = learn_regions(problem, labels, sizes, found.noise, starts, of_drives(problem, joints))
    if problem.servos or _misses_slow_actuator(problem, logs.actuators):
        return fitted, {}
    if joints:
        checked = joint_gains(fitted.problem, fitted.regions, joints, sizes)
    else:
        checked = check_gains(fitted.problem, fitted.regions, logs.identified, found.window, sizes)
        if not problem.learning.is_kernel_only and (
            given := to_give(fitted.problem, fitted.regions, checked)
        ):
            fitted = learn_regions(problem, labels, sizes, found.noise, starts, given)
    regions, at_best = (with_gain_doubt(fitted.problem, own, checked) for own in fitted[1:])
    return Fitted(fitted.problem, regions, at_best), checked


def _misses_slow_actuator(problem: Problem, actuators: Mapping[str, Actuator]) -> bool:
    """Without [online] the labels do not allow for one. That explains what is left, and has its own warning."""
    return problem.online is None and any(map(response_time, actuators.values()))


def _findings(
    model: Model, logs: Prepared, found: _Labelled, checked: Mapping[Place, Checked]
) -> list[Finding]:
    """Warnings about the logs, and about how the model fits them."""
    runs = logs.runs
    findings = [noted(text, run.source) for run in runs for text in run.warnings]
    findings += contact_findings(runs)
    diagnosed = diagnose(model, runs, found.steps, found.labels, found.window, found.noise[-1])
    if faults := [
        *sensor_faults(model.problem, runs),
        *contradictions(model.problem, logs.identified.contradicted),
    ]:
        # Such a sensor or column makes a right model look wrong.
        return [*findings, *faults, *(one for one in diagnosed if not one.place.startswith("dynamics"))]
    untold = untold_gains(model, checked)
    findings += [
        *untold_findings(model, checked, untold, found.window),
        *odd_drives(model.problem),
        *diagnosed,
        *gain_signs(model, checked, untold),
    ]
    if _misses_slow_actuator(model.problem, model.actuators):
        return findings
    saturations = saturation_warnings(model.problem, found.steps, found.window)
    return [*findings, *saturations, *unexplained(model, runs, found.noise[-1])]


def _label(problem: Problem, runs: Sequence[Run]) -> _Labelled:
    steps = one_step(problem, runs, watched_quantities(problem))
    window = choose_window(problem, steps) if problem.learning.window is None else problem.learning.window
    labels = windowed(problem, steps, window)
    if not len(labels):
        raise _no_labels(runs, steps, window)
    if (is_spoilt := is_aftermath(problem, runs, labels)).any():
        # Windows overlap by half.
        count = int(window_steps(window, steps.periods)[labels.run[is_spoilt]].sum() + 1) // 2
        labels = labels[~is_spoilt]
        steps = replace(steps, left_out=steps.left_out | {"recovering from a broken constraint": count})
    jitter = sensor_noise(problem, steps)
    of_states = jitter[-1, len(problem.channels) :][: len(problem.states)]
    return _Labelled(problem, steps, window, labels, label_noise(steps, jitter, window), of_states)


def _label_wrong_states(problem: Problem, runs: Sequence[Run], exact: Collection[str]) -> _Labelled:
    """Label the driven states, and again if those are not the ones to learn: the window goes by the channels.

    The logs cannot test the derivatives of the `exact` states.
    """
    driven = [name for name in driven_states(problem.flow) if name not in exact] or driven_states(
        problem.flow
    )
    first = _label(learning_states(problem, driven, problem.learning.features), runs)
    wrong = wrong_states(first.problem, first.labels, first.noise, float(np.median(first.steps.periods)))
    wrong = [name for name in wrong if name not in exact] or driven
    return (
        first if wrong == driven else _label(learning_states(problem, wrong, problem.learning.features), runs)
    )


def _channel_labels(found: _Labelled) -> Labels:
    problem, labels, count = found.problem, found.labels, len(found.problem.channels)
    # window = 0 asks for the paper's labels as they stand.
    if problem.learning.window != 0:
        labels = decorrelated(problem, found.steps, labels, found.noise)
    return replace(labels, residual=labels.residual[:, :count], nominal=labels.nominal[:, :count])


def _no_labels(runs: Sequence[Run], steps: Steps, window: float) -> LogError:
    reasons = ", ".join(f"{count} {reason}" for reason, count in steps.left_out.items() if count)
    cure = (
        f"No stretch within one region lasts the window of {window:g} s: shorten [learning] window."
        if len(steps.labels)
        else f"Log for longer, well inside each region (steps left out: {reasons or 'none'})."
    )
    return LogError(f"{', '.join(run.source for run in runs)}: no label can be formed. {cure}")


def _earlier_kernels(problem: Problem, earlier: Model) -> dict[tuple[int, int], Kernel]:
    def keys(one: Problem) -> dict[Any, tuple[int, int]]:
        inputs = tuple(u.name for u in one.inputs)
        return {
            (region, channel.name, tuple(expression for expression, _ in channel.coordinates), inputs): (r, c)
            for r, region in enumerate(one.regions.names)
            for c, channel in enumerate(one.channels)
        }

    old, new = keys(earlier.problem) if earlier.regions else {}, keys(problem)
    if not old.keys() & new.keys():
        raise ModelError(
            f"{earlier.problem.source}: it has no GP with a region, name, features and inputs of {problem.source}. "
            "Start from a trained model of this problem, or from none."
        )
    return {
        new[key]: earlier.regions[r].processes[c].posterior.kernel
        for key, (r, c) in old.items()
        if key in new and earlier.regions[r].processes[c].posterior.kernel.kept
    }
