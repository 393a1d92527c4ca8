"""Random plants with one to three regions, or with jumps, simulated many runs at a time and apart from cbfgen."""

from dataclasses import dataclass

import numpy as np

DT, SUBSTEPS = 0.02, 10


@dataclass(frozen=True)
class Kind:
    """In the functions, x has a row for each state and signal, and a column for each run."""

    states: dict
    inputs: dict
    dynamics: dict
    h: str
    driven: list
    drift: object
    """(x) -> the nominal derivatives without the inputs."""
    height: object
    follow: object
    """(x, aim) -> the inputs that steer for a place. Each row of `aim` is within 1; 1.3 is past the limit."""
    borders: dict
    """By variable, the values between which a border may lie."""
    signals: tuple = ()


KINDS = {
    "cart": Kind(
        {"p": [-5, 3], "v": [-4, 4]},
        {"u": [-8, 8]},
        {"p": "v", "v": "u - 0.2*v"},
        "2 - p",
        [1],
        lambda x: [x[1], -0.2 * x[1]],
        lambda x: 2 - x[0],
        lambda x, aim: [3 * (2.5 * np.tanh(2.5 * aim[0] - 0.7 - x[0]) - x[1])],
        {"p": (-2.2, 0.8), "v": (-1, 1)},
    ),
    "pendulum": Kind(
        {"p": [-2, 2], "v": [-5, 5]},
        {"u": [-15, 15]},
        {"p": "v", "v": "u - 4*sin(p)"},
        "1.3 - p",
        [1],
        lambda x: [x[1], -4 * np.sin(x[0])],
        lambda x: 1.3 - x[0],
        lambda x, aim: [8 * (1.3 * aim[0] - x[0]) - 2.5 * x[1] + 4 * np.sin(x[0])],
        {"p": (-0.7, 0.7), "v": (-1, 1)},
    ),
    "rover": Kind(
        {"p": [-3, 3], "q": [-3, 3]},
        {"u": [-4, 4], "w": [-4, 4]},
        {"p": "u", "q": "w"},
        "2.2 - p",
        [0, 1],
        lambda x: [0 * x[0], 0 * x[0]],
        lambda x: 2.2 - x[0],
        lambda x, aim: [2.5 * np.tanh(2.2 * aim[0] - x[0]), 2.5 * np.tanh(2.2 * aim[1] - x[1])],
        {"p": (-1.2, 1.2), "q": (-1.2, 1.2)},
    ),
    "hoist": Kind(
        {"p": [-3, 3], "v": [-3, 3]},
        {"u": [-10, 10]},
        {"p": "v", "v": "u - load - 0.3*v"},
        "2 - p",
        [1],
        lambda x: [x[1], -x[2] - 0.3 * x[1]],
        lambda x: 2 - x[0],
        lambda x, aim: [4 * (2 * np.tanh(2 * aim[0] - x[0]) - x[1]) + x[2]],
        {"load": (0.6, 1.4), "p": (-1, 1), "v": (-0.8, 0.8)},
        ("load",),
    ),
    "puck": Kind(
        {"p": [-3, 3], "q": [-3, 3], "v": [-3, 3], "s": [-3, 3]},
        {"u": [-10, 10], "w": [-10, 10]},
        {"p": "v", "q": "s", "v": "u", "s": "w"},
        "2 - p",
        [2, 3],
        lambda x: [x[2], x[3], 0 * x[0], 0 * x[0]],
        lambda x: 2 - x[0],
        lambda x, aim: [3 * (2 * np.tanh(2 * aim[k] - x[k]) - x[2 + k]) for k in (0, 1)],
        {"p": (-1, 1), "q": (-1, 1)},
    ),
}


