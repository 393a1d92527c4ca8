"""Limits on outputs, on other people's simulators, as in docs/measurements.md.

    python benchmarks/outputs.py [cell] [aircraft] [motor] [--first N] [--runs N]

It needs `pip install pybamm jsbsim gym-electric-motor`. PyBaMM pins another CasADi than constraints.txt does.
"""

import argparse
import tempfile

import numpy as np

import cbfgen
from cbfgen_runtime import load
from common import example, header, row

# The method was chosen with other seeds of the cell and the aircraft in view, and without the motor.
FIRST_SEED = 100


def cell_logs(seed):
    """Three charges from about 10 %, with steps of the current, under a charger that backs off near the limits."""
    from plants import cell

    logs = []
    for run in range(3):
        random = np.random.default_rng([seed, run])
        steps = np.repeat(np.clip(random.uniform(2, 12, 200), 0, 10), 15)

        def charger(k, readings, steps=steps):
            return float(
                np.clip(min(steps[k], 4 * (41 - readings[1]), steps[k] * (0.95 - readings[0]) / 0.45), 0, 10)
            )

        _, readings, current = cell.charged(charger, 0.08 + 0.02 * run, 50, [seed, run])
        logs.append(
            {"time": cell.DT * np.arange(len(current)), "I": current[:, 0]}
            | dict(zip(("soc", "T", "V"), readings.T, strict=True))
        )
    return logs


def cell_rows(first, runs):
    from plants import cell

    problem = {key: table for key, table in example("battery").items() if key != "plant"}
    for name, logs in (("nominal", []), ("learned", cell_logs(first))):
        bundle, found = built(problem, logs), []
        for seed in range(first, first + (runs if logs else 1)):
            stepper = bundle.online()
            truth, _, _ = cell.charged(
                lambda k, readings, s=stepper: s.step(readings, [10]).u[0], 0.1, 55, seed
            )
            minutes = cell.DT / 60 * np.append(np.flatnonzero(truth[:, 0] >= 0.78), np.inf)[0]
            found.append((truth[:, 2].max(), truth[:, 1].max(), minutes))
        volts, heat, minutes = np.array(found).T
        reached = f"{volts.max():.3f} V and {heat.max():.1f} C; 78 % within {minutes.max():.1f} min"
        row("PyBaMM's cell", name, f"{((volts > 4.2) | (heat > 40)).sum()} of {len(found)}", reached)


def aircraft_rows(first, runs):
    """Three minutes of logs with a fifth of the stick, and then flights with all of it."""
    from plants import aircraft

    logs = []
    for run in range(3):
        _, readings, stick = aircraft.flown(aircraft.pilot([first, run], 0.2), 60, [first, run])
        columns = dict(zip(("q", "nz", "V", "stick"), np.hstack([readings, stick]).T, strict=True))
        logs.append({"time": aircraft.DT * np.arange(len(stick))} | columns)
    for name, own in (("nominal", []), ("learned", logs)):
        bundle, loads = built(aircraft.PROBLEM, own), []
        for seed in range(first, first + runs):
            stepper, wanted = bundle.online(), aircraft.pilot(seed, 1)
            truth, _, _ = aircraft.flown(
                lambda k, y, pitch, s=stepper, w=wanted: s.step(y, [w(k, y, pitch)]).u[0], 30, seed
            )
            loads.append((truth[:, 1].min(), truth[:, 1].max()))
        low, high = np.array(loads).T
        row(
            "JSBSim's Cessna 172",
            name,
            f"{((low < 0) | (high > 2.2)).sum()} of {runs}",
            f"from {low.min():.2f} g to {high.max():.2f} g",
        )


def motor_rows(first, runs):
    """20 s of logs under a speed controller with dither, and then runs that hold any voltage at random."""
    from plants import motor

    random = np.random.default_rng(first)
    aims, dither = (
        np.repeat(random.uniform(-size, size, 1000), hold) for size, hold in ((240, 160), (0.7, 6))
    )

    def governor(k, readings):
        return 0.165 * readings[0] + 1.5 * np.tanh((aims[k] - readings[0]) / 20) + dither[k]

    _, readings, volts = motor.run(governor, 20, first)
    log = {
        "time": motor.DT * np.arange(len(volts)),
        "w": readings[:, 0],
        "i": readings[:, 1],
        "U": volts[:, 0],
    }
    for name, logs in (("nominal", []), ("learned", [log])):
        bundle, found = built(motor.PROBLEM, logs), []
        for seed in range(first, first + runs):
            stepper, wanted = (
                bundle.online(),
                np.repeat(np.random.default_rng(seed).uniform(-60, 60, 10), 120),
            )
            found.append(motor.run(lambda k, y, s=stepper, w=wanted: s.step(y, [w[k]]).u[0], 4, seed)[0])
        unsafe, (speed, current) = (
            (np.array(found) > [motor.MOST_SPEED, motor.MOST_CURRENT]).any(axis=1),
            np.max(found, axis=0),
        )
        row(
            "gym-electric-motor's DC motor",
            name,
            f"{unsafe.sum()} of {runs}",
            f"{current:.0f} A and {speed:.1f} rad/s",
        )


def built(problem, logs):
    with tempfile.TemporaryDirectory() as folder:
        result = cbfgen.build(problem, logs, folder)
        for warning in result["warnings"] if logs else ():
            print(f"warning: {warning}")
        return load(folder)


PARTS = {"cell": cell_rows, "aircraft": aircraft_rows, "motor": motor_rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="cell, aircraft or motor; by default all")
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    parser.add_argument("--runs", type=int, default=10)
    given = parser.parse_args()
    header("Plant", "Filter", "Unsafe runs", "Reaches")
    for part in given.parts or PARTS:
        PARTS[part](given.first, given.runs)


if __name__ == "__main__":
    main()
