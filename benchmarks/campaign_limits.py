"""The campaign's random plants, with their barrier as a plain limit beside the same barrier with its rates.

    python benchmarks/campaign_limits.py [PLANTS] [--mode plain] [--mode rates] [--mode auto] [--first N] [--both]

The plants, their logs and their ten runs are those of `campaign.py online`, and with --both of `campaign.py both`.
Every mode learns from the same logs, with an empty [online]. A run's room is its lowest h, as a share of h's range in
the logs.
"""

import argparse
from collections import defaultdict

import numpy as np

import cbfgen
from campaign_online import RUNS, SCENARIOS, logs_of, machine_of
from common import filter_of, header, row

# The rollout's settings were chosen with plants below this in view.
FIRST_PLANT = 30_000
MODES = {
    "plain": lambda barrier: {"h": barrier["h"]},
    "rates": lambda barrier: barrier,
    "auto": lambda barrier: barrier | {"rate": "auto"},
}


def outcome(machine, mode, logs, seed, changes):
    """Each run's lowest h, and its share of negative statuses."""
    problem = machine.problem() | {"barriers": {"b": MODES[mode](machine.kind.barrier)}, "online": {}}
    bundle = filter_of(cbfgen.fit(problem, logs))
    steppers, statuses = [bundle.online() for _ in range(RUNS)], []

    def controller(x, u_ref):
        results = [one.step(*given) for one, *given in zip(steppers, x, u_ref, strict=True)]
        statuses.append([result.status for result in results])
        return np.array([result.u for result in results])

    return machine.drive(controller, RUNS, seed, changes=changes)[0], np.mean(np.array(statuses) < 0, axis=0)


def cells(outcomes):
    if not outcomes:
        return [""] * 4
    rooms, negative = np.hstack(outcomes)
    shares = (np.median(rooms), rooms.min(), negative.mean())
    return f"{(rooms < 0).sum()} of {len(rooms)}", *(f"{100 * share:.1f} %" for share in shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "plants", type=int, nargs="?", default=100, help="ten meet each kind in each scenario"
    )
    parser.add_argument("--mode", action="append", choices=MODES, help="by default plain and rates")
    parser.add_argument("--first", type=int, default=FIRST_PLANT, help="tune on plants below the default")
    parser.add_argument("--both", action="store_true", help="plants that are slow, and change too")
    given = parser.parse_args()
    modes = given.mode or ["plain", "rates"]
    scenarios = ["both"] if given.both else ["slow actuator", "change in mid-run"]
    groups, notes = defaultdict(lambda: {mode: [] for mode in modes}), []
    for number in range(given.first, given.first + given.plants):
        kind, scenario, machine = machine_of(number, scenarios)
        logs, h_range = logs_of(machine, kind, number)
        for mode in modes:
            title = f"plant {number}, {kind}, {scenario}, {mode}"
            try:
                lowest, negative = outcome(machine, mode, logs, [number, 1], SCENARIOS[scenario].changes)
            except cbfgen.CbfgenError as error:
                notes.append(f"{title}: refused: {error}")
                continue
            for group in ((0, kind), (1, scenario), (2, "**all**")):
                groups[group][mode].append([lowest / h_range, negative])
            if unsafe := (lowest < 0).sum():
                notes.append(f"{title}: {unsafe} unsafe, down to {100 * lowest.min() / h_range:.2f} %")
    columns = ("Median room", "Least room", "Negative statuses")
    header("Plants", *(cell for mode in modes for cell in (f"{mode}: unsafe", *columns)))
    for (_, name), own in sorted(groups.items()):
        row(name, *(cell for mode in modes for cell in cells(own[mode])))
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
