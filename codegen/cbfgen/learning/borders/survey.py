"""The logs as a search for borders sees them: each state's error over short windows, and what may explain it.

A regressor is averaged over a window as the error is. So a window may straddle any border that is tried.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.borders.least_squares import Fit
from cbfgen.learning.labels.labels import Steps, hann, rms, window_steps
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable, wrap

# These bound the time of a search. Of longer logs it takes stretches of so many rows, spread over all of them.
MOST_ROWS, _STRETCH_ROWS, _MOST_WINDOWS, _MOST_VARIABLES = 60_000, 500, 2400, 24
# The window grows until the sensors' noise is this share of the error, or fewer than that many would be left.
_SIZES, _NOISE_SHARE, _AMPLE_WINDOWS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128), 0.1, 100
FEWEST_WINDOWS = 40
# An error below this share of a derivative is as good as none. Else exact logs would make evidence of any trifle.
_NEGLIGIBLE = 0.01
# Products of two variables are offered for up to this many.
_MOST_MULTIPLIED = 6
# Windows are left out, and held out, in blocks of this many.
_KEPT_BLOCK, _HELD_OUT_BLOCK, _FOLDS = 100, 6, 5


@dataclass(frozen=True)
class Survey:
    """S steps and N windows, in d variables on which a border may lie."""

    variables: tuple[Variable, ...]
    likeliest: tuple[int, ...]
    """Their places, in the order in which they are taken where the logs cannot tell which holds a border."""
    is_driven: tuple[bool, ...]
    """Whether each is a state that an input drives, as a speed is."""
    z: Array
    move: Array
    """The variables in the middle of each step, and how far they move in it. Shape (S, d)."""
    inputs: Array
    switching: Array
    """The regressors whose weights may change at a border. Shape (S, k)."""
    average: csr_array
    """Each step's weight in each window. Shape (N, S)."""
    centres: Indices
    """The step in the middle of each window."""
    base: Array
    """The regressors that every model has. Shape (N, p)."""
    errors: Array
    """Of the states that have any, each over what is negligible for it. Shape (N, C)."""
    pushes: Array
    """What each input's change in one step does to each of those. Shape (N, C, m)."""
    lateness: Array
    """The weights with which the pushes have been taken off the errors. Shape (C, m)."""

    def retimed(self, design: Array) -> Self:
        """Without what comes of inputs that act sooner or later than was found, by up to a window.

        The pushes are no regressors like those of the `design`. Under feedback they follow the measured derivative,
        and with a free weight would explain any border away.
        """
        count, states, _ = self.pushes.shape
        left = Fit(design, np.hstack([self.errors, self.pushes.reshape(count, -1)])).left
        pushes, most = left[:, states:].reshape(self.pushes.shape), self.average.nnz / count
        further = [np.linalg.lstsq(pushes[:, j], left[:, j], rcond=1e-9)[0] for j in range(states)]
        lateness = np.clip(self.lateness + np.array(further), -most, most)
        return replace(
            self,
            errors=self.errors - (self.pushes * (lateness - self.lateness)).sum(axis=2),
            lateness=lateness,
        )

    @cached_property
    def reach(self) -> Array:
        """The width of each variable's logged values."""
        return np.ptp(np.quantile(self.z, [0.01, 0.99], axis=0), axis=0)

    @cached_property
    def folds(self) -> Indices:
        return np.arange(len(self.errors)) // _HELD_OUT_BLOCK % _FOLDS

    def curves(self, index: int, pieces: int, *, on_gains: bool) -> Array:
        """Cubic splines in a variable, or past the last of those in an input. Shape (N, columns)."""
        values = np.hstack([self.z, self.inputs])[:, index]
        place = np.clip((values - values.min()) / np.ptp(values), 0, 1) * pieces
        splines = BSpline.design_matrix(place, np.arange(-3.0, pieces + 4), 3)
        factors = self.inputs.T if on_gains else np.ones((1, len(values)))
        return np.hstack([((self.average * factor) @ splines).toarray() for factor in factors])


