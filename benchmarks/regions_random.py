"""Regions found from the logs, and jumps at their borders, on random plants.

    python benchmarks/regions_random.py sorting | false | hard | loop | jumps | cost  [PLANTS [FIRST]]

The method was developed on plants with numbers below 100. The figures in docs/measurements.md begin at number 2000.
"""

import sys
import time
from collections import Counter

import numpy as np
from scipy.optimize import linear_sum_assignment

import cbfgen
from cbfgen.fitting.borders import prepared_with_borders
from cbfgen.logs.reading import read_runs
from common import filter_of, header, row
from switching_plants import KINDS, Plant

RUNS, SECONDS = 4, 7


def found_in(plant, regions):
    """The first step of a fit alone: its regions, and its warnings about borders."""
    logs, true, x = plant.logs()
    problem = cbfgen.load_problem(plant.problem(regions))
    prepared, findings = prepared_with_borders(problem, read_runs(problem, logs))
    return prepared.problem, findings, true, x


def sorted_right(found, true):
    """The share of the states, when each found region stands for another true one."""
    table = np.zeros((found.max() + 1, true.max() + 1))
    np.add.at(table, (found, true), 1)
    return table[linear_sum_assignment(-table)].sum() / len(true)


def table(titles, counts):
    header("Kind", *titles)
    for kind, own in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
        row(kind, *(f"{own[title]:.4g}" for title in titles))


def sorting(numbers):
    counts = {kind: Counter() for kind in KINDS}
    for number in numbers:
        plant = Plant(number, 2 + number // len(KINDS) % 2)
        problem, _, true, x = found_in(plant, "auto")
        counts[plant.name].update(
            {
                "Plants": 1,
                "95 % sorted right": int(sorted_right(problem.regions.first(x), true) >= 0.95),
                "Warned, with no regions": int(bool(found_in(plant, {})[1])),
                "Warned, with the true ones": int(bool(found_in(plant, plant.true_regions())[1])),
            }
        )
    table(list(counts["cart"]), counts)


def false(numbers):
    counts = {kind: Counter() for kind in KINDS}
    for number in numbers:
        plant = Plant(number, 1)
        regions, warnings = found_in(plant, "auto")[0].regions, found_in(plant, {})[1]
        counts[plant.name].update(
            {"Plants": 1, "False border": int(len(regions.names) > 1), "False warning": int(bool(warnings))}
        )
    table(list(counts["cart"]), counts)


def hard(numbers):
    header("Logs", "Plants", "95 % sorted right", "False border")
    for title, options in (("feedback alone", {"dither": 0}), ("a lag of 0.06 s", {"lag": 0.06})):
        right = wrong = 0
        for number in numbers:
            problem, _, true, x = found_in(Plant(number, 2 + number // len(KINDS) % 2, **options), "auto")
            right += sorted_right(problem.regions.first(x), true) >= 0.95
            wrong += len(found_in(Plant(number, 1, **options), "auto")[0].regions.names) > 1
        row(title, len(numbers), right, wrong)


def cost(numbers):
    """The barrier has a rate. A plain limit's backup would take most of the time, with any regions."""
    seconds = []
    for number in [numbers[0], *numbers]:
        plant = Plant(number, 2 + number // len(KINDS) % 2)
        logs, barriers = plant.logs()[0], {"limit": {"h": plant.kind.h, "rate": 3}}
        for regions in (plant.true_regions(), "auto"):
            began = time.process_time()
            cbfgen.fit(plant.problem(regions) | {"barriers": barriers}, logs)
            seconds.append(time.process_time() - began)
    # The first pair pays for the imports.
    stated, found = np.reshape(seconds, (-1, 2))[1:].T
    header("Seconds with stated regions", "With found ones", "Largest ratio")
    row(f"{stated.mean():.2f}", f"{found.mean():.2f}", f"{(found / stated).max():.2f}")


def lowest(plant, model):
    """Each run's lowest h."""
    step = filter_of(model).step
    return plant.drive(
        RUNS, SECONDS, 2, lambda x, u_ref: np.array([step(*own).u for own in zip(x, u_ref, strict=True)])
    )[0]


def closed_loop(plants, problems_of):
    heights, seconds = {}, Counter()
    for plant in plants:
        logs = plant.logs()[0]
        for title, problem in problems_of(plant).items():
            began = time.process_time()
            model = cbfgen.fit(problem, logs)
            seconds[title] += time.process_time() - began
            heights.setdefault(title, []).append(lowest(plant, model))
            print(plant.name, title, heights[title][-1].round(3), file=sys.stderr)
    header("Regions", "Runs", "Unsafe", "Lowest h", "Mean room", "Median room", "Seconds a fit")
    for title, own in heights.items():
        h = np.concatenate(own)
        rooms = (f"{value:.3f}" for value in (h.min(), h[h >= 0].mean(), np.median(h[h >= 0])))
        row(title, len(h), (h < 0).sum(), *rooms, f"{seconds[title] / len(own):.1f}")


def loop(numbers):
    closed_loop(
        (Plant(number, 2 + number // len(KINDS) % 2) for number in numbers),
        lambda plant: {"true": plant.problem(plant.true_regions()), "found": plant.problem("auto")},
    )


def jumps(numbers):
    closed_loop(
        (Plant(number, 2, has_jumps=True) for number in numbers),
        lambda plant: {"found": plant.problem("auto")},
    )


if __name__ == "__main__":
    part, count, first = [*sys.argv[1:], *("sorting", 100, 2000)[len(sys.argv) - 1 :]]
    {own.__name__: own for own in (sorting, false, hard, loop, jumps, cost)}[part](
        range(int(first), int(first) + int(count))
    )
