"""`hil` on a problem that has no [plant], as one that was built from a real machine's logs has not."""

import numpy as np
import pandas as pd
import pytest

import cbfgen
from cbfgen.simulation.closed_loop import Trajectory, compiled, drive
from cbfgen.simulation.stand_in import stand_in
from cbfgen.trying.fleet import Subject
from cbfgen_runtime import load
from cbfgen_runtime.manifest import checked_sources
from support import scalar_log, toy

WALLS = toy(
    states={"x": [-3, 3]},
    inputs={"u": [-3, 3]},
    barriers={"walls": {"h": "2 - abs(x)", "rate": 3}},
    online={},
)


def run_of(problem, folder):
    model = cbfgen.fit(problem)
    cbfgen.generate(model, folder)
    host = load(folder)
    simulator = stand_in(Subject(model, host.manifest, checked_sources(folder, host.manifest)), host)
    return Trajectory(simulator.problem, list(drive(simulator, compiled(host))))


def test_the_learned_machine_is_driven_at_each_barrier_and_the_result_says_so(tmp_path):
    log = scalar_log(lambda x, u: 0.6 * u + 0.3, steps=800)
    cbfgen.generate(cbfgen.fit(WALLS, [log]), tmp_path / "filter", real="float32")
    result = cbfgen.hil(tmp_path / "filter", target="cortex-m4", log=tmp_path / "run.csv")
    assert result["passed"], result
    assert "no [plant]" in result["warnings"][0]
    run = pd.read_csv(tmp_path / "run.csv")
    assert -2 < run.x.min() < -1.6 < 1.6 < run.x.max() < 2
    assert np.polyfit(run.u[:-1], np.diff(run.x) / np.diff(run.time), 1) == pytest.approx(
        [0.6, 0.3], abs=0.02
    )


def test_sensors_outputs_and_moving_signals_are_as_the_problem_states(tmp_path):
    problem = WALLS | {
        "signals": {"wall": [2, 3], "creep": [0.01, 0.02]},
        "rates": {"wall": "creep"},
        "outputs": {"reach": "x + 0.5"},
        "sensors": {"x": {"noise": 0.001, "resolution": 0.005}},
        "barriers": {"wall": {"h": "wall - reach", "rate": 3}},
    }
    run = run_of(problem, tmp_path)
    x, wall, _ = run["x"].T
    assert run.outcome()["safe"]
    assert 0 < (wall - x - 0.5).min() < 0.2
    assert np.diff(wall) / np.diff(run["time"]) == pytest.approx(0.01)
    assert run["measured"][:, 0] / 0.005 == pytest.approx(np.round(run["measured"][:, 0] / 0.005))


def test_a_stated_jump_happens(tmp_path):
    problem = WALLS | {
        "regions": {"before": "x < 1", "past": "else"},
        "jumps": {"latch": {"from": "before", "to": "past", "states": {"x": "x + 0.4"}}},
    }
    assert np.diff(run_of(problem, tmp_path)["x"][:, 0]).max() > 0.4


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"barriers": {"wall": {"h": "x - 4", "rate": 3}}}, "admits no state"),
        ({"signals": {"gap": [0, 1]}, "rates": {"gap": "-x"}}, "rate depends on a state"),
    ],
)
def test_where_the_model_cannot_stand_in_it_asks_for_a_plant(tmp_path, tables, message):
    with pytest.raises(cbfgen.CbfgenError, match=rf"{message}.*Add a \[plant\]"):
        run_of(WALLS | tables, tmp_path)
