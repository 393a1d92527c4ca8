"""A thousand closed-loop runs on random switching plants for each of the two steps, as in docs/measurements.md.

    python benchmarks/campaign.py [online] [both] [plain] [--plants N] [--first N] [--jobs N] [--cache FOLDER]

With --cache, each plant's results are kept, so that an interrupted campaign goes on where it stopped. Empty that
folder after any change to cbfgen.
"""

import argparse
import json
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import campaign_online
import campaign_plain


class Part(NamedTuple):
    trial: Callable
    report: Callable
    plants: int


PARTS = {
    "online": Part(
        partial(campaign_online.trial, scenarios=["slow actuator", "change in mid-run"]),
        campaign_online.report,
        100,
    ),
    "both": Part(partial(campaign_online.trial, scenarios=["both"]), campaign_online.report, 30),
    "plain": Part(campaign_plain.trial, campaign_plain.report, 100),
}
# The defaults were chosen with plants below this in view, so those would flatter them.
FIRST_PLANT = 20_000


def trial(part, cache, number):
    path = cache and cache / f"{part}-{number}.json"
    if path and path.is_file():
        return json.loads(path.read_text())
    results = PARTS[part].trial(number)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="online, both or plain; by default all")
    parser.add_argument("--plants", type=int)
    parser.add_argument("--first", type=int, default=FIRST_PLANT)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--cache", type=Path)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part '{unknown.pop()}'")
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(given.jobs) as pool:
        for part in given.parts or PARTS:
            numbers = range(given.first, given.first + (given.plants or PARTS[part].plants))
            batches = pool.map(partial(trial, part, given.cache), numbers)
            PARTS[part].report([result for batch in batches for result in batch])
            print()


if __name__ == "__main__":
    main()
