"""Holding each GP's input gains against what the logs can tell.

A GP takes its labels' errors as independent of the inputs. Under feedback they are not, and its gain can then be far
off, with a narrow band. Where it agrees with identification/gains.py it stays, with at least the doubt found there.
Where it does not, that gain is given to it, and it learns the rest again.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.learning.explicit_features import NOMINAL_ERROR, Given
from cbfgen.learning.gp.posterior import Posterior
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.drives import Calibrated
from cbfgen.learning.identification.equations import Equations, finite
from cbfgen.learning.identification.gains import Gains, told_gains
from cbfgen.learning.identification.identify import Identified
from cbfgen.learning.identification.prediction import CLEAR, STEPS_AHEAD
from cbfgen.learning.labels.held_out import MATERIAL
from cbfgen.learning.labels.labels import rms, window_steps
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Learned, Process, coordinates
from cbfgen.learning.processes import Place
from cbfgen.problem.problem import Problem

# An input matters to a quantity if the model gives it this share of the strongest input's effect.
_MATTERS = 0.1
PROBES = 256


@dataclass(frozen=True)
class Checked:
    """The gains of one GP."""

    gains: Gains
    matters: Mask
    sizes: Array
    """Of each nominal gain, at the labels."""
    period: float
    """Of the steps in `gains`."""
    labels: float
    """Their RMS."""


def check_gains(
    problem: Problem, regions: Sequence[Learned], known: Identified, window: float, sizes: Array
) -> dict[Place, Checked]:
    """`sizes` are those of y."""
    return dict(
        _checked(Equations(problem, known.excerpt, problem.channels), regions, window, sizes, known.is_stuck)
    )


def _checked(
    equations: Equations, regions: Sequence[Learned], window: float, sizes: Array, is_stuck: bool
) -> Iterator[tuple[Place, Checked]]:
    problem, period = equations.problem, float(np.median(equations.steps.periods))
    steps = max(STEPS_AHEAD, int(window_steps(equations.steps.blur, period)))
    for r, region in enumerate(regions):
        rows = equations.rows(r)
        for c in range(problem.gps.goals, len(problem.channels) if len(region.labels) and len(rows) else 0):
            nominal = nominal_gains(problem, c, region)
            effects, posterior = rms(nominal) * sizes[1:], region.processes[c].posterior
            if not effects.any():
                continue
            further = _shapes(problem, c, region, equations.x[rows], equations.steps.labels.u[rows])
            if (equation := equations.of(r, c, further)) is not None:
                gains = told_gains(equation, int(window_steps(window, period)), steps, is_stuck)
                matters = effects > _MATTERS * effects.max()
                yield (r, c), Checked(gains, matters, rms(nominal), period, float(rms(posterior.labels)))


def joint_gains(
    problem: Problem, regions: Sequence[Learned], joints: Calibrated, sizes: Array
) -> dict[Place, Checked]:
    """Of a robot, whose gains the inverse form has told. Other inputs do not move its joints."""
    found, doubts = {}, np.pad(joints.doubts, (0, len(problem.inputs) - len(joints.doubts)))
    for r, region in enumerate(regions):
        for c in range(problem.gps.goals, len(problem.channels) if len(region.labels) else 0):
            nominal, process = nominal_gains(problem, c, region), region.processes[c]
            effects, errors = rms(nominal) * sizes[1:], learned_errors(process.posterior, nominal)[0]
            gains = Gains(errors, doubts, doubts < NOMINAL_ERROR, 0.0, process.held_out_error)
            matters = (effects > _MATTERS * effects.max()) & (doubts > 0)
            period = float(np.median(np.abs(np.diff(region.labels.time, prepend=0))))
            found[r, c] = Checked(gains, matters, rms(nominal), period, float(rms(process.posterior.labels)))
    return found


def of_drives(problem: Problem, joints: Calibrated | None) -> dict[Place, Given]:
    """What a robot's GPs leave to its calibration. With regions, drives must be free to differ in them.

    A servo's gain acts on the command's lead, and not on the command. That is one of its physical features.
    """
    count = len(joints.doubts) if joints and len(problem.regions.names) == 1 else len(problem.servos)
    given = Given(dict.fromkeys(range(count), 0.0))
    return {
        (r, c): given
        for r in range(len(problem.regions.names))
        for c, channel in enumerate(problem.channels)
        if any(gain != 0 for gain in channel.derivative[1:][:count])
    }


def _shapes(problem: Problem, channel: int, region: Learned, x: Array, u: Array) -> Array:
    """What the GP found beside each input's mean gain: its drift, and how the gains vary. Shape (N, 2)."""
    posterior = region.processes[channel].posterior
    points = finite(coordinates(problem, channel, x))
    mean = np.vstack([posterior.mean(part) for part in np.array_split(points, 1 + len(points) // 2000)])
    average = learned_errors(posterior, nominal_gains(problem, channel, region))[0]
    nominal = finite(problem.evaluator(problem.channels[channel].derivative[1:])(x))
    varying = mean[:, 1:] - average * nominal
    varying *= rms(varying) > IMMATERIAL * rms(nominal)
    return np.column_stack([mean[:, 0], (varying * u).sum(axis=1)])


def nominal_gains(problem: Problem, channel: int, region: Learned) -> Array:
    x = region.labels.x[evenly(len(region.labels), PROBES)]
    return finite(problem.evaluator(problem.channels[channel].derivative[1:])(x))


def learned_errors(posterior: Posterior, nominal: Array) -> tuple[Array, Array]:
    """The GP's mean relative error of each gain, and its deviation."""
    mean, covariance = posterior.predict(posterior.points[evenly(len(posterior.points), PROBES)])
    squares = np.where(nominal.any(axis=0), np.square(nominal).sum(axis=0), np.inf)
    variances = np.median(np.diagonal(covariance, axis1=1, axis2=2)[:, 1:], axis=0) * len(nominal)
    return (mean[:, 1:] * nominal).sum(axis=0) / squares, np.sqrt(np.abs(variances) / squares)


def to_give(
    problem: Problem, regions: Sequence[Learned], checked: Mapping[Place, Checked]
) -> dict[Place, Given]:
    """For each GP with a gain that the logs do not bear out."""
    found = {}
    for (r, c), one in checked.items():
        errors, deviations = learned_errors(
            regions[r].processes[c].posterior, nominal_gains(problem, c, regions[r])
        )
        gains = one.gains
        allowed = np.maximum(np.maximum(deviations, gains.deviations / 2), IMMATERIAL)
        # However wide a GP's own doubt, it does not excuse a mean that is clearly not the gain which the logs tell.
        allowed = np.minimum(allowed, np.maximum(CLEAR * gains.deviations, MATERIAL))
        is_off = (np.abs(errors - gains.errors) > allowed) | ((1 + errors) * (1 + gains.errors) < 0)
        is_off |= ~gains.is_told & (deviations < gains.deviations / 2)
        if (is_off := is_off & one.matters).any():
            is_blind = not (gains.is_told & one.matters).any() and gains.disturbance > _MATTERS * one.labels
            found[r, c] = Given({int(i): float(gains.errors[i]) for i in np.flatnonzero(is_off)}, is_blind)
    return found


def with_gain_doubt(
    problem: Problem, regions: Sequence[Learned], checked: Mapping[Place, Checked]
) -> tuple[Learned, ...]:
    def widened(r: int, c: int, process: Process) -> Process:
        if (one := checked.get((r, c))) is None:
            return process
        errors, deviations = learned_errors(process.posterior, nominal_gains(problem, c, regions[r]))
        wanted = one.gains.deviations**2 + (errors - one.gains.errors) ** 2
        lacking = np.where(one.matters & (wanted - deviations**2 > IMMATERIAL**2), wanted, 0) * one.sizes**2
        posterior = process.posterior
        if not lacking.any() or posterior.doubt is None or posterior.extent is None:
            return process
        doubted = replace(posterior, doubt=posterior.doubt.at_least(lacking, posterior.extent))
        added, basis = doubted.doubt_at_labels - posterior.doubt_at_labels, process.basis
        return replace(
            process,
            posterior=doubted,
            basis=replace(basis, probe_variance=basis.probe_variance + added[basis.probes]),
            held_out_variance=process.held_out_variance + added,
        )

    return tuple(
        replace(region, processes=tuple(widened(r, c, own) for c, own in enumerate(region.processes)))
        for r, region in enumerate(regions)
    )
