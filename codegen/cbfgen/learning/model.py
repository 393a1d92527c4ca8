"""A trained model: the problem, and for each region its labels and a GP for each channel."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.findings import Finding, as_warnings, ranked
from cbfgen.learning.actuator import Actuator
from cbfgen.learning.backup_record import Backup, BackupSummary
from cbfgen.learning.fit_summary import FitFigures, FitSummary, FoundRegions, JumpSummary
from cbfgen.learning.gp.basis import Basis
from cbfgen.learning.gp.posterior import Posterior
from cbfgen.learning.labels.labels import Labels
from cbfgen.learning.online_record import OnlineSettings
from cbfgen.learning.sensors.record import EstimatorSettings, SensorFacts
from cbfgen.learning.stretch import Stretch
from cbfgen.problem.algebra.numeric import Evaluator
from cbfgen.problem.jumps import Jump, describe_passage
from cbfgen.problem.problem import Problem
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import sample, with_full_slots


@dataclass(frozen=True)
class Process:
    """One channel's GP in one region."""

    posterior: Posterior
    basis: Basis
    beta: float
    added_noise: float
    """Variance that the band adds to the latent one: the labels' noise where beta is calibrated, else 0."""
    held_out_error: Array
    held_out_variance: Array
    """For each label, given only the other folds; noise included."""


@dataclass(frozen=True)
class Learned:
    """What is known of one region."""

    labels: Labels
    """Those that the GPs are conditioned on."""
    processes: tuple[Process, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `fit` or `load_model`. `problem`, `summary` and `warnings` are public; the rest may change."""

    problem: Problem
    scales: tuple[float, ...]
    """The typical size of each barrier's cone, by which its margin is divided."""
    input_sizes: Array
    """The typical size of each entry of y."""
    regions: tuple[Learned, ...]
    """Empty for the nominal filter."""
    figures: FitFigures = field(
        default_factory=lambda: FitFigures(regions={}, between_samples={}, margins={})
    )
    stretch: Stretch | None = None
    """None without logs, with very short ones, and in older files."""

    # Each field from here on is an optional section of the model file: see SECTIONS in model_file.py.
    findings: tuple[Finding, ...] = ()
    actuators: Mapping[str, Actuator] = field(default_factory=dict)
    """By input, in the problem's order. A model of format 1 has none."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """The `Source` of each input that did not act as it was logged."""
    noise: Mapping[str, float] = field(default_factory=dict)
    """By state, the deviation of its sensor in the logs. A model of format 1 or 2 has none."""
    sensors: Mapping[str, SensorFacts] = field(default_factory=dict)
    estimator: EstimatorSettings | None = None
    """Both are empty without [sensors]."""
    online: OnlineSettings | None = None
    """None without [online]."""
    backup: Backup | None = None
    """None where every barrier has a rate."""

    def __repr__(self) -> str:
        return f"<Model of {self.problem.name}, {sum(len(region.labels) for region in self.regions)} labels>"

    @property
    def summary(self) -> FitSummary:
        summary = cast(FitSummary, {**self.figures, "warnings": self.warnings})
        regions = self.problem.regions
        if self.problem.finds_regions:
            summary["found_regions"] = FoundRegions(
                regions=dict(zip(regions.names, regions.texts, strict=True)),
                guard={variable.name: width for variable, width in regions.guard.items()},
            )
        if self.problem.jumps:
            summary["jumps"] = [_jump_summary(regions, jump) for jump in self.problem.jumps]
        if self.actuators:
            summary["actuators"] = dict(self.actuators)
        if self.sources:
            summary["input_sources"] = {name: str(source) for name, source in self.sources.items()}
        if self.problem.calibration:
            summary["calibration"] = self.problem.calibration
        if self.estimator:
            summary["sensors"], summary["estimator"] = dict(self.sensors), self.estimator
        if self.online:
            summary["online"] = self.online
        if self.backup:
            summary["backup"] = self._backup_summary(self.backup)
        return summary

    def _backup_summary(self, backup: Backup) -> BackupSummary:
        problem = self.problem
        return BackupSummary(
            controllers=len(backup.laws),
            horizon=float(backup.strides.sum() * problem.dt),
            strides=len(backup.strides),
            admitted=backup.admitted,
            reserves={
                problem.barriers[k].table: float(own)
                for k, own in zip(problem.plain_barriers, backup.reserves, strict=True)
            },
        )

    @property
    def warnings(self) -> list[str]:
        return as_warnings(self.findings)

    @property
    def logged_states(self) -> Array:
        return np.vstack([np.empty((0, len(self.problem.variables))), *(r.labels.x for r in self.regions)])


def _jump_summary(regions: Regions, jump: Jump) -> JumpSummary:
    return JumpSummary(
        name=jump.name,
        regions=[regions.names[jump.passage.source], regions.names[jump.passage.target]],
        where=describe_passage(regions, jump.passage),
        crossings=jump.crossings,
        states=dict(jump.sizes),
    )


def with_findings(model: Model, findings: Iterable[Finding]) -> Model:
    """The model with these too. Among those of one severity, they come first."""
    return replace(model, findings=ranked([*findings, *model.findings]))


def coordinates(problem: Problem, channel: int, x: Array) -> Array:
    """The states `x` as the points that a channel's GP sees: the kernel's coordinates, then the regressors."""
    return coordinates_of(problem, channel)(x)


def coordinates_of(problem: Problem, channel: int) -> Evaluator:
    own = problem.channels[channel]
    return problem.evaluator([*(expression for expression, _ in own.coordinates), *own.regressors])


def barrier_scales(problem: Problem) -> tuple[float, ...]:
    """The median size of each barrier's nominal terms over the operating range, with no input; of a plain one, of h."""
    x = with_full_slots(problem.variables, sample(problem.variables, 1024))
    pairs = [(b.top, sp.S.Zero) if b.is_plain else (b.derivative[0], b.decay) for b in problem.barriers]
    terms = problem.evaluator([term for pair in pairs for term in pair])(x)
    scales = []
    for sizes in np.abs(terms).reshape(len(x), -1, 2).sum(axis=2).T:
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        scales.append(float(np.median(sizes)) if len(sizes) else 1.0)
    return tuple(scales)
