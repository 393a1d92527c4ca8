"""What is learned of sensors from logs. The truth is that of the rig's gauges."""

import numpy as np
import pytest

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from sensor_rigs import CART, Axis, Gauge, with_sensors
from support import compiled

X, V = Gauge(noise=1e-3), Gauge(noise=2e-3)
FAULTS = {
    "'v' is late by 0.1": {"x": X, "v": Gauge(noise=2e-3, average=22)},
    "'x' is held: it has a new value only every 0.2 s": {"x": Gauge(noise=1e-3, period=20), "v": V},
    "'x' jumps": {"x": Gauge(noise=1e-3, strays=0.01), "v": V},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_without_sensors_a_faulty_one_is_named_and_the_cure_is_safe(fault):
    log = Axis().log(FAULTS[fault], seconds=40)
    warnings = " ".join(cbfgen.fit(CART, log).warnings)
    assert f"the sensor of {fault}" in warnings
    assert "Add a [sensors] table with x = {}, v = {}" in warnings
    assert "kinematics" not in warnings

    model = cbfgen.fit(with_sensors("xv"), log)
    assert not model.warnings
    x = Axis().at_the_wall(compiled(model), FAULTS[fault])["true_x"]
    assert 1.8 < x[-1, 0] <= x.max() < 2


def test_clean_sensors_draw_no_warning():
    assert not cbfgen.fit(CART, Axis().log({"x": X, "v": V}, seconds=30)).warnings


def test_noise_step_delay_and_period_are_found():
    gauges = {"x": Gauge(step=2e-3, delay=15, period=10, holds=False), "v": Gauge(noise=0.01)}
    found = cbfgen.fit(with_sensors("xv"), Axis().log(gauges, seconds=40)).summary["sensors"]
    x, v = (found[name] for name in "xv")
    assert (x["resolution"], x["period"]) == pytest.approx((2e-3, 0.1), rel=0.01)
    assert (x["delay"], v["delay"]) == pytest.approx((0.15, 0), abs=0.011)
    assert (v["noise"], v["resolution"], v["period"]) == pytest.approx((0.01, 0, 0.01), rel=0.15)


@pytest.mark.parametrize("gain", [0.5, 1.6])
def test_the_gain_learned_from_an_encoder_is_the_machines_and_not_the_smoothers(gain):
    model = cbfgen.fit(with_sensors("x"), Axis(gain=gain).log({"x": Gauge(step=1e-3)}, seconds=40))
    x = np.array([[-1.0, 1.0], [0.0, -1.5]])
    for u in (-3.0, 3.0):
        learned = Dynamics(model).mean(x, np.full((2, 1), u))[:, 1]
        assert learned == pytest.approx(gain * u - 0.3 * x[:, 1], abs=0.15)
