"""Builds many problems that mix every feature, and checks what tests/mixed_problems.py says holds of them all.

python fuzz/problems.py [COUNT] [--first SEED]
"""

import argparse
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from mixed_problems import check, mixed_problem


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("--first", type=int, default=100)
    given, failed = parser.parse_args(), []
    warnings.simplefilter("error", RuntimeWarning)
    for seed in range(given.first, given.first + given.count):
        with tempfile.TemporaryDirectory() as folder:
            try:
                trial = check(seed, folder)
                print(
                    f"{seed}: {trial['unsafe']} unsafe runs, cause {trial['cause']}, cure {trial['cure']}",
                    flush=True,
                )
            except Exception:
                failed.append(seed)
                print(f"{seed} FAILED: {mixed_problem(seed)}\n{traceback.format_exc(limit=-4)}", flush=True)
    sys.exit(f"these seeds failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
