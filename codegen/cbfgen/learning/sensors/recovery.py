"""From the sensors' readings to runs that hold every state.

A state that is logged in every row and on time stays as it was logged. The others are smoothed. For that, each open
equation is given far more freedom than the evidence asks for, so that the path follows the samples and not the model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.errors import LogError
from cbfgen.learning.labels.labels import rms, state_steps
from cbfgen.learning.labels.noise import sensor_noise
from cbfgen.learning.sensors.columns import FEWEST_SAMPLES, columns_of, linked, row_of
from cbfgen.learning.sensors.delays import output_delay
from cbfgen.learning.sensors.record import SensorFacts
from cbfgen.learning.sensors.roles import roles_of
from cbfgen.learning.sensors.series import bridged, moved_earlier
from cbfgen.learning.sensors.smoother import Deviations, Record, Smoother, excerpt_of
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

# An open equation may err in each step by this many times what the evidence asks for, or that many times its own size.
_OVER_EVIDENCE, _OVER_DERIVATIVE = 10.0, 3.0
# An exact one errs by this share of what the others' errors do to it within a step.
_EXACT_SHARE = 0.1
# No deviation is below this share of its range. Less would spoil the normal equations.
_LEAST_SAMPLE, _LEAST_STEP = 1e-7, 1e-8
# The search for a step's deviation starts from at least this share of the range.
_FIRST_STEP = 1e-4
# A modelled state starts at rest, to this share of its range. If it were free, it would take up its output's error.
_START_AT_REST = 1e-3
# A label must reach over this many periods of the slowest sensor. Between its samples the path is only the model's.
_PERIODS_PER_LABEL = 4


@dataclass(frozen=True)
class Evidence:
    facts: dict[str, SensorFacts]
    steps: Array
    """By state, the deviation of the model's error over a period."""
    exact: frozenset[str]
    """The states and outputs whose equations the logs cannot test."""


