"""What the generated C promises to a compiler, a linker and threads."""

import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from cbfgen.emit.real import FLOAT32, FLOAT64
from cbfgen.emit.solver import solver_code
from cbfgen.errors import CbfgenError
from solver.harness import STRICT, make_spec, run, write_sources
from solver.problems import cruise_case, cruise_spec

CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard")
SPECS = {
    "one input": make_spec(goals=1, barriers=2, limit=2.0),
    "one input, no goal": make_spec(),
    "two inputs": make_spec(2, goals=1, barriers=2, limit=2.0),
    "two inputs, no goal": make_spec(2),
    "one input, constraints": make_spec(goals=1, constraints=2, has_band=False),
    "two inputs, constraints and a cost matrix": make_spec(
        2, constraints=2, cost_matrix=((1, 0.5), (0.5, 1))
    ),
    "no barrier": make_spec(goals=1, barriers=0),
    "cvxpygen": make_spec(goals=1, barriers=2, limit=2.0, kind="cvxpygen"),
}
DIRECT = [key for key, spec in SPECS.items() if spec.kind == "direct"]


def needs(tool):
    if shutil.which(tool) is None:
        pytest.skip(f"{tool} is not installed")


def symbols(spec, folder, *compiler, nm="nm"):
    """Compiles without a warning, and returns the names by their nm type."""
    needs(compiler[0])
    run(*compiler, *STRICT, "-O2", "-r", "-nostdlib", *write_sources(spec, folder), "-o", folder / "all.o")
    found = {}
    for line in run(nm, folder / "all.o").splitlines():
        found.setdefault(line.split()[-2], set()).add(line.split()[-1])
    return found


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("key", SPECS)
def test_names_are_prefixed_and_nothing_is_mutable_or_printed(key, compiler, tmp_path):
    found = symbols(SPECS[key], tmp_path, compiler)
    assert set(found) <= set("TtrU")
    assert all(name.startswith("demo_") for name in found["T"])
    assert found.get("U", set()) <= {"sqrt", "memset", "memcpy", "memmove", "__stack_chk_fail"}


@pytest.mark.parametrize("key", DIRECT)
def test_float32_has_no_double_arithmetic_on_a_cortex_m4(key, tmp_path):
    spec = replace(SPECS[key], real=FLOAT32)
    found = symbols(spec, tmp_path, "arm-none-eabi-gcc", *CORTEX_M4, nm="arm-none-eabi-nm")
    assert found.get("U", set()) <= {"sqrtf", "memset", "memcpy", "memmove"}


@pytest.mark.parametrize("key", SPECS)
def test_scratch_is_valid_cpp(key, tmp_path):
    needs("g++")
    write_sources(SPECS[key], tmp_path)
    run("g++", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-fsyntax-only", "-x", "c++", tmp_path / "demo.h")


@pytest.mark.parametrize("kind", ["direct", "cvxpygen"])
def test_two_solvers_link_into_one_program(kind, tmp_path):
    sources, main = [], ""
    for name, limit in (("left", 1.0), ("right", 2.0)):
        sources += write_sources(make_spec(name=name, kind=kind, limit=limit), tmp_path)
        main += f"""#include "{name}_solver.h"
            static double {name}(void) {{
                static {name}_solver_scratch scratch; static {name}_cones cones; {name}_info info;
                double u_ref = 0, u;
                cones.count = 1; cones.cone[0].mean[0] = -1.5; cones.cone[0].mean[1] = 1;
                const {name}_program program = {name}_program_of(&cones);
                {f"{name}_solver_init(&scratch);" if kind == "cvxpygen" else ""}
                {name}_solve_program(&scratch, &program, &u_ref, &u, &info);
                return u;
            }}\n"""
    main += '#include <stdio.h>\nint main(void) { printf("%.4f %.4f", left(), right()); }\n'
    (tmp_path / "main.c").write_text(main)
    run("gcc", tmp_path / "main.c", *sources, "-lm", "-o", tmp_path / "main")
    assert run(tmp_path / "main") == "1.0000 1.5000"


@pytest.mark.parametrize("kind", ["direct", "cvxpygen"])
def test_eight_threads_on_one_library_give_the_serial_answers(kind, compiled):
    solver, rng = compiled(cruise_spec(kind=kind)), np.random.default_rng(0)
    cases = [cruise_case(rng) for _ in range(100)]

    def answers(_):
        scratch = solver.scratch()
        return [solver.solve(case.cones, case.u_ref, scratch).u[0] for case in cases]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(answers, range(8))) == [answers(0)] * 8


