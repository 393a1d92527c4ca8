import json
import re
import shutil

import numpy as np
import pytest

import cbfgen
from cbfgen.checking.containment import protrusion
from cbfgen_runtime.manifest import digest
from support import GENERATED, cli, compiled, rippled_model, toy


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("acc", {}),
        ("acc", {"solver": "cvxpygen"}),
        ("acc", {"posterior": "exact"}),
        ("acc", {"real": "float32"}),
        ("acc_features", {"posterior": "exact"}),
        ("acc_features", {"real": "float32"}),
        ("robot", {"solver": "cvxpygen"}),
        ("robot", {"real": "float32"}),
        ("arm", {"real": "float32"}),
    ],
    ids=str,
)
def test_example_bundle_verifies(example_bundle, name, options):
    result = cbfgen.verify(example_bundle(name, **options), states=300)
    assert result["passed"], result
    assert result["states"] == 300


def spoilt(source, folder, name, change):
    """A copy with one file changed and the manifest brought up to date, so that only the numbers can tell."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    text = (folder / name).read_text()
    assert change(text) != text
    (folder / name).write_text(change(text))
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"][name] = digest(name, (folder / name).read_bytes())
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return {failure.partition(":")[0] for failure in cbfgen.verify(folder, states=100)["failures"]}


def first_entry(part):
    return lambda text: re.sub(
        rf"(/\* {part} \*/\s+)([^,]+)", lambda m: f"{m[1]}{2 * float(m[2])!r}", text, count=1
    )


@pytest.mark.parametrize(
    ("posterior", "part", "checks"),
    [
        ("compact", "weight", {"tables", "cones"}),
        ("compact", "rounding", {"tables"}),
        ("compact", r"weights of y\[1\]", {"tables", "cones"}),
        ("exact", "weights", {"cones"}),
    ],
)
def test_one_corrupted_table_entry_fails(tmp_path, posterior, part, checks):
    cbfgen.generate(rippled_model(), tmp_path / "source", posterior=posterior)
    assert spoilt(tmp_path / "source", tmp_path / "copy", "toy_tables.c", first_entry(part)) >= checks


@pytest.mark.parametrize(
    ("name", "old", "new", "check"),
    [
        ("acc_terms.c", "110.0", "111.0", "cones"),
        ("acc_solver_common.h", "9.07", "9.17", "steps"),
        ("acc_solver_check.c", "? ACC_OK : ACC_FILTERED", "? ACC_OK : ACC_OK", "steps"),
        ("acc_solver_check.c", "? ACC_OK : ACC_FILTERED", "? ACC_FILTERED : ACC_FILTERED", "steps"),
        ("acc_step.c", "status = ACC_OUTSIDE", "status = ACC_OK", "steps"),
        ("acc_internal.h", "u[0] = 0.0;", "u[0] = 1.0;", "bad input"),
    ],
)
def test_wrong_code_fails(tmp_path, name, old, new, check):
    assert check in spoilt(GENERATED, tmp_path, name, lambda text: text.replace(old, new))


@pytest.mark.quick
def test_edited_bundle_fails_with_status_one(tmp_path):
    shutil.copytree(GENERATED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "acc_tables.c").write_text("not C")
    done = cli("verify", tmp_path)
    assert done.returncode == 1
    assert "acc_tables.c no longer matches" in done.stdout


def test_protrusion_matches_a_dense_search():
    random = np.random.default_rng(0)
    roots, means = random.normal(size=(2, 50, 2, 2)), random.normal(size=(2, 50, 2))
    inner, outer = roots @ roots.transpose(0, 1, 3, 2) + 0.1 * np.eye(2)
    y = np.array([np.cos(angles := np.linspace(0, 2 * np.pi, 5000)), np.sin(angles)])
    bands = [np.sqrt(np.einsum("ia,nij,ja->na", y, spread, y)) for spread in (inner, outer)]
    expected = (((means[0] - means[1]) @ y + bands[1]) / bands[0]).max(axis=1)
    assert protrusion(means[0], inner, means[1], outer, np.zeros((50, 2))) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.quick
def test_reference_steps_as_the_compiled_filter_does():
    problem = toy(inputs={"u": [-1, 1]}, regions={"known": "x < 3"}, fallback={"u": 0.5})
    reference, safety_filter = cbfgen.Reference(cbfgen.fit(problem)), compiled(problem)
    for x, u_ref in [(1, 0.2), (0.5, -1), (-0.5, 0), (-1.5, 0), (2.5, 0), (4, 0), (np.nan, 0)]:
        ours, theirs = reference.step([x], [u_ref]), safety_filter.step([x], [u_ref])
        assert (ours.status, ours.region, ours.out_of_range) == (
            theirs.status,
            theirs.region,
            theirs.out_of_range,
        )
        assert [*ours.u, ours.margin] == pytest.approx([*theirs.u, theirs.margin], abs=1e-6)


def test_largest_problem_verifies(tmp_path):
    """32 states, 12 inputs and 64 cones."""
    random, states = np.random.default_rng(0), [f"x{i}" for i in range(32)]
    pairs = [random.choice(states, 2, replace=False) for _ in range(63)]
    problem = toy(
        states={name: [-1, 1] for name in states},
        inputs={f"u{i}": [-3, 3] for i in range(12)},
        dynamics={
            name: f"u{i % 12} + 0.3*u{(5 * i + 1) % 12} + sin({states[i - 1]})"
            for i, name in enumerate(states)
        },
        barriers={f"b{k}": {"h": f"2.2 - {a}**2 - {b}", "rate": 4} for k, (a, b) in enumerate(pairs)},
        goals={"home": {"V": "x0**2 + x1**2", "rate": 1}},
    )
    cbfgen.generate(cbfgen.fit(problem), tmp_path)
    result = cbfgen.verify(tmp_path, states=25)
    assert result["passed"], result
    assert result["statuses"]["FILTERED"] > 0
