"""The C as other people's compilers and checkers see it."""

import json
import re
import subprocess
import sys

import pytest

import cbfgen
from look_ahead.machines import mixed_model
from random_problems import random_model
from random_robots import random_urdf
from support import ROOT, rippled_model, scalar_log, toy

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wdouble-promotion", "-Werror"]
CORTEX = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
AWKWARD = toy(
    name="Int",
    periodic=["double"],
    states={"double": [-2, 2], "θ": [-2, 2], "t0": [0, 1]},
    inputs={"return": [-1, 1]},
    dynamics={"double": "return + sign(θ)", "θ": "min(t0, 1) - abs(θ)", "t0": "0"},
    regions={"a.b -c": "double\t>\n0 and θ != 1", "rest": "else"},
    barriers={"x y": {"h": "1 - double**2/2./2", "alpha": "h**2"}},
    learning={"guard": {"double": 0.1}},
)
FAMILY = toy(
    inputs={"u": [-4, 4]},
    groups={"wall": {"slots": 2, "signals": {"x": [-2, 2]}}, "edge": {"rows": [{"at": -1}, {"at": 1}]}},
    barriers={"apart": {"each": ["edge", "wall"], "h": "(x + edge_at - wall_x)**2 - 0.01", "rate": 2}},
    goals={"home": {"V": "x**2", "rate": 1}},
    online={},
)
ONLINE = toy(
    inputs={"u": [-3, 3], "w": [-3, 3]},
    dynamics={"x": "u + w"},
    barriers={"ring": {"h": "2 - x**2", "rate": 2}},
    constraints={"apart": {"rule": "abs(u - w) <= 4"}},
    online={"slew": 50, "lag": 0.05},
)
SENSED = toy(
    states={"x": [-2, 2], "v": [-2, 2], "turn": [-3, 3]},
    periodic=["turn"],
    signals={"wind": [-2, 2]},
    inputs={"u": [-9, 9]},
    dynamics={"x": "v", "v": "u + wind", "turn": "v"},
    outputs={"load": "u + x**2"},
    barriers={"floor": {"h": "x + 3", "rate": 3}, "gentle": {"h": "8 - load"}},
    sensors={"x": {"delay": 0.06}, "turn": {"period": 0.1}, "load": {}},
    online={},
)
ARM = {
    "name": "arm",
    "dt": 0.01,
    "robot": {"urdf": random_urdf(0, 3, ["revolute"], chain=True), "spheres": {"l3": [[0.1, 0, 0, 0.05]]}},
    "barriers": {"floor": {"each": "sphere", "h": "sphere_z + 1", "rate": 5}},
    "constraints": {"power": {"rule": "hypot(j1_cmd, j2_cmd) <= 60"}},
    "online": {},
}
# Each step is taken twice: in tidy memory, and in memory whose workspace has just been filled with some byte.
DRIVER = """
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "NAME.h"
#define SAME(a, b) ((a) == (b) && !memcmp(u, again, sizeof u) && !memcmp(&info[0], &info[1], sizeof info[0]))
static NAME_workspace work, poisoned;
#ifdef UPPER_QUEUE
static NAME_online memory, spoilt;
#endif
int main(void) {
    static const int fills[] = {0xC0, 0xFF, 0x40, 0x01, 0x7F, 0x00, 0xA5};
    uint64_t bits = 1;
    int positive = 0;
    NAME_init(&work);
#ifdef UPPER_QUEUE
    NAME_online_reset(&memory);
#endif
    for (int step = 0; step < STEPS; step++) {
        NAME_real values[UPPER_NX + UPPER_NU], u[UPPER_NU], again[UPPER_NU];
        static NAME_info info[2];
        for (int i = 0; i < UPPER_NX + UPPER_NU; i++) {
            bits = bits * 6364136223846793005ULL + 1442695040888963407ULL;
            values[i] = (NAME_real)((double)(bits >> 40) / 4194304.0 - 2.0);
            if ((bits >> 20) % 16 == 0) { memcpy(&values[i], &bits, sizeof values[i]); }
        }
        NAME_real *wanted = (step % 2) ? &values[UPPER_NX] : NULL;
        memset(&poisoned, fills[step % 7], sizeof poisoned);
        const NAME_status status = NAME_step(&work, values, wanted, u, &info[0]);
        if (!SAME(NAME_step(&poisoned, values, wanted, again, &info[1]), status)) { return 1; }
#ifdef UPPER_QUEUE
        {
            static NAME_online_info info[2];
            memset(&spoilt, fills[step % 7], sizeof spoilt);
            spoilt.history = memory.history;
            const NAME_status first = NAME_online_step(&memory, values, wanted, NULL, u, &info[0]);
            if (!SAME(NAME_online_step(&spoilt, values, wanted, NULL, again, &info[1]), first)) { return 2; }
        }
#endif
        if (NAME_step(&work, values, wanted, wanted ? wanted : u, NULL) != status) { return 3; }
        positive += status > 0;
        values[0] = NAN;
        if (NAME_step(&work, values, NULL, u, NULL) != UPPER_BAD_INPUT) { return 4; }
    }
    printf("%d %d", (int)sizeof work, positive);
    return 0;
}
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def units(folder):
    return sorted(str(path) for path in folder.glob("*.c"))


@pytest.fixture(
    scope="module",
    params=[
        "acc",
        "acc_features",
        "acc_features-float32",
        "kernel-float32",
        "exact",
        "shared",
        "shared-float32",
        "awkward-float32",
        "family-float32",
        "online",
        "nominal",
        "ahead",
        "ahead_mixed-float32",
        "sensed-float32",
        "arm-float32",
    ],
)
def bundle(request, example_bundle, tmp_path_factory):
    kind, _, real = request.param.partition("-")
    options = {"real": real} if real else {}
    if kind.startswith("acc"):
        return example_bundle(kind, **options)
    folder = tmp_path_factory.mktemp(kind)
    if kind == "exact":
        model = cbfgen.fit(
            toy(regions={"far": "x > 1.9", "near": "else"}), scalar_log(lambda x, u: 0.7 * u, steps=60)
        )
        cbfgen.generate(model, folder, posterior="exact")
    elif kind == "kernel":
        cbfgen.generate(rippled_model(), folder, **options)
    elif kind == "family":
        cbfgen.generate(cbfgen.fit(FAMILY, scalar_log(lambda x, u: 0.7 * u, steps=200)), folder, **options)
    elif kind == "ahead":
        cbfgen.generate(cbfgen.fit(toy(inputs={"u": [-3, 3]}, barriers={"floor": {"h": "x"}})), folder)
    elif kind == "ahead_mixed":
        cbfgen.generate(mixed_model(), folder, **options)
    elif kind == "shared":
        cbfgen.generate(random_model(7), folder, **options)
    else:
        problem = {"awkward": AWKWARD, "online": ONLINE, "sensed": SENSED, "arm": ARM, "nominal": toy()}[kind]
        cbfgen.generate(cbfgen.fit(problem), folder, **options)
    return folder


def test_c_compiles_without_a_warning_and_its_header_as_cpp(bundle, tmp_path):
    for compiler in (["gcc", "-O2"], ["clang", "-O1"], [*CORTEX, "-O2"]):
        run(*compiler, "-std=c99", *STRICT, "-c", *units(bundle), cwd=tmp_path)
    name = json.loads((bundle / "manifest.json").read_text())["name"]
    (tmp_path / "user.cpp").write_text(f'#include "{name}.h"\n{name}_workspace work;\n')
    for compiler in ("g++", "clang++"):
        run(compiler, "-std=c++11", *STRICT, f"-I{bundle}", "-c", "user.cpp", cwd=tmp_path)


def drive(bundle, folder, *compiler, steps=1500):
    """Runs DRIVER, and checks the workspace's size."""
    manifest = json.loads((bundle / "manifest.json").read_text())
    (folder / "main.c").write_text(
        DRIVER.replace("NAME", manifest["name"]).replace("UPPER", manifest["name"].upper())
    )
    run(*compiler, f"-DSTEPS={steps}", f"-I{bundle}", "main.c", *units(bundle), "-lm", cwd=folder)
    workspace, positive = map(int, run("./a.out", cwd=folder).split())
    assert workspace == manifest["workspace_bytes"]
    assert positive > 0


