"""Random problems, about half of them unsafe on purpose, and a simulator of them that uses nothing of cbfgen's.

In a truth, `x` and `u` have a row for each state or input and a column for each run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

DT, SUBSTEPS, G = 0.02, 4, 9.81
RUNS, SECONDS, LOGS, LOGGED_SECONDS = 96, 8, 4, 15
# A run is lost below minus this share of the median h.
LOST = 1e-3


@dataclass(frozen=True)
class Kind:
    states: dict
    inputs: dict
    dynamics: dict
    barriers: dict
    slope: Callable
    """(x, u) -> the states' derivatives."""
    h: Callable
    """x -> each barrier."""
    control: Callable
    """(x, aim) -> inputs that hold the machine at `aim`, which has a row for each input. From 1 on it is unsafe."""
    rates: tuple | None
    """One that the inputs can follow, and one that they cannot. None where the barriers conflict at any rate."""


def wall(draw):
    force, speed = draw(3, 10), draw(1.5, 4)
    return Kind(
        {"x": [-4, 2.5], "v": [-speed, speed]},
        {"u": [-force, force]},
        {"x": "v", "v": "u"},
        {"wall": "2 - x"},
        lambda x, u: [x[1], u[0]],
        lambda x: [2 - x[0]],
        lambda x, aim: [4 * (speed * np.tanh(2.6 * aim[0] - 0.6 - x[0]) - x[1])],
        (0.6 * force / speed, 6 * force / speed),
    )


def speed_limit(draw):
    force, drag = draw(3, 10), draw(0.1, 0.6)
    return Kind(
        {"v": [-3, 3]},
        {"u": [-force, force]},
        {"v": f"u - {drag}*v"},
        {"speed": "2 - v"},
        lambda x, u: [u[0] - drag * x[0]],
        lambda x: [2 - x[0]],
        lambda x, aim: [4 * (2 * aim[0] - x[0]) + drag * x[0]],
        (2, 90),
    )


