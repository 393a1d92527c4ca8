"""Logs without a clean command or without dither: the fit is right, or says what it cannot tell."""

import re

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lsim

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen.simulation.closed_loop import drive
from cbfgen.simulation.plant import Simulator
from learning.ordinary import CART, DT, GAIN, cart_log, gain_and_band, gusts, harmonics, held
from online import machines

NONE = {"delay": 0, "lag": 0}


@pytest.mark.parametrize("seed", range(2))
def test_noisy_force_that_is_mostly_friction_gives_the_gain_and_no_delay(seed):
    time, x, v, a = harmonics(50, 0.01, seed)
    u = 0.5 * a + 3 * v + 2.8 * np.sign(v) + 0.15 * np.random.default_rng(seed).standard_normal(len(time))
    problem = CART | {"dt": 0.01, "dynamics": {"x": "v", "v": "u/0.5"}}
    model = cbfgen.fit(problem, {"time": time, "x": x, "v": v, "u": u})
    assert model.summary["actuators"]["u"] == NONE
    assert gain_and_band(model, [0, 0.4])[0] == pytest.approx(2, rel=0.1)
    assert model.summary["calibration"]["frictions"]["v"]["size"] == pytest.approx(2.8 / 0.5, rel=0.1)
    assert model.warnings == []


def test_plain_feedback_in_gusts_keeps_the_prior_and_the_dither_that_it_names_tells_the_gain():
    model = cbfgen.fit(CART, cart_log(np.zeros(3000), gust=gusts(60, 1.2)))
    gain, band = gain_and_band(model, [0.5, 0])
    assert (gain, model.summary["actuators"]["u"]) == (pytest.approx(1, abs=0.02), NONE)
    assert band > 0.5
    assert "cannot tell the gain of 'u'" in model.warnings[0]
    assert not any("unit" in text for text in model.warnings)
    size, hold = map(float, re.search(r"\+(\S+) or .* held for (\S+) s", model.warnings[0]).groups())
    cured = cbfgen.fit(CART, cart_log(held(60, size, hold), gust=gusts(60, 1.2, seed=9)))
    gain, band = gain_and_band(cured, [0.5, 0])
    assert abs(gain - GAIN) < min(band, 0.1)
    assert not any("cannot tell" in text for text in cured.warnings)


def test_commands_beyond_a_stated_slew_are_no_lag():
    model = cbfgen.fit(CART | {"online": {"slew": 6}}, cart_log(held(40, 2, 0.6), slew=6))
    assert model.summary["actuators"]["u"] == NONE
    assert gain_and_band(model, [0.5, 0])[0] == pytest.approx(GAIN, abs=0.03)


def test_input_that_moves_on_between_its_samples_is_found():
    fine = np.arange(0, 60, 0.005)
    u = np.sin(np.outer(fine, [1.1, 2.3, 4.1, 5.9])).sum(axis=1)
    x = lsim(([0.7], [1, 1]), u, fine)[1]
    problem = CART | {"dt": 0.1, "states": {"x": [-3, 3]}, "dynamics": {"x": "u - x"}}
    model = cbfgen.fit(problem, {"time": fine[::20], "x": x[::20], "u": u[::20]})
    assert model.summary["input_sources"] == {"u": "sampled"}
    assert model.summary["actuators"]["u"] == NONE
    assert model.summary["regions"]["all"]["channels"]["x"]["error_after"] < 0.03


def test_two_axes_of_a_motor_share_one_dead_time():
    random, dt, current, rows = np.random.default_rng(0), 1e-4, np.zeros(2), []
    # Resistance, the two inductances, and the electrical speed.
    flow = np.array([[-0.018 / 3.7e-4, 300 * 1.2e-3 / 3.7e-4], [-300 * 3.7e-4 / 1.2e-3, -0.018 / 1.2e-3]])
    step = expm(dt * np.block([[flow, np.diag([1 / 3.7e-4, 1 / 1.2e-3])], [np.zeros((2, 4))]]))[:2]
    sent, aims = np.zeros(2), np.repeat(random.uniform(-100, 100, (60, 2)), 50, axis=0)
    for k, aim in enumerate(aims):
        seen = current + 0.5 * random.standard_normal(2)
        rows.append([k * dt, *seen, *(volts := np.array([0.5, 1.5]) * (aim - seen))])
        current, sent = step @ np.append(current, sent), volts
    problem = {
        "name": "motor",
        "dt": dt,
        "states": {"d": [-200, 200], "q": [-200, 200]},
        "inputs": {"ud": [-400, 400], "uq": [-400, 400]},
        "dynamics": {"d": "(ud + 0.3*q)/0.00045", "q": "(uq - 0.135*d)/0.001"},
        "barriers": {"current": {"h": "150**2 - d**2 - q**2", "rate": 1000}},
        "online": {},
    }
    model = cbfgen.fit(problem, dict(zip(("time", "d", "q", "ud", "uq"), np.array(rows).T, strict=True)))
    assert model.summary["actuators"] == {name: {"delay": dt, "lag": 0} for name in ("ud", "uq")}


