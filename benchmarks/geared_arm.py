"""A Panda whose URDF lacks its rotors and friction, learned from smooth motion with noisy torques.

python benchmarks/geared_arm.py PANDA.urdf [CASE ...]
"""

import sys
import time
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen_runtime import Status
from common import filter_of, header, row
from plants.geared import GearedPanda
from plants.panda import DT, definition

URDF = Path(sys.argv[1])
CASES = {
    "geared": {},
    "late": {"delay": 10, "load": 1.5, "gains": np.array([0.9, 1.1, 1, 0.85, 1.2, 1, 0.8])},
}
LOG_SEEDS, RUN_SEEDS, SLOTS = range(2), range(300, 310), 4


def judged(drives):
    stated = definition(URDF, SLOTS) | {"online": {}}
    plant = GearedPanda(URDF, cbfgen.load_problem(stated), **drives)
    logs, start = [plant.log(seed) for seed in LOG_SEEDS], time.process_time()
    model = cbfgen.fit(stated, logs)
    seconds, x = time.process_time() - start, model.logged_states[::20]
    truth = np.array([plant.real.own_gains(state) for state in x])
    before, after = (
        np.abs(np.diagonal(Dynamics(one).coefficients(x)[:, 7:14, 1:], axis1=1, axis2=2) / truth - 1).max()
        for one in (plant.problem, model)
    )
    responses = [sum(one.values()) for one in model.actuators.values()]
    built = filter_of(model)
    runs = [plant.run(seed, built.online(), SLOTS) for seed in RUN_SEEDS]
    nearest = [1000 * min(table.min(), balls.min()) for *_, table, balls in runs]
    for warning in model.warnings:
        print(warning, file=sys.stderr)
    return (
        f"{100 * before:,.0f} % to {100 * after:.1f} %",
        f"{1000 * DT * plant.real.delay:.0f} as {1000 * min(responses):.0f} to {1000 * max(responses):.0f}",
        f"{sum(one < 0 for one in nearest)} of {len(runs)}",
        f"{min(nearest):.1f} to {max(nearest):.1f}",
        f"{100 * np.mean([status == Status.INFEASIBLE for *_, status, _, _ in runs]):.2f} %",
        f"{seconds:.0f}",
    )


if __name__ == "__main__":
    header(
        "Case",
        "Largest error of a joint's own gain",
        "Response, ms",
        "Unsafe runs",
        "Least distance, mm",
        "Infeasible steps",
        "Fit, s",
    )
    for name in sys.argv[2:] or CASES:
        row(name, *judged(CASES[name]))
