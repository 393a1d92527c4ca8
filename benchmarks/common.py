"""What the benchmarks share."""

import tomllib
from pathlib import Path

from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen.simulation.closed_loop import Trajectory, compiled, drive
from cbfgen.simulation.plant import Simulator

ROOT = Path(__file__).parent.parent


def example(name):
    return tomllib.loads((ROOT / "examples" / name / "problem.toml").read_text())


def rated_example(name):
    """As `example`, but the cart has the rate with which the online step's figures were measured."""
    problem = example(name)
    if name == "cart":
        problem["barriers"]["buffer"]["rate"] = [4, 4]
    return problem


def filter_of(model, **options):
    return compile_files(bundle_files(model, Options(**options)))


def driven(problem, safety_filter, seed=0):
    return Trajectory(problem, list(drive(Simulator(problem), compiled(safety_filter), seed=seed)))


def header(*columns):
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