def test_temperature_in_coarse_steps_gets_a_window_that_allows_for_them():
    time = np.arange(0, 3 * 3600, 0.1)
    power = np.random.default_rng(0).uniform(0, 100, 19)[(time // 600).astype(int)]
    rise = lsim(([0.2], [1500, 1]), power[::10], time[::10], interp=False)[1]
    log = {"time": time, "T": 0.2 * np.round((20 + np.interp(time, time[::10], rise)) / 0.2), "u": power}
    problem = {
        "name": "room",
        "dt": 0.1,
        "states": {"T": [10, 50]},
        "inputs": {"u": [0, 100]},
        "dynamics": {"T": "(0.3*u - (T - 20))/1500"},
        "barriers": {"hot": {"h": "35 - T", "rate": 0.01}},
        "online": {},
    }
    model = cbfgen.fit(problem, log)
    assert 60 < model.summary["window"] < 600
    assert gain_and_band(model, [28])[0] == pytest.approx(0.2 / 1500, rel=0.1)
    assert model.warnings == []


def test_far_from_the_logs_the_band_covers_the_stated_model():
    """At low speed the throttle was never large, and the little there was pulled hard."""
    random, speed, rows = np.random.default_rng(0), 0.0, []
    aims = np.repeat(random.uniform(0, 1, 120), 50)
    for k, aim in enumerate(aims):
        u = min(aim * 0.6, 0.17 + 0.03 * max(speed - 4, 0))
        rows.append([k * DT, speed + 0.003 * random.standard_normal(), u])
        speed += DT * (4 * np.tanh(u / 0.2) * (1 + speed / 20) - 0.4 * speed)
    problem = CART | {
        "states": {"v": [0, 25]},
        "inputs": {"u": [0, 1]},
        "dynamics": {"v": "6*u - 0.1*v"},
        "barriers": {"speed": {"h": "20 - v", "rate": 1}},
    }
    machine = Dynamics(cbfgen.fit(problem, dict(zip(("time", "v", "u"), np.array(rows).T, strict=True))))
    x, y = np.array([[1.0]]), np.array([1, 0.38])
    mean, band = machine.coefficients(x)[0, 0] @ y, np.sqrt(y @ machine.spreads(x)[0, 0] @ y)
    assert abs(mean - (6 * 0.38 - 0.1)) <= band


def test_simulated_plant_does_not_get_the_friction_that_the_fit_found():
    time, x, v, a = harmonics(30, DT)
    plant = {"start": {"x": 0, "v": 1}, "duration": 1, "reference": {"u": "0"}}
    model = cbfgen.fit(CART | {"plant": plant}, {"time": time, "x": x, "v": v, "u": a + np.sign(v)})
    assert model.summary["calibration"]["frictions"]["v"]["size"] == pytest.approx(1, rel=0.1)
    assert list(drive(Simulator(model.problem), lambda t, x, u_ref: (u_ref, 1)))[-1].x[1] == pytest.approx(1)


def test_commands_from_before_a_log_began_do_not_bend_the_gain():
    """They point the other way, and act for the dead time."""
    logs, unlogged = [], 10
    for seed, size in enumerate((2.0, 2.8, 2.4, 3.0)):

        def command(t, x, size=size):
            since = t - unlogged * machines.DT
            return size * np.cos(size * since / 2) if since > -machines.DT / 2 else -size

        run = machines.drive(
            machines.Unfiltered(),
            lambda t, x, u: 1.2 * u - 0.3,
            [0],
            command,
            1.2,
            delay=0.06,
            noise=0.002,
            seed=seed,
        )
        x, u = run.measured[unlogged:, 0], run.u[unlogged:, 0]
        logs.append({"time": machines.DT * np.arange(len(u)), "x": x, "u": u})
    model = cbfgen.fit(machines.SLIDER | {"online": {"delay": 0.06, "lag": 0}}, logs)
    (region,) = model.summary["regions"].values()
    assert region["channels"]["x"]["gains"]["u"]["factor"] == pytest.approx(1.2, abs=0.05)
