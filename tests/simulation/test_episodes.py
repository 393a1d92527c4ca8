import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import cbfgen
from cbfgen.emit.bundle import bundle_files
from cbfgen.simulation import compare, episodes
from support import EXAMPLES, example, toy

PLANT = {"start": {"x": 1}, "duration": 6, "reference": {"u": "-1 + 0.5*sin(5*t)"}}
SLOPE = toy(inputs={"u": [-5, 5]}, plant=PLANT | {"dynamics": {"x": "0.6*u - 0.3"}})


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "goal"), [("robot", {"px": 12, "py": 0}), ("arm", {"q1": 0.5, "q2": 1})])
def test_nominal_filter_is_unsafe_and_the_learned_one_safely_reaches_its_goal(
    example_bundle, tmp_path, name, goal
):
    without_memory = {key: table for key, table in example(name).items() if key != "online"}
    cbfgen.generate(cbfgen.fit(without_memory), tmp_path)
    assert cbfgen.simulate(tmp_path)["min_h"] < -0.02
    learned = cbfgen.simulate(example_bundle(name), log=tmp_path / "run.csv")
    assert learned["min_h"] >= 0
    assert learned["infeasible_steps"] == 0
    assert learned["statuses"]["FILTERED"] > 20
    assert pd.read_csv(tmp_path / "run.csv").iloc[-1][list(goal)].tolist() == pytest.approx(
        list(goal.values()), abs=0.05
    )


def test_learning_on_a_callable_keeps_every_log_and_ends_in_a_bundle(tmp_path):
    def plant(t, x, u):
        return 0.6 * u - 0.3

    result = cbfgen.learn(SLOPE | {"plant": PLANT}, tmp_path, plant=plant)
    assert result["passed"]
    assert [run["first_violation"] is None for run in result["episodes"]] == [False, True]
    logs = sorted((tmp_path / "episodes").glob("*.csv"))
    assert [len(pd.read_csv(log)) for log in logs] == [run["steps"] for run in result["episodes"]]
    assert cbfgen.simulate(tmp_path, plant=plant)["safe"]


@pytest.mark.untried
def test_episode_that_is_infeasible_at_once_still_gathers_data(tmp_path):
    """The first run never moves the input, so the first learned filter cannot count on it."""
    plant = {"start": {"x": 0.05}, "duration": 4, "dynamics": {"x": "0.8*u - 0.5"}}
    result = cbfgen.learn(toy(inputs={"u": [-5, 5]}, plant=plant), tmp_path)
    second = result["episodes"][1]
    assert second["first_negative_status"] == 0
    assert pd.read_csv(second["log"])["u"].std() > 0.1
    assert result["passed"], result


def test_hopeless_plant_ends_at_the_limit_with_a_verdict_and_no_bundle(tmp_path):
    hopeless = SLOPE | {"inputs": {"u": [-1, 1]}, "plant": PLANT | {"dynamics": {"x": "u - 1.5"}}}
    result = cbfgen.learn(hopeless, tmp_path, max_episodes=4)
    assert (result["passed"], len(result["episodes"])) == (False, 4)
    assert "the cause is the actuator" in result["verdict"]
    assert not (tmp_path / "manifest.json").exists()


@pytest.mark.optimised
@pytest.mark.untried
def test_noisy_cruise_control_is_learned_with_default_settings(tmp_path):
    problem = example("acc", learning={})
    problem["plant"]["noise"] = {"v": 0.002}
    assert cbfgen.learn(problem, tmp_path, max_episodes=5)["passed"]


@pytest.mark.optimised
def test_comparison_on_the_cruise_control(tmp_path):
    cbfgen.compare(EXAMPLES / "acc" / "problem.toml", tmp_path)
    result = json.loads((tmp_path / "compare.json").read_text())
    runs = result["controllers"]
    assert list(runs) == ["nominal", "single_gp", "piecewise_gp", "oracle"]
    assert (result["gp"], result["training_runs"]) == ("paper", 1)
    assert runs["nominal"]["first_violation"] == pytest.approx(14.5, abs=0.1)
    assert runs["single_gp"]["min_h"] < 0
    assert runs["piecewise_gp"]["min_h"] >= 0
    assert runs["piecewise_gp"]["duration"] == 20
    assert 0 <= runs["oracle"]["min_h"] < 0.01
    learned, oracle = (pd.read_csv(tmp_path / f"{name}.csv")["v"] for name in ("piecewise_gp", "oracle"))
    assert np.sqrt(((learned - oracle) ** 2).mean()) == pytest.approx(
        runs["piecewise_gp"]["rms_from_oracle"]["v"]
    )
    assert runs["piecewise_gp"]["rms_from_oracle"]["v"] <= 0.3
    assert Image.open(tmp_path / "compare.gif").n_frames > 50
    assert all(Image.open(tmp_path / name).width > 800 for name in ("compare.png", "closest_approach.png"))


@pytest.mark.parametrize(("learning", "gp"), [({}, "paper"), ({"gp": "auto"}, "auto")])
def test_both_sides_of_a_comparison_have_one_kind_of_gp(tmp_path, monkeypatch, learning, gp):
    models = []
    monkeypatch.setattr(compare, "save_animation", lambda *_: None)
    for module in (compare, episodes):
        monkeypatch.setattr(module, "bundle_files", lambda m, o: models.append(m) or bundle_files(m, o))
    problem = SLOPE | {"learning": learning, "plant": SLOPE["plant"] | {"duration": 3}}
    assert cbfgen.compare(problem, tmp_path)["gp"] == gp
    for model in models[-2:]:
        posterior = model.regions[0].processes[0].posterior
        assert (bool(posterior.kernel.kept), len(posterior.features) == 0) == (gp == "paper",) * 2


def test_oracle_on_a_callable_plant_follows_the_closed_form(tmp_path, monkeypatch):
    """Against the barrier, the true dx is -x, and the held input makes x shrink by dt each step."""
    monkeypatch.setattr(compare, "save_animation", lambda *_: None)
    problem = SLOPE | {"plant": PLANT | {"reference": {"u": "-4 + sin(9*t)"}, "duration": 2}}
    cbfgen.compare(problem, tmp_path, plant=lambda t, x, u: 0.6 * u - 0.3)
    assert pd.read_csv(tmp_path / "oracle.csv")["x"].tolist() == pytest.approx(
        0.98 ** np.arange(101), rel=1e-6
    )
