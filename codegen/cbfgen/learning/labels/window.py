"""window = "auto": the shortest window whose label noise is small beside the residual."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels.labels import Labels, Steps, rms, windowed
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.problem.problem import Problem

NOISE_SHARE = 0.125
_SIZES = (1, 2, 3, 4, *(round(4 * 1.25**power) for power in range(1, 40)))
_FEWEST_PER_REGION = 8
_FEWEST = 40
# On fewer labels than this the hyperparameters overfit, which costs more than somewhat noisier labels do.
_AMPLE = 100


def choose_window(problem: Problem, steps: Steps) -> float:
    """Seconds; 0 is the one-step difference. It stops growing before a region runs short of labels."""
    period = float(np.median(steps.periods))
    plenty = np.bincount(steps.labels.region, minlength=len(problem.regions.names)) >= 4 * _FEWEST_PER_REGION
    channels = len(problem.channels)
    jitter = sensor_noise(problem, steps)[-1]
    chosen, share = steps.blur, np.inf
    for size in (size for size in _SIZES if size * period >= 0.99 * steps.blur):
        seconds = size * period if size > 1 else 0.0
        labels = windowed(problem, steps, seconds)
        counts = np.bincount(labels.region, minlength=len(plenty))
        fewest = _AMPLE if share <= 2 * NOISE_SHARE else _FEWEST
        if share <= NOISE_SHARE or len(labels) < fewest or (counts[plenty] < _FEWEST_PER_REGION).any():
            break
        chosen, share = seconds, noise_share(labels, label_noise(steps, jitter, seconds))[:channels].max()
    return chosen


def noise_share(labels: Labels, noise: Array) -> Array:
    """Noise over the size of the residual. A residual below a tenth of the nominal derivative counts as that."""
    signal = np.sqrt(np.maximum(rms(labels.residual) ** 2 - noise**2, 0))
    return noise / np.maximum(np.maximum(signal, 0.1 * rms(labels.nominal)), np.finfo(float).tiny)
