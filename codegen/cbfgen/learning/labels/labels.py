"""Labels: how far a quantity's measured derivative is from the nominal one, averaged over a window.

The one-step label is (q(x[k+1]) - q(x[k])) / dt minus the nominal derivative at the midpoint. A window weights
those labels, the midpoints and the inputs alike, which keeps the label affine in the input.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import sympy as sp
from scipy.ndimage import convolve1d
from scipy.sparse import csr_array, vstack

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.labels.rounding import rounding_error
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.certificates import Channel
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable, unwrap, wrap

# A signal that moves by more than this share of its range in one step has jumped, and ends a window.
_SIGNAL_JUMP = 0.1
# A machine slides along a border that it crosses this many times within that many steps.
_CHATTER_CROSSINGS, _CHATTER_STEPS = 3, 31
# A logged input on a constraint's border may miss it by this share of its scale, as logs round their numbers.
_CONSTRAINT_SLACK = 1e-3
# A value is wild this many ranges outside its range, if less than that share of the samples is. Where more are, the
# range or the unit is wrong instead.
WILD_RANGES, _MOST_WILD_SHARE = 10, 0.1
# A value this large is wild whatever its range: some loggers mark a missing value with the largest float.
_HUGE = 1e30
_SCATTER_STATES = 256
# Beyond so many widths the model's dry friction is within 2 % of its size. Nearer to a standstill it is no more than a
# guess, and the machine may be stuck.
_FRICTION_WIDTHS = 2.5
WILD = "at a wild value"


@dataclass(frozen=True)
class Labels:
    """N labels for each of Q quantities, in the order of runs and time."""

    x: Array
    u: Array
    residual: Array
    """Measured minus nominal derivative. Shape (N, Q)."""
    nominal: Array
    region: Indices
    run: Indices
    time: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def y(self) -> Array:
        return np.column_stack([np.ones(len(self)), self.u])


@dataclass(frozen=True)
class Steps:
    """The usable one-step labels of some runs. Their periodic states are not wrapped."""

    quantities: Sequence[Channel]
    labels: Labels
    duration: Array
    starts: Indices
    """Where each unbroken stretch within one region begins."""
    periods: Array
    """Each run's median sample period."""
    left_out: dict[str, int]
    noise: Array | None = None
    """Where states were smoothed or coarsely rounded, a sample of the noise in each residual."""
    blur: float = 0.0
    """The shortest window that the runs allow."""
    scatter: Array | float = 0.0
    """The deviation that the inputs' own white noise gives each quantity's residual."""

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts, append=len(self.labels))

    def windows(self, seconds: float) -> list[Indices]:
        """The steps of each window, shape (windows, length), for each length that the runs' periods lead to."""
        sizes = window_steps(seconds, self.periods)[self.labels.run[self.starts]]
        found = []
        for size in np.unique(sizes):
            fits = (sizes == size) & (self.lengths >= size)
            hop, room = max(1, size // 2), self.lengths[fits] - size
            counts = room // hop + 1
            place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            first = np.repeat(self.starts[fits] + (room % hop) // 2, counts) + place * hop
            found.append(first[:, None] + np.arange(size))
        return found


def window_steps(seconds: float, periods: Array | float) -> Indices:
    return np.clip(np.rint(seconds / periods), 1, 1e12).astype(np.intp)


def hann(size: int) -> Array:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def one_step(problem: Problem, runs: Sequence[Run], quantities: Sequence[Channel]) -> Steps:
    value = problem.evaluator([quantity.value for quantity in quantities])
    terms = problem.grouped_evaluator(
        [[q.derivative[i] for q in quantities] for i in range(len(problem.inputs) + 1)]
    )
    parts, durations, begins, noises = [], [], [], []
    left_out = Counter[str]()
    errors = [
        rounding_error(run.x[:, : len(problem.states)]) if run.error is None else run.error for run in runs
    ]
    for index, run in enumerate(runs):
        is_wild = wild_rows(problem.variables + problem.inputs, np.hstack([run.x, run.u]))
        path = unwrap(problem.variables, np.where(is_wild[:, None], 0, run.x))
        before, duration, u = wrap(problem.variables, run.x[:-1]), np.diff(run.time), run.u[:-1]
        move, jumped = _moves(problem, path, before, duration)
        middle = wrap(problem.variables, before + move / 2)
        with np.errstate(all="ignore"):
            coefficients = terms(middle)
            nominal = next(coefficients) + sum(gain * u[:, [i]] for i, gain in enumerate(coefficients))
            if problem.remainders:
                # Then every quantity is a state or a plain barrier, whose chain rule is a central difference.
                nudge = (
                    np.pad(problem.remainders_at(middle, u), ((0, 0), (0, len(problem.signals)))) * problem.dt
                )
                nominal = nominal + (value(middle + nudge / 2) - value(middle - nudge / 2)) / problem.dt
            residual = (value(before + move) - value(before)) / duration[:, None] - nominal
            noises.append(0 * residual)
            if (error := errors[index]) is not None:
                jolted = run.x + np.pad(error, ((0, 0), (0, len(problem.signals))))
                noises[-1] = np.diff(np.nan_to_num(value(jolted) - value(run.x)), axis=0) / duration[:, None]
        region, tests = _step_tests(problem, run, is_wild, move, residual)
        usable = np.ones(len(move), dtype=bool)
        for reason, passed in tests.items():
            left_out[reason] += int((usable & ~passed).sum())
            usable &= passed
        continues = np.append(False, usable[:-1] & ~jumped[:-1] & (region[1:] == region[:-1]))[: len(move)]
        when = run.time[:-1] + duration / 2
        parts.append(
            Labels(path[:-1] + move / 2, u, residual, nominal, region, np.full(len(u), index), when)[usable]
        )
        durations.append(duration[usable])
        begins.append(~continues[usable])
        noises[-1] = noises[-1][usable]
    periods = np.array([np.median(np.diff(run.time)) if len(run.time) > 1 else problem.dt for run in runs])
    labels = _joined(parts)
    return Steps(
        quantities,
        labels,
        np.concatenate(durations),
        np.flatnonzero(np.concatenate(begins)),
        periods,
        dict(left_out),
        np.vstack(noises) if any(error is not None for error in errors) else None,
        max(run.blur for run in runs),
        _scatter(problem, terms, labels.x, runs[0].input_noise),
    )


def _scatter(
    problem: Problem, terms: Callable[[Array], Iterator[Array]], x: Array, noise: Array | None
) -> Array | float:
    if noise is None or not noise.any():
        return 0.0
    _, *gains = terms(wrap(problem.variables, x[:: 1 + len(x) // _SCATTER_STATES]))
    return np.asarray(np.sqrt(sum((rms(own) * size) ** 2 for own, size in zip(gains, noise, strict=True))))


def state_quantities(problem: Problem) -> list[Channel]:
    rows = zip(problem.states, problem.dynamics, strict=True)
    return [Channel(state.name, state.symbol, row, ()) for state, row in rows]


def state_steps(problem: Problem, runs: Sequence[Run]) -> Steps:
    """The one-step labels of every state."""
    return one_step(problem, runs, state_quantities(problem))


def calibrated_terms(problem: Problem, channel: int, x: Array) -> Array:
    """What the calibration adds to the coefficients of y in a channel's derivative. Shape (N, m+1)."""
    found = np.zeros((len(x), len(problem.inputs) + 1))
    for slope, row, stated in zip(
        problem.gps.gradient(channel), problem.dynamics, problem.stated_dynamics, strict=True
    ):
        if slope != 0 and row != stated:
            slopes, now, before = np.split(
                np.nan_to_num(problem.evaluator([slope, *row, *stated])(x)), [1, 1 + len(row)], axis=1
            )
            found += slopes * (now - before)
    return found


def stated_errors(problem: Problem, labels: Labels, channel: int) -> Array:
    """The labels' residual against the model as the problem file states it."""
    return np.asarray(
        labels.residual[:, channel] + (calibrated_terms(problem, channel, labels.x) * labels.y).sum(axis=1)
    )


def _moves(problem: Problem, path: Array, before: Array, duration: Array) -> tuple[Array, Mask]:
    """The change of x over each step, and whether a signal jumped in it.

    A signal with a rate moves as it was logged, but for a jump. The others are held over the step.
    """
    move, first = np.diff(path, axis=0), len(problem.states)
    rates = [dict(problem.rates).get(signal.symbol, sp.S.Zero) for signal in problem.signals]
    is_moving = np.array([rate != 0 for rate in rates], dtype=bool)
    expected = np.nan_to_num(problem.evaluator(rates)(before)) * duration[:, None]
    spans = np.array([signal.span for signal in problem.signals])
    has_jumped = np.abs(move[:, first:] - expected) > _SIGNAL_JUMP * spans
    move[:, first:] = np.where(is_moving & ~has_jumped, move[:, first:], expected)
    return move, has_jumped.any(axis=1)


def _step_tests(
    problem: Problem, run: Run, is_wild: Mask, move: Array, residual: Array
) -> tuple[Indices, dict[str, Mask]]:
    """Each step's region; and under each reason to leave a step out, the steps to which it does not apply."""
    before, is_tame = wrap(problem.variables, run.x[:-1]), ~(is_wild[:-1] | is_wild[1:])
    region, halfway, after = (_sole_region(problem, x) for x in (before, before + move / 2, before + move))
    is_whole = run.connected & is_tame
    stays = (region == after) & (region == halfway)
    tests = {
        "gap in time": run.connected,
        WILD: is_tame,
        "in an impact": ~_is_in_contact(run, is_impact=True),
        "on an end stop or the ground": ~_is_in_contact(run, is_impact=False),
        "across a border": stays,
        "in an overlap or in no region": region >= 0,
        "sliding along a border": ~_is_sliding(problem, before, move * is_whole[:, None], ~stays & is_whole),
        "undefined": np.isfinite(residual).all(axis=1),
    }
    # Of a robot's many joints one is turning for much of the time, so those steps stay, and are in the band.
    if "frictions" in problem.calibration:
        tests["where dry friction turns"] = ~is_turning(problem, before)
    if problem.constraints.stated:
        tests["breaking a constraint"] = ~breaks_constraint(problem, before, run.u[:-1])
    return region, tests


def is_turning(problem: Problem, x: Array) -> Mask:
    """Whether some speed with dry friction is near zero."""
    drives, frictions = problem.calibration.get("drives", {}), problem.calibration.get("frictions", {})
    widths = [frictions[one.name]["width"] if one.name in frictions else 0 for one in problem.variables]
    widths[len(drives) : 2 * len(drives)] = [drive["width"] for drive in drives.values()]
    return np.asarray((np.abs(x) < _FRICTION_WIDTHS * np.array(widths)).any(axis=1))


def _is_in_contact(run: Run, is_impact: bool) -> Mask:
    found = np.zeros(len(run.connected), dtype=bool)
    for contact in (one for one in run.contacts if one.is_impact == is_impact):
        first, after = np.searchsorted(run.time, [contact.start, contact.end])
        found[max(first - 1, 0) : after] = True
    return found


def breaks_constraint(problem: Problem, x: Array, u: Array) -> Mask:
    return np.asarray((problem.constraints.stated.margins(x, u) < -_CONSTRAINT_SLACK).any(axis=1))


def windowed(problem: Problem, steps: Steps, seconds: float) -> Labels:
    """Hann-weighted labels, every half window. None straddles a border, a gap or the end of a run."""
    source = steps.labels
    parts = [source[np.arange(0)]]
    for rows in steps.windows(seconds):
        weights = _weights(steps, rows)
        x, u, residual, nominal, time = (
            np.einsum("wk,wk...->w...", weights, values[rows])
            for values in (source.x, source.u, source.residual, source.nominal, source.time)
        )
        first = rows[:, 0]
        parts.append(
            Labels(
                wrap(problem.variables, x),
                u,
                residual,
                nominal,
                source.region[first],
                source.run[first],
                time,
            )
        )
    labels = _joined(parts)
    return labels[np.lexsort((labels.time, labels.run))]


def window_weights(steps: Steps, seconds: float) -> csr_array:
    """Each step's weight in each of the labels that `windowed` gives. Shape (labels, steps)."""
    windows = steps.windows(seconds)
    blocks = [csr_array((0, len(steps.labels)))]
    for rows in windows:
        starts = np.arange(0, rows.size + 1, rows.shape[1])
        blocks.append(
            csr_array((_weights(steps, rows).ravel(), rows.ravel(), starts), (len(rows), len(steps.labels)))
        )
    first_steps = np.concatenate([np.arange(0), *(rows[:, 0] for rows in windows)])
    return vstack(blocks, format="csr")[np.argsort(first_steps)]


def _weights(steps: Steps, rows: Indices) -> Array:
    weights = hann(rows.shape[1]) * steps.duration[rows]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def wild_rows(variables: Sequence[Variable], values: Array) -> Mask:
    """The samples with a value far outside its range, such as a sensor's 9999. `values` has a column a variable."""
    low, high = np.array([(v.low - WILD_RANGES * v.span, v.high + WILD_RANGES * v.span) for v in variables]).T
    is_far = ((values < low) | (values > high)).any(axis=1)
    return (is_far & (is_far.mean() < _MOST_WILD_SHARE)) | (np.abs(values) > _HUGE).any(axis=1)


def _is_sliding(problem: Problem, x: Array, move: Array, crosses: Mask) -> Mask:
    """Steps within a typical move of a border that is being crossed again and again.

    Such a step may cross and come back between its two samples, and its label then belongs to neither region.
    """
    crossings = convolve1d(crosses.astype(int), np.ones(_CHATTER_STEPS), mode="constant")
    rows = np.flatnonzero(crossings >= _CHATTER_CROSSINGS)
    is_sliding, region = np.zeros(len(x), dtype=bool), _sole_region(problem, x[rows])
    for shift in (*np.diag(rms(move)), *np.diag(-rms(move))):
        is_sliding[rows] |= _sole_region(problem, x[rows] + shift) != region
    return is_sliding


def _sole_region(problem: Problem, x: Array) -> Indices:
    """The one region that may apply at each state, or -1."""
    enforced = problem.regions.enforced(wrap(problem.variables, x))
    return np.where(enforced.sum(axis=1) == 1, enforced.argmax(axis=1), -1)


def _joined(parts: Sequence[Labels]) -> Labels:
    return Labels(
        *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Labels))
    )


def rms(values: Array) -> Array:
    """Root mean square down the first axis; zero where there are no values."""
    return np.sqrt(np.square(values).sum(axis=0) / max(len(values), 1))
