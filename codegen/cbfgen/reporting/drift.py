"""Whether new logs come from a machine other than the one that the model describes.

Time is cut into blocks that outlast the labels' overlap and the bursts of errors seen in training. Each block
places three bets against the model, with a payoff e > 0 whose mean is at most 1 if the machine is unchanged:

- Misses. A label misses if its error is beyond the band that held 95 % of the held-out errors, noise
  included. The block's share s of them has a mean of at most p, however its labels depend on each other,
  and e = 1/2 + s / (2 p).
- Too fast, and too slow. The block votes v = +1 or -1 if its derivatives are larger or smaller than
  predicted, beyond the model's own doubt, and else 0. Noise votes both ways, so the mean of v is at most b,
  and e = 1 + c (v - b). This finds a change of mass or gain that the noise hides in each single label.

Payoffs are bounded, so heavy tails do no harm. By Ville's inequality, their product from a given block on
ever reaches 1/a with a chance of at most a. The risk is shared among all bets, starts, channels and regions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.gp.beta import calibrated, enough_to_calibrate
from cbfgen.learning.gp.extent import extent_of
from cbfgen.learning.labels.labels import Labels, rms
from cbfgen.learning.model import Model, Process
from cbfgen.reporting.accuracy import Errors, joined

_RISK = 0.01
_CONFIDENCE = 0.95
# p, b and c above. The first two leave room for the ways in which runs of one machine differ.
_USUAL_MISSES, _USUAL_LEAN, _STAKE = 0.1, 0.2, 0.7
# Noise-free labels give bands far narrower than any change that matters. A share of the derivative, or of the
# terms that cancel in it: a motor that settles a few per cent faster than it was logged has not drifted.
_MATERIAL = 0.05
# The GP's own error is one draw that all labels near a state share, so it does not average out over blocks.
# Where it dwarfs the noise, its part of the band is widened by this, lest new states read as a new machine.
_DOUBT = 3
# Misses, too fast and too slow.
_BETS = 3
_BLOCK_WINDOWS, _BLOCK_SAMPLES = 2, 5


@dataclass(frozen=True)
class Drift:
    """A stretch in which one channel's labels in one region are not what the model predicts."""

    region: int
    channel: int
    start: tuple[int, float]
    """The run, and the time in it."""
    end: tuple[int, float]


@dataclass(frozen=True)
class _Series:
    """All regions' labels in the order of runs and time. The arrays have shape (N, channels)."""

    labels: Labels
    error: Array
    learned: Array
    doubt: Array
    """The part of the band that is not noise."""
    terms: Array
    missed: Mask
    typical: Array
    """The size of each channel's derivative in training."""


def without_wariness(model: Model) -> Model:
    """The model to bet against. The filter's band is far wider where an input varied little, and would hide a drift."""

    def plain(channel: int, process: Process) -> Process:
        posterior, doubt = process.posterior, process.posterior.doubt
        if doubt is None or not len(doubt.most_novel_gain):
            return process
        spans = np.array([span for _, span in model.problem.channels[channel].coordinates])
        extent = extent_of(posterior.points[:, : len(spans)], posterior.y[:, 1:], spans, is_wary=False)
        doubt = replace(doubt, most_gain=doubt.most_novel_gain)
        return replace(process, posterior=replace(posterior, extent=extent, doubt=doubt))

    regions = (
        replace(one, processes=tuple(starmap(plain, enumerate(one.processes)))) for one in model.regions
    )
    return replace(model, regions=tuple(regions))


def find_drift(
    trained: Sequence[Errors],
    new: Sequence[Errors],
    *,
    channels: range,
    window: float,
    period: float,
    noise: Array,
) -> tuple[list[Drift], bool]:
    """The drifts in the given channels, and whether the logs are long enough to show one.

    `noise` is the deviation that the new logs' own sensor noise leaves in each channel's labels.
    """
    series = _series(trained, new, noise)
    labels = series.labels
    slot = np.floor(labels.time / max(_BLOCK_WINDOWS * window, _BLOCK_SAMPLES * period, _burst(trained)))
    blocks = np.cumsum(np.append(0, (np.diff(slot) != 0) | (np.diff(labels.run) != 0)))
    # Each region alone, so that the others cannot dilute its change; and all together, for short logs.
    groups = [np.flatnonzero(labels.region == region) for region in np.unique(labels.region)]
    if len(groups) > 1:
        groups.append(np.arange(len(labels)))
    starts = _BETS * len(channels) * sum(len(np.unique(blocks[rows])) for rows in groups)
    needed = np.log(starts / _RISK)
    found: dict[tuple[int, int], Drift] = {}
    for rows in groups:
        block = np.unique(blocks[rows], return_inverse=True)[1]
        for channel in channels:
            for payoffs in _bets(series, rows, block, channel):
                evidence, first, after = _strongest(payoffs)
                is_known = any((region, channel) in found for region in labels.region[rows[block == first]])
                if evidence >= needed and not is_known:
                    won = rows[(block >= first) & (block < after) & (payoffs[block] > 1)]
                    found = _located(labels[won], channel) | found
    could_show = (blocks[-1] + 1) * np.log(_miss_payoff(np.ones(1))[0]) >= needed
    return [found[key] for key in sorted(found)], bool(could_show)


