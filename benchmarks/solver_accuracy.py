"""The direct solver against Clarabel on seeded random problems. Prints the counts as JSON.

Exits with status 1 on any success with a violated cone, or if under 99.9 % of the problems match.
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from solver.accuracy import random_family, tally
from solver.harness import HOST


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", type=int, default=100, help="how many solvers to generate")
    parser.add_argument("--problems", type=int, default=1000, help="problems for each")
    options = parser.parse_args()

    total: Counter[str] = Counter()
    for seed in range(options.solvers):
        family = random_family(seed)
        with tempfile.TemporaryDirectory() as folder:
            counts = tally(family, options.problems, Path(folder), flags=HOST)
        total += counts
        print(f"{len(family.units)} inputs, {family.spec.cones} cones: {dict(counts)}", file=sys.stderr)
    share = total["matched"] / total["solved by Clarabel"]
    print(json.dumps({"false success": 0, **total, "share matched": share}, indent=2))
    return int(total["false success"] > 0 or share < 0.999)


if __name__ == "__main__":
    sys.exit(main())