def test_c_runs_clean_under_the_sanitisers_whatever_its_workspace_holds(bundle, tmp_path):
    flags = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    drive(bundle, tmp_path, "gcc", *flags)


def test_cvxpygen_answers_the_same_whatever_its_workspace_holds(tmp_path):
    cbfgen.generate(cbfgen.fit(toy(inputs={"u": [-3, 3]}, online={})), tmp_path / "toy", solver="cvxpygen")
    drive(tmp_path / "toy", tmp_path, "gcc", steps=200)


def test_every_misra_finding_is_a_documented_deviation(bundle, tmp_path):
    documented = set(re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs" / "c-api.md").read_text(), re.MULTILINE))
    (tmp_path / "canary.c").write_text("int canary(void);\nint canary(void) { return 010; }\n")
    command = [
        "cppcheck",
        "--addon=misra",
        f"--addon-python={sys.executable}",
        "--enable=style",
        "--std=c99",
        "--quiet",
        "--template={id} {file}:{line}",
    ]
    command += [f"--cppcheck-build-dir={tmp_path}", "--max-configs=1", *units(bundle), "canary.c"]
    found = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stderr.splitlines()
    assert "misra-c2012-7.1 canary.c:2" in found
    found = [line for line in found if not re.match(r"misra-c2012-9\.3 .*_robot\.c:", line)]
    rules = {line.split()[0].removeprefix("misra-c2012-"): line for line in found if "canary" not in line}
    assert {rule: line for rule, line in rules.items() if rule[0].isdigit() and rule not in documented} == {}


def test_manifest_gives_the_tables_true_size(example_bundle, tmp_path):
    bundle = example_bundle("acc")
    run("gcc", "-c", bundle / "acc_tables.c", cwd=tmp_path)
    size = sum(
        int(line.split()[1], 16) for line in run("nm", "-S", "acc_tables.o", cwd=tmp_path).splitlines()
    )
    assert json.loads((bundle / "manifest.json").read_text())["table_bytes"] == pytest.approx(size, rel=0.005)


@pytest.mark.parametrize(
    "compiler",
    [
        "gcc -Ofast",
        "clang -O2 -fno-honor-nans",
        "clang -O1 -ffast-math -fhonor-infinities",
        "clang -Os -fno-honor-infinities",
    ],
)
@pytest.mark.parametrize("unit", ["acc_step.c", "acc_solver_check.c"])
def test_compiler_that_assumes_finite_numbers_is_refused(example_bundle, tmp_path, compiler, unit):
    command = [*compiler.split(), "-c", example_bundle("acc") / unit]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert "checks for NaN" in done.stderr


def test_clang_without_its_optimiser_keeps_the_checks_whatever_it_may_assume(bundle, tmp_path):
    drive(bundle, tmp_path, "clang", "-O0", "-ffast-math", "-fhonor-infinities", steps=200)


@pytest.mark.parametrize("solver", ["direct", "cvxpygen"])
def test_two_bundles_in_one_program_give_their_own_answers(tmp_path, solver):
    for name, rate in (("left", 1), ("right", 3)):
        problem = toy(name=name, barriers={"b": {"h": "x", "rate": rate}})
        cbfgen.generate(
            cbfgen.fit(problem, scalar_log(lambda x, u: u, steps=60)), tmp_path / name, solver=solver
        )
    calls = "".join(
        f'{{ static {n}_workspace w; {n}_init(&w); {n}_step(&w, &x, &wanted, &u, 0); printf("%f ", u); }}'
        for n in ("left", "right")
    )
    includes = '#include <stdio.h>\n#include "left/left.h"\n#include "right/right.h"\n'
    (tmp_path / "main.c").write_text(
        f"{includes}int main(void) {{ double x = 0.5, wanted = -9, u; {calls} }}\n"
    )
    run("gcc", "main.c", *units(tmp_path / "left"), *units(tmp_path / "right"), "-lm", cwd=tmp_path)
    assert list(map(float, run("./a.out", cwd=tmp_path).split())) == pytest.approx([-0.5, -1.5], abs=0.1)
