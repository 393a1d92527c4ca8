"""The compiled estimator in closed loop with a machine that cbfgen does not simulate."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbfgen
from cbfgen.checking.sequences import SequenceCheck
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen_runtime import Status
from hil.rig import run
from sensor_rigs import DT, Axis, Gauge, with_sensors
from support import compiled

GAUGES = {"x": Gauge(noise=1e-3, delay=3), "v": Gauge(noise=5e-3)}
# In this period the cart is at full speed, and soon has to brake.
FAST = 160


@pytest.fixture(
    scope="module", params=[{"h": "2 - x", "rate": "auto"}, {"h": "2 - x"}], ids=["rate", "plain"]
)
def model(request):
    return cbfgen.fit(with_sensors("xv", barriers={"wall": request.param}), Axis().log(GAUGES, seconds=40))


@pytest.fixture(scope="module")
def bundle(model):
    return compiled(model, real="float32")


def spoilt(bundle, **fault):
    return Axis().at_the_wall(bundle, GAUGES | {"x": replace(GAUGES["x"], **fault)}, runs=3)


def test_the_estimate_covers_the_truth_and_the_cart_rests_quietly_at_the_wall(bundle):
    found = spoilt(bundle)
    errors = found["estimate"] - np.stack([found["true_x"], found["true_v"]], axis=-1)
    assert (np.abs(errors) < 2 * found["deviation"]).mean() > 0.9
    assert (found["status"] > 0).all()
    assert 2 - 0.03 * 6 < found["true_x"][-100:].min() <= found["true_x"].max() < 2
    assert found["u"][-100:].std() < 0.02 * 10


def test_stray_samples_do_not_move_the_estimate(bundle):
    found = spoilt(bundle, strays=0.03)
    assert np.abs(found["estimate"][50:, :, 0] - found["true_x"][50:]).max() < 0.01
    assert found["true_x"].max() < 2


@pytest.mark.parametrize(
    "fault", [{"frozen": range(FAST, 999)}, {"silent": range(FAST, 999)}, {"reset": FAST - 60}], ids=str
)
def test_a_sensor_that_fails_for_good_leaves_the_cart_safe_and_then_stale(bundle, fault):
    found = spoilt(bundle, **fault)
    assert found["true_x"].max() < 2
    assert (found["status"][: FAST - 60] > 0).all()
    assert (found["status"][FAST + 110 :] == Status.STALE).all()


def test_while_all_sensors_are_silent_the_doubt_grows_and_the_cart_slows_by_itself(bundle):
    silent = {name: replace(gauge, silent=range(FAST - 30, FAST + 60)) for name, gauge in GAUGES.items()}
    blind, seeing = (Axis().at_the_wall(bundle, gauges) for gauges in (silent, GAUGES))
    assert (np.diff(blind["deviation"][FAST - 30 : FAST + 60, 0, 0]) > 0).all()
    assert blind["true_x"][FAST + 59] < seeing["true_x"][FAST + 59]
    assert blind["true_x"].max() < 2
    assert blind["true_x"][-1] == pytest.approx(seeing["true_x"][-1], abs=0.02)


def test_a_noisy_value_that_freezes_as_the_cart_stops_is_stale_though_the_cart_stays_still(bundle):
    online, noise = bundle.online(), 1e-3 * np.random.default_rng(0).standard_normal((150, 2))
    noise[20:, 0] = noise[19, 0] + 0.009
    statuses = [online.step(values, [0], applied=[0]).status for values in noise]
    assert (statuses[19], statuses[-1]) == (Status.OK, Status.STALE)


def test_no_status_is_positive_until_each_sensor_has_given_a_value(bundle):
    online = bundle.online()
    statuses = [online.step(values, [0]).status for values in ([math.nan, 0], [math.nan, 0], [0, math.nan])]
    assert statuses == [Status.STALE, Status.STALE, Status.OK]


@settings(max_examples=15)
@given(st.lists(st.lists(st.floats() | st.floats(-5, 5), min_size=4, max_size=4), min_size=1, max_size=30))
def test_after_any_data_the_input_is_within_its_limits_and_the_estimate_recovers(bundle, rows):
    online, noise = bundle.online(), 1e-3 * np.random.default_rng(0).standard_normal((round(5 / DT), 2))
    with np.errstate(over="ignore"):
        for x, v, wanted, applied in rows:
            assert abs(online.step([x, v], [wanted], [applied]).u[0]) <= 5
    for error in noise:
        after = online.step(error - np.array([1, 0]), [0], applied=[0])
    assert after.status == Status.OK
    assert after.estimate == pytest.approx([-1, 0], abs=0.02)


@pytest.fixture(scope="module")
def nominal():
    return cbfgen.fit(with_sensors("x") | {"sensors": {"x": {"noise": 1e-4, "delay": 0.02}}})


# x = sin(t), with a silence of 0.8 s in every 1000 s. Returns 0 if the covariance always has a Cholesky factor.
LONG_RUN = """
#include <math.h>
#include "cart_estimator.h"
#define N CART_UNKNOWNS
int main(void) {
    static cart_online memory;
    const cart_estimator *own = &memory.history.estimator;
    uint64_t bits = 1;
    cart_online_reset(&memory);
    for (int k = 0; k < 10000000; k++) {
        const double t = 0.01 * k;
        const float acting = (float)-sin(t - 0.005);
        double factor[N][N];
        bits = bits * 6364136223846793005ULL + 1442695040888963407ULL;
        const float x = (k % 100000 >= 99920) ? NAN : (float)(sin(t - 0.02) + 3e-4 * ((bits >> 40) / 16777216.0 - 0.5));
        if (cart_estimate(&memory.history, &x, &acting) != CART_FRESH) { return 1; }
        if (k > 100 && fabs(own->mean[1] - cos(t)) > fmin(0.2, 4 * sqrt(own->covariance[1][1]))) { return 2; }
        for (int i = 0; i < N; i++) {
            for (int j = 0; j <= i; j++) {
                double rest = own->covariance[i][j];
                for (int l = 0; l < j; l++) { rest -= factor[i][l] * factor[j][l]; }
                if (own->covariance[i][j] != own->covariance[j][i] || (i == j && !(rest > 0))) { return 3; }
                factor[i][j] = (i == j) ? sqrt(rest) : rest / factor[j][j];
            }
        }
    }
    return 0;
}
"""


def test_the_covariance_stays_positive_definite_over_ten_million_steps_in_float32(nominal, tmp_path):
    cbfgen.generate(nominal, tmp_path / "cart", real="float32")
    (tmp_path / "main.c").write_text(LONG_RUN)
    sources = [tmp_path / "main.c", *(tmp_path / "cart").glob("*.c")]
    run("gcc", "-O2", f"-I{tmp_path / 'cart'}", *sources, "-lm", "-o", tmp_path / "main")
    run(tmp_path / "main")


@pytest.mark.quick
def test_the_reference_closes_the_loop_as_the_compiled_filter_does(nominal):
    gauges = {"x": Gauge(noise=1e-4, delay=2, strays=0.02, silent=range(100, 130))}
    runs = [
        Axis(1, 0).at_the_wall(one, gauges, seconds=2.5)
        for one in (compiled(nominal), cbfgen.Reference(nominal))
    ]
    assert runs[0]["u"] == pytest.approx(runs[1]["u"], abs=1e-3)
    assert (runs[0]["status"] == runs[1]["status"]).all()


@pytest.mark.parametrize(
    ("original", "mutant"),
    [
        ("", ""),
        ("add(taken.row, -back, once)", "add(taken.row, back, once)"),
        ("-scaled[j], scaled)", "-0.9 * scaled[j], scaled)"),
        ("<= gate) || (sensor->has_value == 0)", "<= 1e3 * gate) || (sensor->has_value == 0)"),
        ("age > sensors[s].timeout", "age > 9999"),
        ("(DEVIATIONS * DEVIATIONS) * share", "share"),
    ],
)
def test_verify_finds_a_fault_in_the_estimator(nominal, original, mutant):
    files = bundle_files(nominal, Options())
    text = files["cart_estimator.c"].decode()
    assert original in text
    files["cart_estimator.c"] = text.replace(original, mutant).encode()
    assert any(SequenceCheck(nominal, Options(), compile_files(files)).failures(180)) == bool(original)
