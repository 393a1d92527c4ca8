"""A cart with ice or a kick on its way to a wall. Its truth is integrated here, apart from cbfgen."""

import math
from dataclasses import dataclass

import numpy as np

import cbfgen
from cbfgen.fitting.borders import prepared_with_borders
from cbfgen.logs.reading import read_runs
from support import toy

DT, SUBSTEPS, WALL, BORDER = 0.02, 20, 2.0, 0.2
CART = toy(
    states={"x": [-5, 2.5], "v": [-4, 4]},
    inputs={"u": [-1.7, 1.7]},
    dynamics={"x": "v", "v": "u"},
    barriers={"wall": {"h": f"{WALL} - x"}},
)
SIDES = {"before": f"x <= {BORDER}", "past": "else"}


def latched(reset="v + 0.9", **tables):
    """The cart with a stated jump."""
    jump = {"from": "before", "to": "past", "states": {"v": reset}}
    return CART | {"regions": SIDES, "jumps": {"latch": jump}} | tables


@dataclass(frozen=True)
class Cart:
    kick: float = 0.0
    """Added to the speed where x rises through the border."""
    grip: object = None
    """(x, v) -> the input's gain."""
    noise: float = 1e-3
    lag: float = 0.0
    friction: float = 0.0
    wind: float = 0.0
    """Past the border."""

    def run(self, controller, start, seconds, seed=0):
        """Columns of the true states and the input, and of the measured states."""
        random, (x, v), rows, acting = np.random.default_rng(seed), start, [], 0.0
        for k in range(round(seconds / DT)):
            measured = np.array([x, v]) + self.noise * random.standard_normal(2)
            u, h = float(controller(k * DT, measured)), DT / SUBSTEPS
            rows.append((x, v, u, *measured))
            for _ in range(SUBSTEPS):
                acting = u + (acting - u) * math.exp(-h / self.lag) if self.lag else u
                a = acting * (self.grip(x, v) if self.grip else 1)
                a += self.wind * (x > BORDER) - math.copysign(self.friction, v)
                before, x, v = x, x + h * v + h * h / 2 * a, v + h * a
                v += self.kick * (before <= BORDER < x)
        return np.array(rows).T

    def log(self, seconds=40, seed=0):
        """To and fro across the border, at several speeds."""
        dither = np.random.default_rng(seed).uniform(-0.8, 0.8, round(seconds / DT))

        def controller(t, x):
            aim = -0.8 - (1.8 + 0.5 * np.sin(0.23 * t)) * np.cos(0.75 * t)
            return np.clip(1.5 * (aim - x[0]) - 1.5 * x[1] + dither[round(t / DT) // 8], -1.7, 1.7)

        _, _, u, x, v = self.run(controller, (-2.5, 0), seconds, seed)
        return {"time": DT * np.arange(len(u)), "x": x, "v": v, "u": u}

    def charge(self, step, start=-4.0, seed=0):
        """Full throttle at the wall, through a filter's `step`."""
        return self.run(lambda t, x: step(x, [1.7]).u[0], (start, 0), 12, seed)


def found_in(problem, *logs):
    """The first step of a fit: its problem, and its warnings about borders."""
    problem = cbfgen.load_problem(problem)
    prepared, findings = prepared_with_borders(problem, read_runs(problem, logs))
    return prepared.problem, list(map(str, findings))
