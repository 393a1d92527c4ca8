"""Safety, room and chatter with real sensors, as in docs/measurements.md. Nothing is stated but the sensors' names.

    python benchmarks/sensors.py [axes] [campaign] [--plants N] [--first N] [--jobs N]

Each plant is logged through one kind of sensors, and built once. Its runs then meet each fault. Every other plant has
a plain limit, and the others have a rate. Room is a run's lowest h, as a share of h's range in the logs.
"""

import argparse
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import cbfgen
from campaign_online import LOGS, nominal_filter
from common import ROOT, filter_of, header, row
from random_machines import DT, KINDS, Machine

sys.path.append(str(ROOT / "tests"))
import sensor_rigs
from sensor_rigs import Axis, Gauge

# The estimator's settings were chosen with plants below this in view.
FIRST_PLANT = 7000
RUNS = 2
# Nothing is promised of such a machine, so its runs stand apart.
BLIND = "the lone encoder frozen for good"
SECOND_ORDER = ("wall", "pendulum", "round pen")


def sensor_kinds(position, speed, dt):
    """For a position and its speed. Those are the noises of clean sensors."""
    x, v = Gauge(position), Gauge(speed)
    return {
        "clean": (x, v),
        "a 1 mm encoder alone": (Gauge(step=1e-3), None),
        "position at 5 Hz, held": (replace(x, period=round(0.2 / dt)), v),
        "position 0.1 s late, at 10 Hz": (
            replace(x, period=round(0.1 / dt), delay=round(0.1 / dt), holds=False),
            v,
        ),
        "speed averaged over 0.22 s": (x, replace(v, average=round(0.22 / dt))),
    }


def faults(random, dt, is_alone):
    """What each does to a position's gauge, and to a speed's."""
    onset = round(random.uniform(1, 3) / dt)
    silent = {"silent": range(onset, onset + round(0.5 / dt))}
    return {
        "no fault": ({}, {}),
        "strays of 0.3, in 1 % of the samples": ({"strays": 0.01}, {"strays": 0.01}),
        "all silent for 0.5 s": (silent, silent),
        "position frozen for 0.5 s": ({"frozen": silent["silent"]}, {}),
        BLIND if is_alone else "position frozen for good": ({"frozen": range(onset, 10**6)}, {}),
        "position reset to zero": ({"reset": onset}, {}),
    }


def gauges_of(pairs, kind, fault=({}, {})):
    return {
        name: replace(gauge, **changes)
        for names in pairs
        for name, gauge, changes in zip(names, kind, fault, strict=True)
        if gauge
    }


def axis_runs(number):
    random, dt = np.random.default_rng(number), sensor_rigs.DT
    axis = Axis(random.uniform(0.6, 1.4), random.uniform(0, 0.5), random.uniform(-0.4, 0.4))
    kinds = sensor_kinds(10 ** random.uniform(-4, -3), 10 ** random.uniform(-3, -2.3), dt)
    name, is_plain = list(kinds)[number % len(kinds)], number % 2
    problem = sensor_rigs.CART | {
        "barriers": {"wall": {"h": "2 - x"} | ({} if is_plain else {"rate": "auto"})}
    }
    gauges = gauges_of(["xv"], kinds[name])
    log = axis.log(gauges, seed=number)
    h_range = 2 - np.nanmin(log["x"])
    bundle = filter_of(cbfgen.fit(problem | {"sensors": {key: {} for key in gauges}}, log))
    tried = [
        (fault, bundle, gauges_of(["xv"], kinds[name], own))
        for fault, own in faults(random, dt, "alone" in name).items()
    ]
    if name == "clean":
        tried.append(("no fault, without `[sensors]`", filter_of(cbfgen.fit(problem, log)), gauges))
    for fault, own, faulty in tried:
        run = axis.at_the_wall(own, faulty, seed=number, runs=2 * RUNS)
        chatter = run["u"][-80:].std(axis=0) / (2 * axis.force)
        yield name, fault, (2 - run["true_x"]).min(axis=0) / h_range, chatter


