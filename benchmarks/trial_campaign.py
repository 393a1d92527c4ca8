"""Whether the trial flags the filters that an independent simulator loses, and whether its cures work.

    python benchmarks/trial_campaign.py [PROBLEMS] [--first N] [--tuning] [--jobs N]

Each cure is applied as it is printed, and the problem is built again from its logs.
"""

import argparse
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cbfgen
from cbfgen.trying.command import subject_in
from cbfgen.trying.search import run_trial
from cbfgen_runtime import load
from common import ROOT, header, row
from trial_machines import HELD_OUT, LOST, TUNED_ON, Case

sys.path.append(str(ROOT / "tests"))
from printed_cures import cured

# The trial's settings were chosen with problems below this in view.
FIRST_PROBLEM = 1000


def judge(kinds, number):
    case = Case(number, kinds)
    logs = case.logs()
    with tempfile.TemporaryDirectory() as folder:
        try:
            trial = cbfgen.build(case.problem, logs, folder)["trial"]
        except cbfgen.CbfgenError as error:
            print(f"{number}, {case.name}, {case.setting}: refused: {error}", file=sys.stderr, flush=True)
            return None
        subject, start = subject_in(Path(folder)), time.process_time()
        run_trial(subject)
        found = {
            "case": case,
            "trial": trial,
            "seconds": time.process_time() - start,
            "lowest": case.lowest(load(folder)),
        }
        if trial["unsafe"]:
            found["replayed"] = case.replayed(load(folder), pd.read_csv(trial["worst"]["log"]))
        if trial["cure"]:
            again = cbfgen.build(cured(case.problem, trial["cure"]), logs, folder)["trial"]
            found |= {
                "is_cured": again["cause"] is None,
                "lowest_cured": case.lowest(load(folder)),
                "then": again["cause"],
            }
    figures = {key: trial[key] for key in ("unsafe", "min_h", "cause", "cure")} | {
        k: v for k, v in found.items() if k not in ("case", "trial")
    }
    print(number, case.name, case.setting, f"logs={case.has_logs}", figures, file=sys.stderr, flush=True)
    return found | {"case": (case.name, case.setting)}


def cells(own):
    lost = [one for one in own if one["lowest"] < -LOST]
    kept = [one for one in own if one["lowest"] >= -LOST]
    cures = [one for one in own if "is_cured" in one]
    flagged = [f"{sum(one['trial']['unsafe'] > 0 for one in part)} of {len(part)}" for part in (lost, kept)]
    return (
        *flagged,
        sum(one.get("replayed", 0) < 0 for one in kept),
        len(cures),
        sum(one["is_cured"] for one in cures),
        sum(one["lowest_cured"] >= -LOST for one in cures),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", type=int, nargs="?", default=200)
    parser.add_argument("--first", type=int, default=FIRST_PROBLEM)
    parser.add_argument("--tuning", action="store_true", help="leave out the kinds that are held out")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    kinds = TUNED_ON + ([] if given.tuning else HELD_OUT)
    with ProcessPoolExecutor(given.jobs) as pool:
        results = list(
            filter(None, pool.map(partial(judge, kinds), range(given.first, given.first + given.problems)))
        )
    groups = defaultdict(list)
    for one in results:
        name, setting = one["case"]
        is_held_out = name in [kind.__name__ for kind in HELD_OUT]
        for group in (
            (0, setting),
            (1, "kinds held out" if is_held_out else "kinds tuned on"),
            (2, "**all**"),
        ):
            groups[group].append(one)
    header(
        "Problems",
        "Lost, and flagged",
        "Kept, but flagged",
        "Of those, lost in the trial's worst run",
        "Cures printed",
        "Clean once applied",
        "And then kept",
    )
    for (_, name), own in sorted(groups.items()):
        row(name, *cells(own))
    seconds = [one["seconds"] for one in results]
    print(
        f"\nA trial takes {np.median(seconds):.1f} s of CPU at the median, and {max(seconds):.1f} s at most."
    )


if __name__ == "__main__":
    main()