def lasting_misses(missed: Mask, block: Indices, series: int) -> int | None:
    """The first sample of a stretch with more misses than chance explains, in one of so many `series`."""
    evidence, first, _ = _strongest(_miss_payoff(np.bincount(block, weights=missed) / np.bincount(block)))
    return (
        int(np.flatnonzero(missed & (block >= first))[0])
        if evidence >= np.log(series * (block[-1] + 1) / _RISK)
        else None
    )


def _series(trained: Sequence[Errors], new: Sequence[Errors], noise: Array) -> _Series:
    typical = rms(np.vstack([errors.measured for errors in trained or new]))
    scores = [errors.error / np.sqrt(errors.latent + errors.noise) for errors in trained]
    pooled = np.vstack([np.empty((0, len(noise))), *scores])
    parts = []
    for region, errors in enumerate(new):
        own = scores[region] if scores and enough_to_calibrate(len(scores[region]), _CONFIDENCE) else pooled
        widths = np.array([calibrated(column, 0, _CONFIDENCE) for column in own.T])
        scatter = np.maximum(errors.noise, noise**2)
        novelty = errors.latent / (errors.latent + 10 * scatter + np.finfo(float).tiny)
        doubt = (1 + (_DOUBT - 1) * novelty) * widths * np.sqrt(errors.latent)
        band = np.hypot(doubt, widths * np.sqrt(scatter))
        material = _MATERIAL * np.maximum(typical, np.abs(errors.measured))
        missed = np.abs(errors.error) > np.maximum(band + _MATERIAL * errors.terms, material)
        parts.append((errors.error, errors.measured - errors.error, doubt, errors.terms, missed))
    labels = joined(new)
    order = np.lexsort((labels.time, labels.run))
    error, learned, doubt, terms, missed = (np.vstack(part)[order] for part in zip(*parts, strict=True))
    return _Series(labels[order], error, learned, doubt, terms, missed, typical)


def _burst(trained: Sequence[Errors]) -> float:
    """Seconds that an unbroken series of held-out misses typically lasts."""
    if not trained:
        return 0.0
    series = _series(trained, trained, np.zeros_like(trained[0].noise))
    lengths: list[float] = []
    for run in np.unique(series.labels.run):
        rows = series.labels.run == run
        time = series.labels.time[rows]
        for column in series.missed[rows].T:
            first, after = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2).T
            lengths += list(time[after - 1] - time[first])
    return float(np.mean(lengths)) if lengths else 0.0


def _bets(series: _Series, rows: Indices, block: Indices, channel: int) -> list[Array]:
    """Each bet's payoff in each block. A block in which little is predicted to move does not vote."""

    def mean(values: Array | Mask) -> Array:
        return np.bincount(block, weights=values) / np.bincount(block)

    error, learned, doubt = (part[rows, channel] for part in (series.error, series.learned, series.doubt))
    size, along = np.sqrt(mean(learned**2)), mean(error * learned)
    bound = np.maximum(2 * _MATERIAL * np.maximum(size, mean(series.terms[rows, channel])), mean(doubt))
    vote = np.sign(along) * (np.abs(along) > bound * size)
    stake = _STAKE * (size > series.typical[channel] / 2)
    leaning = [1 + stake * (side * vote - _USUAL_LEAN) for side in (1, -1)]
    return [_miss_payoff(mean(series.missed[rows, channel])), *leaning]


def _miss_payoff(share: Array) -> Array:
    return 0.5 + share / (2 * _USUAL_MISSES)


def _strongest(payoffs: Array) -> tuple[float, int, int]:
    """The largest log-product over consecutive blocks, the first of them, and the one after the last."""
    total = np.append(0, np.cumsum(np.log(payoffs)))
    rise = total - np.minimum.accumulate(total)
    after = int(rise.argmax())
    return float(rise[after]), after - int(total[after::-1].argmin()), after


def _located(labels: Labels, channel: int) -> dict[tuple[int, int], Drift]:
    """A drift for each region that has a fair part of the labels that bear it out."""
    counts, found = np.bincount(labels.region), {}
    for region in map(int, np.flatnonzero(counts >= counts.max() / 2)):
        ends = np.flatnonzero(labels.region == region)[[0, -1]]
        start, end = ((int(labels.run[k]), float(labels.time[k])) for k in ends)
        found[region, channel] = Drift(region, channel, start, end)
    return found
