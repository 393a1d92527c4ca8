import json
import logging
import os
import subprocess
import sys
from unittest.mock import Mock

import pytest
from PIL import Image

import cbfgen
from cbfgen.cli import main as entry
from cbfgen.cli.summary import trial_lines
from support import EXAMPLES, GENERATED, cli, cli_json

pytestmark = pytest.mark.optimised


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command's entry point in `tmp_path`, in this process, which has imported most of cbfgen already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(entry, "LOGGER", logging.Logger("unheard"))
    monkeypatch.setattr(entry, "signal", Mock())

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cbfgen", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            entry.main()
        return subprocess.CompletedProcess(sys.argv, ending.value.code, *capsys.readouterr())

    return run


def test_demo_goes_from_an_unsafe_run_to_a_safe_one(tmp_path):
    done = cli("demo", cwd=tmp_path)
    assert done.returncode == 0
    for words in (
        "region ice: 3",
        "error",
        "beta 2",
        "tables",
        "time per step",
        "verified on 600 states",
        "UNSAFE from 14.5 s",
        "learned filter: safe",
    ):
        assert words in done.stdout
    assert "generating C" in done.stderr
    assert "training GPs 1 to 4 of 4" in done.stderr
    assert "warning" not in done.stderr
    cuts = json.loads((tmp_path / "demo" / "manifest.json").read_text())["compaction"]
    assert [(cut["features"], all(cut["centres"])) for cut in cuts] == [(0, True)] * 4
    assert Image.open(tmp_path / "demo" / "demo.png").width > 800
    assert cli_json("simulate", tmp_path / "demo")["min_h"] >= 0


def test_init_never_overwrites_and_every_example_loads(tmp_path, command):
    listed = cli("init", "zzzzzz", cwd=tmp_path)
    names = listed.stderr.split("'")[3::2]
    assert listed.returncode == 2
    assert sorted(names) == sorted(path.parent.name for path in EXAMPLES.glob("*/problem.toml"))
    for name in names:
        done = command("init", name, "--json")
        assert done.returncode == 0
        assert cbfgen.load_problem(tmp_path / json.loads(done.stdout)["problem"]).name == name
    (tmp_path / "cart.toml").write_text("mine")
    assert cli("init", cwd=tmp_path).returncode == 2
    assert (tmp_path / "cart.toml").read_text() == "mine"


def test_unsafe_run_exits_with_one_and_never_overwrites_a_measured_log(tmp_path):
    cli("init", "acc", cwd=tmp_path)
    assert cli_json("build", "acc.toml", "-o", "nominal", cwd=tmp_path)["table_bytes"] == 0
    for _ in range(2):
        run = cli_json("simulate", "nominal", "-o", "run.csv", status=1, cwd=tmp_path)
    assert (run["first_violation"], run["infeasible_steps"]) == (14.5, 0)
    (tmp_path / "real.csv").write_text("time,p,v,z,u\n")
    assert "left alone" in cli_json("simulate", "nominal", "-o", "real.csv", status=2, cwd=tmp_path)["error"]


def test_explain_names_the_state_and_draws_the_map(tmp_path):
    result = cli_json(
        "explain", GENERATED, "--at", "v=18,z=40", "--axis", "p", "--axis", "v", "-o", tmp_path / "map.png"
    )
    assert (result["feasible"], result["x"][1:]) == (True, [18, 40])
    assert Image.open(tmp_path / "map.png").width > 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["generate", GENERATED, "-o", "out", "--real", "flaot32"], "nearest is 'float32'"),
        (["generate", GENERATED, "-o", "out", "--flash-budget", "1K"], "budget of 1,024 bytes is too small"),
        (["generate", GENERATED, "-o", "out", "--flash-budget", "lots"], "not a size"),
        (["generate", GENERATED / "acc.h", "-o", "out"], "acc.h: not a cbfgen model"),
        (["build", "missing.toml", "-o", "out"], "missing.toml: cannot read it"),
        (["build", GENERATED / "model.npz", "-o", "out"], "not a problem file"),
        (["verify", "."], "manifest.json"),
        (["explain", GENERATED, "--at", "v"], "a name and a number"),
    ],
)
def test_bad_input_exits_with_two_and_writes_nothing(tmp_path, command, arguments, message):
    done = command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


def test_missing_compiler_stops_a_build_before_it_starts(tmp_path):
    cli("init", "acc", cwd=tmp_path)
    done = cli("build", "acc.toml", "-o", "out", cwd=tmp_path, env=os.environ | {"PATH": "", "CC": ""})
    assert done.returncode == 2
    assert "no C compiler" in done.stderr


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cbfgen", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "cvxpy", "sympy", "numpy", "pandas", "matplotlib"}


@pytest.mark.parametrize(("h", "unsafe", "is_said"), [(-0.04, 0, True), (0.04, 0, False), (-4, 1, False)])
def test_a_safe_trial_says_why_an_h_below_zero_passed(h, unsafe, is_said):
    trial = {"runs": 9, "duration": 1, "admitted": 1, "left_alone": 0, "room": {}, "stalls": 0}
    lines = trial_lines(trial | {"unsafe": unsafe, "worst": {"h": h, "barrier": "slack"}})
    assert ("by under 0.1 % of its usual size" in lines[1]) == is_said
