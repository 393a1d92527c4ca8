"""How well a model predicts labels that it was not conditioned on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels.labels import Labels, rms, stated_errors
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model, coordinates

# The exact variance costs the square of a GP's labels, for each new one.
_MOST_PER_REGION = 4000
_MOST_PREDICTIONS = 40_000


@dataclass(frozen=True)
class Errors:
    """One region's N labels beside what its Q channels' GPs predict for them."""

    labels: Labels
    before: Array
    """Measured derivative minus the stated model's. Shape (N, Q)."""
    error: Array
    """Measured minus learned derivative. Shape (N, Q)."""
    latent: Array
    """The posterior variance, without the labels' noise. Shape (N, Q)."""
    terms: Array
    """What can cancel in a steady state: the lesser of the learned drift and the inputs' effect. Shape (N, Q)."""
    noise: Array
    """The variance of a label's noise. Shape (Q,), as are the rest."""
    added_noise: Array
    beta: Array

    @property
    def measured(self) -> Array:
        return self.labels.nominal + self.labels.residual

    @property
    def band(self) -> Array:
        """The half-width that the filter allows for."""
        return self.beta * np.sqrt(self.latent + self.added_noise)

    @property
    def coverage_with_noise(self) -> Array:
        """For each channel. A band on the latent variance is not meant to cover noisy labels; this one is."""
        return (np.abs(self.error) <= self.beta * np.sqrt(self.latent + self.noise)).mean(axis=0)


class Accuracy(TypedDict):
    """Errors are RMS, before and after learning."""

    error_before: float
    error_after: float
    coverage: float
    """The share of the labels that the band covers."""
    band: float
    """Its mean half-width."""
    narrowest_band: float
    """The least constant half-width that covers as many labels."""


def accuracy(regions: Sequence[Errors], channel: int) -> Accuracy:
    before, sizes, band = np.hstack(
        [[r.before[:, channel], np.abs(r.error[:, channel]), r.band[:, channel]] for r in regions]
    )
    covered = int((sizes <= band).sum())
    return {
        "error_before": float(rms(before)),
        "error_after": float(rms(sizes)),
        "coverage": covered / len(sizes),
        "band": float(band.mean()),
        "narrowest_band": float(np.sort(sizes)[covered - 1]) if covered else 0.0,
    }


def held_out_errors(model: Model) -> list[Errors]:
    """For each learned region, its own labels, each predicted from the other folds."""
    return [
        _errors(
            model,
            index,
            region.labels,
            [(p.held_out_error, p.held_out_variance - p.posterior.kernel.noise) for p in region.processes],
        )
        for index, region in enumerate(model.regions)
    ]


def new_errors(model: Model, labels: Labels) -> list[Errors]:
    """For each region, its share of `labels`, thinned evenly where they are very many."""
    problem, count, found = model.problem, len(model.problem.channels), []
    labels = replace(labels, residual=labels.residual[:, :count], nominal=labels.nominal[:, :count])
    most = np.clip(_MOST_PREDICTIONS // (count * len(problem.regions.names)), 200, _MOST_PER_REGION)
    for index in range(len(problem.regions.names)):
        rows = np.flatnonzero(labels.region == index)
        own = labels[rows[evenly(len(rows), int(most))]]
        if not (model.regions and len(own)):
            found.append(
                Errors(
                    own,
                    _stated_errors(model, own),
                    own.residual,
                    np.zeros_like(own.residual),
                    _terms(model, index, own),
                    *np.zeros((3, count)),
                )
            )
            continue
        predictions = []
        for c, process in enumerate(model.regions[index].processes):
            # A fresh Posterior, so that only one N x N factor is alive at a time.
            mean, variance = replace(process.posterior).at(coordinates(problem, c, own.x), own.y)
            predictions.append((own.residual[:, c] - mean, variance))
        found.append(_errors(model, index, own, predictions))
    return found


def joined(regions: Sequence[Errors]) -> Labels:
    """The labels of all regions, one region after another."""
    return Labels(*map(np.concatenate, zip(*(vars(one.labels).values() for one in regions), strict=True)))


def _stated_errors(model: Model, labels: Labels) -> Array:
    return np.column_stack(
        [stated_errors(model.problem, labels, c) for c in range(len(model.problem.channels))]
    )


def _terms(model: Model, region: int, labels: Labels) -> Array:
    problem, sizes = model.problem, []
    for c, channel in enumerate(problem.channels):
        coefficients = np.nan_to_num(problem.evaluator(channel.derivative)(labels.x))
        if model.regions and len(labels):
            posterior = replace(model.regions[region].processes[c].posterior)
            coefficients += posterior.mean(coordinates(problem, c, labels.x))
        effect = (coefficients[:, 1:] * labels.u).sum(axis=1)
        sizes.append(np.minimum(np.abs(coefficients[:, 0]), np.abs(effect)))
    return np.column_stack(sizes)


def _errors(model: Model, region: int, labels: Labels, predictions: list[tuple[Array, Array]]) -> Errors:
    error, latent = (np.column_stack(part) for part in zip(*predictions, strict=True))
    latent = np.maximum(latent, 0)
    beta, added, noise = np.array(
        [(p.beta, p.added_noise, p.posterior.kernel.noise) for p in model.regions[region].processes]
    ).T
    return Errors(
        labels,
        _stated_errors(model, labels),
        error,
        latent,
        _terms(model, region, labels),
        noise,
        added,
        beta,
    )
