"""`cbfgen logs`."""

import json
import re
import tomllib

import pytest
import typer
from typer.testing import CliRunner

from cbfgen.cli.logs import logs

PROBLEM = """
name = "car"
dt = 0.02
states = { v = [0, 30] }
inputs = { force = [-5000, 5000] }
dynamics = { v = "force" }
barriers.limit = { h = "20 - v", rate = 1 }
"""
LOG = (
    "Time (ms);battery;vel encoder;Motor force\n0;48,1;1,5;100\n20;48,0;2,5;-300\n40;47,9;;200\n60;47,9;9;0\n"
)


@pytest.fixture
def command():
    app = typer.Typer()
    app.command()(logs)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)))


def test_json_has_one_entry_for_each_file(command, save):
    files = [save(LOG), save("a,b\n5,1\n3,1\n4,2\n", "no clock.csv")]
    result = json.loads(command(*files, "--json").stdout)
    assert [(log["file"], log["rows"], log["duration"], log["columns"]) for log in result["logs"]] == [
        (str(files[0]), 4, 0.06, ["Time (ms)", "battery", "vel encoder", "Motor force"]),
        (str(files[1]), 3, None, ["a", "b"]),
    ]
    assert "sample_period" in result["warnings"][0]


def test_text_shows_the_clock_and_each_range(command, save):
    output = command(save(LOG)).stdout
    assert "4 rows over 0.06 s, every 0.02 s, by 'Time (ms)' in ms" in output
    assert "vel encoder  1.5 to 9 in 3 rows" in output


def test_suggested_mapping_can_be_pasted(command, save):
    failed = command(save(LOG), "--problem", save(PROBLEM, "car.toml"))
    assert failed.exit_code == 1
    mapping = failed.stdout[failed.stdout.index("\n[log.columns]") :]
    assert tomllib.loads(mapping)["log"]["columns"] == {"v": "`vel encoder`", "force": "`Motor force`"}
    passed = command(save(LOG), "--problem", save(PROBLEM + mapping, "car.toml"), "--json")
    assert passed.exit_code == 0
    assert json.loads(passed.stdout)["runs"][0]["ranges"] == {"v": [1.5, 9], "force": [-300, 100]}


def test_every_missing_column_is_named_at_once(command, save):
    result = command(save("time,a,b\n0,1,2\n0.02,2,3\n"), "--problem", save(PROBLEM, "car.toml"), "--json")
    assert re.search("no column 'v'.* It also lacks 'force'.", json.loads(result.stdout)["error"])


@pytest.mark.parametrize(("scale", "count"), [(1, 0), (1000, 1)])
def test_a_column_in_another_unit_draws_a_warning_before_any_fit(command, save, scale, count):
    log = "time,v [mm/s],force\n" + "".join(f"{0.02 * k:.2f},{scale * (5 + k)},{100 * k}\n" for k in range(9))
    warnings = json.loads(command(save(log), "--problem", save(PROBLEM, "car.toml"), "--json").stdout)[
        "warnings"
    ]
    assert ["'v' runs from" in text and "unit mistake" in text for text in warnings] == [True] * count
