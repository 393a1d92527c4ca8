"""The gains and the actuators that the fit finds in logs that range from rich to useless.

    python benchmarks/ordinary_logs.py [PLANTS] [--first SEED] [--tuning] [--each]

The method was tuned on the seeds below 1,000 of carts and tanks, which --tuning takes alone, and mended on nine plants
of the seeds up to 1,200.
"""

import argparse

import numpy as np

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from common import header, row
from plants.logged import HELD_OUT, TUNED_ON, definition, drawn, log_of


def judged(plant):
    """The first input's gain on its own axis, in the middle of the logs."""
    log = log_of(plant)
    model = cbfgen.fit(definition(plant.kind, plant.dt), log)
    names = [state.name for state in model.problem.states]
    x, driven = (
        np.array([[np.median(log[name]) for name in names]]),
        names.index("v" if "v" in names else "x"),
    )
    machine = Dynamics(model)
    gain, band = machine.coefficients(x)[0, driven, 1], np.sqrt(machine.spreads(x)[0, driven, 1, 1])
    return {
        "gain": gain,
        "band": band,
        "is_covered": abs(gain - plant.gain[0]) <= band,
        "is_flipped": gain + band < 0,
        "is_told": not any("cannot tell" in text for text in model.warnings),
        "response": max(sum(one.values()) for one in model.summary["actuators"].values()),
        "truth": plant.delay * plant.dt + plant.lag,
    }


def tabulate(title, results):
    def share(rows, test):
        return f"{sum(map(test, rows))} of {len(rows)}"

    told = [one for one in results if one["is_told"]]
    row(
        title,
        share(results, lambda one: one["is_covered"]),
        sum(one["is_flipped"] for one in results),
        len(told),
        f"{np.median([one['band'] for one in told]):.2f}",
        share([one for one in results if not one["truth"]], lambda one: one["response"] > 0),
        share([one for one in told if one["truth"]], lambda one: abs(one["response"] - one["truth"]) <= 0.02),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", type=int, nargs="?", default=200)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--each", action="store_true", help="print every plant")
    options = parser.parse_args()
    kinds, results = TUNED_ON if options.tuning else TUNED_ON + HELD_OUT, []
    for seed in range(options.first, options.first + options.plants):
        plant = drawn(seed, kinds)
        results.append(one := judged(plant) | {"kind": plant.kind})
        if options.each:
            print(
                f"{seed} {plant.kind:5} {plant.controller:6} {plant.excitation:6} {plant.size:.2f} gust {plant.gust:6} "
                f"{plant.gust_size:.2f} noise {plant.noise:.4f} {plant.input_noise:.2f} friction {plant.friction:.2f}: "
                f"gain {plant.gain[0]:.2f} as {one['gain']:.2f} +- {one['band']:.2f}, response {one['truth']:.2f} as "
                f"{one['response']:.2f}{'' if one['is_told'] else ' untold'}{'' if one['is_covered'] else ' MISSED'}",
                flush=True,
            )
    header(
        "Plants",
        "Gain in its band",
        "Wrong sign",
        "Told",
        "Their median band",
        "False delay",
        "Found to 20 ms",
    )
    for kind in kinds:
        tabulate(kind, [one for one in results if one["kind"] == kind])
    tabulate("all", results)


if __name__ == "__main__":
    main()
