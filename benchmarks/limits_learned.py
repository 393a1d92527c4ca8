"""Plain limits on other people's simulators, learned from noisy logs on a wrong model, as in docs/measurements.md.

    python benchmarks/limits_learned.py [pole] [car] [robot] [--first SEED]

No barrier has a rate or a margin, and nothing is set under [backup]. The robot states its slew limits and a margin
under [online]. The others are learned both without that table and with an empty one.
"""

import argparse
import tempfile

import numpy as np

import cbfgen
from cbfgen_runtime import load
from cbfgen_runtime.filter import for_new_run
from common import header, row
from plants.lidar_robot import LidarRobot
from plants.loop import drive, logs_of
from plants.pole import InvertedPendulum
from plants.vehicles import Car
from simulators import cpu_seconds

RUNS = 10
# The method was tuned on seeds from 1000.
FIRST_SEED = 4000


def pole_runs(plant, safety_filter, seeds):
    runs = [drive(plant, seed, for_new_run(safety_filter)) for seed in seeds]
    reach, tilt = np.array([np.abs(x[:, [0, 2]]).max(axis=0) for x, *_ in runs]).T
    room = f"the cart reaches {reach.min():.2f} to {reach.max():.2f} m, and the pole {tilt.max():.3f} rad"
    return ((reach > 0.9) | (tilt > 0.2)).sum(), room, np.concatenate([run[3] for run in runs])


def car_runs(plant, safety_filter, seeds):
    runs = [drive(plant, seed, for_new_run(safety_filter)) for seed in seeds]
    lowest = np.array([(x[:, 2] - 1.8 * x[:, 1]).min() for x, *_ in runs])
    room = f"closes to between {lowest.min():.2f} and {lowest.max():.2f} m"
    return (lowest < 0).sum(), room, np.concatenate([run[3] for run in runs])


def robot_runs(plant, safety_filter, seeds):
    hits, arrivals, gaps, statuses = 0, 0, [], []
    for seed in seeds:
        random, stepper = np.random.default_rng(seed), for_new_run(safety_filter)
        x = plant.reset(random, logging=False)
        for step in range(round(plant.run_seconds / plant.definition["dt"])):
            measured = x + plant.noise * random.standard_normal(len(x))
            result = stepper.step(
                np.append(measured, plant.signals(measured)), plant.reference(step, measured)
            )
            x = plant.advance(result.u)
            statuses.append(result.status)
            gaps.append(plant.gap())
            if plant.is_over:
                break
        hits, arrivals = hits + plant.world.robot.collision, arrivals + plant.world.robot.arrive
    return hits, f"{arrivals} arrive; the smallest gap is {min(gaps):.3f} m", np.array(statuses)


def icy_car():
    plant = Car()
    plant.definition |= {
        "constraints": {"grip": {"rule": "abs(a) <= 1.2", "region": "ice"}},
        "barriers": {"headway": {"h": "z - 1.8*v"}},
    }
    return plant


PLANTS = {
    "pole": (InvertedPendulum, pole_runs),
    "car": (icy_car, car_runs),
    "robot": (LidarRobot, robot_runs),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("plants", nargs="*", help=f"of {', '.join(PLANTS)}; by default all")
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    given = parser.parse_args()
    header("Plant", "Step", f"Unsafe of {RUNS}", "Room", "Negative statuses", "Step, us", "Build, s of CPU")
    for name in given.plants or PLANTS:
        make, runs = PLANTS[name]
        plant = make()
        logs = logs_of(plant)
        for definition in [plant.definition, plant.definition | {"online": {}}][
            : 1 + ("online" not in plant.definition)
        ]:
            with tempfile.TemporaryDirectory() as folder:
                start = cpu_seconds()
                result = cbfgen.build(definition, logs, folder)
                seconds = cpu_seconds() - start
                assert result["passed"], result["verification"]
                unsafe, room, statuses = runs(plant, load(folder), range(given.first, given.first + RUNS))
            costs = (
                f"{100 * np.mean(statuses < 0):.1f} %",
                f"{result['step_time_us']:.1f}",
                f"{seconds:.0f}",
            )
            row(plant.title, "online" if "online" in definition else "plain", unsafe, room, *costs)


if __name__ == "__main__":
    main()
