"""An input that is itself a measurement, such as a motor's current, has noise that never acted on the machine.

Least squares shrinks a gain by the share of such noise, and prefers any lag that smooths it. So identification takes
the input's expected value in its place: what the states up to each moment explain, plus the rest through a Wiener
filter. That filter looks ahead, so it is kept away from the part that is feedback.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d

from cbfgen.arrays import Array
from cbfgen.learning.actuator import commands
from cbfgen.learning.identification.prediction import BLOCKS, apart_from, past_of
from cbfgen.learning.labels.labels import wild_rows
from cbfgen.learning.labels.noise import MEDIAN_TO_DEVIATION
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import unwrap

# Noise below this share of an input's spread is the rounding of a log, or the curvature of a smooth input.
_NO_NOISE = 1e-3
# The spectrum is averaged over this many lines. It counts as noise up to four of that mean's standard errors.
_LINES = 4 * BLOCKS
_STILL_NOISE = 1 + 4 * np.sqrt(2 / _LINES)


def denoised(problem: Problem, runs: Sequence[Run]) -> tuple[list[Run], Array]:
    """The runs without the white part of their inputs, and the deviation of that part."""
    x = np.vstack([_tame_path(problem, run) for run in runs])
    u = np.vstack(
        [np.column_stack([commands(run, *one) for one in enumerate(problem.inputs)]) for run in runs]
    )
    present = np.column_stack([np.ones(len(x)), x - x.mean(axis=0), np.sign(x)])
    noise = np.minimum(_white_part(u), _white_part(apart_from(present, u)))
    noise *= noise > _NO_NOISE * u.std(axis=0)
    known = present.shape[1] + x.shape[1] * past_of(x[:, 0]).shape[1]
    if not noise.any() or len(x) < BLOCKS * known:
        return list(runs), 0 * noise
    states = dct(np.hstack([present, *map(past_of, (x - x.mean(axis=0)).T)]), norm="ortho", axis=0)
    removed = np.column_stack([_noise_in(own, states, size) for own, size in zip(u.T, noise, strict=True)])
    parts = np.split(removed, np.cumsum([len(run.time) for run in runs[:-1]]))
    return [replace(run, u=run.u - part) for run, part in zip(runs, parts, strict=True)], noise


def _tame_path(problem: Problem, run: Run) -> Array:
    is_wild = wild_rows(problem.variables, run.x)
    return unwrap(problem.variables, np.where(is_wild[:, None], np.median(run.x, axis=0), run.x))


def _white_part(values: Array) -> Array:
    """By the median, which steps do not move. A second difference of white noise has six times its variance."""
    if len(values) < 3:
        return np.zeros(values.shape[1])
    return np.asarray(
        MEDIAN_TO_DEVIATION * np.median(np.abs(np.diff(values, 2, axis=0)), axis=0) / np.sqrt(6)
    )


def _noise_in(u: Array, states: Array, noise: float) -> Array:
    """`states` are the spectral lines of what feedback may use.

    The feedback is fitted where the rest is quiet. Elsewhere the states follow the excitation, as if they caused it.
    """
    if not noise:
        return 0 * u
    rest = lines = dct(u, norm="ortho")
    for _ in range(2):
        weights = np.maximum(uniform_filter1d(rest**2, _LINES), noise**2)[:, None] ** -0.5
        rest = (apart_from(weights * states, weights * lines[:, None]) / weights)[:, 0]
    spectrum = np.maximum(uniform_filter1d(rest**2, _LINES), np.finfo(float).tiny)
    floor = min(noise**2, float(np.median(spectrum[len(spectrum) // 2 :])))
    return np.asarray(
        idct(np.where(spectrum > _STILL_NOISE * floor, floor / spectrum, 1) * rest, norm="ortho")
    )
