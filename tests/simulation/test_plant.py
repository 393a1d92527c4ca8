import numpy as np
import pytest

import cbfgen
from cbfgen.logs.reading import read_runs
from cbfgen.simulation import closed_loop
from cbfgen.simulation.closed_loop import Trajectory, drive
from cbfgen.simulation.plant import Simulator
from support import compiled, toy


def driven(problem, plant=None, seed=0, controller=lambda t, x, u_ref: (u_ref, 1)):
    problem = cbfgen.load_problem(problem)
    return Trajectory(problem, list(drive(Simulator(problem, plant), controller, seed=seed)))


def crossing(right, **plant):
    regions = {"left": {"dynamics": {"x": "1"}}, "right": {"dynamics": {"x": right}}}
    plant = {"start": {"x": -0.25}, "duration": 1, "regions": regions} | plant
    return toy(dt=0.5, regions={"left": "x < 0", "right": "else"}, plant=plant)


def test_crossing_is_found_within_the_step():
    assert driven(crossing("3"))["x"][:, 0] == pytest.approx([-0.25, 0.75, 2.25], abs=1e-5)


def test_region_thinner_than_a_step_is_not_skipped():
    plant = {
        "start": {"x": -0.3},
        "duration": 1,
        "dynamics": {"x": "1"},
        "regions": {"mud": {"dynamics": {"x": "0.5"}}},
    }
    run = driven(toy(dt=1, regions={"mud": "0 < x < 0.1", "road": "else"}, plant=plant))
    assert run["x"][-1, 0] == pytest.approx(0.6, abs=1e-5)


def test_state_pushed_back_from_both_sides_stays_on_the_border():
    assert driven(crossing("-1", duration=3))["x"][2:, 0] == pytest.approx(0, abs=0.03)


def test_callable_plant_switches_within_the_step_too():
    run = driven(crossing("0"), plant=lambda t, x, u: [1 if x[0] < 0 else 3])
    assert run["x"][:, 0] == pytest.approx([-0.25, 0.75, 2.25], abs=0.01)


def test_input_is_held_over_the_step_and_fast_dynamics_are_followed():
    plant = {"start": {"x": 1}, "duration": 0.3, "reference": {"u": "t"}, "dynamics": {"x": "-40*x + u"}}
    expected = [1.0]
    for k in range(3):
        expected.append(expected[-1] * np.exp(-4) + 0.1 * k / 40 * (1 - np.exp(-4)))
    assert driven(toy(dt=0.1, plant=plant))["x"][:, 0] == pytest.approx(expected, abs=1e-6)


def test_noise_is_seeded_and_touches_only_what_is_measured():
    problem = toy(plant={"start": {"x": 1}, "duration": 10, "noise": {"x": 0.01}})
    first, again, other = (driven(problem, seed=seed) for seed in (1, 1, 2))
    assert (first["measured"] == again["measured"]).all()
    assert (first["measured"] != other["measured"]).all()
    assert (first["x"] == 1).all()
    assert first["measured"].std() == pytest.approx(0.01, rel=0.1)


def test_run_that_blows_up_is_not_safe():
    outcome = driven(toy(plant={"start": {"x": 1}, "duration": 5, "dynamics": {"x": "x**3"}})).outcome()
    assert not outcome["complete"]
    assert not outcome["safe"]


def test_published_cruise_control():
    """The case of the CBF-CLF-Helper toolbox; the figures come from an exact scalar QP with Runge-Kutta."""
    drag = "(0.1 + 5*v + 0.25*v**2)"
    problem = {
        "name": "helper",
        "dt": 0.02,
        "states": {"v": [0, 30], "z": [0, 120]},
        "inputs": {"u": ["-0.3*1650*9.81", "0.3*1650*9.81"]},
        "dynamics": {"v": f"(u - {drag})/1650", "z": "14 - v"},
        "barriers": {"gap": {"h": "z - 1.8*v - (14 - v)**2/(2*0.3*9.81)", "rate": 5}},
        "goals": {"speed": {"V": "(v - 24)**2", "rate": 5, "weight": 0.02}},
        "cost": {"u": "2/1650**2"},
        "plant": {"start": {"v": 20, "z": 100}, "duration": 19.98, "reference": {"u": drag}},
    }
    run = driven(problem, controller=closed_loop.compiled(compiled(problem)))
    assert run.outcome()["infeasible_steps"] == 0
    assert run.outcome()["min_h"] == pytest.approx(1.8e-5, abs=0.05e-5)
    assert [run["x"][:, 0].max(), *run["x"][-1]] == pytest.approx([22.9945, 14.0147, 25.2266], abs=1e-4)


def test_simulated_log_is_read_without_the_hardwares_input_delay(tmp_path):
    run = driven(
        toy(log={"input_delay": 0.1}, plant={"start": {"x": 1}, "duration": 1, "reference": {"u": "t"}})
    )
    run.write(tmp_path / "run.csv")
    assert (read_runs(run.problem, [tmp_path / "run.csv"])[0].u == run["u"]).all()
