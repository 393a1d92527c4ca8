"""Random machines, logged as people log them: under feedback, in gusts, with little dither or none.

Each has a rough model whose gains are off by up to a factor of two. Nothing here uses cbfgen.
"""

from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

TUNED_ON, HELD_OUT = ("cart", "tank"), ("pendulum", "table")
CONTROLLERS = ("none", "PD", "PD", "PID", "lagged", "late")
EXCITATIONS = ("none", "steps", "steps", "white", "smooth", "smooth")
GUSTS = ("none", "rough", "rough", "smooth")


def definition(kind, dt):
    ranges = {"x": [-4, 4], "v": [-6, 6], "y": [-4, 4], "w": [-6, 6]}
    dynamics = {
        "cart": {"x": "v", "v": "u"},
        "tank": {"x": "u - 0.5*x"},
        "pendulum": {"x": "v", "v": "u - 3*sin(x)"},
        "table": {"x": "v", "y": "w", "v": "u", "w": "u2"},
    }[kind]
    return {
        "name": kind,
        "dt": dt,
        "states": {name: ranges[name] for name in dynamics},
        "inputs": {name: [-12, 12] for name in ("u", "u2")[: 1 + (kind == "table")]},
        "dynamics": dynamics,
        "barriers": {"wall": {"h": "3 - x", "rate": 2}},
        "online": {},
    }


def drawn(seed, kinds):
    random = np.random.default_rng(seed)
    kind = kinds[seed % len(kinds)]
    axes, is_slow = 1 + (kind == "table"), random.random() < 0.25
    plant = SimpleNamespace(
        seed=seed,
        kind=kind,
        dt=float(random.choice([0.01, 0.02])),
        seconds=float(random.choice([30, 60])),
        gain=np.exp(random.uniform(-0.7, 0.6, axes)),
        drag=random.uniform(0.2, 0.8),
        friction=random.uniform(0.05, 0.3) * (random.random() < 0.3 and kind != "tank"),
        controller=str(random.choice(CONTROLLERS)),
        stiffness=random.uniform(1.5, 4),
        excitation=str(random.choice(EXCITATIONS)),
        size=float(np.exp(random.uniform(np.log(0.03), np.log(3)))),
        gust=str(random.choice(GUSTS)),
        gust_size=float(np.exp(random.uniform(np.log(0.1), np.log(1.5)))),
        gust_time=random.uniform(0.3, 2),
        noise=float(np.exp(random.uniform(np.log(1e-4), np.log(5e-3)))),
        input_noise=random.uniform(0.02, 0.1) * (random.random() < 0.35),
        delay=0,
        lag=0.0,
    )
    if is_slow:
        plant.delay, plant.lag = int(random.integers(0, 5)), float(random.choice([0.03, 0.06]))
    if plant.controller == "none" and (plant.excitation == "none" or kind in ("cart", "table")):
        plant.controller = "PD"
    return plant


def coloured(random, shape, left, passes=1):
    """Of unit deviation: white noise through one or more first-order lags."""
    values = random.standard_normal((shape[0] + 2000, shape[1]))
    for _ in range(passes):
        values = lfilter([1], [1, -left], values, axis=0)
    return values[2000:] / values[2000:].std(axis=0)


def log_of(plant):
    random, dt = np.random.default_rng([plant.seed, 1]), plant.dt
    rows, axes = round(plant.seconds / dt), len(plant.gain)
    time, hold = dt * np.arange(rows), int(random.integers(5, 50))
    paces, phases = random.uniform(0.3, 5, (8, axes)), random.uniform(0, 2 * np.pi, (8, axes))
    added = (
        plant.size
        * {
            "none": np.zeros((rows, axes)),
            "steps": np.repeat(random.uniform(-1.7, 1.7, (rows, axes)), hold, axis=0)[:rows],
            "white": random.standard_normal((rows, axes)),
            "smooth": np.sin(time[:, None, None] * paces + phases).sum(axis=1) / 2,
        }[plant.excitation]
    )
    passes = 1 + (plant.gust == "smooth")
    gust = coloured(random, (rows, axes), np.exp(-dt * passes / plant.gust_time), passes)
    gust *= plant.gust_size * (plant.gust != "none")
    noise = plant.noise * random.standard_normal((rows, 2, axes))
    is_tank, weight = plant.kind == "tank", 3.6 * (plant.kind == "pendulum")
    seen, commands = np.zeros((rows, 2, axes)), np.zeros((rows, axes))
    x, v, total, slow, acting = np.ones(axes), *np.zeros((4, axes))
    for k in range(rows):
        seen[k] = np.array([x, v]) + noise[k]
        place, speed = seen[max(k - 3 * (plant.controller == "late"), 0)]
        feedback = -plant.stiffness * (place + speed * (not is_tank)) * (plant.controller != "none")
        total += dt * place * (plant.controller == "PID")
        slow += (feedback - slow) * (dt / 0.1 if plant.controller == "lagged" else 1)
        commands[k] = np.clip(slow - total + added[k], -12, 12)
        arrived = commands[k - plant.delay] if k >= plant.delay else 0 * x
        for _ in range(4):
            before, acting = (
                acting,
                arrived + (acting - arrived) * (plant.lag and np.exp(-dt / 4 / plant.lag)),
            )
            push = plant.gain * ((before + acting) / 2 if plant.lag else arrived) + gust[k]
            if is_tank:
                x = x + dt / 4 * (push - plant.drag * x)
            else:
                change = (
                    dt / 4 * (push - plant.drag * v - plant.friction * np.tanh(v / 0.01) - weight * np.sin(x))
                )
                x, v = x + dt / 4 * (v + change / 2), v + change
    inputs = commands + plant.input_noise * commands.std(axis=0) * random.standard_normal((rows, axes))
    log = {"time": time, **dict(zip("xy", seen[:, 0].T, strict=False))}
    log |= {} if is_tank else dict(zip("vw", seen[:, 1].T, strict=False))
    return log | dict(zip(("u", "u2"), inputs.T, strict=False))
