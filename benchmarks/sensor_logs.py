"""Real flights with their positions alone, beside the same with the logged speeds, as in docs/measurements.md.

    python benchmarks/sensor_logs.py FOLDER

FOLDER holds the three Crazyflie flights of Ullah and Baca's NanoBench. Each in turn is held out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen.learning.actuator import acting_runs
from cbfgen.learning.labels.labels import rms, state_steps, windowed
from cbfgen.logs.reading import read_runs
from common import filter_of, header, row

POSITIONS, SPEEDS, INPUTS = ["px", "py", "pz"], ["vx", "vy", "vz"], ["ax", "ay", "thrust"]
PROBLEM = {
    "name": "crazyflie",
    "dt": 0.01,
    "states": {"px": [-2, 2], "py": [-2, 2], "pz": [0, 2.5]} | {name: [-2.5, 2.5] for name in SPEEDS},
    "inputs": {"ax": [-5, 5], "ay": [-5, 5], "thrust": [0, 1]},
    "dynamics": dict(zip(POSITIONS + SPEEDS, [*SPEEDS, "ax", "ay", "9.81*(thrust/0.8 - 1)"], strict=True)),
    "barriers": {"fence": {"h": "2 - px", "rate": 2}},
    "online": {},
}
# Both models are judged on the held-out flight's logged speeds, over this window.
WINDOW = 0.3


def flight(path):
    log = pd.read_csv(path)
    log["ax"], log["ay"] = (
        -9.81 * np.tan(np.deg2rad(log[f"pid_controller_{axis}"])) for axis in ("pitch", "roll")
    )
    log["thrust"] = log[[f"motor_motor_m{k}" for k in range(1, 5)]].mean(axis=1) / 65535
    return log.loc[log["pz"] > 0.3, ["t", *POSITIONS, *SPEEDS, *INPUTS]]


def error_on(model, log):
    problem = cbfgen.load_problem(PROBLEM)
    labels = windowed(
        problem,
        state_steps(problem, acting_runs(problem, read_runs(problem, [log]), model.actuators)),
        WINDOW,
    )
    return rms(labels.residual + labels.nominal - Dynamics(model).mean(labels.x, labels.u))[3:]


def main():
    flights = {path.stem: flight(path) for path in sorted(Path(sys.argv[1]).glob("*.csv"))}
    header(
        "Held out",
        "Error with the speeds, m/s2",
        "With positions alone",
        "Largest ratio",
        "Speeds within the 95 % interval",
        "Its half-width, m/s",
    )
    for name, log in flights.items():
        others = [own for key, own in flights.items() if key != name]
        alone = cbfgen.fit(
            PROBLEM | {"sensors": {key: {} for key in POSITIONS}},
            [own.drop(columns=SPEEDS) for own in others],
        )
        errors = [error_on(model, log) for model in (cbfgen.fit(PROBLEM, others), alone)]
        stepper, given = filter_of(alone).online(), log[INPUTS].to_numpy()
        results = [
            stepper.step(x, None, u)
            for x, u in zip(log[POSITIONS].to_numpy(), np.vstack([given[:1], given[:-1]]), strict=True)
        ]
        speeds, halves = np.array([(one.estimate[3:], 1.96 * one.deviation[3:]) for one in results]).swapaxes(
            0, 1
        )
        covered = (np.abs(speeds - log[SPEEDS].to_numpy()) <= halves).mean(axis=0)
        row(
            f"`{name}`",
            *(", ".join(f"{one:.2f}" for one in own) for own in errors),
            f"{(errors[1] / errors[0]).max():.2f}",
            ", ".join(f"{100 * one:.0f} %" for one in covered),
            ", ".join(f"{one:.3f}" for one in np.median(halves, axis=0)),
        )


if __name__ == "__main__":
    main()
