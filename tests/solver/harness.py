"""Compiles a solver on its own, under a stand-in for the bundle's header, and calls it."""

import math
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cffi import FFI

from cbfgen.emit.real import FLOAT64
from cbfgen.emit.render import render
from cbfgen.emit.solver import SolverSpec, solver_code
from cbfgen_runtime.cone import Cone
from cbfgen_runtime.status import MEANINGS, Status

HOST = ("-O3", "-march=native", "-fno-math-errno", "-ffp-contract=fast")
STRICT = ("-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wdouble-promotion", "-Werror")


ENTRIES = """#include "demo_solver_common.h"
int scratch_size = (int)sizeof(demo_solver_scratch);
int demo_test_check(demo_cones *cones, demo_real *u, int claim, demo_real *margin) {
    const demo_program program = demo_program_of(cones);
    return demo_solver_check(&program, u, claim, margin);
}
int demo_test_solve(void *scratch, demo_cones *cones, demo_real *limits, demo_real *u_ref, demo_real *u,
                    demo_info *info) {
    demo_program program = demo_program_of(cones);
    for (int i = 0; limits && i < DEMO_NU; i++) {
        program.lower[i] = limits[i];
        program.upper[i] = limits[DEMO_NU + i];
    }
    return demo_solve_program(scratch, &program, u_ref, u, info);
}
"""


class Answer(NamedTuple):
    u: np.ndarray
    status: Status
    margin: float
    iterations: int


def make_spec(inputs=1, *, goals=0, barriers=1, limit=math.inf, **changes) -> SolverSpec:
    fields = {
        "name": "demo",
        "kind": "direct",
        "real": FLOAT64,
        "lower": (-limit,) * inputs,
        "upper": (limit,) * inputs,
        "cost": (1.0,) * inputs,
        "weights": (1.0,) * goals,
        "scales": (1.0,) * barriers,
        "max_enforced": 1,
    }
    return SolverSpec(**(fields | changes))


def cone(mean, spread=None) -> Cone:
    mean = np.array(mean, dtype=float)
    return Cone(mean, np.zeros((len(mean),) * 2) if spread is None else np.array(spread, dtype=float))


def declarations(spec: SolverSpec) -> str:
    sizes = {
        "NX": 1,
        "NU": len(spec.cost),
        "NY": len(spec.cost) + 1,
        "GOALS": len(spec.weights),
        "BARRIERS": len(spec.scales),
        "MAX_ENFORCED": spec.max_enforced,
        "MAX_CONES": len(spec.weights) + len(spec.scales) * spec.max_enforced,
    }
    if spec.constraints:
        sizes["CONSTRAINTS"] = spec.constraints
    upper = spec.name.upper()
    macros = "".join(f"#define {upper}_{key} {value}\n" for key, value in sizes.items())
    return macros + render(
        "filter/types.h.j2", name=spec.name, NAME=upper, real=spec.real, statuses=MEANINGS, sizes=sizes
    )


def write_sources(spec: SolverSpec, folder: Path) -> list[Path]:
    """Writes the solver and its header, and returns the C files."""
    code = solver_code(spec)
    guard = f"{spec.name.upper()}_H"
    header = (
        f"#ifndef {guard}\n#define {guard}\n#include <stdint.h>\n{declarations(spec)}{code.scratch}#endif\n"
    )
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in (code.files | {f"{spec.name}.h": header}).items():
        (folder / path).write_text(text)
    return [folder / path for path in code.files if path.endswith(".c")]


def run(*command) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Solver:
    """A compiled solver. Each call has a scratch of its own, filled with NaN bits."""

    def __init__(self, spec: SolverSpec, folder: Path, *, flags=("-O1",), sources=None) -> None:
        self.spec = spec
        name = spec.name
        sources = sources or write_sources(spec, folder)
        (entries := folder / "entries.c").write_text(
            ENTRIES.replace("demo", name).replace("DEMO", name.upper())
        )
        run("gcc", *flags, "-shared", "-fPIC", *sources, entries, "-o", folder / "solver.so", "-lm")
        self.ffi = FFI()
        self.ffi.cdef(f"""{declarations(spec)}
            extern int scratch_size;
            void {name}_solver_init(void *);
            int {name}_test_solve(void *, {name}_cones *, {name}_real *, {name}_real *, {name}_real *, {name}_info *);
            int {name}_test_check({name}_cones *, {name}_real *, int, {name}_real *);""")
        self.library = self.ffi.dlopen(str(folder / "solver.so"))

    def scratch(self):
        scratch = self.ffi.from_buffer(np.full(self.library.scratch_size // 8 + 1, -1, dtype=np.int64))
        if self.spec.has_pointers:
            self._function("solver_init")(scratch)
        return scratch

    def solve(self, cones: Sequence[Cone], u_ref, scratch=None, limits=None) -> Answer:
        u, info = self._reals(np.full(len(self.spec.cost), np.nan)), self.ffi.new(f"{self.spec.name}_info *")
        limits = self.ffi.NULL if limits is None else self._reals(np.ravel(limits))
        status = self._function("test_solve")(
            scratch or self.scratch(), self.pack(cones), limits, self._reals(u_ref), u, info
        )
        return Answer(np.array(list(u)), Status(status), info.margin, info.iterations)

    def check(self, cones: Sequence[Cone], u, claim: Status) -> tuple[Status, float]:
        margin = self._reals([0.0])
        return Status(self._function("test_check")(self.pack(cones), self._reals(u), claim, margin)), margin[
            0
        ]

    def pack(self, cones: Sequence[Cone]):
        """The constraints are the last of the cones."""
        packed = self.ffi.new(f"{self.spec.name}_cones *")
        packed.count = len(cones) - self.spec.constraints
        self._fill(packed.cone, cones[: packed.count])
        if self.spec.constraints:
            self._fill(packed.constraint, cones[packed.count :])
        return packed

    def _fill(self, array, cones: Sequence[Cone]) -> None:
        values = np.frombuffer(self.ffi.buffer(array), dtype=self.spec.real.name)
        values[:] = np.nan
        given = np.concatenate([[], *(np.append(one.mean, one.spread) for one in cones)])
        values[: len(given)] = given

    def _reals(self, values):
        return self.ffi.new(f"{self.spec.name}_real[]", [float(value) for value in np.atleast_1d(values)])

    def _function(self, name: str):
        return getattr(self.library, f"{self.spec.name}_{name}")
