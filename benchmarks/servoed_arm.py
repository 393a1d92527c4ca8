"""A Panda that takes positions, with 14-bit encoders that are 10 ms late, between a table, a box and itself.

python benchmarks/servoed_arm.py PANDA.urdf [CASE ...]
"""

import sys
import time
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen_runtime import Status
from common import filter_of, header, row
from plants.panda import JOINTS
from plants.servoed import LATE, ServoedPanda, definition

URDF = Path(sys.argv[1])
CASES = {
    "plain limits": definition(URDF),
    "rates": definition(URDF, rate=8),
    "rates, with [sensors]": definition(URDF, rate=8) | {"sensors": {q: {"delay": LATE} for q in JOINTS}},
}
LOG_SEEDS, RUN_SEEDS = range(2), range(300, 310)


def judged(stated):
    plant = ServoedPanda(URDF, cbfgen.load_problem(stated))
    logs, start = [plant.log(seed) for seed in LOG_SEEDS], time.process_time()
    model = cbfgen.fit(stated, logs)
    seconds, built = time.process_time() - start, filter_of(model)
    for warning in model.warnings:
        print(warning, file=sys.stderr)
    statuses, gaps = zip(*(plant.run(seed, built.online()) for seed in RUN_SEEDS), strict=True)
    return (
        f"{sum(one.min() < 0 for one in gaps)} of {len(gaps)}",
        *(f"{own.min():.1f} to {own.max():.1f}" for own in 1000 * np.transpose(gaps)),
        f"{100 * np.mean(np.concatenate(statuses) == Status.INFEASIBLE):.2f} %",
        f"{seconds:.0f}",
    )


if __name__ == "__main__":
    header("Case", "Unsafe runs", "Table, mm", "Box, mm", "Itself, mm", "Infeasible steps", "Fit, s")
    for name in sys.argv[2:] or CASES:
        row(name, *judged(CASES[name]))
