"""Each command on one problem that mixes features: split barriers, [online], regions, constraints and rates."""

import pytest

import cbfgen
from support import cli, cli_json, toy

MIXED = """
name = "mixed"
dt = 0.02
states = { x = [-2, 2] }
signals = { reach = [1, 2] }
rates = { reach = "0" }
inputs = { u = [-6, 6] }
dynamics = { x = "u" }
regions = { ice = "x > 0", dry = "else" }
constraints.grip = { rule = "abs(u) <= 4", region = "ice" }
barriers.walls = { h = "reach - abs(x)", rate = 3 }
online = {}

[plant]
duration = 5
start = { x = -1, reach = 1.5 }
noise = { x = 0.001 }
dynamics = { x = "0.8*u" }
reference = { u = "3*sin(1.5*t) + sin(9*t)" }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "mixed.toml").write_text(MIXED)
    return folder


@pytest.mark.untried
@pytest.mark.briefly_verified
def test_summary_and_report_name_a_split_barrier_as_it_was_stated(folder):
    done = cli("learn", "mixed.toml", "-o", "filter", cwd=folder)
    assert done.returncode == 0
    assert "to h of barrier 'walls'" in done.stdout
    assert "walls:2" not in done.stdout
    cbfgen.report(folder / "filter")
    page = (folder / "filter" / "report.html").read_text()
    assert '<th scope="row">walls:2</th>' in page
    assert "Signals move as [rates] says" in page


def test_comparison_runs_with_a_constraint_in_one_region(folder, monkeypatch):
    monkeypatch.setattr("cbfgen.simulation.compare.save_animation", lambda *_: None)
    runs = cbfgen.compare(folder / "mixed.toml", folder / "comparison")["controllers"]
    assert runs["single_gp"]["complete"]
    assert runs["piecewise_gp"]["safe"]


def test_explain_finds_a_default_state_off_the_centre_of_an_obstacle(tmp_path):
    problem = toy(
        states={"x": [-3, 3], "y": [-3, 3]},
        inputs={"u": [-9, 9], "w": [-9, 9]},
        dynamics={"x": "u", "y": "w"},
        groups={"post": {"slots": 1, "signals": {"x": [-3, 3], "y": [-3, 3]}}},
        barriers={"clear": {"each": "post", "h": "hypot(x - post_x, y - post_y) - 0.3", "rate": 2}},
    )
    cbfgen.generate(cbfgen.fit(problem), tmp_path / "filter")
    result = cli_json("explain", tmp_path / "filter")
    assert result["feasible"]
    assert result["x"][2] == 1