def corner(draw):
    force, slant = draw(3, 8), draw(0.3, 1)
    return Kind(
        {"x": [-5, 0.5], "y": [-2, 2], "vx": [-2, 2], "vy": [-2, 2]},
        {"ax": [-force, force], "ay": [-force, force]},
        {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        {"left": f"-{slant}*x - y", "right": f"y - {slant}*x"},
        lambda x, u: [x[2], x[3], u[0], u[1]],
        lambda x: [-slant * x[0] - x[1], x[1] - slant * x[0]],
        lambda x, aim: [
            4 * (2 * np.tanh(2 * aim[0] - 2.7 - x[0]) - x[2]),
            4 * (2 * np.tanh(1.5 * aim[1] - x[1]) - x[3]),
        ],
        (0.12 * force, 3 * force),
    )


def pendulum(draw):
    pull, torque = draw(1, 4), draw(7, 12)
    return Kind(
        {"th": [-1.2, 1.2], "w": [-3, 3]},
        {"u": [-torque, torque]},
        {"th": "w", "w": f"{pull}*sin(th) + u"},
        {"tilt": "1 - abs(th)"},
        lambda x, u: [x[1], pull * np.sin(x[0]) + u[0]],
        lambda x: [1 - np.abs(x[0])],
        lambda x, aim: [20 * (aim[0] - x[0]) - 6 * x[1] - pull * np.sin(x[0])],
        (1, 15),
    )


def cartpole(draw):
    rod, force = draw(0.5, 1), draw(7, 12)
    return Kind(
        {"x": [-1.8, 1.8], "v": [-3, 3], "th": [-0.35, 0.35], "w": [-3, 3]},
        {"a": [-force, force]},
        {"x": "v", "v": "a", "th": "w", "w": f"({G}*sin(th) - a*cos(th)) / {rod}"},
        {"track": "1.5 - abs(x)", "tilt": "0.3 - abs(th)"},
        lambda x, u: [x[1], u[0], x[3], (G * np.sin(x[2]) - u[0] * np.cos(x[2])) / rod],
        lambda x: [1.5 - np.abs(x[0]), 0.3 - np.abs(x[2])],
        lambda x, aim: [2.5 * np.clip(x[0] - 1.5 * aim[0], -1, 1) + 4 * x[1] + 45 * x[2] + 11 * x[3]],
        None,
    )


def crane(draw):
    rope, force = draw(1, 3), draw(1.2, 2.5)
    return Kind(
        {"x": [-3.5, 3.5], "v": [-2, 2], "th": [-0.3, 0.3], "w": [-1, 1]},
        {"a": [-force, force]},
        {"x": "v", "v": "a", "th": "w", "w": f"-({G}*sin(th) + a*cos(th)) / {rope}"},
        {"bay": "3 - abs(x)", "swing": "0.15 - abs(th)"},
        lambda x, u: [x[1], u[0], x[3], -(G * np.sin(x[2]) + u[0] * np.cos(x[2])) / rope],
        lambda x: [3 - np.abs(x[0]), 0.15 - np.abs(x[2])],
        lambda x, aim: [1.5 * (1.8 * np.tanh(3 * aim[0] - x[0]) - x[1]) + 2 * x[3]],
        None,
    )


def obstacle(draw):
    force, radius = draw(3, 8), draw(0.5, 1.2)
    return Kind(
        {"x": [-4, 4], "y": [-4, 4], "vx": [-2, 2], "vy": [-2, 2]},
        {"ax": [-force, force], "ay": [-force, force]},
        {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        {"post": f"hypot(x, y) - {radius}"},
        lambda x, u: [x[2], x[3], u[0], u[1]],
        lambda x: [np.hypot(x[0], x[1]) - radius],
        lambda x, aim: [4 * (2 * np.tanh(2.5 * aim[k] - x[k]) - x[2 + k]) for k in range(2)],
        (0.2 * force, 3 * force),
    )


def jerk_axis(draw):
    jerk = draw(8, 20)
    return Kind(
        {"x": [-2, 1.3], "v": [-1.5, 1.5], "a": [-3, 3]},
        {"j": [-jerk, jerk]},
        {"x": "v", "v": "a", "a": "j"},
        {"end": "1 - x"},
        lambda x, u: [x[1], x[2], u[0]],
        lambda x: [1 - x[0]],
        lambda x, aim: [6 * (2 * (1.2 * np.tanh(1.3 * aim[0] - 0.3 - x[0]) - x[1]) - x[2])],
        (1, 12),
    )


def heater(draw):
    power, coupling = draw(60, 120), draw(0.5, 1.5)
    return Kind(
        {"part": [20, 90], "plate": [20, 160]},
        {"q": [0, 1]},
        {"part": f"{coupling}*(plate - part) - 0.3*(part - 20)", "plate": f"{power}*q - 0.5*(plate - part)"},
        {"hot": "70 - part"},
        lambda x, u: [coupling * (x[1] - x[0]) - 0.3 * (x[0] - 20), power * u[0] - 0.5 * (x[1] - x[0])],
        lambda x: [70 - x[0]],
        lambda x, aim: [0.1 + 0.03 * (52 + 25 * aim[0] - x[0]) - 0.004 * (x[1] - x[0])],
        (0.4, 8),
    )


TUNED_ON = [wall, speed_limit, corner, pendulum, cartpole]
HELD_OUT = [crane, obstacle, jerk_axis, heater]


class Case:
    """A problem and its truth. With logs, the truth has another gain and noisy sensors."""

    def __init__(self, number, kinds):
        random = self.random = np.random.default_rng(number)

        def draw(low, high):
            return round(random.uniform(low, high), 2)

        self.name, self.kind = (make := kinds[number % len(kinds)]).__name__, make(draw)
        kind = self.kind
        (self.low, self.high), self.limits = (
            np.array(list(table.values()), dtype=float).T for table in (kind.states, kind.inputs)
        )
        self.has_logs, is_bad = random.random(2) < 0.5
        self.gain = draw(0.85, 1.2) if self.has_logs else 1.0
        self.noise = self.has_logs * 10 ** random.uniform(-4.5, -3.5) * (self.high - self.low)
        self.delay, self.lag, self.slew = 0, 0.0, np.inf
        swing = float(np.ptp(self.limits, axis=0).min())
        if is_bad:
            self.setting = (
                random.choice(["rates too high", "slew too slow", "lag too slow"])
                if kind.rates
                else "conflict"
            )
            rate = (
                draw(2, 5)
                if kind.rates is None
                else kind.rates[1] * (1 if self.setting == "rates too high" else 0.2)
            )
            self.slew = round(swing / draw(2, 4), 2) if self.setting == "slew too slow" else np.inf
            if self.setting == "lag too slow":
                self.delay, self.lag = int(random.integers(2, 8)), draw(0.2, 0.5)
            barrier, is_online = {"rate": round(rate, 2)}, self.setting == "slew too slow"
        else:
            self.setting = random.choice(["plain", "auto", "low rates"]) if kind.rates else "plain"
            barrier = {"plain": {}, "auto": {"rate": "auto"}}.get(self.setting) or {}
            if self.setting == "low rates":
                barrier = {"rate": round(kind.rates[0], 2)}
            is_online = self.has_logs or random.random() < 0.5
            if is_online and random.random() < 0.5:
                self.delay, self.lag = int(random.integers(0, 3)), draw(0.01, 0.06)
        self.problem = {
            "name": "random",
            "dt": DT,
            "states": kind.states,
            "inputs": kind.inputs,
            "dynamics": kind.dynamics,
            "barriers": {name: {"h": h} | barrier for name, h in kind.barriers.items()},
        }
        slow = {"delay": self.delay * DT, "lag": self.lag} if self.lag and not self.has_logs else {}
        if is_online:
            self.problem["online"] = slow | ({"slew": self.slew} if np.isfinite(self.slew) else {})
        elif slow:
            self.problem["plant"] = slow | {
                "start": dict(zip(kind.states, self.middle.tolist(), strict=True)),
                "duration": 1,
            }

    @property
    def middle(self):
        return (self.low + self.high) / 2

    def logs(self):
        if not self.has_logs:
            return []
        random = np.random.default_rng(self.random.integers(2**32))
        shape, half = (
            (round(LOGGED_SECONDS / DT), self.limits.shape[1], LOGS),
            np.ptp(self.limits, axis=0)[:, None] / 2,
        )
        aims, dither = held(random, shape, 60), 0.3 * half * held(random, shape, 8)
        last = np.zeros(shape[1:])

        def controller(k, x):
            wanted = np.clip(np.array(self.kind.control(x, aims[k])) + dither[k], *self.limits[:, :, None])
            last[...] = np.clip(wanted, last - self.slew * DT, last + self.slew * DT)
            return last.copy()

        rows = [
            np.vstack(step[1:])
            for step in self.drive(np.tile(self.middle[:, None], LOGS), last.copy(), controller, shape[0])
        ]
        names = [*self.kind.states, *self.kind.inputs]
        return [
            {"time": DT * np.arange(shape[0])} | dict(zip(names, run, strict=True))
            for run in np.transpose(rows)
        ]

    def drive(self, x, u, controller, periods):
        """Yields the true state, the measured one and the command. The actuators start settled at `u`."""
        random, line, acting, step = np.random.default_rng(1), [u] * self.delay, u, DT / SUBSTEPS
        for k in range(periods):
            measured = x + self.noise[:, None] * random.standard_normal(x.shape)
            line.append(controller(k, measured))
            yield x, measured, line[-1]
            arrived = line.pop(0)
            for _ in range(SUBSTEPS):
                later = arrived + (acting - arrived) * np.exp(-step / self.lag) if self.lag else arrived
                mean, acting = self.gain * ((acting + later) / 2 if self.lag else arrived), later
                x = x + step * np.array(
                    self.kind.slope(x + step / 2 * np.array(self.kind.slope(x, mean)), mean)
                )

    def replayed(self, bundle, log):
        """The lowest h of one run, which starts and is commanded as in this log."""
        names, stepper = list(self.kind.inputs), bundle.online() if bundle.manifest["online"] else None
        wanted, given = log[[f"{name}_ref" for name in names]].to_numpy(), log[names].to_numpy()[0]

        def controller(k, at):
            nonlocal given
            given = (stepper.step(at, wanted[k], given) if stepper else bundle.step(at, wanted[k])).u
            return given[:, None]

        start = log[list(self.kind.states)].to_numpy()[:1].T
        return min(
            np.min(self.kind.h(x)) for x, _, _ in self.drive(start, given[:, None], controller, len(log))
        )

    def lowest(self, bundle):
        """The lowest h of any run, over its median. The runs start well inside what the filter admits, and count for as
        long as they are in the operating range. A third aim beyond the barriers, and the others hold random inputs.
        """
        random, kind = np.random.default_rng(2), self.kind
        x = random.uniform(self.low, self.high, (8000, len(self.low)))
        x = x[np.min(kind.h(x.T), axis=0) >= 0]
        usual = np.median(kind.h(x.T), axis=1)[:, None]
        x = x[(np.array(kind.h(x.T)) > 0.1 * usual).all(axis=0)]
        rest = np.array(kind.control(x.T, np.zeros((self.limits.shape[1], len(x))))).T
        first = bundle.step_many(x, np.clip(0 * rest, *self.limits))
        ahead = x + (self.delay * DT + self.lag) * np.array(kind.slope(x.T, first.u.T)).T
        chosen = np.flatnonzero((first.status > 0) & (bundle.step_many(ahead, first.u).status > 0))[:RUNS]
        x, u, count = x[chosen].T, first.u[chosen].T, len(chosen)
        if not count:
            return np.inf
        shape = (round(SECONDS / DT), len(u), count)
        aims, draws = 1.4 * held(random, shape, 120), np.clip(2 * held(random, shape, 40), -1, 1)
        steppers = [bundle.online() for _ in range(count)] if bundle.manifest["online"] else None
        status, given = np.ones(count), u.T

        def controller(k, at):
            nonlocal given
            wanted = self.limits.mean(axis=0)[:, None] + np.ptp(self.limits, axis=0)[:, None] / 2 * draws[k]
            wanted = np.where(np.arange(count) % 3 == 0, kind.control(at, aims[k]), wanted)
            if steppers is None:
                given, status[:] = bundle.step_many(at.T, wanted.T)
            else:
                results = [one.step(*row) for one, *row in zip(steppers, at.T, wanted.T, given, strict=True)]
                given, status[:] = (
                    np.array([result.u for result in results]),
                    [result.status for result in results],
                )
            return given.T

        lowest, counts, slack = np.inf, None, 0.02 * (self.high - self.low)
        with np.errstate(all="ignore"):
            for at, _, _ in self.drive(x, u, controller, shape[0]):
                counts = status > 0 if counts is None else counts
                lowest = min(lowest, np.nanmin(np.where(counts, kind.h(at) / usual, np.inf)))
                is_inside = ((self.low - slack < at.T) & (self.high + slack > at.T)).all(axis=1)
                counts &= (is_inside | (status < 0)) & (lowest > -1)
        return lowest


def held(random, shape, periods):
    """Values from -1 to 1 that change at random, on average after so many periods."""
    values, changes = random.uniform(-1, 1, shape), random.random(shape) < 1 / periods
    latest = np.maximum.accumulate(np.arange(shape[0])[:, None, None] * changes, axis=0)
    return np.take_along_axis(values, latest, axis=0)