def campaign_runs(number):
    random, kind = np.random.default_rng(number), SECOND_ORDER[number % len(SECOND_ORDER)]
    is_slow = number // 2 % 2
    machine = Machine(KINDS[kind], random, is_slow=is_slow)
    states, inputs = list(machine.kind.states), list(machine.kind.inputs)
    pairs, kinds = (
        list(zip(states, states[len(inputs) :], strict=False)),
        sensor_kinds(machine.noise, machine.noise, DT),
    )
    name, machine.noise = list(kinds)[number % len(kinds)], 0.0
    gauges = gauges_of(pairs, kinds[name])

    def sensed(own):
        readers = {key: gauge.reader(random) for key, gauge in own.items()}
        return lambda x: np.column_stack([read(x[:, states.index(key)]) for key, read in readers.items()])

    # Three times the campaign's logs: 42 s.
    lowest, highest, x, u = machine.drive(
        lambda x, u_ref: nominal_filter(kind).step_many(x, u_ref).u, 3 * LOGS, [number, 0]
    )
    values = np.concatenate([np.array(list(map(sensed(gauges), x))), u], axis=2)
    logs = [
        {"time": DT * np.arange(len(x))} | dict(zip([*gauges, *inputs], own.T, strict=True))
        for own in values.swapaxes(0, 1)
    ]
    barrier = {"h": machine.kind.barrier["h"]} if number % 2 else machine.kind.barrier
    problem = machine.problem() | {"barriers": {"b": barrier}, "online": {}}
    bundle = filter_of(cbfgen.fit(problem | {"sensors": {key: {} for key in gauges}}, logs))
    tried = [
        (fault, bundle, gauges_of(pairs, kinds[name], own))
        for fault, own in faults(random, DT, "alone" in name).items()
    ]
    if name == "clean":
        tried.append(
            (
                "no fault, without `[sensors]`",
                filter_of(cbfgen.fit(problem, logs)),
                {key: gauges[key] for key in states},
            )
        )
    for fault, own, faulty in tried:
        steppers, read = [own.online() for _ in range(2 * RUNS)], sensed(faulty)

        def controller(x, u_ref, steppers=steppers, read=read):
            return np.array(
                [one.step(*given).u for one, *given in zip(steppers, read(x), u_ref, strict=True)]
            )

        rooms = machine.drive(controller, 2 * RUNS, [number, 1])[0] / (highest.max() - max(lowest.min(), 0))
        yield name, fault, rooms, np.full(len(rooms), np.nan)


PARTS = {"axes": axis_runs, "campaign": campaign_runs}


def outcomes(task):
    part, number = task
    found = list(PARTS[part](number))
    for name, fault, rooms, chatter in found:
        if rooms.min() < 0 or (fault == "no fault" and chatter.max() > 0.02):
            figures = (
                f"{(rooms < 0).sum()} unsafe, {100 * rooms.min():.2f} %, chatter {100 * chatter.max():.1f} %"
            )
            print(f"{part} {number}, {name}, {fault}: {figures}", file=sys.stderr, flush=True)
    return found


def report(found):
    groups = defaultdict(list)
    for name, fault, *figures in found:
        groups[name if fault == "no fault" else fault].append(figures)
        if fault != BLIND and "without" not in fault:
            groups["**all**"].append(figures)
    header("Sensors, or fault", "Unsafe runs", "Median room", "Largest", "Median chatter", "Largest")
    for name, own in sorted(
        groups.items(), key=lambda pair: (pair[0] == "**all**", pair[0] not in sensor_kinds(1, 1, DT))
    ):
        rooms, chatter = np.hstack(own)
        is_at_rest = name in sensor_kinds(1, 1, DT) or "without" in name
        shares = [np.median(rooms), rooms.max(), np.median(chatter), chatter.max()][: 4 if is_at_rest else 1]
        cells = ["" if np.isnan(share) else f"{100 * share:.1f} %" for share in [*shares, *[np.nan] * 3][:4]]
        row(name, f"{(rooms < 0).sum()} of {len(rooms)}", *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="axes or campaign; by default both")
    parser.add_argument("--plants", type=int, default=60)
    parser.add_argument("--first", type=int, default=FIRST_PLANT)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs) as pool:
        for part in given.parts or PARTS:
            tasks = [(part, number) for number in range(given.first, given.first + given.plants)]
            report([one for own in pool.map(outcomes, tasks) for one in own])
            print()


if __name__ == "__main__":
    main()