class Plant:
    """Each region has its own gains (0.5 to 1.5 times the model's), bias and drag. All share a smooth error: a ripple,
    a drag that grows with the square, and a gradual change of the gain. Nothing keeps two regions from being alike.

    Three regions are three strips, or a half and two quarters. With `has_jumps`, the first border is on p, and kicks
    the first driven state in one direction or in both, by a constant and a share of that state, which scatter by 3 %.
    `dither` is a share of the inputs' limits. The model knows nothing of the actuators' `lag`, or of dry `friction`.
    """

    def __init__(
        self, number, regions, kinds=tuple(KINDS), *, has_jumps=False, dither=0.2, lag=0.0, friction=0.0
    ):
        self.dither, self.lag, self.friction = dither, lag, friction
        random = np.random.default_rng([number, regions, has_jumps])
        self.name = kinds[number % len(kinds)]
        kind = self.kind = KINDS[self.name]
        self.names, count = [*kind.states, *kind.signals], len(kind.inputs)
        self.cuts = []
        while len(self.cuts) < regions - 1:
            name = "p" if has_jumps and not self.cuts else str(random.choice(list(kind.borders)))
            level, (low, high) = random.uniform(*kind.borders[name]), kind.borders[name]
            if all(name != other or abs(level - own) > 0.3 * (high - low) for other, own in self.cuts):
                self.cuts.append((name, level))
        if len({name for name, _ in self.cuts}) == 1:
            self.cuts.sort(reverse=True)
        self.terms = random.uniform([0.5, -0.8, 0], [1.5, 0.8, 0.4], (regions, count, 3)).T
        self.smooth = random.uniform([0, 0.5, 0, 0, -0.25, 0.5], [0.4, 3, 6, 0.1, 0.25, 2], (count, 6)).T[
            :, :, None
        ]
        self.noise = 10 ** random.uniform(-3.5, -2.3)
        self.kicks = np.zeros((2, 2))
        """Upwards and downwards: the constant, and the share."""
        if has_jumps:
            self.kicks[0] = random.uniform(0.3, 1), random.uniform(-0.15, 0.25) * (random.random() < 0.5)
            self.kicks[1] = -self.kicks[0, 0] * random.uniform(0.5, 1) * (random.random() < 0.5), 0
            if random.random() < 0.5:
                self.terms[...] = self.terms[..., :1]

    def true_regions(self):
        texts = [f"{name} > {level}" for name, level in self.cuts]
        texts[1:] = [f"{text} and not ({texts[0]})" for text in texts[1:]]
        return {f"true{k}": text for k, text in enumerate([*texts, "else"])}

    def problem(self, regions):
        kind = self.kind
        return {
            "name": "random",
            "dt": DT,
            "regions": regions,
            "states": kind.states,
            "signals": {name: [0, 2] for name in kind.signals},
            "inputs": kind.inputs,
            "dynamics": kind.dynamics,
            "barriers": {"limit": {"h": kind.h}},
        }

    def region(self, x):
        found = np.full(x.shape[1], len(self.cuts))
        for k, (name, level) in reversed(list(enumerate(self.cuts))):
            found[x[self.names.index(name)] > level] = k
        return found

    def derivative(self, x, u):
        kind, (gain, bias, drag) = self.kind, self.terms[..., self.region(x)]
        ripple, wave, phase, square, change, steepness = self.smooth
        own, slope = x[kind.driven], np.array([*kind.drift(x), *(0 * x[0] for _ in kind.signals)])
        slope[kind.driven] += gain * (1 + change * np.tanh(steepness * x[0])) * u + bias - drag * own
        slope[kind.driven] += ripple * np.sin(wave * x[0] + phase) - square * own * np.abs(own)
        slope[kind.driven] -= self.friction * np.tanh(own / 0.005)
        return slope

    def drive(self, runs, seconds, seed, controller=None):
        """With a `controller(x, u_ref)`, of rows of runs, they steer from far off for a place beyond the limit.

        Returns each run's lowest h; and the true states, the measured ones and the inputs, as (steps, size, runs).
        """
        kind, random, count = self.kind, np.random.default_rng(seed), len(self.kind.inputs)
        low, high = np.array(list(kind.inputs.values())).T[:, :, None]
        x = np.zeros((len(self.names), runs))
        x[0] = kind.borders["p"][0] - random.uniform(0.3, 0.8, runs)
        pace, phase = random.uniform(0.7, 1.6, (3, runs)), random.uniform(0, 6, (3, runs))
        lowest, records, acting = kind.height(x), [], np.zeros((count, runs))
        for step in range(round(seconds / DT)):
            waves = np.sin(pace * step * DT + phase)
            x[len(kind.states) :] = 1 + 0.9 * waves[2]
            if step % 10 == 0:
                dither = self.dither * high * random.uniform(-1, 1, (count, runs))
            if controller:
                waves[0] = 1.3 if step * DT > 1 else -1
            measured = x + self.noise * random.standard_normal(x.shape)
            u = np.clip(np.array(kind.follow(measured, waves)) + dither, low, high)
            u = controller(measured.T, u.T).T if controller else u
            records.append((x.copy(), measured, u))
            for _ in range(SUBSTEPS):
                acting = u + (acting - u) * np.exp(-DT / SUBSTEPS / self.lag) if self.lag else u
                middle = x + DT / SUBSTEPS / 2 * self.derivative(x, acting)
                before, x = x, x + DT / SUBSTEPS * self.derivative(middle, acting)
                if self.kicks.any():
                    self._kick(before, x, random)
                lowest = np.minimum(lowest, kind.height(x))
        return lowest, *map(np.array, zip(*records, strict=True))

    def _kick(self, before, x, random):
        level, j = self.cuts[0][1], self.kind.driven[0]
        was_above, is_above = before[0] > level, x[0] > level
        for (constant, share), crosses in zip(
            self.kicks, (is_above & ~was_above, was_above & ~is_above), strict=True
        ):
            x[j] += crosses * (constant + share * x[j]) * (1 + 0.03 * random.standard_normal(len(crosses)))

    def logs(self, runs=4, seconds=7):
        """Also gives the true region of each logged state, and those states."""
        _, true, measured, u = self.drive(runs, seconds, seed=1)
        names, time = [*self.names, *self.kind.inputs], DT * np.arange(len(u))
        columns = np.concatenate([measured, u], axis=1).T
        logs = [{"time": time} | dict(zip(names, own, strict=True)) for own in columns]
        return logs, self.region(np.hstack(true)), np.hstack(measured).T
