"""The drift rule, on simulated machines whose truth is known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cbfgen
from cbfgen.logs.reading import read_runs
from cbfgen.reporting.accuracy import accuracy
from cbfgen.reporting.new_logs import judge
from cbfgen_runtime import load
from support import GENERATED, scalar_log, toy


def judged(model, *logs):
    return judge(model, read_runs(model.problem, logs))


@pytest.fixture(scope="module")
def model(cart_bundle):
    return cbfgen.load_model(cart_bundle)


@pytest.mark.parametrize(("noise", "learning"), [(0, {}), (0.01, {}), (0.002, {"beta": 2, "window": 0})])
def test_fresh_runs_raise_no_alarm_and_heavier_ones_do(cart, noise, learning):
    model = cbfgen.fit(cart.problem(**learning), [cart.log(seed, noise=noise, steps=400) for seed in (0, 1)])
    for seed in range(10, 15):
        same = judged(model, cart.log(seed, noise=noise))
        assert same.could_show_drift
        assert not same.drifts
        assert judged(model, cart.log(seed, noise=noise, mass=lambda x: 1.3)).drifts
    if learning:
        assert accuracy(same.errors, 0)["coverage"] < 0.5, "a numeric beta's band leaves the noise out"


def test_a_change_in_one_region_is_laid_to_that_region(cart, model):
    log = cart.log(5, noise=0.002, mass=lambda x: 1.3 if x < 0 else 1)
    assert [model.problem.regions.names[drift.region] for drift in judged(model, log).drifts] == ["left"]


def test_a_change_late_in_a_long_log_is_found_where_it_begins(cart, model):
    before = cart.log(6, noise=0.002, steps=5000)
    after = cart.log(7, noise=0.002, steps=400, start=before["x"][-1], mass=lambda x: 1.3)
    log = {key: np.append(before[key][:-1], after[key]) for key in ("x", "u")}
    drifts = judged(model, log | {"time": 0.02 * np.arange(len(log["x"]))}).drifts
    assert min(drift.start[1] for drift in drifts) == pytest.approx(100, abs=1.5)


def test_glitches_and_a_noisier_sensor_are_not_drift(cart, model):
    for seed in range(5):
        log = cart.log(seed + 20, steps=1500)
        spiky = log["x"] + 0.001 * np.random.default_rng(seed).standard_t(2, 1500)
        spiky[200::300] += 0.3
        assert not judged(model, log | {"x": spiky}).drifts
        assert not judged(model, cart.log(seed + 20, noise=0.01)).drifts


def test_a_correlated_disturbance_that_was_there_in_training_is_not_drift(cart):
    def gusty(seed):
        random, gust = np.random.default_rng(seed + 100), [0.0]

        def push(k, x):
            gust[0] = 0.95 * gust[0] + 0.04 * random.standard_t(4)
            return 2 * np.sin(0.11 * k + seed) + np.sin(0.37 * k) - x

        return scalar_log(lambda x, u: cart.slope(x, u) + gust[0], steps=500, inputs=push)

    model = cbfgen.fit(cart.problem(window=0.08), [gusty(seed) for seed in range(4)])
    assert not any(judged(model, gusty(seed)).drifts for seed in range(10, 30))


@pytest.mark.parametrize(("speed", "gap", "mass"), [(14, 140, 1), (10, 100, 1), (24, 90, 1), (14, 140, 1.3)])
def test_on_the_cruise_control_new_states_are_not_drift_and_a_load_is(tmp_path, speed, gap, mass):
    def plant(t, x, u):
        f0, f1, f2, grip = (1, 50, 4.5, 0.5) if 110 <= x[0] <= 250 else (0.2, 10, 0.5, 1)
        return [x[1], (grip * u[0] - f0 - f1 * x[1] - f2 * x[1] ** 2) / (3300 * mass), 10 - x[1]]

    compiled, x, rows = load(GENERATED), np.array([0.0, speed, gap]), []
    for k in range(1000):
        u = compiled.step(x).u
        rows.append([0.02 * k, *x, *u])
        x = solve_ivp(plant, (0, 0.02), x, args=(u,), rtol=1e-9).y[:, -1]
    log = dict(zip(("time", "p", "v", "z", "u"), np.transpose(rows), strict=True))
    assert bool(judged(cbfgen.load_model(GENERATED), log).drifts) == (mass != 1)


def test_a_nominal_model_is_held_to_its_word():
    model = cbfgen.fit(toy())
    assert not judged(model, scalar_log(lambda x, u: u, noise=0.002)).drifts
    assert judged(model, scalar_log(lambda x, u: u / 1.3, noise=0.002)).drifts


def test_a_log_too_short_to_show_drift_is_not_taken_as_proof(cart, model):
    assert not judged(model, cart.log(3, steps=12)).could_show_drift
