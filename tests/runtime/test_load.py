import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cbfgen
from cbfgen_runtime import BundleError, Status, load
from support import GENERATED, ROOT, toy

pytestmark = pytest.mark.optimised

STATES = np.random.default_rng(0).uniform([0, 10, 15], [300, 20, 60], (300, 3))
STEP = "import sys, cbfgen_runtime as r; print(r.load(sys.argv[1]).step([200, 18, 30]).u[0])"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(GENERATED, tmp_path / "a bundle with spaces")


def test_step_many_equals_step():
    acc, wanted = load(GENERATED), np.linspace(-3000, 3000, 300)
    batch = acc.step_many(np.asfortranarray(STATES), wanted)
    singles = [acc.step(x, u_ref) for x, u_ref in zip(STATES, wanted, strict=True)]
    assert batch.u.tolist() == [result.u.tolist() for result in singles]
    assert batch.status.tolist() == [result.status for result in singles]
    assert {Status.OK, Status.FILTERED, Status.OUTSIDE} <= set(batch.status)
    assert acc.step_many(np.empty((0, 3))).u.shape == (0, 1)


def test_state_may_be_any_sequence_but_is_never_broadcast():
    acc = load(GENERATED)
    expected = acc.step(np.array([200.0, 18, 30]), [0]).u
    for x in ([200, 18, 30], (200, 18, 30), np.array([[200], [18], [30]]), np.array([[200, 18, 30]])):
        assert acc.step(x).u == expected
    for x, u_ref in [([1.0], None), (1.0, None), ([1, 2], None), ([1, 2, 3], [1, 2])]:
        with pytest.raises(ValueError, match="needs"):
            acc.step(x, u_ref)
    with pytest.raises(ValueError, match="a column for each of p, v, z"):
        acc.step_many(STATES.T)


def test_bundle_regenerated_at_the_same_path_gives_the_new_answers(tmp_path):
    filters = []
    for rate in (1, 2):
        cbfgen.generate(cbfgen.fit(toy(barriers={"b": {"h": "x", "rate": rate}})), tmp_path)
        filters.append(load(tmp_path))
    assert [one.step([1], [-9]).u[0] for one in filters] == pytest.approx([-1, -2])


@pytest.mark.parametrize(("options", "share"), [({}, False), ({}, True), ({"solver": "cvxpygen"}, False)])
def test_eight_threads_give_the_serial_answers(example_bundle, options, share):
    folder = example_bundle("acc", **options)
    shared = load(folder)

    def answers(shift):
        own = shared if share else load(folder)
        return [own.step(x).u[0] for x in np.roll(STATES, shift, axis=0)]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(answers, range(8))) == [answers(shift) for shift in range(8)]


def test_two_processes_compile_one_read_only_bundle_at_once(copy, tmp_path):
    before = sorted(copy.iterdir())
    copy.chmod(0o555)
    environment = os.environ | {"CBFGEN_CACHE": str(tmp_path / "new cache")}
    processes = [
        subprocess.Popen([sys.executable, "-c", STEP, copy], env=environment, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    assert [float(process.communicate()[0]) for process in processes] == [
        load(GENERATED).step([200, 18, 30]).u[0]
    ] * 2
    assert sorted(copy.iterdir()) == before


def test_cache_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CBFGEN_CACHE", str(tmp_path / "file" / "cache"))
    assert load(GENERATED).step([0, 14, 140]).status == Status.OK


def test_missing_compiler_is_a_clear_error_unless_the_cache_has_the_bundle(tmp_path, monkeypatch):
    load(GENERATED)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert load(GENERATED).step([0, 14, 140]).status == Status.OK
    monkeypatch.setenv("CBFGEN_CACHE", str(tmp_path))
    with pytest.raises(BundleError, match=r"no C compiler.*Install"):
        load(GENERATED)


def test_changed_source_is_noticed_but_changed_line_ends_are_not(copy):
    source = copy / "acc_terms.c"
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    assert load(copy).step([0, 14, 140]).status == Status.OK
    source.write_bytes(source.read_bytes().replace(b"110.0", b"111.0"))
    with pytest.raises(BundleError, match=r"acc_terms\.c no longer matches"):
        load(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "newer"),
        ({"files": {"../x.c": ""}}, "damaged"),
        ({"regions": ["dry", "ice"]}, "altered"),
    ],
)
def test_newer_or_damaged_manifest_is_refused(copy, change, message):
    path = copy / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(BundleError, match=message):
        load(copy)


def test_runtime_imports_only_numpy_and_cffi():
    report = (
        "print(*{name.partition('.')[0] for name in sys.modules} - set(sys.stdlib_module_names) - before)"
    )
    code = f"import sys; before = set(sys.modules); {STEP}; {report}"
    done = subprocess.run(
        [sys.executable, "-c", code, GENERATED], capture_output=True, text=True, check=True, cwd=ROOT
    )
    imported = {name for name in done.stdout.splitlines()[1].split() if not name.startswith("_")}
    assert imported == {"cbfgen_runtime", "numpy", "cffi", "pycparser"}
