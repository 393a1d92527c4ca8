"""Closed loops on other people's simulators, with the nominal and the learned filter, as in docs/measurements.md.

    python benchmarks/simulators.py [quadrotor] [car] [reacher] [pusher]

Each plant is logged under its own controller with dither, and learned once with `learn = "auto"` and nothing else, and
once with an empty [online] table. Each filter then meets the same ten new runs, which drive at the barriers.
"""

import resource
import sys
import tempfile
import time

import numpy as np

import cbfgen
from cbfgen_runtime import Status, load
from common import filter_of, header, row
from plants.arms import Pusher, Reacher
from plants.loop import logs_of, outcome
from plants.vehicles import Car, Quadrotor

PLANTS = {"quadrotor": Quadrotor, "car": Car, "reacher": Reacher, "pusher": Pusher}
# The learning's defaults were chosen with other seeds in view.
SEEDS = range(3000, 3010)


def cpu_seconds():
    """The compiler's too."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def cells(plant, safety_filter):
    lowest, statuses = outcome(plant, safety_filter, SEEDS)
    runs = lowest.min(axis=1)
    return (
        f"{(runs < 0).sum()} of {len(runs)}",
        f"{runs.min():.3f}",
        f"{np.median(runs):.3f}",
        f"{100 * statuses[Status.INFEASIBLE]:.1f} %",
    )


def learned_row(plant, title, definition, logs):
    with tempfile.TemporaryDirectory() as folder:
        start = cpu_seconds()
        result = cbfgen.build(definition, logs, folder)
        seconds = cpu_seconds() - start
        assert result["passed"], result["verification"]
        widening = max(cut["band"] / cut["exact_band"] for cut in result["compaction"])
        costs = (
            f"{result['table_bytes']:,}",
            f"{widening:.2f}",
            f"{result['step_time_us']:.2g}",
            f"{seconds:.0f}",
        )
        row(plant.title, title, *cells(plant, load(folder)), *costs)


def main(names):
    header(
        *("Plant", "Filter", "Unsafe runs", "Lowest h", "Median closest approach", "Infeasible steps"),
        *("Tables, bytes", "Compact band / exact", "Step, us", "Build, s of CPU"),
    )
    for name in names:
        plant = PLANTS[name]()
        row(plant.title, "nominal", *cells(plant, filter_of(cbfgen.fit(plant.definition))), *[""] * 4)
        logs = logs_of(plant)
        learned_row(plant, "learned", plant.definition | {"learning": {"learn": "auto"}}, logs)
        learned_row(plant, "learned, online", plant.definition | {"online": {}}, logs)
        if plant.remedy:
            mended, note = plant.definition | plant.remedy, 'with its grip and `rate = "auto"`'
            row(plant.title, f"nominal, {note}", *cells(plant, filter_of(cbfgen.fit(mended))), *[""] * 4)
            learned_row(plant, f"learned, {note}", mended, logs)
            learned_row(plant, f"learned, online, {note}", mended | {"online": {}}, logs)


if __name__ == "__main__":
    main(sys.argv[1:] or PLANTS)
