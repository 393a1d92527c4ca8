"""The driven states' derivatives, regressed region by region on the states, the nominal drift and the acting inputs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import lsq_linear

from cbfgen.arrays import Array, Indices
from cbfgen.learning.actuator import Response, stated_responses
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.equations import (
    Equations,
    driven_quantities,
    finite,
    powers,
    sample_indices,
    standard,
)
from cbfgen.learning.identification.gains import PLAUSIBLE_GAIN, news_of
from cbfgen.learning.identification.prediction import BLOCKS, CLEAR, is_better
from cbfgen.learning.labels.labels import Steps, hann, rms, window_steps
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem

# Windows overlap by half, so these make one independent window for each block.
FEWEST_WINDOWS = 2 * BLOCKS
MOST_WINDOWS = 1500
"""A bound on the time of the search."""
# Neighbouring windows' misfits are decorrelated by at most this much, so that slow inputs still count.
_MOST_CORRELATION = 0.9
# Under pure feedback an input's effect is at most this many times the model's. The input then gives away the state at
# the start of a step, and so, with the state in its middle, the derivative itself. That fits perfectly with no delay
# and a gain of 2 / (dt * feedback gain), and would hide the actuator.
_MOST_TIED_GAIN = 3.0


@dataclass(frozen=True)
class _Block:
    """One driven state in one region."""

    region: int
    state: int
    windows: Indices
    basis: Array
    """Orthonormal columns for all that does not depend on the inputs."""
    target: Array
    """The measured derivative, less its part in `basis`."""


class ForwardFit:
    """A `responses.Fit`. It has no `blocks` where the logs are too short."""

    def __init__(self, problem: Problem, commands: Commands) -> None:
        runs = commands.runs
        self.problem, self.commands, self.blocks = problem, commands, list[_Block]()
        names = driven_states(problem.flow)
        driven = np.flatnonzero([state.name in names for state in problem.states])
        self.equations = Equations(problem, runs, driven_quantities(problem))
        steps = self.equations.steps
        labels, count = steps.labels, len(problem.inputs)
        if len(labels) < FEWEST_WINDOWS or not len(driven):
            return
        terms = finite(problem.evaluator([term for k in driven for term in problem.dynamics[k]])(labels.x))
        terms, measured = terms.reshape(len(labels), -1, count + 1), labels.residual + labels.nominal
        self.rows = quiet_windows(problem, steps, measured)
        if len(self.rows) < FEWEST_WINDOWS:
            return
        self.weights = hann(self.rows.shape[1]) / hann(self.rows.shape[1]).sum()
        self.gains = terms[:, :, 1:][self.rows]
        self.step_samples = sample_indices(steps, runs)
        self.samples = self.step_samples[self.rows]
        self.follows = np.append(False, np.diff(self.rows[:, 0]) <= self.rows.shape[1])
        self.regions = labels.region[self.rows[:, 0]]
        self.follows[1:] &= np.diff(self.regions) == 0
        self.measured, self.drift = self._averaged(measured), self._averaged(terms[:, :, 0])
        self.friction = self._averaged(np.sign(labels.x[:, driven]))
        self.features = powers(problem, self._averaged(labels.x), len(self.rows))
        self.own_states = standard(labels.x[:, driven])[self.rows]
        self.correlation = np.zeros(len(driven))
        self.most_gain = _MOST_TIED_GAIN if self.equations.is_tied.any() else PLAUSIBLE_GAIN
        self.blocks = self._blocks()
        if self.blocks:
            self.correlation = self._misfit_correlation()
            self.blocks = self._blocks()
        # Without this floor, noise-free logs would turn the slightest unmodelled curvature into evidence.
        self.least_squares = np.square(IMMATERIAL * self._whitened(self.measured)).sum(axis=0) + 1e-300
        self._known_effect = lru_cache(2 * count)(self._effect)
        self._known_news = lru_cache(4)(self._news)

    def evidence(self, gain: Array) -> float:
        """Windows overlap by half, so half as many are independent."""
        return float(gain.sum() * len(self.rows) / 2)

    def predicts_better(self, responses: Sequence[Response], others: Sequence[Response]) -> bool:
        """A misfit can fall because an earlier input tells of a lasting disturbance. An error of prediction cannot."""
        return is_better(self._known_news(tuple(responses)), self._known_news(tuple(others)))

    def _news(self, responses: tuple[Response, ...]) -> Array:
        """By step and driven state."""
        u = np.column_stack([np.concatenate(self.commands.acting(*one)) for one in enumerate(responses)])
        equations, steps = self.equations, int(window_steps(self.equations.steps.blur, self.commands.period))
        found = np.zeros(equations.steps.labels.residual.shape)
        for block in self.blocks:
            rows = equations.rows(block.region)
            if (
                equation := equations.of(block.region, block.state, u=u[self.step_samples[rows]])
            ) is not None:
                news = news_of(equation, self.rows.shape[1], steps)
                found[rows[: len(news)], block.state] = news
        return found[::steps]

    def _effect(self, index: int, response: Response) -> list[Array]:
        """For each block, what the nominal model says that an input with this response does, and that times the state.

        A gain that falls with speed, as a motor's does, would otherwise pass for a lag.
        """
        weighted = np.concatenate(self.commands.acting(index, response))[self.samples] * self.weights
        pushes = weighted[:, :, None] * self.gains[..., index]
        effects = np.stack(
            [self._whitened(part.sum(axis=1)) for part in (pushes, pushes * self.own_states)], axis=2
        )
        return [_remainder(block.basis, effects[block.windows, block.state]).T for block in self.blocks]

    def misfits(self, responses: Sequence[Response]) -> Array:
        """Gains that vary with the state count only where they earn their coefficients."""
        effects = [self._known_effect(*one) for one in enumerate(responses)]
        squares = np.tile(self.least_squares, (2, 1))
        for terms in (1, 2):
            for block, errors in zip(self.blocks, self._errors(effects, terms), strict=True):
                squares[terms - 1, block.state] += errors @ errors
        price = CLEAR**2 * len(effects) / len(self.rows)
        return np.minimum(np.log(squares[0]), np.log(squares[1]) + price)

    def _errors(self, effects: Sequence[list[Array]], terms: int = 1) -> Iterator[Array]:
        for block, columns in zip(self.blocks, zip(*effects, strict=True), strict=True):
            design = np.vstack([own[:terms] for own in columns])
            yield block.target - _plausible_gains(design, block.target, self.most_gain) @ design

    def _blocks(self) -> list[_Block]:
        blocks = []
        for region in np.unique(self.regions):
            windows = np.flatnonzero(self.regions == region)
            # Three windows for each coefficient; squares and cubes come in as the windows allow.
            room = len(windows) // 3 - 2 * len(self.problem.inputs) - 2
            if room < len(self.problem.variables):
                continue
            features = self.features[:, : max(len(self.problem.variables), room // 4)]
            for state, correlation in enumerate(self.correlation.tolist()):
                fixed = np.column_stack(
                    [np.ones(len(features)), self.drift[:, state], self.friction[:, state], features]
                )
                fixed = self._whitened(fixed, correlation)[windows]
                basis = orth(fixed / np.maximum(rms(fixed), 1e-300), rcond=1e-8)
                target = self._whitened(self.measured)[windows, state]
                blocks.append(_Block(int(region), state, windows, basis, _remainder(basis, target)))
        return blocks

    def _misfit_correlation(self) -> Array:
        """What the regression lacks varies slowly, and would drown the quick changes that reveal an actuator."""
        effects = [self._effect(*one) for one in enumerate(stated_responses(self.problem))]
        errors = np.zeros_like(self.measured)
        for block, own in zip(self.blocks, self._errors(effects), strict=True):
            errors[block.windows, block.state] = own
        products = (errors * np.roll(errors, 1, axis=0))[self.follows].sum(axis=0)
        return np.clip(products / (np.square(errors).sum(axis=0) + 1e-300), 0, _MOST_CORRELATION)

    def _whitened(self, values: Array, correlation: float | None = None) -> Array:
        share = self.correlation if correlation is None else correlation
        following = values - share * np.roll(values, 1, axis=0)
        return np.where(self.follows[:, None], following, values * np.sqrt(1 - share**2))

    def _averaged(self, values: Array) -> Array:
        return np.einsum("k,wkj->wj", self.weights, values[self.rows])


def quiet_windows(problem: Problem, steps: Steps, measured: Array, least: float = 0) -> Indices:
    """The steps of each window, which is long enough to make sensor noise immaterial.

    Shape (windows, length). They last for `least` seconds or more.
    """
    period, jitter = float(np.median(steps.periods)), sensor_noise(problem, steps)[-1]
    chosen = np.empty((0, 1), dtype=np.intp)
    for size in np.unique(np.rint(np.maximum(np.geomspace(2, 1000, 20), max(steps.blur, least) / period))):
        rows = max(steps.windows(size * period), key=len, default=chosen[:0])
        if len(rows) < FEWEST_WINDOWS:
            break
        # Unbroken runs of windows from all over the logs, since neighbours are compared.
        chosen = rows[(np.arange(len(rows)) // FEWEST_WINDOWS) % math.ceil(len(rows) / MOST_WINDOWS) == 0]
        weights = hann(rows.shape[1]) / hann(rows.shape[1]).sum()
        spread = np.einsum("k,wkj->wj", weights, measured[chosen]).std(axis=0)
        if (label_noise(steps, jitter, size * period) <= IMMATERIAL * spread).all():
            break
    return chosen


def _plausible_gains(design: Array, target: Array, most: float) -> Array:
    """Least-squares factors on the rows of `design`, none beyond `most`."""
    gram, products = design @ design.T, design @ target
    gram[np.diag_indices_from(gram)] += 1e-10 * gram.trace() + 1e-300
    gains = np.asarray(np.linalg.solve(gram, products), dtype=float)
    if np.abs(gains).max() <= most:
        return gains
    scale = gram.trace()
    root = np.linalg.cholesky(gram / scale)
    bounded = lsq_linear(root.T, np.linalg.solve(root, products / scale), (-most, most), "bvls")
    return np.asarray(bounded.x)


def _remainder(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)
