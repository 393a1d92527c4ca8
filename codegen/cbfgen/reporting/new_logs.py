"""A bundle judged on logs that it was not trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbfgen.errors import LogError
from cbfgen.findings import Finding, noted
from cbfgen.fitting.findings.contacts import contact_findings
from cbfgen.fitting.findings.mismatch import mismatches, watched_quantities
from cbfgen.fitting.prepared import prepared_as_before
from cbfgen.learning.labels.constraint_recovery import is_aftermath
from cbfgen.learning.labels.labels import one_step, windowed
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.learning.labels.window import choose_window, horizon_of
from cbfgen.learning.model import Model
from cbfgen.learning.stretch import Stretch, liveliest_stretch
from cbfgen.logs.run import Run
from cbfgen.progress import progress
from cbfgen.reporting.accuracy import Errors, held_out_errors, new_errors
from cbfgen.reporting.drift import Drift, find_drift, without_wariness
from cbfgen.reporting.jump_drift import JumpDrift, jump_drifts
from cbfgen.reporting.outputs import OutputAccuracy, OutputDrift, judge_outputs


@dataclass(frozen=True)
class Judgement:
    runs: Sequence[Run]
    window: float
    labels: list[int]
    """How many each region has, before thinning."""
    errors: list[Errors]
    drifts: list[Drift]
    could_show_drift: bool
    findings: list[Finding]
    outputs: dict[str, dict[str, OutputAccuracy]]
    output_drifts: list[OutputDrift]
    stretch: Stretch | None
    jump_drifts: list[JumpDrift]


def judge(model: Model, runs: Sequence[Run]) -> Judgement:
    problem = model.problem
    acting, jumps = prepared_as_before(model, runs), list(jump_drifts(model, runs))
    runs = [replace(run, x=own.x) for run, own in zip(runs, acting, strict=True)]
    steps = one_step(problem, acting, watched_quantities(problem))
    window = model.figures.get("window", problem.learning.window)
    window = choose_window(problem, steps) if window is None else window
    labels = windowed(problem, steps, window)
    if not len(labels):
        raise LogError(
            f"{', '.join(run.source for run in runs)}: no label can be formed with the model's window of "
            f"{window:.3g} s. Log for longer, well inside each region."
        )
    labels = labels[~is_aftermath(problem, acting, labels)]
    progress(f"judging the model on {len(labels):,} new labels")
    noise = label_noise(steps, sensor_noise(problem, steps)[-1], window)
    errors = new_errors(model, labels)
    drifts, could_show = find_drift(
        held_out_errors(model),
        new_errors(without_wariness(model), labels),
        channels=range(model.problem.gps.goals, len(problem.channels)),
        window=window,
        period=float(np.median(steps.periods)),
        noise=noise[: len(problem.channels)],
    )
    findings = [noted(text, run.source) for run in runs for text in run.warnings]
    findings += contact_findings(acting)
    findings += mismatches(problem, runs, steps, labels, window, noise)
    counts = np.bincount(labels.region, minlength=len(errors)).tolist()
    stretch = liveliest_stretch(problem, acting, horizon_of(problem, steps))
    return Judgement(
        runs,
        window,
        counts,
        errors,
        drifts,
        could_show,
        findings,
        *judge_outputs(model, acting),
        stretch,
        jumps,
    )
