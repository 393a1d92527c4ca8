"""Finding, stating and simulating an actuator's dead time and lag."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lsim

import cbfgen
from cbfgen.learning.identification.identify import identified
from cbfgen.logs.reading import read_runs
from cbfgen.simulation import closed_loop
from cbfgen.simulation.plant import Simulator
from online.machines import CART, DT, PLANE, SLIDER, Unfiltered, dithered_log, drive
from support import compiled, example

PLAIN = {key: value for key, value in CART.items() if key != "online"}
HEATER = {
    "name": "heater",
    "dt": 1,
    "states": {"T1": [15, 80]},
    "inputs": {"Q1": [0, 100]},
    "dynamics": {"T1": "0.004*Q1 - (T1 - 22)/150"},
    "barriers": {"hot": {"h": "65 - T1", "rate": 0.2}},
}


def truth(t, x, a):
    return [x[1], 0.7 * a[0] - 0.4 * x[1] + 0.3 * math.sin(2 * x[0])]


def found(problem, *logs):
    problem = cbfgen.load_problem(problem)
    return identified(problem, read_runs(problem, list(logs))).actuators


@pytest.mark.parametrize(("delay", "lag"), [(0, 0), (0.06, 0), (0, 0.1), (0.04, 0.07), (0.2, 0.3)])
def test_dead_time_and_lag_are_found_under_feedback_and_noise(delay, lag):
    actuator = found(CART, dithered_log(truth, "xv", delay=delay, lag=lag, noise=0.002))["u"]
    assert actuator == pytest.approx({"delay": delay, "lag": lag}, abs=0.021 * (delay + lag > 0))
    assert sum(actuator.values()) == pytest.approx(delay + lag, abs=0.004, rel=0.05)


@pytest.mark.parametrize("gain", [0.1, 2.5, 6])
def test_actuator_is_found_when_the_models_gain_is_far_off(gain):
    log = dithered_log(truth, "xv", delay=0.04, lag=0.07, noise=0.002)
    actuator = found(CART | {"dynamics": {"x": "v", "v": f"{0.7 / gain}*u"}}, log)["u"]
    assert sum(actuator.values()) == pytest.approx(0.11, abs=0.015)


def test_delay_is_found_in_logs_of_pure_feedback():
    """There the input and the state in the middle of a step give away the derivative, as if by a huge gain."""

    def log(start):
        run = drive(
            Unfiltered(),
            lambda t, x, a: 1.4 * a + 0.3 * np.sin(3 * x),
            [start],
            lambda t, x: -3 * x,
            3,
            delay=0.08,
            noise=0.0005,
        )
        return {"time": DT * np.arange(len(run.u)), "x": run.measured[:, 0], "u": run.u[:, 0]}

    assert sum(found(SLIDER, log(1.5), log(-1))["u"].values()) == pytest.approx(0.08, abs=0.02)


@pytest.mark.untried
@pytest.mark.briefly_verified
def test_report_shows_the_actuators_and_what_the_online_step_assumes(tmp_path):
    cbfgen.generate(cbfgen.fit(CART | {"online": {"delay": 0.06, "lag": 0.125}}), tmp_path)
    cbfgen.report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert '<th scope="row">u</th><td>0.06</td><td>0.125</td>' in page
    assert "once in every period" in page
    assert "acts at once" not in page


def test_each_input_gets_its_own_and_a_stated_value_is_kept():
    log = dithered_log(
        lambda t, x, a: 0.8 * a, "xy", inputs="uw", delay=np.array([0.08, 0]), lag=np.array([0, 0.12])
    )
    assert found(PLANE, log) == {
        "u": {"delay": 0.08, "lag": 0},
        "w": {"delay": 0, "lag": pytest.approx(0.12, rel=0.05)},
    }
    stated = found(PLANE | {"online": {"delay": {"u": 0.06}, "lag": {"w": 0.5}}}, log)
    assert stated == {
        "u": {"delay": 0.06, "lag": pytest.approx(0.02, abs=0.01)},
        "w": {"delay": 0, "lag": 0.5},
    }


@pytest.mark.parametrize("declared", [0.04, 0.1, 0.2])
def test_input_delay_of_the_logs_is_a_first_guess_and_never_counted_twice(declared):
    log = dithered_log(truth, "xv", delay=0.1, noise=0.001)
    assert found(CART | {"log": {"input_delay": declared}}, log) == {"u": {"delay": 0.1, "lag": 0}}


def test_labels_are_formed_from_the_acting_input_and_a_wild_one_is_left_out():
    log = dithered_log(truth, "xv", delay=0.06, lag=0.1, noise=0.001)
    log["u"][200] = -3.4e38
    model = cbfgen.fit(CART, log)
    assert cbfgen.Reference(model).cones([1, 0])["wall"].mean[1] == pytest.approx(0.7, abs=0.01)
    assert model.summary["regions"]["all"]["channels"]["v"]["error_after"] < 0.04


def test_slow_actuator_without_the_online_table_is_named_and_the_cure_works():
    (declared,) = cbfgen.fit(PLAIN | {"log": {"input_delay": 0.15}}).warnings
    assert "0.15 s of dead time" in declared and "[online]" in declared
    logged = cbfgen.fit(PLAIN, dithered_log(truth, "xv", delay=0.1, seconds=5)).warnings[0]
    assert "0.1 s of dead time" in logged and "[online]" in logged
    (simulated,) = cbfgen.fit(
        PLAIN | {"plant": {"start": {"x": 1, "v": 0}, "duration": 1, "lag": 0.2}}
    ).warnings
    assert "[plant] has" in simulated
    cured = cbfgen.fit(CART | {"log": {"input_delay": 0.15}})
    run = drive(
        compiled(cured).online(), lambda t, x, a: [x[1], a[0]], [3, 0], lambda t, x: -8, 4, delay=0.15
    )
    assert cured.warnings == []
    assert run.x[:, 0].min() > 0


@pytest.mark.parametrize(("delay", "lag"), [(0.05, 0), (0, 0.1), (0.13, 0.07)])
def test_simulated_actuator_follows_the_closed_form(delay, lag):
    plant = {"start": {"x": 0}, "duration": 0.4, "reference": {"u": "2"}, "delay": delay, "lag": {"u": lag}}
    simulator = Simulator(cbfgen.load_problem(SLIDER | {"plant": plant}))
    for sample in closed_loop.drive(simulator, lambda t, x, u_ref: (u_ref, 1)):
        since = max(sample.time - delay, 0)
        assert sample.x[0] == pytest.approx(2 * (since - (lag and lag * -math.expm1(-since / lag))), abs=1e-6)


@pytest.mark.parametrize(
    ("online", "message"),
    [
        ({"delay": 40}, "online.delay: 40 s is more than 256 periods"),
        ({"lag": -1}, "online.lag: must be zero or positive"),
        ({"slew": 0}, "online.slew: must be positive"),
        ({"lag": {"uu": 1}}, "'uu' is not an input"),
        ({"dealy": 1}, "'delay'"),
    ],
)
def test_bad_online_table_is_refused_with_its_place(online, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        cbfgen.load_problem(SLIDER | {"online": online})


def test_no_lag_is_invented_for_the_measured_car_whose_gain_falls_with_speed(data_dir):
    """Its authors give a lag of 0.084 s, which is less than a period."""
    actuator = found(example("model_car"), *sorted((data_dir / "model_car").glob("*.csv")))["u"]
    assert sum(actuator.values()) < 0.15


def test_measured_heater_has_its_lag_found_and_stops_just_short_of_its_limit(data_dir):
    path = data_dir / "heater" / "tclab_sine_test_5min_period.csv"
    time, measured, _, power, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    grid = np.arange(len(time), dtype=float)

    def misfit(plant):
        gain, slow, quick = plant
        return (
            22.2 + lsim(([gain], np.polymul([slow, 1], [quick, 1])), power, grid, interp=False)[1] - measured
        )

    gain, slow, quick = least_squares(misfit, [0.6, 150, 15]).x
    warning = cbfgen.fit(HEATER, path).warnings[0]
    assert "a lag of" in warning and "[online]" in warning
    model = cbfgen.fit(HEATER | {"online": {}}, path)
    assert sum(model.summary["actuators"]["Q1"].values()) == pytest.approx(quick, rel=0.2)
    bundle = compiled(model)

    def peak(stepper):
        heater = sensor = highest = 22.2
        for _ in range(900):
            u = stepper.step([sensor], [100]).u[0]
            for _ in range(20):
                heater += (gain * u - (heater - 22.2)) / slow / 20
                sensor += (heater - sensor) / quick / 20
                highest = max(highest, sensor)
        return highest

    assert 63 < peak(bundle.online()) < 65 < peak(bundle)
