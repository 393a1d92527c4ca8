"""From each region's labels to its GPs: features first, a kernel where it earns its tables, then doubt and beta."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.explicit_features import Explicit, Given, choose_features
from cbfgen.learning.gp import beta, priors
from cbfgen.learning.gp.basis import Band, TooManyCentresError, project
from cbfgen.learning.gp.extent import extent_of
from cbfgen.learning.gp.posterior import Kernel, Posterior
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.labels.held_out import folds
from cbfgen.learning.labels.labels import Labels
from cbfgen.learning.labels.selection import informative_labels
from cbfgen.learning.model import Learned, Process, coordinates
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress

MOST_TRAINED = 250
MOST_CONDITIONED = 2000

# No kernel is trained where even one that left only the sensors' noise would keep this share of the band.
_HOPELESS = 0.85
# A base kernel is supported if it raises the log evidence by this much: "strong" on Kass and Raftery's scale.
_STRONG_EVIDENCE = 3.0
# A kernel that predicts held-out labels this much worse than the features alone has overfitted.
_OVERFITTED = 1.2
# A kernel may multiply a GP's tables by as much as it divides the band's variance. Every GP counts as having this
# many entries beside its features, so that small kernels are cheap.
_FREE_ENTRIES = 512
# Noise this far above the rounding of the Gram matrix keeps its factorisation accurate.
_LEAST_NOISE_SHARE = 1e-12

Place = tuple[int, int]
"""A region and a channel."""


@dataclass(frozen=True)
class _Trial:
    """A posterior, and how it predicts each label from the other folds."""

    posterior: Posterior
    error: Array
    variance: Array

    @property
    def scores(self) -> Array:
        return self.error / np.sqrt(self.variance)

    @property
    def hyperparameters(self) -> int:
        kernel = self.posterior.kernel
        return len(kernel.kept) * (kernel.lengths.shape[1] + 1) + priors.FEATURE_HYPERPARAMETERS + 1


class Fitted(NamedTuple):
    problem: Problem
    """With its channels' regressors."""
    regions: tuple[Learned, ...]
    at_best: tuple[Learned, ...]
    """The same, with the held-out errors of any better kernel that was too large to keep. Warnings go by these."""


class _Choice(NamedTuple):
    trial: _Trial
    process: Process
    passed_over: _Trial | None
    """The trial with a kernel, if that was clearly better and too large."""


def learn_regions(
    problem: Problem,
    labels: Labels,
    sizes: Array,
    noise: Array,
    starts: dict[Place, Kernel],
    given: Mapping[Place, Given],
) -> Fitted:
    """Fit every GP. Where a kernel is too large to keep, products of the coordinates take what they can of it.

    Args:
        sizes: the typical size of each entry of y.
        noise: the deviation that sensor noise gives a label, by region and channel.
        starts: kernels from which the search for hyperparameters begins.
        given: what some GPs are not to learn.
    """
    regions = [
        informative_labels(problem, labels[labels.region == r], sizes, MOST_CONDITIONED)
        for r in range(len(problem.regions.names))
    ]
    wide = [priors.wide_prior(problem, labels, c, sizes) for c in range(len(problem.channels))]

    def choose_all(problem: Problem, explicit: dict[Place, Explicit]) -> dict[Place, _Choice]:
        progress(f"conditioning on {sum(map(len, regions)):,} labels")
        return {
            (r, c): _choose(problem, (r, c), regions[r], own, kernels.get((r, c)), wide[c], sizes)
            for (r, c), own in explicit.items()
        }

    problem, explicit = choose_features(problem, labels, regions, wide, sizes, noise, given, curved=())
    kernels = _train_kernels(problem, regions, explicit, wide, sizes, noise, starts, given)
    chosen = choose_all(problem, explicit)
    better = {place: choice.passed_over for place, choice in chosen.items() if choice.passed_over}
    if better:
        problem, explicit = choose_features(
            problem, labels, regions, wide, sizes, noise, given, curved=better
        )
        for place, trial in better.items():
            del kernels[place]
            unexplained = max(explicit[place].noise - trial.posterior.kernel.noise, 0.0)
            explicit[place] = replace(explicit[place], unexplained=unexplained)
        chosen = choose_all(problem, explicit)
    kept = {place: _pooled(problem, chosen, place) for place in chosen}
    at_best = kept | {
        place: replace(kept[place], held_out_error=trial.error) for place, trial in better.items()
    }
    by_region = (
        tuple(Learned(own, tuple(processes[r, c] for c in range(len(wide)))) for r, own in enumerate(regions))
        for processes in (kept, at_best)
    )
    return Fitted(problem, *by_region)