def excerpts(runs: Sequence[Run]) -> list[Run]:
    """The runs, or of long ones evenly spread stretches."""
    share = MOST_ROWS / sum(len(run.time) for run in runs)
    if share >= 1:
        return list(runs)
    found = []
    for run in runs:
        stretch = np.arange(len(run.time)) // _STRETCH_ROWS
        rows = np.flatnonzero(np.ceil((stretch + 1) * share) > np.ceil(stretch * share))
        found.append(
            replace(
                run,
                time=run.time[rows],
                x=run.x[rows],
                u=run.u[rows],
                connected=run.connected[rows[:-1]] & (np.diff(rows) == 1),
                readings={},
                error=None if run.error is None else run.error[rows],
            )
        )
    return found


def border_places(problem: Problem) -> list[int]:
    """The entries of x on which a border is looked for: the features, but for the slots of a group."""
    stated = problem.learning.features
    places = [
        k
        for k, one in enumerate(problem.variables)
        if one.slot is None and one.name in (stated or [one.name])
    ]
    return places[:_MOST_VARIABLES]


def standard(columns: Array) -> Array:
    """Those that vary, each with mean 0 and deviation 1."""
    columns = np.nan_to_num(columns, posinf=0, neginf=0)
    columns = columns[:, _varies(columns)]
    return np.asarray((columns - columns.mean(axis=0)) / columns.std(axis=0))


def linear_terms(problem: Problem, x: Array) -> Array:
    """The variables on which the error may depend. An angle comes as its cosine and sine."""
    columns = [np.zeros(len(x))]
    for k in border_places(problem):
        turn = 2 * np.pi * x[:, k] / problem.variables[k].span
        columns += [np.cos(turn), np.sin(turn)] if problem.variables[k].periodic else [x[:, k]]
    return standard(np.column_stack(columns))


def survey_of(problem: Problem, steps: Steps, region: int) -> Survey | None:
    """Of one region. None where it has too few windows, or no error beyond the noise."""
    chosen = _windows(problem, steps, region)
    if chosen is None:
        return None
    average, noise = chosen
    used = np.unique(average.indices)
    average, own = average[:, used], steps.labels[used]
    slopes, errors = own.residual + own.nominal, average @ own.residual
    negligible = _NEGLIGIBLE * np.maximum(rms(average @ slopes), rms(errors))
    is_wrong = rms(errors) > np.hypot(noise, negligible)
    x = wrap(problem.variables, own.x)
    places = [k for k in border_places(problem) if _varies(x[:, [k]])[0]]
    if not (is_wrong.any() and places):
        return None
    moves = np.pad(np.abs(slopes) * steps.duration[used, None], ((0, 0), (0, len(problem.signals))))
    lines, inputs = linear_terms(problem, x), standard(own.u)
    y = np.column_stack([np.ones(len(x)), inputs])
    is_few = lines.shape[1] <= _MOST_MULTIPLIED
    speeds = lines if is_few else standard(x[:, np.flatnonzero(is_wrong)])
    switching = np.hstack([y, speeds, standard(own.nominal[:, is_wrong])])
    products = [a * b for a, b in itertools.combinations_with_replacement(lines.T, 2)] if is_few else []
    frictions = problem.calibration.get("frictions", {})
    base = [
        switching,
        *(y * line[:, None] for line in lines.T),
        *products,
        # Dry friction that the model has already needs no border, even if its size is off.
        *(
            np.tanh(x[:, k] / frictions[one.name]["width"])
            for k, one in enumerate(problem.states)
            if one.name in frictions
        ),
    ]
    rows = [row for row, is_kept in zip(problem.dynamics, is_wrong, strict=True) if is_kept]
    gains, changes = problem.grouped_evaluator([row[1:] for row in rows])(x), _changes(steps)[used]
    pushes = [average @ (np.nan_to_num(own, posinf=0, neginf=0) * changes) for own in gains]
    survey = Survey(
        variables := tuple(problem.variables[k] for k in places),
        _likeliest(problem, variables),
        tuple(one.name in driven_states(problem.flow) for one in variables),
        x[:, places],
        moves[:, places],
        inputs,
        switching,
        average,
        np.rint(average @ np.arange(len(x))).astype(np.intp),
        average @ np.column_stack(base),
        errors[:, is_wrong] / negligible[is_wrong],
        np.stack(pushes, axis=1) / negligible[is_wrong, None],
        np.zeros((len(pushes), len(problem.inputs))),
    )
    return survey.retimed(survey.base)


