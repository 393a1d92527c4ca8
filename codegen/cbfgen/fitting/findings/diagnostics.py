"""What a user should know about a fit, in plain words and with the cure."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbfgen.arrays import Array
from cbfgen.findings import Finding, Severity
from cbfgen.fitting.findings.mismatch import mismatches
from cbfgen.fitting.findings.stretches import unexplained_stretches
from cbfgen.learning.gp.beta import enough_to_calibrate
from cbfgen.learning.labels.labels import WILD, WILD_RANGES, Labels, Steps, rms, stated_errors
from cbfgen.learning.labels.window import NOISE_SHARE, noise_share
from cbfgen.learning.model import Learned, Model, Process
from cbfgen.logs.run import Run

# A region with fewer labels has little data.
_FEW = 20
# Learning has done harm if the held-out error is this many times the nominal one.
_WORSE = 1.1
# Below this share of the derivative itself an error is harmless. With an exact model it is only rounding.
_HARMLESS = 1e-3
# The error comes in bursts if one part in this many of the labels has this share of its square.
_BURST_PART, _BURST_SHARE = 10, 0.7
# A fold lies beyond the others if its predicted variance is this many times the noise.
_EXTRAPOLATING = 2.0
# Labels are mostly noise at this many times the share that the automatic window aims for.
_TOO_NOISY = 4
# An error is unexplained if this share of it is left after learning. It must also pass these multiples of the noise
# and of the nominal derivative.
_UNEXPLAINED_SHARE, _OVER_NOISE, _OVER_NOMINAL = 0.75, 2, 0.1


def diagnose(
    model: Model, runs: Sequence[Run], steps: Steps, labels: Labels, window: float, noise: Array
) -> list[Finding]:
    """`steps`, `labels` and their `noise` are of the watched quantities, which begin with the channels."""
    found = [
        *mismatches(model.problem, runs, steps, labels, window, noise),
        *_too_noisy(model, labels, noise, window),
    ]
    if steps.left_out[WILD]:
        found.append(
            Finding(
                f"left out {steps.left_out[WILD]} step(s) with a value outside its range by more than {WILD_RANGES} "
                "times the range's width.",
                "If those values are real, widen the range.",
                "states",
                Severity.DOUBTFUL,
            )
        )
    found += _empty_regions(model)
    for name, region in zip(model.problem.regions.names, model.regions, strict=True):
        found += _scarcity(model, name, len(region.labels))
    return found


def unexplained(model: Model, runs: Sequence[Run], noise: Array) -> Iterator[Finding]:
    """Errors that learning leaves, all over a region or in stretches of the logs."""
    for name, region in zip(model.problem.regions.names, model.regions, strict=True):
        if len(region.labels) >= _FEW:
            yield from _unexplained(model, name, region, noise)
    yield from unexplained_stretches(model, runs)


def worsened(model: Model) -> Iterator[Finding]:
    """Regions in which learning made the error on held-out labels larger than the nominal model's."""
    for name, region in zip(model.problem.regions.names, model.regions, strict=False):
        for c, (channel, process) in enumerate(zip(model.problem.channels, region.processes, strict=True)):
            before, after = rms(stated_errors(model.problem, region.labels, c)), rms(process.held_out_error)
            matters = after > _HARMLESS * max(rms(own.labels.nominal[:, c]) for own in model.regions)
            if matters and _is_worse(region, process, before) and c >= model.problem.gps.goals:
                yield Finding(
                    f"in region '{name}' learning makes the error of '{channel.name}' worse: on held-out labels it "
                    f"goes from {before:.3g} to {after:.3g}.",
                    _why_worse(region, process),
                    f"regions.{name}",
                    Severity.UNSAFE,
                )


def _is_worse(region: Learned, process: Process, before: Array) -> bool:
    """Beyond what fitting that many weights to pure noise would add."""
    count = len(region.labels)
    by_chance = np.sqrt(1 + 2 * len(process.posterior.features) / max(count, 1))
    return count >= _FEW and bool(rms(process.held_out_error) > max(_WORSE, by_chance) * before)


