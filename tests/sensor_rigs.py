"""An axis with real sensors, simulated without cbfgen. The benchmarks use it too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

DT = 0.01
CART = {
    "name": "cart",
    "dt": DT,
    "states": {"x": [-4, 2.5], "v": [-3, 3]},
    "inputs": {"u": [-5, 5]},
    "dynamics": {"x": "v", "v": "u"},
    "barriers": {"wall": {"h": "2 - x", "rate": "auto"}},
    "online": {},
}


@dataclass(frozen=True)
class Gauge:
    """One sensor. Times are in periods."""

    noise: float = 0.0
    step: float = 0.0
    period: int = 1
    holds: bool = True
    delay: int = 0
    average: int = 1
    strays: float = 0.0
    """The share of samples that are off by `stray_size`."""
    stray_size: float = 0.3
    silent: range = range(0)
    frozen: range = range(0)
    reset: int | None = None

    def reader(self, random):
        """Returns a function from each period's true values, one for each run, to the readings."""
        seen, last, zero = [], None, 0.0

        def read(truth):
            nonlocal last, zero
            k = len(seen)
            seen.append(np.array(truth, dtype=float))
            is_due = k % self.period == 0
            if is_due and k not in self.frozen:
                value = np.mean([seen[max(k - self.delay - back, 0)] for back in range(self.average)], axis=0)
                zero = (
                    value if self.reset is not None and self.reset <= k < self.reset + self.period else zero
                )
                value = value - zero + self.noise * random.standard_normal(value.shape)
                is_stray = (random.random(value.shape) < self.strays) & (k > 0)
                value = value + is_stray * self.stray_size * random.choice([-1, 1], value.shape)
                last = self.step * np.round(value / self.step) if self.step else value
            return last * np.nan if k in self.silent or not (is_due or self.holds) else last

        return read


@dataclass(frozen=True)
class Axis:
    """dv = gain * u - drag * v + push."""

    gain: float = 0.8
    drag: float = 0.3
    push: float = 0.0
    force: float = 5.0

    def drive(self, gauges, controller, start, periods, seed=0):
        """`controller(k, x, v, readings)` gives an input for each run. Returns a table of arrays (periods, runs)."""
        random, (x, v) = np.random.default_rng(seed), np.array(start, dtype=float).reshape(2, -1)
        readers, rows, u = {name: gauge.reader(random) for name, gauge in gauges.items()}, [], 0 * x
        for k in range(periods):
            truth = {"x": x, "v": v, "a": self.gain * u - self.drag * v + self.push}
            readings = {name: read(truth[name]) for name, read in readers.items()}
            u = np.clip(controller(k, x, v, readings), -self.force, self.force)
            rows.append(readings | {f"true_{name}": value for name, value in truth.items()} | {"u": u})
            for _ in range(2):
                half = v + DT / 4 * (self.gain * u - self.drag * v + self.push)
                x, v = x + DT / 2 * half, v + DT / 2 * (self.gain * u - self.drag * half + self.push)
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def log(self, gauges, seconds=80, seed=1):
        """To and fro short of the wall, with dither."""
        periods, random = round(seconds / DT), np.random.default_rng(seed)
        dither = 0.4 * self.force * np.repeat(random.uniform(-1, 1, periods // 25 + 1), 25)
        aims = np.repeat(random.uniform(-3.3, 1.3, periods // 250 + 1), 250)
        run = self.drive(
            gauges, lambda k, x, v, _: 3 * (2.3 * np.tanh(aims[k] - x) - v) + dither[k], [0, 0], periods, seed
        )
        return pd.DataFrame(
            {"time": DT * np.arange(periods)} | {key: run[key][:, 0] for key in [*gauges, "u"]}
        )

    def at_the_wall(self, bundle, gauges, seconds=7, seed=0, runs=1):
        """Driven at 2.5 m/s, from rest. The table also has each step's `status`, `estimate` and `deviation`."""
        steppers, results = [bundle.online() for _ in range(runs)], []

        def controller(k, x, v, readings):
            given = zip(steppers, np.transpose(list(readings.values())), 4 * (2.5 - v), strict=True)
            results.append([stepper.step(values, [wanted]) for stepper, values, wanted in given])
            return np.array([result.u[0] for result in results[-1]])

        start = [np.random.default_rng(seed).uniform(-3.5, -2.5, runs), np.zeros(runs)]
        run = self.drive(gauges, controller, start, round(seconds / DT), seed)
        for key in ("status", "estimate", "deviation"):
            run[key] = np.array([[getattr(result, key, None) for result in row] for row in results])
        return run


def with_sensors(names, **tables):
    return CART | {"sensors": {name: {} for name in names}} | tables