def _train_kernels(
    problem: Problem,
    regions: Sequence[Labels],
    explicit: dict[Place, Explicit],
    wide: Sequence[Kernel],
    sizes: Array,
    noise: Array,
    starts: dict[Place, Kernel],
    given: Mapping[Place, Given],
) -> dict[Place, Kernel]:
    """A kernel for each GP whose features leave more than noise. The paper's GPs always have one."""
    tasks = {}
    for r, own in enumerate(regions):
        few = informative_labels(problem, own, sizes, MOST_TRAINED)
        for c in range(len(wide) if len(few) else 0):
            immaterial = IMMATERIAL**2 * float(np.mean(own.residual[:, c] ** 2))
            at_best = (noise[r, c] ** 2 + immaterial) / (explicit[r, c].noise + immaterial)
            known = given.get((r, c), Given())
            if problem.learning.is_kernel_only or (at_best < _HOPELESS**2 and not known.is_blind):
                sample = _posterior(problem, c, few, explicit[r, c], wide[c])
                if known.gains:
                    # Without those inputs their base kernels explain nothing, and are dropped for lack of evidence.
                    y = sample.y * [index - 1 not in known.gains for index in range(len(sizes))]
                    sample = replace(
                        sample,
                        y=y,
                        labels=sample.centred,
                        features=replace(sample.features, means=np.empty(0)),
                    )
                tasks[r, c] = priors.task(
                    sample, explicit[r, c].noise, sizes, noise[r, c], starts.get((r, c))
                )
    if not tasks:
        return {}
    from cbfgen.learning.gp.training import train  # torch takes seconds to import

    trained = dict(zip(tasks, train(list(tasks.values())), strict=True))
    if problem.learning.is_kernel_only:
        return trained
    return {
        place: _supported(replace(tasks[place].sample, kernel=kernel)) for place, kernel in trained.items()
    }


def _supported(posterior: Posterior) -> Kernel:
    """The kernel without the base kernels for which the labels give no strong evidence. The drift's is tried last."""
    for index in reversed(posterior.kernel.kept):
        variances = posterior.kernel.variances.copy()
        variances[index] = 0
        without = replace(posterior, kernel=replace(posterior.kernel, variances=variances))
        if without.evidence > posterior.evidence - _STRONG_EVIDENCE:
            posterior = without
    return posterior.kernel


def _posterior(
    problem: Problem, channel: int, labels: Labels, explicit: Explicit, kernel: Kernel
) -> Posterior:
    floor = _LEAST_NOISE_SHARE * float((np.square(labels.y) @ kernel.variances).sum())
    return Posterior(
        replace(kernel, noise=max(kernel.noise, floor)),
        coordinates(problem, channel, labels.x),
        labels.y,
        labels.residual[:, channel],
        explicit.features,
    )