def _why_worse(region: Learned, process: Process) -> str:
    squares, labels = np.sort(np.square(process.posterior.labels)), region.labels
    if squares[-len(squares) // _BURST_PART :].sum() > _BURST_SHARE * squares.sum():
        worst = int(np.abs(process.posterior.labels).argmax())
        return (
            f"Most of the error comes in bursts, as at {labels.time[worst]:.4g} s of log {labels.run[worst] + 1}: "
            "the likely cause is an input that saturates, a wheel that slips, or a push. State the limit under "
            "[constraints]. Cut such a stretch out of the logs only if it was a push."
        )
    if np.median(process.held_out_variance) > _EXTRAPOLATING * process.posterior.kernel.noise:
        return (
            "The likely cause is that each part of the logs covers other states or inputs, so no part can predict "
            "another. Log runs that overlap."
        )
    return (
        "The likely cause is that the machine differs from one run or stretch to the next, by something that is not "
        "a state, such as a load. Add it as a signal, or build from logs of one condition."
    )


def _too_noisy(model: Model, labels: Labels, noise: Array, window: float) -> Iterator[Finding]:
    shares = noise_share(labels, noise)
    names = [
        f"'{c.name}'"
        for c, share in zip(model.problem.channels, shares, strict=False)
        if share > _TOO_NOISY * NOISE_SHARE
    ]
    if names:
        cure = (
            "Log longer runs, which allow a longer window"
            if model.problem.learning.window is None
            else 'Set window = "auto"'
        )
        yield Finding(
            f"with a window of {window:.3g} s the labels of {', '.join(names)} are mostly sensor noise, which "
            "can bias the learned input gain.",
            f"{cure}.",
            "learning.window",
            Severity.DOUBTFUL,
        )


def _empty_regions(model: Model) -> Iterator[Finding]:
    regions = zip(model.problem.regions.names, model.regions, strict=True)
    names = [f"'{name}'" for name, region in regions if not len(region.labels)]
    if names:
        others = f", nor has {', '.join(names[1:])}" if names[1:] else ""
        yield Finding(
            f"region {names[0]} has no data{others}. The band there is a wide guess, so the filter may be "
            "infeasible.",
            "Log a run there.",
            "regions",
            Severity.DOUBTFUL,
        )


def _scarcity(model: Model, name: str, count: int) -> Iterator[Finding]:
    learning = model.problem.learning
    if 0 < count < _FEW:
        yield Finding(
            f"region '{name}' has little data, {count} label(s), so the filter is cautious there.",
            "Log more in it.",
            f"regions.{name}",
            Severity.DOUBTFUL,
        )
    if count and learning.beta == "calibrated" and not enough_to_calibrate(count, learning.confidence):
        yield Finding(
            f"region '{name}': {count} label(s) are too few to calibrate beta at a confidence of "
            f"{learning.confidence:g}, so it was calibrated on the held-out errors of all regions together.",
            "Log more in this region to give it a beta of its own.",
            f"regions.{name}",
            Severity.DOUBTFUL,
        )


def _unexplained(model: Model, name: str, region: Learned, noise: Array) -> Iterator[Finding]:
    for c, (channel, process) in enumerate(zip(model.problem.channels, region.processes, strict=True)):
        before, after = rms(stated_errors(model.problem, region.labels, c)), rms(process.held_out_error)
        if _is_worse(region, process, before) and c >= model.problem.gps.goals:
            continue
        matters = before > max(_OVER_NOISE * noise[c], _OVER_NOMINAL * rms(region.labels.nominal[:, c]))
        if matters and after > _UNEXPLAINED_SHARE * before:
            yield Finding(
                f"in region '{name}' no model explains much of the error of '{channel.name}': on held-out "
                f"labels, learning only takes it from {before:.3g} to {after:.3g}.",
                "Look for a force that is not logged, or for a missing feature or region.",
                f"regions.{name}",
                Severity.DOUBTFUL,
            )
