"""What the logs show of each state and output that they hold: its steps, period and delay, and its samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import sample_period
from cbfgen.learning.sensors.delays import state_delays
from cbfgen.learning.sensors.record import SensorFacts
from cbfgen.learning.sensors.series import Screened, moved_earlier, period_of, resolution_of, screened, tame
from cbfgen.learning.sensors.smoother import Linearised
from cbfgen.logs.run import Run
from cbfgen.problem.outputs import sample_with_inputs
from cbfgen.problem.problem import Problem
from cbfgen.problem.sensors import Sensor

FEWEST_SAMPLES = 10
_PROBES = 256
# The truth changes by at most this many times what the nominal model ever gives.
_OVER_NOMINAL = 2.0


@dataclass(frozen=True)
class Column:
    """Times are in rows."""

    resolution: float
    period: int
    delay: int
    runs: Sequence[Screened]


def row_of(runs: Sequence[Run]) -> float:
    """The seconds from one row to the next."""
    return float(np.median([sample_period(run) for run in runs]))


def columns_of(problem: Problem, runs: Sequence[Run], known: Mapping[str, SensorFacts]) -> dict[str, Column]:
    """What is `known`, or stated under [sensors], is not looked for. Outputs are otherwise taken to be on time."""
    row, stated, found, delays = row_of(runs), {sensor.name: sensor for sensor in problem.sensors}, {}, {}
    for variable, largest in zip(
        problem.states + problem.outputs.variables, _largest_changes(problem), strict=True
    ):
        name = variable.name
        own = [tame(run.readings.get(name, np.full(len(run.time), np.nan)), variable) for run in runs]
        if sum(int((~np.isnan(values)).sum()) for values in own) < FEWEST_SAMPLES:
            continue
        sensor = Sensor(variable, **known[name]) if name in known else stated.get(name, Sensor(variable))
        resolution = resolution_of(own) if sensor.resolution is None else sensor.resolution
        # What an input moves at once may well repeat for as long as that input is held, and then jump.
        follows_input = np.isinf(largest) and all(map(_repeats_with_inputs, own, runs))
        timed = [values * 0 + np.arange(len(values)) for values in own] if follows_input else own
        period = period_of(timed, resolution) if sensor.period is None else max(round(sensor.period / row), 1)
        screens = [
            screened(values, period, np.inf if follows_input else resolution, largest * row, run.connected)
            for values, run in zip(own, runs, strict=True)
        ]
        found[name], delays[name] = Column(resolution, period, 0, screens), sensor.delay
    states = [state.name for state in problem.states if state.name in found]
    samples = [{name: found[name].runs[k].values for name in states} for k in range(len(runs))]
    seen = state_delays(problem, linked(runs, found, states), samples)
    return {
        name: replace(
            column, delay=seen.get(name, 0) if (delay := delays[name]) is None else round(delay / row)
        )
        for name, column in found.items()
    }


def linked(runs: Sequence[Run], columns: Mapping[str, Column], names: Sequence[str]) -> list[Run]:
    """Broken wherever one of these jumps or is silent. A run that lacks one altogether does without it."""
    found = []
    for k, run in enumerate(runs):
        connected = run.connected
        for column in (columns[name] for name in names if not np.isnan(columns[name].runs[k].values).all()):
            links = column.runs[k].is_linked
            connected = connected & links & (moved_earlier(links.astype(float), column.delay) != 0)
        found.append(replace(run, connected=connected))
    return found


def _repeats_with_inputs(values: Array, run: Run) -> bool:
    """Whether most changes of the inputs change it too, in their own row or the next."""
    moves = np.flatnonzero(np.diff(run.u[:-1], axis=0).any(axis=1))
    return bool(len(moves) and (values[moves + 2] != values[moves]).mean() > 0.5)


def _largest_changes(problem: Problem) -> Array:
    """The most that each state and output can change in a second. An input changes an output at once."""
    points, count = sample_with_inputs(problem.variables, problem.inputs, _PROBES), len(problem.states)
    values, slopes = Linearised(problem)(*np.split(points, [len(problem.variables)], axis=1))
    of_outputs = np.einsum("nok,nk->no", slopes[:, count:], values[:, :count])
    largest = _OVER_NOMINAL * np.abs(np.hstack([values[:, :count], of_outputs])).max(axis=0)
    inputs, unlimited = (
        [u.symbol for u in problem.inputs],
        [u.symbol for u in problem.inputs if np.isinf(u.span)],
    )
    is_free = [one.has(*unlimited) for one in problem.derivatives] + [
        one.nominal.has(*inputs) for one in problem.outputs.listed
    ]
    return np.where(is_free, np.inf, largest)