def _choose(
    problem: Problem,
    place: Place,
    labels: Labels,
    explicit: Explicit,
    kernel: Kernel | None,
    wide: Kernel,
    sizes: Array,
) -> _Choice:
    """One GP: with its kernel if that narrows the band by enough for the centres that it needs, else without."""
    (region, c), learning = place, problem.learning
    spans = np.array([span for _, span in problem.channels[c].coordinates])

    def tried(kernel: Kernel) -> _Trial:
        posterior = _posterior(problem, c, labels, explicit, kernel)
        return _Trial(posterior, *posterior.held_out(folds(labels.run)))

    def finished(trial: _Trial, unexplained: float = 0.0, most_centres: int | None = None) -> Process:
        posterior = trial.posterior
        if len(labels) and not learning.is_kernel_only:
            doubt = priors.doubt(
                problem,
                c,
                labels,
                posterior,
                wide,
                sizes,
                explicit.dropped,
                explicit.dropped_gains,
                unexplained,
            )
            extent = extent_of(posterior.points[:, : len(spans)], labels.u, spans)
            posterior = replace(posterior, extent=extent, doubt=doubt)
        band = _band(problem, region, trial)
        basis = project(posterior, spans, band, most_centres)
        # A fresh Posterior lets go of the N x N factor, which is formed again only where it is needed.
        return Process(
            replace(posterior),
            basis,
            band.beta,
            band.added_noise,
            trial.error,
            trial.variance + posterior.doubt_at_labels,
        )

    if learning.is_kernel_only:
        return _Choice(trial := tried(kernel or wide), finished(trial), None)
    plain = tried(Kernel(wide.lengths, 0 * wide.variances, explicit.noise))
    if kernel is None or not kernel.kept:
        return _Choice(plain, finished(plain, explicit.unexplained), None)
    rich = tried(kernel)
    if most := _affordable_centres(plain, rich, learning.confidence):
        with suppress(TooManyCentresError):
            return _Choice(rich, finished(rich, most_centres=most), None)
    is_better = np.mean(rich.error**2) < _HOPELESS**2 * np.mean(plain.error**2)
    unexplained = max(explicit.noise - kernel.noise, 0.0)
    return _Choice(plain, finished(plain, unexplained), rich if is_better else None)


def _affordable_centres(plain: _Trial, rich: _Trial, confidence: float) -> int:
    """How many centres the narrower band of `rich` pays for."""
    immaterial = IMMATERIAL**2 * float(np.mean(plain.posterior.labels**2))
    if np.mean(rich.error**2) > _OVERFITTED**2 * (np.mean(plain.error**2) + immaterial):
        return 0
    plain_band, rich_band = (
        beta.calibrated(trial.scores, trial.hyperparameters, confidence) ** 2
        * (trial.posterior.kernel.noise + immaterial)
        for trial in (plain, rich)
    )
    features, coordinates = len(plain.posterior.features), plain.posterior.kernel.lengths.shape[1]
    entries = (_FREE_ENTRIES + features**2 / 2) * (plain_band / rich_band - 1)
    # M centres take about M^2 + M (features + coordinates) entries.
    linear = (features + coordinates) / 2
    return int(math.sqrt(linear**2 + max(entries, 0)) - linear)


def _band(problem: Problem, region: int, trial: _Trial) -> Band:
    learning, posterior = problem.learning, trial.posterior
    together = problem.gps.per_cone
    if learning.beta == "calibrated":
        width = beta.calibrated(trial.scores, trial.hyperparameters, learning.confidence)
        return Band(width, posterior.kernel.noise, together)
    if isinstance(learning.beta, str):
        # K channels' errors add up in a cone that holds the root of their squares, and all K bounds must hold.
        norm = math.sqrt(posterior.y.shape[1]) * learning.norm_bounds[problem.regions.names[region]]
        width = beta.UNIFORM_RULES[learning.beta](posterior, norm, (1 - learning.confidence) / together)
        return Band(math.sqrt(together) * width, 0.0, together)
    return Band(learning.beta, 0.0, together)


def _pooled(problem: Problem, chosen: dict[Place, _Choice], place: Place) -> Process:
    """A region with too few labels to calibrate its own beta takes it from all regions' held-out errors."""
    (trial, process, _), confidence = chosen[place], problem.learning.confidence
    if problem.learning.beta != "calibrated" or beta.enough_to_calibrate(len(trial.error), confidence):
        return process
    pool = [other for (_, c), (other, _, _) in chosen.items() if c == place[1] and len(other.error)]
    scores = np.concatenate([other.scores for other in pool])
    fitted = sum(other.hyperparameters for other in pool)
    return replace(process, beta=beta.calibrated(scores, fitted, confidence))