ANY_BITS = """
#include <stdlib.h>
#include <string.h>
#include "demo_solver.h"

static demo_real number(void) {
    demo_real value = (demo_real)(rand() % 9 - 4) / 2;
    if (rand() % 16 == 0) {
        for (size_t i = 0; i < sizeof value; i++) ((unsigned char *)&value)[i] = (unsigned char)rand();
    }
    return value;
}

int main(void) {
    demo_solver_scratch scratch;
    /* init */
    for (int n = 0; n < 2000; n++) {
        demo_cones cones; demo_info info; demo_real u_ref[DEMO_NU], u[DEMO_NU];
        cones.count = DEMO_MAX_CONES - n % 2;
        for (int i = 0; i < DEMO_NY; i++) {
            u_ref[i % DEMO_NU] = number();
            for (int k = 0; k < cones.count; k++) {
                cones.cone[k].mean[i] = number();
                for (int j = 0; j < DEMO_NY; j++) cones.cone[k].spread[i][j] = i == j ? number() : 0;
            }
        }
        const demo_program program = demo_program_of(&cones);
        demo_solve_program(&scratch, &program, u_ref, u, &info);
        if (info.iterations > MAX_ITERATIONS) return 1;
    }
}
"""


@pytest.mark.parametrize("key", ["one input", "two inputs", "cvxpygen"])
def test_sanitizers_find_nothing_and_iterations_are_bounded(key, tmp_path):
    spec = SPECS[key]
    (tmp_path / "main.c").write_text(
        ANY_BITS.replace("/* init */", "demo_solver_init(&scratch);" * spec.has_pointers)
    )
    flags = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    bound = f"-DMAX_ITERATIONS={solver_code(spec).max_iterations}"
    run(
        "gcc",
        *flags,
        bound,
        tmp_path / "main.c",
        *write_sources(spec, tmp_path),
        "-lm",
        "-o",
        tmp_path / "main",
    )
    run(tmp_path / "main")


def test_cvxpygen_output_repeats_and_keeps_its_licence(capfd):
    code = solver_code(SPECS["cvxpygen"])
    assert code == solver_code(SPECS["cvxpygen"])
    assert capfd.readouterr() == ("", "")
    assert not any(re.search(r"\d\d:\d\d:\d\d|/tmp", text) for text in (code.scratch, *code.files.values()))
    assert "BSD 3-Clause" in code.files["LICENSE-QOCOGEN.txt"]
    assert all("Govind M. Chari" in text for text in (code.scratch, code.files["demo_qoco.c"]))


def test_cvxpy_is_imported_only_for_cvxpygen_and_julia_never():
    script = """if True:
        import sys
        from cbfgen.emit.real import FLOAT64
        from cbfgen.emit.solver import SolverSpec, solver_code
        for kind, unwanted in (("direct", "cvxpy"), ("cvxpygen", "juliacall")):
            solver_code(SolverSpec("demo", kind, FLOAT64, (0,), (1,), (1,), (), (1,), 1))
            assert unwanted not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "cvxpygen", "real": FLOAT32}, "float64 only"),
        ({"kind": "drect", "real": FLOAT64}, "the nearest is 'direct'"),
    ],
)
def test_unusable_options_are_refused(changes, message):
    with pytest.raises(CbfgenError, match=message):
        solver_code(make_spec(**changes))
