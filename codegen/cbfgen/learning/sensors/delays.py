"""How late each sensor is. Only what the model ties to another sensor can show that.

A delay that all sensors share looks just like the actuator's dead time, does the same harm, and is found as that.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.sensors.series import bridged
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_online import MAX_DELAY_PERIODS

# A delay must bring the squared misfit below this share, and that misfit must be above this share of the signal's.
_CLEARLY_BETTER, _NEGLIGIBLE = 0.6, 1e-6
# A state's change is taken over about this many rows, which lifts it above the sensor's noise.
_REACH = 12
_MOST_SAMPLES, _FEWEST_SAMPLES = 2000, 30
# The worst of the misfits are left out, as a jump that was missed would decide.
_KEPT_SHARE = 0.95


def state_delays(
    problem: Problem, runs: Sequence[Run], samples: Sequence[Mapping[str, Array]]
) -> dict[str, int]:
    """In rows, of the states that are late against another. `samples` has each run's readings."""
    found, offsets = dict[str, int](), np.cumsum([0, *(len(run.time) for run in runs)])
    logged = {name: np.concatenate([own[name] for own in samples]) for name in samples[0]}
    x, time = np.vstack([run.x for run in runs]), np.concatenate([run.time for run in runs])
    stretch = np.cumsum(np.concatenate([np.append(True, ~run.connected) for run in runs]))
    for j, state in enumerate(problem.states):
        x[:, j] = bridged(logged[state.name]) if state.name in logged else 0.0
    for state, derivative in zip(problem.states, problem.derivatives, strict=True):
        used = {symbol.name for symbol in symbols_in([derivative])} - {
            signal.name for signal in problem.signals
        }
        if state.name not in logged or not used - {state.name} or not used <= logged.keys():
            continue
        slope = np.nan_to_num(problem.evaluator([derivative])(x)[:, 0])
        moved = np.append(0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(time)))
        rows = np.flatnonzero(~np.isnan(logged[state.name]))
        hop = max(round(_REACH * len(rows) / offsets[-1]), 1)
        ends = np.column_stack([rows[:-hop], rows[hop:]])
        most = min(MAX_DELAY_PERIODS, int(np.diff(offsets).max()) // 20)
        ends = ends[_within(stretch, ends[:, 0] - most, ends[:, 1] + most)]
        ends = ends[evenly(len(ends), _MOST_SAMPLES)]
        changes = np.diff(logged[state.name][ends])[:, 0]
        shift = _best(changes, partial(_change, moved, ends), range(-most, most + 1))
        # Of several states in a derivative, the one that makes it change quickest is the speed.
        speed = max(sorted(used - {state.name}), key=lambda name: _pace(logged[name]))
        if abs(shift) > found.get(late := state.name if shift > 0 else speed, 0):
            found[late] = abs(shift)
    return found


def output_delay(problem: Problem, runs: Sequence[Run], index: int) -> int:
    """In rows; -1 where a sample belongs to the input of its own row, and not to the one before."""
    name = problem.outputs.names[index]
    runs = [run for run in runs if name in run.readings]
    values, x = np.concatenate([run.readings[name] for run in runs]), np.vstack([run.x for run in runs])
    u = np.vstack([input_before(run) for run in runs])
    stretch = np.cumsum(np.concatenate([np.append(True, ~run.connected) for run in runs]))
    most, rows = (
        min(MAX_DELAY_PERIODS, max(len(run.time) for run in runs) // 20),
        np.flatnonzero(~np.isnan(values)),
    )
    rows = rows[_within(stretch, rows - most - 1, rows + 1)]
    rows = rows[evenly(len(rows), _MOST_SAMPLES)]
    nominal = np.nan_to_num(problem.outputs.nominal(x, u)[:, index, None])
    # A slow part of the output that the formula lacks can pass for a delay. Its changes from sample to sample cannot.
    before = np.flatnonzero(~np.isnan(values))
    before = before[np.maximum(np.searchsorted(before, rows) - 1, 0)]
    rows, before = rows[is_kept := _within(stretch, before - most - 1, rows + 1)], before[is_kept]
    return _best(
        values[rows] - values[before],
        lambda by: nominal[rows - by] - nominal[before - by],
        range(-1, most + 1),
    )


def input_before(run: Run) -> Array:
    """A logger reads the sensors, and then writes the new input."""
    return np.vstack([run.u[:1], run.u[:-1]])


def _within(stretch: Indices, first: Indices, last: Indices) -> Mask:
    is_inside = (first >= 0) & (last < len(stretch))
    return np.asarray(is_inside & (stretch[first * is_inside] == stretch[last * is_inside]))


def _change(values: Array, ends: Indices, earlier: int) -> Array:
    return np.diff(values[ends - earlier])


def _pace(values: Array) -> float:
    values = bridged(values)
    return float(np.abs(values[_REACH:] - values[:-_REACH]).mean() / (values.std() or 1.0))


def _best(measured: Array, predicted: Callable[[int], Array], shifts: range) -> int:
    """The shift at which a multiple of `predicted`, plus a constant, fits best; 0 unless that is clearly better."""
    if len(measured) < _FEWEST_SAMPLES:
        return 0

    def misfit(shift: int) -> float:
        own = predicted(shift)[:, 0]
        own, target = own - own.mean(), measured - measured.mean()
        squares = (target - own * max(own @ target, 0) / (own @ own or 1.0)) ** 2
        return float(
            np.sort(squares)[: int(_KEPT_SHARE * len(squares))].mean() + _NEGLIGIBLE * measured.var()
        )

    # Of shifts that fit alike, as in a periodic motion, the least wins.
    best, least = 0, misfit(0)
    at_once = least
    for shift in sorted(shifts, key=abs):
        if (own := misfit(shift)) < least * (1 if abs(shift - best) <= 1 else _CLEARLY_BETTER):
            best, least = shift, own
    return best if least < _CLEARLY_BETTER * at_once else 0
