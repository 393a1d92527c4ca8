"""Measure which lines and branches of the step's C the tests reach, and which mutants of its conditions they kill.

    python fuzz/mutants.py [--only PATTERN] [--coverage] [TEST]...

docs/testing.md explains it. The exit status is 1 if anything is not covered, or a survivor changes an answer.
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from mutation.differential import Differential  # noqa: E402
from mutation.hunt import Hunt  # noqa: E402
from mutation.probes import Probes  # noqa: E402
from mutation.rendering import instrument_bundles, written_lines  # noqa: E402
from mutation.report import Findings  # noqa: E402
from mutation.sites import Mutant  # noqa: E402

TESTS = ["tests/solver/test_solver_check.py", "tests/steps"]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tests", nargs="*", default=[str(ROOT / test) for test in TESTS])
    parser.add_argument("--only", default="", help="a regular expression for the places, as they are printed")
    parser.add_argument("--coverage", action="store_true", help="try no mutants")
    parser.add_argument(
        "--episodes", type=int, default=400, help="of each step of each machine, for survivors"
    )
    parser.add_argument("--steps", type=int, default=15_000, help="the most of those that one is tried on")
    parser.add_argument("--all", action="store_true", help="also list the survivors that change no answer")
    return parser.parse_args()


def main(asked: argparse.Namespace) -> int:
    def is_wanted(place: object) -> bool:
        return bool(re.search(asked.only, str(place)))

    def is_tried(mutant: Mutant) -> bool:
        return not asked.coverage and is_wanted(mutant)

    probes = Probes()
    rendered, hunt = instrument_bundles(probes), Hunt(probes, is_tried)
    failed = pytest.main(["-q", "--assert=plain", "-p", "no:cacheprovider", *asked.tests], [hunt])
    mutants = sorted(mutant for site in probes.numbers for mutant in site.mutants() if is_tried(mutant))
    verdicts = {}
    if survivors := {mutant for mutant in mutants if mutant not in hunt.killed}:
        wide = Differential(probes, survivors, asked.episodes)
        print(f"Trying {len(survivors):,} survivors among {wide.calls:,} steps.", flush=True)
        verdicts = {mutant: wide.judge(mutant, asked.steps) for mutant in sorted(survivors)}
    findings = Findings(
        sites=sorted(filter(is_wanted, probes.numbers)),
        unrendered=sorted(filter(is_wanted, written_lines() - rendered)),
        reached=hunt.reached,
        mutants=mutants,
        survivors=verdicts,
    )
    faults = list(findings.faults())
    print(*(findings.harmless() if asked.all else ()), *faults, *findings.table(), sep="\n")
    return int(bool(failed or faults))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CBFGEN_CACHE"] = cache
        sys.exit(main(arguments()))
