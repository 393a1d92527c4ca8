"""Limits on outputs, on other people's simulators, as in docs/sensors.md.

    python benchmarks/outputs.py [cell] [aircraft] [--first N] [--runs N]

It needs `pip install pybamm jsbsim`. PyBaMM pins another CasADi than constraints.txt does.
"""

import argparse
import tempfile

import numpy as np

import cbfgen
from cbfgen_runtime import load
from common import example, header, row

# The method was chosen with other seeds of the cell in view, and without the aircraft.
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


def built(problem, logs):
    with tempfile.TemporaryDirectory() as folder:
        result = cbfgen.build(problem, logs, folder)
        for warning in result["warnings"] if logs else ():
            print(f"warning: {warning}")
        return load(folder)


PARTS = {"cell": cell_rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="cell or aircraft; by default both")
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    parser.add_argument("--runs", type=int, default=10)
    given = parser.parse_args()
    header("Plant", "Filter", "Unsafe runs", "At most")
    for part in given.parts or PARTS:
        PARTS[part](given.first, given.runs)


if __name__ == "__main__":
    main()
