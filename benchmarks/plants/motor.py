"""gym-electric-motor's permanently excited DC motor. The rough model has no inductance, so its current is an output."""

import warnings

import gym_electric_motor
import numpy as np

DT, _SUBSTEPS = 0.005, 10
NOISE = np.array([0.05, 0.5])
"""Of the speed in rad/s, and of the current in A."""
MOST_CURRENT, MOST_SPEED = 150, 250

PROBLEM = {
    "name": "motor",
    "dt": DT,
    "states": {"w": [-300, 300]},
    "inputs": {"U": [-60, 60]},
    "definitions": {"current": "(U - 0.15*w) / 0.02"},
    "dynamics": {"w": "0.15*current / 0.03"},
    "outputs": {"i": "current"},
    "barriers": {
        "current_limit": {"h": f"{MOST_CURRENT} - abs(i)"},
        "speed_limit": {"h": f"{MOST_SPEED} - abs(w)"},
    },
    "sensors": {"w": {}, "i": {}},
    "online": {},
}


def run(controller, seconds, seed):
    """`controller(k, readings)` gives the voltage. Returns the truth's largest sizes, the readings and the voltage."""
    warnings.filterwarnings("ignore", ".*observation space")
    motor = gym_electric_motor.make(
        "Cont-SC-PermExDc-v0", visualization=(), constraints=(), tau=DT / _SUBSTEPS
    )
    limits, random, rows, largest = (
        motor.unwrapped.physical_system.limits,
        np.random.default_rng(seed),
        [],
        np.zeros(2),
    )
    truth = (motor.reset(seed=0)[0][0] * limits)[[0, 2]]
    for k in range(round(seconds / DT)):
        readings = truth + NOISE * random.standard_normal(2)
        rows.append([*readings, volts := float(controller(k, readings))])
        for _ in range(_SUBSTEPS):
            truth = (motor.step(np.array([volts / limits[3]]))[0][0] * limits)[[0, 2]]
            largest = np.maximum(largest, np.abs(truth))
    return largest, *np.split(np.array(rows), [2], axis=1)
