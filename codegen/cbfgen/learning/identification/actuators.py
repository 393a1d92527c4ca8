"""Finding each input's dead time and lag in the logs.

The driven states' measured derivatives are regressed, region by region, on the states, the nominal drift and the
acting inputs. The dead time and lag with the least misfit win, if they beat the stated ones by more than chance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import lsq_linear

from cbfgen.arrays import Array, Indices
from cbfgen.learning.actuator import (
    Actuator,
    Response,
    acting_input,
    commands,
    sample_period,
    stated_actuators,
)
from cbfgen.learning.labels.labels import Steps, hann, rms, state_steps
from cbfgen.learning.labels.noise import label_noise, sensor_noise
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_online import MAX_DELAY_PERIODS

# The window grows until sensor noise is this share of the derivatives, or too few windows would be left.
NOISE_SHARE = 0.03
FEWEST_WINDOWS = 40
# Bounds on the time of the search: the windows that it fits, and the samples of each run that it filters.
MOST_WINDOWS = 1500
MOST_SAMPLES = 60_000
# A misfit below this share of a derivative is as good as none. Without it, noise-free logs would turn the slightest
# unmodelled curvature into evidence.
NEGLIGIBLE_MISFIT = 0.02
# Twice the log-likelihood ratio that a new response must reach. By chance, two parameters give 9 once in 100.
EVIDENCE = 9.0
# It must also remove this share of some state's squared misfit, since a long log makes any trifle significant.
LEAST_GAIN = 0.1
# Where the misfit is not noise, a response of about one period or less must remove this share. Under feedback, what
# the regression lacks, such as an arm's friction, can pass for one.
BRIEF_PERIODS, LEAST_GAIN_OF_BRIEF = 1.25, 1 / 3
# The slowest response that is tried, as a share of the longest run.
SLOWEST_SHARE = 0.1
# Neighbouring windows' misfits are decorrelated by at most this much, so that slow inputs still count.
MOST_CORRELATION = 0.9
# An input's effect is at most this many times the model's. Under pure feedback the input gives away the state at
# the start of a step, and so, with the state in its middle, the derivative itself. That fits perfectly with no delay
# and a gain of 2 / (dt * feedback gain), and would hide the actuator.
MOST_GAIN = 3.0


def find_actuators(problem: Problem, runs: Sequence[Run]) -> dict[str, Actuator]:
    """Each input's dead time and lag: as stated under [online], or else as the logs show them."""
    stated = stated_actuators(problem)
    is_all_stated = problem.online is not None and None not in problem.online.delay + problem.online.lag
    if is_all_stated or not runs:
        return stated
    fit = _Regression(problem, [_shortened(run, MOST_SAMPLES // len(runs)) for run in runs])
    if not fit.blocks:
        return stated
    responses = [Response(actuator["delay"], actuator["lag"]) for actuator in stated.values()]
    everything = list(range(len(responses)))
    # Inputs often share one kind of actuator, and together they give more evidence for it.
    for inputs in [everything] + ([[index] for index in everything] if len(everything) > 1 else []):
        responses = _Search(fit, responses, inputs).improved()
    return {
        name: Actuator(delay=round(response.delay, 12), lag=response.lag)
        for name, response in zip(stated, responses, strict=True)
    }


def _shortened(run: Run, most: int) -> Run:
    """The stretch of at most `most` samples in which the inputs change most."""
    if len(run.time) <= most:
        return run
    moves = np.abs(np.diff(np.clip(run.u, *np.quantile(run.u, [0.001, 0.999], axis=0)), axis=0))
    total = np.append(0, np.cumsum((moves / np.maximum(moves.mean(axis=0), 1e-300)).sum(axis=1)))
    first = int((total[most - 1 :] - total[: len(total) - most + 1]).argmax())
    rows = slice(first, first + most)
    connected = run.connected[first : first + most - 1]
    error = None if run.error is None else run.error[rows]
    return replace(
        run, time=run.time[rows], x=run.x[rows], u=run.u[rows], connected=connected, readings={}, error=error
    )


@dataclass(frozen=True)
class _Block:
    """One driven state in one region."""

    state: int
    windows: Indices
    basis: Array
    """Orthonormal columns for all that does not depend on the inputs."""
    target: Array
    """The measured derivative, less its part in `basis`."""


class _Regression:
    def __init__(self, problem: Problem, runs: Sequence[Run]) -> None:
        self.problem, self.runs, self.blocks = problem, runs, list[_Block]()
        steps = state_steps(problem, runs)
        labels, count = steps.labels, len(problem.inputs)
        if len(labels) < FEWEST_WINDOWS:
            return
        terms = problem.evaluator([term for row in problem.dynamics for term in row])(labels.x)
        terms = np.nan_to_num(terms, posinf=0, neginf=0).reshape(len(labels), -1, count + 1)
        driven = np.flatnonzero(terms[:, :, 1:].any(axis=(0, 2)))
        measured = (labels.residual + labels.nominal)[:, driven]
        self.rows = _windows(problem, steps, measured, driven)
        if len(self.rows) < FEWEST_WINDOWS or not len(driven):
            return
        self.period = float(np.median(steps.periods))
        self.weights = hann(self.rows.shape[1]) / hann(self.rows.shape[1]).sum()
        self.gains = terms[:, driven, 1:][self.rows]
        self.commands = [[commands(run, i, u) for run in runs] for i, u in enumerate(problem.inputs)]
        self.periods = [sample_period(run) for run in runs]
        self.samples = _sample_indices(steps, runs)[self.rows]
        self.follows = np.append(False, np.diff(self.rows[:, 0]) <= self.rows.shape[1])
        self.regions = labels.region[self.rows[:, 0]]
        self.follows[1:] &= np.diff(self.regions) == 0
        self.measured, self.drift = self._averaged(measured), self._averaged(terms[:, driven, 0])
        self.features = _features(problem, self._averaged(labels.x))
        self.own_states = _standard(labels.x[:, driven])[self.rows]
        self.correlation = np.zeros(len(driven))
        self.blocks = self._blocks()
        if self.blocks:
            self.correlation = self._misfit_correlation()
            self.blocks = self._blocks()
        self.least_squares = np.square(NEGLIGIBLE_MISFIT * self._whitened(self.measured)).sum(axis=0) + 1e-300

    def effect(self, index: int, response: Response) -> list[Array]:
        """For each block, what the nominal model says that an input with this response does, and that times the state.

        A gain that falls with speed, as a motor's does, would otherwise pass for a lag.
        """
        acting = [
            acting_input(command, period, response._replace(delay=response.delay - run.input_delay))
            for command, period, run in zip(self.commands[index], self.periods, self.runs, strict=True)
        ]
        weighted = np.concatenate(acting)[self.samples] * self.weights
        pushes = weighted[:, :, None] * self.gains[..., index]
        effects = np.stack(
            [self._whitened(part.sum(axis=1)) for part in (pushes, pushes * self.own_states)], axis=2
        )
        return [_remainder(block.basis, effects[block.windows, block.state]).T for block in self.blocks]

    def misfit(self, effects: Sequence[list[Array]]) -> Array:
        """The logarithm of each driven state's squared misfit, given each input's `effect`.

        Gains that vary with the state count only where they earn their coefficients.
        """
        squares = np.tile(self.least_squares, (2, 1))
        for terms in (1, 2):
            for block, errors in zip(self.blocks, self._errors(effects, terms), strict=True):
                squares[terms - 1, block.state] += errors @ errors
        price = EVIDENCE * len(effects) / len(self.rows)
        return np.minimum(np.log(squares[0]), np.log(squares[1]) + price)

    def _errors(self, effects: Sequence[list[Array]], terms: int = 1) -> Iterator[Array]:
        for block, columns in zip(self.blocks, zip(*effects, strict=True), strict=True):
            design = np.vstack([own[:terms] for own in columns])
            yield block.target - _plausible_gains(design, block.target) @ design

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
                fixed = np.column_stack([np.ones(len(features)), self.drift[:, state], features])
                fixed = self._whitened(fixed, correlation)[windows]
                basis = orth(fixed / np.maximum(rms(fixed), 1e-300), rcond=1e-8)
                target = self._whitened(self.measured)[windows, state]
                blocks.append(_Block(state, windows, basis, _remainder(basis, target)))
        return blocks

    def _misfit_correlation(self) -> Array:
        """What the regression lacks varies slowly, and would drown the quick changes that reveal an actuator."""
        stated = stated_actuators(self.problem).values()
        effects = [self.effect(i, Response(a["delay"], a["lag"])) for i, a in enumerate(stated)]
        errors = np.zeros_like(self.measured)
        for block, own in zip(self.blocks, self._errors(effects), strict=True):
            errors[block.windows, block.state] = own
        products = (errors * np.roll(errors, 1, axis=0))[self.follows].sum(axis=0)
        return np.clip(products / (np.square(errors).sum(axis=0) + 1e-300), 0, MOST_CORRELATION)

    def _whitened(self, values: Array, correlation: float | None = None) -> Array:
        share = self.correlation if correlation is None else correlation
        following = values - share * np.roll(values, 1, axis=0)
        return np.where(self.follows[:, None], following, values * np.sqrt(1 - share**2))

    def _averaged(self, values: Array) -> Array:
        return np.einsum("k,wkj->wj", self.weights, values[self.rows])


def _windows(problem: Problem, steps: Steps, measured: Array, driven: Indices) -> Indices:
    """The steps of each window. Shape (windows, length)."""
    period, jitter = float(np.median(steps.periods)), sensor_noise(problem, steps)[-1]
    chosen = np.empty((0, 1), dtype=np.intp)
    for size in np.unique(np.rint(np.maximum(np.geomspace(2, 1000, 20), steps.blur / period))):
        rows = max(steps.windows(size * period), key=len, default=chosen[:0])
        if len(rows) < FEWEST_WINDOWS:
            break
        # Unbroken runs of windows from all over the logs, since neighbours are compared.
        chosen = rows[(np.arange(len(rows)) // FEWEST_WINDOWS) % math.ceil(len(rows) / MOST_WINDOWS) == 0]
        weights = hann(rows.shape[1]) / hann(rows.shape[1]).sum()
        spread = np.einsum("k,wkj->wj", weights, measured[chosen]).std(axis=0)
        if (label_noise(steps, jitter, size * period)[driven] <= NOISE_SHARE * spread).all():
            break
    return chosen


def _sample_indices(steps: Steps, runs: Sequence[Run]) -> Indices:
    """Where each step begins, among the samples of all runs laid end to end."""
    found, first = [], 0
    for index, run in enumerate(runs):
        found.append(first + np.searchsorted(run.time, steps.labels.time[steps.labels.run == index]) - 1)
        first += len(run.time)
    return np.concatenate(found)


def _features(problem: Problem, x: Array) -> Array:
    """The variables, then their squares, then their cubes. An angle comes as its sine, then its cosine."""
    standard = _standard(x)
    powers = [standard, standard**2, standard**3]
    for index, variable in enumerate(problem.variables):
        if variable.periodic:
            angle = x[:, index] * (2 * np.pi / variable.span)
            for power, wave in zip(powers, (np.sin(angle), np.cos(angle), np.sin(2 * angle)), strict=True):
                power[:, index] = wave
    return np.hstack(powers)


def _standard(columns: Array) -> Array:
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _plausible_gains(design: Array, target: Array) -> Array:
    """Least-squares factors on the rows of `design`, none beyond MOST_GAIN."""
    gram, products = design @ design.T, design @ target
    gram[np.diag_indices_from(gram)] += 1e-10 * gram.trace() + 1e-300
    gains = np.asarray(np.linalg.solve(gram, products), dtype=float)
    if np.abs(gains).max() <= MOST_GAIN:
        return gains
    scale = gram.trace()
    root = np.linalg.cholesky(gram / scale)
    bounded = lsq_linear(root.T, np.linalg.solve(root, products / scale), (-MOST_GAIN, MOST_GAIN), "bvls")
    return np.asarray(bounded.x)


def _remainder(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


class _Search:
    """For one response that some inputs share, while the others keep theirs."""

    def __init__(self, fit: _Regression, responses: list[Response], inputs: Sequence[int]) -> None:
        self.fit, self.responses, self.inputs = fit, responses, inputs
        self.effects = [fit.effect(index, response) for index, response in enumerate(responses)]
        self.misfits: dict[tuple[Response, ...], Array] = {}
        self.slowest = SLOWEST_SHARE * max(run.time[-1] - run.time[0] for run in fit.runs)

    def improved(self) -> list[Response]:
        """The best responses, or those that it began with unless the evidence is clear."""
        dt, before = self.fit.problem.dt, self.responses[self.inputs[0]]
        step = max(dt, dt * round(self.fit.period / dt / 2))
        best = min([before, *self._grid(step)], key=self._total)
        for fineness in (0.2, 0.1, 0.05, 0.02):
            while (better := min(self._neighbours(best, fineness, step), key=self._total)) != best:
                best = better
        # Dead time and lag are hard to tell apart, so one alone is preferred where it fits as well.
        total = best.delay + best.lag
        simpler = [best._replace(delay=delay, lag=total - delay) for delay in (0.0, min(before.delay, total))]
        plain = min([*simpler, best._replace(delay=dt * round(total / dt), lag=0.0)], key=self._total)
        if self._evidence(self._misfit(plain) - self._misfit(best)) < EVIDENCE / 4:
            best = plain
        gain = self.fit.misfit(self.effects) - self._misfit(best)
        is_brief = before.delay + before.lag == 0 and best.delay + best.lag < BRIEF_PERIODS * dt
        is_systematic = (self.fit.correlation == MOST_CORRELATION).all()
        least = LEAST_GAIN_OF_BRIEF if is_brief and is_systematic else LEAST_GAIN
        is_clear = self._evidence(gain) > EVIDENCE and gain.max() > -math.log(1 - least)
        return list(self._applied(best)) if is_clear else self.responses

    def _grid(self, step: float) -> Iterator[Response]:
        totals = step / 2 * 1.6 ** np.arange(math.ceil(math.log(max(2 * self.slowest / step, 1.01), 1.6)))
        for starts_at_zero in (False, True):
            for total in totals.tolist():
                for delay in {step * round(share * total / step) for share in (0, 0.5, 1)}:
                    yield Response(delay, max(total - delay, 0.0), starts_at_zero)

    def _neighbours(self, best: Response, fineness: float, step: float) -> list[Response]:
        change = fineness * max(best.delay + best.lag, step)
        shift = step * max(1, round(change / step))
        moves = [(0, 0), (0, change), (0, -change), (shift, 0), (-shift, 0), (shift, -shift), (-shift, shift)]
        found = [
            best._replace(delay=max(best.delay + later, 0.0), lag=max(best.lag + slower, 0.0))
            for later, slower in moves
        ]
        return [best] + [one for one in found if one.delay + one.lag <= 1.6 * self.slowest]

    def _applied(self, response: Response) -> tuple[Response, ...]:
        """Every input's response, with this one wherever the problem file leaves it open."""
        problem, found = self.fit.problem, list(self.responses)
        # A lag below a fifth of a period cannot be told from none.
        lag = float(f"{response.lag:.3g}") if response.lag >= self.fit.period / 5 else 0.0
        delay = min(response.delay, MAX_DELAY_PERIODS * problem.dt)
        for index in self.inputs:
            is_delay_open = problem.online is None or problem.online.delay[index] is None
            is_lag_open = problem.online is None or problem.online.lag[index] is None
            found[index] = Response(
                delay if is_delay_open else found[index].delay,
                lag if is_lag_open else found[index].lag,
                response.starts_at_zero,
            )
        return tuple(found)

    def _misfit(self, response: Response) -> Array:
        responses = self._applied(response)
        if responses not in self.misfits:
            effects = list(self.effects)
            for index in self.inputs:
                effects[index] = self.fit.effect(index, responses[index])
            self.misfits[responses] = self.fit.misfit(effects)
        return self.misfits[responses]

    def _total(self, response: Response) -> float:
        return float(self._misfit(response).sum())

    def _evidence(self, gain: Array) -> float:
        """Windows overlap by half, so half as many are independent."""
        return float(gain.sum() * len(self.fit.rows) / 2)
