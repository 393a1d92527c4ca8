"""Simulated sensors, for many runs at once: late, slow, in steps, and at fault. [plant] and the trial both use them."""

from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.problem.sensors import SimulatedSensor
from cbfgen.problem.variables import Variable, wrap


class Sensing:
    """Good for one set of runs. Before its first period, each sensor saw what it sees in that.

    Args:
        leads: for each run, the seconds by which its faults come earlier.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        sensors: Sequence[SimulatedSensor],
        dt: float,
        leads: Array,
        seed: int,
    ) -> None:
        self._variables, self._sensors, self._dt, self._leads = variables, sensors, dt, leads
        self._random, self._count = np.random.default_rng([seed, 1]), 0
        self._line: list[Array] = []
        self._late = [round(sensor.delay / dt) for sensor in sensors]
        self._held, self._zero = np.full((2, len(leads), len(sensors)), np.nan)

    def read(self, values: Array) -> Array:
        """One period. `values` has a row for each run, and holds the noise already."""
        self._line = [values, *self._line[: max(self._late, default=0)]]
        found, time = np.empty_like(values), self._count * self._dt + self._leads + 1e-9 * self._dt
        for s, (variable, sensor) in enumerate(zip(self._variables, self._sensors, strict=True)):
            if self._count % max(round(sensor.period / self._dt), 1) == 0:
                self._held[:, s] = self._sample(s, variable, sensor, time)
            found[:, s] = np.where(_within(sensor.silent, time), np.nan, self._held[:, s])
        self._count += 1
        return found

    def _sample(self, s: int, variable: Variable, sensor: SimulatedSensor, time: Array) -> Array:
        value = self._line[min(self._late[s], len(self._line) - 1)][:, s]
        if sensor.reset is not None:
            self._zero[:, s] = np.where(
                np.isnan(self._zero[:, s]) & (time >= sensor.reset), value, self._zero[:, s]
            )
            value = wrap([variable], (value - np.nan_to_num(self._zero[:, s]))[:, None])[:, 0]
        if sensor.stray and self._count:
            anywhere = self._random.uniform(variable.low, variable.high, len(value))
            value = np.where(self._random.random(len(value)) < sensor.stray, anywhere, value)
        if sensor.resolution:
            value = sensor.resolution * np.rint(value / sensor.resolution)
        return np.where(_within(sensor.frozen, time) & (self._count > 0), self._held[:, s], value)


def _within(span: tuple[float, float] | None, time: Array) -> Mask:
    return np.zeros(len(time), dtype=bool) if span is None else (span[0] <= time) & (time < span[1])
