"""Limits on what is no state."""

import numpy as np
import pytest

import cbfgen
from sensor_rigs import CART, DT, Axis, Gauge, with_sensors
from support import cli_json, compiled

GAUGES = {"x": Gauge(1e-4), "v": Gauge(2e-3), "a": Gauge(0.02)}
LIMITED = {"outputs": {"a": "u"}, "barriers": {"comfort": {"h": "2 - abs(a)"}}}
STRONG = Axis(gain=1.4)


@pytest.fixture(scope="module")
def log():
    return STRONG.log(GAUGES, seconds=40)


def swung(axis, bundle, names):
    """The true acceleration under full force, to and fro."""
    online = bundle.online()

    def controller(k, x, v, readings):
        return online.step([readings[name][0] for name in names], [5 * np.sign(np.cos(3 * k * DT))]).u

    return axis.drive(GAUGES, controller, [0, 0], 400)["true_a"]


def test_an_acceleration_logged_on_the_bench_alone_stays_within_its_limit(log):
    model = cbfgen.fit(with_sensors("x", **LIMITED), log)
    assert 1.85 < np.abs(swung(STRONG, compiled(model), "x")).max() <= 2


def test_a_measured_output_tightens_its_barrier_and_never_loosens_it(log):
    bundle = compiled(cbfgen.fit(with_sensors("xa", **LIMITED), log))
    usual, pushed = (swung(Axis(gain=1.4, push=push), bundle, "xa") for push in (0, 0.4))
    assert pushed[30:].max() < 2.03
    assert pushed[80:150].min() > usual[80:150].min() + 0.3


def test_an_output_that_no_log_has_is_named(log):
    warnings = cbfgen.fit(CART | LIMITED, log.drop(columns="a")).warnings
    assert "no sample of the output 'a'" in " ".join(warnings)


@pytest.mark.untried
@pytest.mark.briefly_verified
def test_the_error_is_learned_by_region_and_its_drift_is_laid_to_that_region(log, tmp_path):
    def with_slope(log, slope):
        return log.assign(a=log["a"] + slope * (log["x"] > -1))

    regions = {"regions": {"ramp": "x > -1", "level": "else"}}
    cbfgen.generate(cbfgen.fit(CART | LIMITED | regions, with_slope(log, 0.5)), tmp_path)
    outputs = cbfgen.load_model(tmp_path).problem.outputs
    assert outputs.mean(np.array([[0.0, 1], [-2, 1]]), np.ones((2, 1)))[:, 0] == pytest.approx(
        [1.6, 1.1], abs=0.03
    )

    fresh = STRONG.log(GAUGES, seconds=20, seed=7)
    assert not cbfgen.report(tmp_path, with_slope(fresh, 0.5))["new_logs"]["drift"]
    drifts = cbfgen.report(tmp_path, with_slope(fresh, 1.0))["new_logs"]["drift"]
    assert [(drift["region"], drift["channel"]) for drift in drifts] == [("ramp", "a")]


def test_the_battery_example_charges_within_both_limits(example_bundle, tmp_path):
    assert cli_json("simulate", example_bundle("battery"), "-o", tmp_path / "run.csv")["safe"]
    run = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert 4.15 < run["V"].max() < 4.2 + 3e-3
    assert 38 < run["T"].max() < 40.06
    assert run["soc"][-1] > 0.8
