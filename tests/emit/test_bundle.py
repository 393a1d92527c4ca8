import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cbfgen
from cbfgen import CbfgenError
from cbfgen.checking.verify import mismatched_line
from cbfgen_runtime import load
from support import GENERATED, compiled, rippled_model, toy


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_checked_in_bundle_is_fresh(example_bundle):
    """`make generated` refreshes it."""
    stored, fresh = contents(GENERATED), contents(example_bundle("acc"))
    assert stored.keys() == fresh.keys()
    for name in stored.keys() - {"model.npz"}:
        texts = [re.sub(r"\b[0-9a-f]{64}\b", "", files[name].decode()) for files in (stored, fresh)]
        assert mismatched_line(*texts) is None, name
    assert load(GENERATED).step([0, 14, 140]).status > 0


def test_bundle_has_no_date_or_path(example_bundle):
    folder = example_bundle("acc", solver="cvxpygen")
    for name, content in contents(folder).items():
        if name != "model.npz":
            assert not re.search(
                rf"{re.escape(str(folder.parent))}|/tmp/|20\d\d-\d\d-\d\d|\d\d:\d\d:\d\d", content.decode()
            ), name


def test_users_files_in_the_folder_stay_and_stale_bundle_files_go(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    cbfgen.generate(GENERATED, tmp_path)
    cbfgen.generate(cbfgen.fit(toy()), tmp_path)
    assert (tmp_path / "main.c").read_text() == "mine"
    assert not list(tmp_path.glob("acc*"))
    assert load(tmp_path).step([1]).status > 0


@pytest.mark.parametrize("name", ["README.md", "manifest.json", "toy.h", "model.npz"])
def test_users_file_with_a_bundles_name_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(CbfgenError, match=f"{name} would be overwritten"):
        cbfgen.generate(cbfgen.fit(toy()), tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


def test_manifest_cannot_point_the_clean_up_at_other_files(tmp_path):
    cbfgen.generate(GENERATED, tmp_path / "bundle")
    (tmp_path / "notes.txt").write_text("mine")
    manifest = json.loads((tmp_path / "bundle" / "manifest.json").read_text())
    manifest["files"]["../notes.txt"] = ""
    (tmp_path / "bundle" / "manifest.json").write_text(json.dumps(manifest))
    cbfgen.generate(GENERATED, tmp_path / "bundle")
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("failing_move", [1, 10, 20])
def test_interrupted_build_leaves_the_earlier_bundle_whole(tmp_path, monkeypatch, failing_move):
    cbfgen.generate(GENERATED, tmp_path)
    before, moves = contents(tmp_path), []

    def replace(source, target):
        moves.append(source)
        if len(moves) == failing_move:
            raise KeyboardInterrupt
        os.rename(source, target)  # noqa: PTH104

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        cbfgen.generate(cbfgen.fit(toy()), tmp_path)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


def test_build_that_fails_verification_writes_nothing(tmp_path, monkeypatch):
    cbfgen.generate(GENERATED, tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(
        "cbfgen.emit.real.Real.literal",
        lambda _, value: repr(float(1.01 * value if 2 < value < 4 else value)),
    )
    result = cbfgen.build(toy(dynamics={"x": "3*u"}), [], tmp_path)
    assert not result["passed"]
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"real": "flaot32"}, "nearest is 'float32'"),
        ({"real": "float32", "solver": "cvxpygen"}, "float64 only"),
        ({"real": "float32", "posterior": "exact"}, "needs float64"),
        ({"posterior": "exact", "flash_budget": 1000}, r"need \d{4,} bytes"),
    ],
)
def test_options_that_cannot_be_met_are_refused(tmp_path, options, message):
    with pytest.raises(CbfgenError, match=message):
        cbfgen.generate(GENERATED, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_number_that_float32_cannot_hold_is_refused(tmp_path):
    with pytest.raises(CbfgenError, match="does not fit float32"):
        cbfgen.generate(cbfgen.fit(toy(dynamics={"x": "1e40*u"})), tmp_path, real="float32")


def test_flash_budget_is_met_at_a_reported_cost_or_refused_with_the_bytes_needed(tmp_path):
    with pytest.raises(CbfgenError, match="at least") as caught:
        cbfgen.generate(rippled_model(), tmp_path, flash_budget=100)
    least = int(re.search(r"at least (\d+) bytes", str(caught.value))[1])
    full = cbfgen.generate(rippled_model(), tmp_path)["table_bytes"]
    for budget in (least, full - 1):
        manifest = cbfgen.generate(rippled_model(), tmp_path, flash_budget=budget)
        assert least <= manifest["table_bytes"] <= budget
        assert np.mean([cut["band"] / cut["band_without_budget"] for cut in manifest["compaction"]]) > 1
    assert cbfgen.verify(tmp_path, states=60)["passed"]


def test_code_does_not_grow_with_the_tables(tmp_path):
    full = cbfgen.generate(rippled_model(), tmp_path / "large")["table_bytes"]
    cbfgen.generate(rippled_model(), tmp_path / "small", flash_budget=full - 1)
    small, large = (
        {name: len(content.splitlines()) for name, content in contents(folder).items() if name.endswith(".c")}
        for folder in (tmp_path / "small", tmp_path / "large")
    )
    assert small.pop("toy_tables.c") < large.pop("toy_tables.c")
    assert small == large


def test_gps_follow_the_states_and_regions_and_not_the_barriers(example_bundle):
    manifest = json.loads((example_bundle("arm") / "manifest.json").read_text())
    assert len(manifest["compaction"]) == len(manifest["regions"]) * 2


@pytest.mark.untried
def test_rounding_bound_of_a_deep_expression_stays_small(tmp_path):
    problem = toy(dynamics={"x": "u + " + "exp(-x*" * 19 + "x" + ")" * 19}, states={"x": [0.1, 2]})
    assert cbfgen.build(problem, [], tmp_path, real="float32")["passed"]
    assert (tmp_path / "toy_terms.c").stat().st_size < 100_000


WRITER = """
import os, signal, sys, threading, time
from pathlib import Path
from cbfgen.emit.folder import install
name, folder = sys.argv[1], Path(sys.argv[2])
files = {f"{name}{k}.c": b"" for k in range(20)}
files["manifest.json"] = f'{{"generator": "cbfgen 0", "files": {list(files)}}}'.replace("'", '"').encode()
if name == "stopped":
    threading.Thread(target=time.sleep, args=(5,), daemon=True).start()
    write = Path.write_bytes
    Path.write_bytes = lambda *given: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(0.002), write(*given))
for _ in range(150):
    install(files, folder)
"""


def test_two_writers_at_once_leave_one_whole_bundle(tmp_path):
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, name, tmp_path]) for name in "ab"]
    assert [writer.wait() for writer in writers] == [0, 0]
    listed = json.loads((tmp_path / "manifest.json").read_text())["files"]
    assert {path.name for path in tmp_path.iterdir()} == {"manifest.json", *listed}


def test_sigterm_while_writing_ends_the_program_and_leaves_nothing_half_done(tmp_path):
    assert subprocess.run([sys.executable, "-c", WRITER, "stopped", tmp_path], check=False).returncode == -15
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".c"] * 20 + [".json"]


@pytest.mark.parametrize("real", ["float64", "float32"])
def test_float32_is_the_cure_for_a_flash_budget_only_where_it_is_not_in_use(real, tmp_path):
    with pytest.raises(cbfgen.CbfgenError, match="too small") as refusal:
        cbfgen.generate(GENERATED, tmp_path, real=real, flash_budget=1)
    assert ("float32" in str(refusal.value)) == (real == "float64")


def test_an_angle_just_past_its_range_in_float32_wraps_to_the_other_end():
    problem = toy(periodic=["x"], states={"x": ["-pi", "pi"]}, regions={"up": "x > 0", "down": "else"})
    bundle = compiled(problem | {"barriers": {"b": {"h": "cos(x) + 2", "rate": 1}}}, real="float32")
    assert [bundle.step([angle]).region for angle in (3.1415925, 3.14159274, -3.14159274)] == [
        "up",
        "down",
        "up",
    ]
