"""window = "auto": the shortest window whose labels are predictable, as far as they are over the filter's horizon.

White sensor noise is known beforehand, and must be small beside the residual. Vibration and filtered noise show only
in held-out errors, which a longer window averages away. What lasts for the horizon stays, and is in the band.
"""

from functools import cache

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels.held_out import MOST_JUDGED, held_out_misses
from cbfgen.learning.labels.labels import Labels, Steps, hann, rms, windowed
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.problem import Problem

NOISE_SHARE = 0.125
_SIZES = (1, 2, 3, 4, *(round(4 * 1.25**power) for power in range(1, 40)))
_FEWEST_PER_REGION = 8
_FEWEST = 40
# On fewer labels than this the hyperparameters overfit, which costs more than somewhat noisier labels do.
_AMPLE = 100
# Labels are predictable if no more than this share of them is left, or than twice what is left over the horizon.
_PREDICTABLE = 0.5


def choose_window(problem: Problem, steps: Steps) -> float:
    """Seconds; 0 is the one-step difference. It stops growing before a region runs short of labels."""
    period = float(np.median(steps.periods))
    plenty = np.bincount(steps.labels.region, minlength=len(problem.regions.names)) >= 4 * _FEWEST_PER_REGION
    channels = len(problem.channels)
    jitter = sensor_noise(problem, steps)[-1]
    chosen, share, horizon = steps.blur, np.inf, horizon_of(problem, steps)
    lasting = cache(lambda: _unpredicted(problem, steps, horizon))
    for size in (size for size in _SIZES if size * period >= 0.99 * steps.blur):
        seconds = size * period if size > 1 else 0.0
        if share <= NOISE_SHARE:
            left, whole = _unpredicted(problem, steps, chosen)
            is_unpredictable = left > _PREDICTABLE * whole
            if seconds > horizon or not is_unpredictable.any():
                break
            if not (_PREDICTABLE * left > lasting()[0])[is_unpredictable].any():
                break
        labels = windowed(problem, steps, seconds)
        counts = np.bincount(labels.region, minlength=len(plenty))
        fewest = _AMPLE if share <= 2 * NOISE_SHARE else _FEWEST
        if len(labels) < fewest or (counts[plenty] < _FEWEST_PER_REGION).any():
            break
        chosen, share = seconds, noise_share(labels, label_noise(steps, jitter, seconds))[:channels].max()
    return chosen


def horizon_of(problem: Problem, steps: Steps) -> float:
    """The seconds in which the model takes the learned quantities across their logged spread, as a stop does."""
    some = steps.labels[evenly(len(steps.labels), MOST_JUDGED)]
    longest = float(steps.duration.sum()) / _FEWEST
    values = problem.evaluator([channel.value for channel in problem.channels])(some.x)
    rates, spreads = (
        rms(some.nominal[:, : len(problem.channels)]),
        rms(values - values.sum(axis=0) / max(len(some), 1)),
    )
    return (
        float(np.median(np.minimum(spreads, longest * rates)[rates > 0] / rates[rates > 0]))
        if rates.any()
        else 0.0
    )


def _unpredicted(problem: Problem, steps: Steps, seconds: float) -> tuple[Array, Array]:
    """By channel, what a rough model of the states and the recent inputs leaves of held-out labels, and their size."""
    source, channels = steps.labels, len(problem.channels)
    rows = max(steps.windows(seconds), key=len, default=np.empty((0, 1), dtype=np.intp))
    rows = rows[evenly(len(rows), min(MOST_JUDGED, max(_AMPLE * MOST_JUDGED // rows.shape[1], _AMPLE)))]
    weights = hann(rows.shape[1]) / hann(rows.shape[1]).sum()
    u, x = source.u[rows], source.x[:, : len(problem.states)][rows]
    earlier = (source.u[np.maximum(rows - 4**power, 0)] for power in range(3))
    parts = (source.residual[:, :channels][rows], source.nominal[:, :channels][rows], x, u, u**2, *earlier)
    labels, *regressors = (np.einsum("k,wkj->wj", weights, part) for part in parts)
    misses = held_out_misses(np.hstack(regressors), labels, source.region[rows[:, 0]], source.run[rows[:, 0]])
    return rms(misses), _size(rms(labels), regressors[0])


def noise_share(labels: Labels, noise: Array) -> Array:
    """Noise over the size of the residual."""
    return noise / _size(np.sqrt(np.maximum(rms(labels.residual) ** 2 - noise**2, 0)), labels.nominal)


def _size(residual: Array, nominal: Array) -> Array:
    """A residual below a tenth of the nominal derivative counts as that."""
    return np.asarray(np.maximum(np.maximum(residual, 0.1 * rms(nominal)), np.finfo(float).tiny))
