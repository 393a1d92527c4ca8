"""Small machines with plain limits. Their truths are written out apart from their problems."""

from functools import cache

import numpy as np

import cbfgen
from online.machines import dithered_log
from support import compiled, toy

CART = toy(
    states={"x": [-4, 2.5], "v": [-3, 3]},
    inputs={"u": [-5, 5]},
    dynamics={"x": "v", "v": "u"},
    barriers={"wall": {"h": "2 - x"}},
)
PUCK = toy(
    states={"x": [-4, 1], "y": [-2, 2], "vx": [-3, 3], "vy": [-3, 3]},
    inputs={"ax": [-3, 3], "ay": [-3, 3]},
    dynamics={"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
)
# Nearly every feature at once.
MIXED = toy(
    states={"x": [-2, 3], "v": [-4, 4]},
    signals={"limit": [2, 3]},
    rates={"limit": "0"},
    inputs={"u": [-6, 6]},
    dynamics={"x": "v", "v": "u - interp(v, [-4, 0, 4], [-1, 0, 1])"},
    regions={"far": "x > 1", "near": "else"},
    learning={"guard": {"x": 0.02}},
    groups={"post": {"slots": 2, "signals": {"x": [2, 3], "v": [-0.1, 0.1]}, "rates": {"x": "v"}}},
    barriers={
        "floor": {"h": "x + 1.5", "margin": 0.05},
        "clear": {"each": "post", "h": "post_x - x"},
        "speed": {"h": "limit - v", "rate": 5},
    },
    goals={"slow": {"V": "v**2", "rate": 0.1, "weight": 0.01}},
    constraints={"grip": {"rule": "abs(u) <= 4", "region": "far"}},
    fallback={"u": "clip(-2*v, -3, 3)"},
    online={"slew": 200, "delay": 0.04, "lag": 0.03},
)


def cart(t, x, u):
    return [x[1], u[0]]


def puck(t, x, u):
    return [x[2], x[3], u[0], u[1]]


def rippled(t, x, u):
    return [x[1], 0.8 * u[0] - 0.3 * x[1] + np.sin(5 * x[1])]


def push(*u):
    return lambda t, x: np.array(u, dtype=float)


@cache
def cart_filter():
    model = cbfgen.fit(CART)
    return model, compiled(model)


@cache
def learned_cart():
    log = dithered_log(lambda t, x, u: [x[1], 0.8 * u[0] - 0.3 * x[1]], "xv", seconds=20, noise=1e-3)
    return cbfgen.fit(CART | {"online": {}}, log)


@cache
def mixed_model():
    """Its error has a ripple, which takes a kernel."""
    logs = [
        dithered_log(rippled, "xv", seconds=20, seed=seed, delay=0.04, lag=0.03, noise=1e-4)
        for seed in (0, 1)
    ]
    return cbfgen.fit(MIXED, [log | {"limit": 2.5 + 0 * log["time"]} for log in logs])
