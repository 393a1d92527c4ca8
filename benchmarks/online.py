"""The time of the online step beside the plain step of the same bundle, as in docs/measurements.md.

    python benchmarks/online.py [EXAMPLE or BUNDLE]...

Each example is learned on its [plant] and run once with the online step. Both steps are then timed in C on that
run's states, over and over for a million periods with no reset. Each figure is the least of many passes.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from cffi import FFI

import cbfgen
from cbfgen.emit.bundle import bundle_files
from cbfgen.emit.options import Options
from cbfgen_runtime.compiler import shared_library
from common import driven, filter_of, header, rated_example, row

EXAMPLES = ("cart", "pendulum", "model_car", "robot", "arm", "quadrotor")
PERIODS = 1_000_000


def learned(name):
    if Path(name, "manifest.json").is_file():
        return cbfgen.load_model(name)
    with tempfile.TemporaryDirectory() as folder:
        assert cbfgen.learn(rated_example(name), folder)["passed"]
        return cbfgen.load_model(folder)


def times(model):
    """The mean microseconds of the plain and of the online step, in each pass."""
    run, name, ffi = driven(model.problem, filter_of(model)), model.problem.name, FFI()
    sources = {
        key: text for key, text in bundle_files(model, Options()).items() if key.endswith((".c", ".h"))
    }
    timing = Path(__file__).with_name("online_timing.c").read_text()
    timing = timing.replace("UPPER_GIVEN", str(len(model.problem.measured)))
    sources["timing.c"] = timing.replace("FILTER", name).replace("UPPER", name.upper()).encode()
    ffi.cdef(
        "void time_passes(int, int, const double *, const double *, const double *, const double *,"
        " double *, double *);"
    )
    count = len(run.samples)
    plain, online = np.zeros((2, PERIODS // count))
    arrays = (
        run["x"] if model.problem.sensors else run["measured"],
        run["measured"],
        run["u_ref"],
        np.roll(run["u"], 1, axis=0),
        plain,
        online,
    )
    ffi.dlopen(str(shared_library(sources))).time_passes(
        len(plain), count, *(ffi.from_buffer("double[]", array) for array in arrays)
    )
    return plain, online


def main(names):
    header(
        "Example", "Plain step, us", "Online step, us", "Ratio", "Last tenth of the periods over the first"
    )
    for name in names:
        model = learned(name)
        plain, online = times(model)
        first, *_, last = (tenth.min() for tenth in np.array_split(online, 10))
        figures = (plain.min(), online.min(), online.min() / plain.min(), last / first)
        row(f"`{model.problem.name}`", *(f"{figure:.2f}" for figure in figures))


if __name__ == "__main__":
    main(sys.argv[1:] or EXAMPLES)