class Recovery:
    """Of some runs' states. Make it once, and call it whenever the acting inputs are known better."""

    def __init__(
        self, problem: Problem, runs: Sequence[Run], known: Mapping[str, SensorFacts] | None = None
    ) -> None:
        self.problem, self._known, self._row = problem, known or {}, row_of(runs)
        self._measurable, self._count = problem.states + problem.outputs.variables, len(problem.states)
        self._stated, self._sources = (
            {sensor.name: sensor for sensor in problem.sensors},
            ", ".join(run.source for run in runs),
        )
        self.columns = columns_of(problem, runs, self._known)
        for name in (name for name in self._stated if name not in self.columns):
            raise LogError(
                f"{self._sources}: the sensor '{name}' has under {FEWEST_SAMPLES} samples. Check its column."
            )
        if problem.sensors and (unseen := problem.revealing.unseen(self.columns)):
            raise LogError(
                f"{self._sources}: nothing that they hold reveals the state '{unseen[0]}', so its model cannot be "
                "checked. Log it, or an output that depends on it."
            )
        self.roles = roles_of(
            problem, self.columns if problem.sensors else [one.name for one in self._measurable]
        )
        self._needed = [
            name for name in self.columns if name not in problem.outputs.names or name in self.roles.exact
        ]
        own = [self.columns.get(one.name) for one in self._measurable]
        self._is_raw = np.array(
            [column is not None and (column.period, column.delay) == (1, 0) for column in own[: self._count]]
        )
        self._steps = np.array([column.resolution if column else 0.0 for column in own]) / np.sqrt(12)
        self._starts = np.array(
            [
                state.span * (_START_AT_REST if state.name in self.roles.modelled else 1)
                for state in problem.states
            ]
        )
        self._spans = np.array([one.span for one in self._measurable])

    def __call__(self, runs: Sequence[Run]) -> list[Run]:
        """`runs` are those that it was made for, with any inputs.

        The readings that come back are the samples to believe, in the rows at which they were taken.
        """
        problem = self.problem
        runs = [
            replace(
                run,
                readings={
                    name: moved_earlier(own.runs[k].values, own.delay) for name, own in self.columns.items()
                },
            )
            for k, run in enumerate(linked(runs, self.columns, self._needed))
        ]
        if not problem.sensors:
            return runs
        smoother, records = Smoother(problem, self._starts), [self._record(run) for run in runs]
        runs = [
            replace(run, x=wrap(problem.variables, record.x))
            for run, record in zip(runs, records, strict=True)
        ]
        self._fixed = self._known_noise(runs)
        excerpt = excerpt_of(records)
        first = Deviations(
            np.maximum(self._sizes(smoother, excerpt)[0], _FIRST_STEP * self._spans[: self._count]),
            _roughness(excerpt),
        )
        try:
            excerpt, found = smoother.tuned(
                excerpt, self._bounded(first, np.zeros((self._count,) * 2)), self._bounded
            )
            self._last = smoother, excerpt, found
            sizes, jacobian = self._sizes(smoother, excerpt)
            free = self._bounded(
                found._replace(step=np.maximum(_OVER_EVIDENCE * found.step, _OVER_DERIVATIVE * sizes)),
                jacobian,
            )
            return [
                self._filled(run, record, smoother, free) for run, record in zip(runs, records, strict=True)
            ]
        except FloatingPointError:
            raise LogError(
                f"{self._sources}: no path of the model fits the sensors' values. Check their units, and the ranges "
                "under [states]."
            ) from None

    def time_outputs(self, runs: Sequence[Run]) -> None:
        """Finds the delay of each output, from recovered `runs` with the acting inputs."""
        for index, name in enumerate(self.problem.outputs.names):
            is_given = name in self._known or getattr(self._stated.get(name), "delay", None) is not None
            if name in self.columns and name not in self.roles.exact and not is_given:
                column = self.columns[name]
                self.columns[name] = replace(
                    column, delay=column.delay + output_delay(self.problem, runs, index)
                )

    def evidence(self, learned: Callable[[Array, Array], Array]) -> Evidence:
        """Once `learned(x, u)` is added to the derivatives. Until then their error hides a slow sensor's noise."""
        smoother, excerpt, found = self._last
        added = np.nan_to_num(
            learned((excerpt.x[1:] + excerpt.x[:-1]) / 2, excerpt.u[:-1]), posinf=0, neginf=0
        )
        first = self._bounded(
            found._replace(sample=np.maximum(found.sample, _roughness(excerpt))), np.zeros((self._count,) * 2)
        )
        found = smoother.tuned(replace(excerpt, learned=added[:, : self._count]), first, self._bounded)[1]
        facts = {
            one.name: SensorFacts(
                noise=float(np.sqrt(max(deviation**2 - step**2, 0))),
                resolution=column.resolution,
                delay=column.delay * self._row,
                period=column.period * self._row,
            )
            for one, deviation, step in zip(self._measurable, found.sample, self._steps, strict=True)
            if (column := self.columns.get(one.name))
        }
        return Evidence(facts, found.step * np.sqrt(self.problem.dt / self._row), self.roles.exact)

    def _record(self, run: Run) -> Record:
        nothing, x = np.full(len(run.time), np.nan), run.x.copy()
        samples = np.column_stack([run.readings.get(one.name, nothing) for one in self._measurable])
        for k, output in enumerate(self.problem.outputs.names, self._count):
            # What acted before a stretch began is not known.
            is_used = output in self._needed or (self.roles.needs_outputs & np.append(False, run.connected))
            samples[:, k] = np.where(is_used, samples[:, k], np.nan)
        for j, state in enumerate(self.problem.states):
            x[:, j] = bridged(samples[:, j], state.rest)
        return Record(x, run.u, np.diff(run.time), run.connected, samples)

    def _known_noise(self, runs: Sequence[Run]) -> Array:
        """As stated, or as differences show it where every row has a sample. NaN where the evidence must tell."""
        found = np.full(len(self._measurable), np.nan)
        found[: self._count] = np.where(
            self._is_raw, sensor_noise(self.problem, state_steps(self.problem, runs))[-1], np.nan
        )
        for k, one in enumerate(self._measurable):
            # A sample of an output is off by the formula's error too.
            if (
                noise := getattr(self._stated.get(one.name), "noise", None)
            ) is not None and one.name in self._needed:
                found[k] = np.hypot(noise, self._steps[k])
        return found

    def _sizes(self, smoother: Smoother, record: Record) -> tuple[Array, Array]:
        """Of each state's step, and of the Jacobian."""
        slopes, jacobians = (part[:, : self._count] for part in smoother.model(record.x, record.u))
        return rms(slopes) * self._row, np.abs(jacobians).mean(axis=0)

    def _bounded(self, deviations: Deviations, jacobian: Array) -> Deviations:
        problem, (step, sample) = self.problem, deviations
        # What a late sensor and its partner disagree by is that sensor's, which often averages too.
        late = [state.symbol for state in problem.states if getattr(self.columns.get(state.name), "delay", 0)]
        inputs = [u.symbol for u in problem.inputs]
        is_exact = np.array(
            [
                state.name in self.roles.exact
                or (not own.has(*inputs) and (state.symbol in late or own.has(*late)))
                for state, own in zip(problem.states, problem.derivatives, strict=True)
            ]
        )
        passes = _EXACT_SHARE * self._row * jacobian * (1 - np.eye(self._count))
        passes[[state.name in self.roles.modelled for state in problem.states]] = 0
        for _ in range(int(is_exact.sum()) * bool(jacobian.any())):
            step = np.where(is_exact, passes @ step, step)
        sample = np.where(np.isnan(self._fixed), sample, self._fixed)
        return Deviations(
            np.maximum(step, _LEAST_STEP * self._spans[: self._count]),
            np.maximum.reduce([sample, self._steps, _LEAST_SAMPLE * self._spans]),
        )

    def _filled(self, run: Run, record: Record, smoother: Smoother, deviations: Deviations) -> Run:
        problem, count = self.problem, self._count
        is_kept = self._is_raw & ~np.isnan(record.samples[:, :count])
        if is_kept.any(axis=0).all():
            return run
        x, error = smoother.smoothed(record, deviations)
        x = np.hstack([np.where(is_kept, record.samples[:, :count], x[:, :count]), x[:, count:]])
        error = np.where(
            is_kept, deviations.sample[:count] * np.random.default_rng(1).standard_normal(error.shape), error
        )
        inputs = [u.symbol for u in problem.inputs]
        is_inferred = any(
            not is_raw
            and state.name not in self.roles.modelled
            and (state.name not in self.columns or own.has(*inputs))
            for state, own, is_raw in zip(problem.states, problem.derivatives, self._is_raw, strict=True)
        )
        slowest = max(self.columns[name].period for name in self._needed or self.columns)
        return replace(
            run,
            x=wrap(problem.variables, x),
            error=error,
            blur=_PERIODS_PER_LABEL * self._row * slowest * is_inferred,
        )


def _roughness(record: Record) -> Array:
    """A first guess of each sensor's noise, from its third differences."""
    thirds = [np.diff(own[~np.isnan(own)], 3) for own in record.samples.T]
    return np.array([np.sqrt(np.mean(own**2) / 20) if len(own) else 1.0 for own in thirds])
