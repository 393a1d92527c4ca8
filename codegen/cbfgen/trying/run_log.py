"""A simulated run as a log that `cbfgen fit` reads."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.errors import CbfgenError
from cbfgen.files import write_file
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable
from cbfgen_runtime.record import unused_names


class RunLog(NamedTuple):
    """Each array has a row for each step."""

    problem: Problem
    time: Array
    x: Array
    """`Problem.measured`."""
    u: Array
    bench: Array
    u_ref: Array
    h: Array
    status: Indices
    region: Indices

    def write(self, path: Path) -> None:
        """The time, what is measured, the inputs and the other outputs, and then what only a simulation knows."""
        check_log_path(path)
        problem = self.problem
        names = [variable.name for variable in problem.measured + problem.inputs + on_the_bench(problem)]
        extras = [f"{u.name}_ref" for u in problem.inputs] + [f"h_{b.name}" for b in problem.barriers]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        clock, *others = unused_names(["time", *extras, "status", "region"], names)
        writer.writerow([clock, *names, *others])
        numbers = np.column_stack([self.time, self.x, self.u, self.bench, self.u_ref, self.h]).tolist()
        for row, status, region in zip(numbers, self.status.tolist(), self.region.tolist(), strict=True):
            writer.writerow([*row, status, problem.regions.names[region] if region >= 0 else ""])
        write_file(path, text.getvalue())


def on_the_bench(problem: Problem) -> tuple[Variable, ...]:
    """The outputs that are not measured in service."""
    return tuple(output for output in problem.outputs.variables if output not in problem.measured)


def check_log_path(path: Path) -> None:
    """An earlier simulated log may be replaced. A measured one, or any other file, may not."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as stream:
            names = [name.rstrip(b"_") for name in stream.readline(1 << 16).strip().split(b",")]
        if (
            names[-2:] != [b"status", b"region"]
            or not names[-3].startswith(b"h_")
            or names[-3].endswith(b"_ref")
        ):
            raise CbfgenError(
                f"{path}: this exists and is not a simulated log, so it is left alone. Choose another name."
            )