def _changes(steps: Steps) -> Array:
    """Of the inputs in one step. Zero at the ends of a stretch."""
    found = np.gradient(steps.labels.u, axis=0)
    found[steps.starts] = found[steps.starts - 1] = 0
    return np.asarray(found)


def _likeliest(problem: Problem, variables: Sequence[Variable]) -> tuple[int, ...]:
    """First those that no formula uses, and which so are there for the error's sake. Last those that drive others."""
    driving = symbols_in([term for row in problem.dynamics for term in row])
    watched = symbols_in([one.levels[0] for one in problem.goals + problem.barriers if one.levels])
    uses = [(one.symbol in driving, one.symbol in watched) for one in variables]
    return tuple(sorted(range(len(variables)), key=uses.__getitem__))


def _windows(problem: Problem, steps: Steps, region: int) -> tuple[csr_array, Array] | None:
    """The weights of the region's windows, and the deviation that noise gives each state's error in one."""
    period, lengths = (
        float(np.median(steps.periods)),
        steps.lengths[steps.labels.region[steps.starts] == region],
    )
    sizes = [size for size in _SIZES if size * period >= min(0.99 * steps.blur, _SIZES[-1] * period)]
    periods = steps.periods[steps.labels.run[steps.starts]][steps.labels.region[steps.starts] == region]

    def count(size: int) -> int:
        own = window_steps(size * period, periods)
        return int(np.maximum((lengths - own) // np.maximum(own // 2, 1) + 1, 0).sum())

    if count(sizes[0]) < FEWEST_WINDOWS:
        return None
    sizes[1:] = [size for size in sizes[1:] if count(size) >= _AMPLE_WINDOWS]
    jitter = sensor_noise(problem, steps)[-1]

    def tried(size: int) -> tuple[csr_array, Array, Array]:
        blocks = [rows[steps.labels.region[rows[:, 0]] == region] for rows in steps.windows(size * period)]
        average = _weights(blocks, len(steps.labels), min(_MOST_WINDOWS / count(size), 1))
        return average, label_noise(steps, jitter, size * period), rms(average @ steps.labels.residual)

    # A state whose error stays at the level of its noise, even in the longest windows, has none and sets no window.
    _, noise, errors = tried(sizes[-1])
    is_right = errors**2 < 2 * noise**2
    for size in sizes:
        average, noise, errors = tried(size)
        is_told = noise <= np.maximum(
            _NOISE_SHARE * errors, _NEGLIGIBLE * rms(average @ steps.labels.nominal)
        )
        if (is_told | is_right).all() and not is_right.all():
            break
    return average, noise


def _weights(blocks: Sequence[Indices], steps: int, share: float) -> csr_array:
    """Of a share of the windows, whose steps are the rows of the `blocks`."""
    kept = []
    for rows in blocks:
        stretch = np.arange(len(rows)) // _KEPT_BLOCK
        kept.append(rows[np.ceil((stretch + 1) * share) > np.ceil(stretch * share)])
    weights = np.concatenate([np.tile(hann(n := rows.shape[1]) / hann(n).sum(), len(rows)) for rows in kept])
    ends = np.cumsum([0, *(rows.shape[1] for rows in kept for _ in rows)])
    return csr_array((weights, np.concatenate([rows.ravel() for rows in kept]), ends), (len(ends) - 1, steps))


def _varies(columns: Array) -> Mask:
    return np.asarray(columns.std(axis=0) > 1e-9 * np.abs(columns).max(axis=0))
