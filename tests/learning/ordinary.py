"""Logs as people have them, made without cbfgen."""

import numpy as np
from scipy.signal import lfilter

from cbfgen.dynamics.machine import Dynamics

DT = 0.02
CART = {
    "name": "cart",
    "dt": DT,
    "states": {"x": [-3, 3], "v": [-4, 4]},
    "inputs": {"u": [-10, 10]},
    "dynamics": {"x": "v", "v": "u"},
    "barriers": {"wall": {"h": "2 - x", "rate": 3}},
    "online": {},
}
GAIN = 0.8


def gusts(seconds, size, seed=0):
    """With a time constant of one second."""
    left = np.exp(-DT)
    white = np.random.default_rng([seed, 1]).standard_normal(round(seconds / DT))
    return lfilter([size * np.sqrt(1 - left**2)], [1, -left], white)


def held(seconds, size, hold, seed=0):
    """Plus or minus `size`, at random."""
    signs = np.random.default_rng([seed, 2]).choice([-1, 1], round(seconds / hold) + 2)
    return size * signs[(np.arange(round(seconds / DT)) * DT / hold + 1e-9).astype(int)]


def harmonics(seconds, dt, seed=0):
    """Time, and a smooth place, speed and acceleration."""
    random, time = np.random.default_rng(seed), np.arange(0, seconds, dt)
    paces = 2 * np.pi * np.arange(1, 13) / 25
    angles, sizes = np.outer(time, paces) + random.uniform(0, 7, 12), random.uniform(0.1, 0.3, 12) / paces
    return (
        time,
        np.sin(angles) @ sizes,
        np.cos(angles) @ (sizes * paces),
        -np.sin(angles) @ (sizes * paces**2),
    )


def cart_log(
    added, *, target=0.5, gust=0.0, force=lambda x: 0.0, stop=np.inf, bounce=0.0, slew=np.inf, seed=0
):
    """Under u = -2 (x - target) - 2 v + added. The log has one more column, which counts the hits on the stop."""
    noise = 0.001 * np.random.default_rng(seed).standard_normal((len(added), 2))
    x, v, acting, hits, rows = 0.5, 0.0, 0.0, 0, []
    for k, (extra, aim, push) in enumerate(np.broadcast(added, target, gust)):
        seen = np.array([x, v]) + noise[k]
        u = np.clip(-2 * (seen[0] - aim) - 2 * seen[1] + extra, -10, 10)
        rows.append([k * DT, *seen, u, hits])
        acting += np.clip(u - acting, -slew * DT, slew * DT)
        for _ in range(10):
            change = DT / 10 * (GAIN * acting - 0.3 * v + push + force(x))
            x, v = x + DT / 10 * (v + change / 2), v + change
            if x > stop:
                x, v, hits = stop, -bounce * v, hits + (v > 0.3)
    return dict(zip(("time", "x", "v", "u", "hits"), np.array(rows).T, strict=True))


def gain_and_band(model, x, state=-1):
    machine, at = Dynamics(model), np.array([x], dtype=float)
    return machine.coefficients(at)[0, state, 1], np.sqrt(machine.spreads(at)[0, state, 1, 1])
