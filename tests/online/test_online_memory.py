"""The online step's memory cannot be poisoned."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbfgen
from cbfgen_runtime import Loop, Status
from hil.rig import WARNINGS, run
from online.machines import CART, DT, SLIDER, dithered_log, drive, slider
from support import compiled

ACTUATOR = {"delay": 0.04, "lag": 0.05}
PUSH = 2.0


@pytest.fixture(scope="module", params=["float64", "float32"])
def cart(request):
    """The filter, and the seconds within which docs/online.md says that it recovers."""
    model = cbfgen.fit(CART | {"online": ACTUATOR})
    slowest = min(state["bandwidth"] for state in model.summary["online"]["states"].values())
    return compiled(model, real=request.param), ACTUATOR["delay"] + 5 * ACTUATOR["lag"] + 12 / slowest


def pushed(bundle, sensor=None, seconds=5):
    def reference(t, x):
        return 4 * (math.sin(2 * t) - x[0]) - 2 * x[1]

    return drive(
        bundle.online(),
        lambda t, x, a: [x[1], a[0] - PUSH],
        [1, 0],
        reference,
        seconds,
        sensor=sensor,
        **ACTUATOR,
    )


def spoilt(values):
    return lambda step, x: x + values[step] if step in values else x


@pytest.mark.parametrize(
    "sensor",
    [
        spoilt({100: np.nan}),
        spoilt({100: np.array([0, 9999])}),
        spoilt({100: np.array([1e30, 0])}),
        spoilt({100: np.array([0.5, -2])}),
        lambda step, x: None if step == 100 else x,
    ],
    ids=["NaN", "stray speed", "stray position", "both", "missed period"],
)
def test_one_bad_period_leaves_the_estimate_of_a_push_as_it_was(cart, sensor):
    run = pushed(cart[0], sensor)
    lead = run.predicted - run.measured
    # What the actuator did with the spoilt period's input is known to the filter, so it explains all that follows.
    later = np.arange(108, 240) + (250 - len(run.u)) + 2
    expected = run.x[later * 10] + 0.05 * (run.x[later * 10 + 1] - run.x[later * 10 - 1]) / (DT / 5)
    assert np.abs(run.measured + lead)[108:240] == pytest.approx(np.abs(expected), abs=0.012)
    assert (np.abs(run.u) <= 20).all()
    assert run.off_model[108:].all()


def test_jump_of_the_state_is_not_taken_for_a_push(cart):
    online = cart[0].online()
    results = [online.step([1 if k < 50 else 2.5, 0], [0]) for k in range(60)]
    assert not any(result.off_model for result in results)
    assert results[50].predicted == pytest.approx([2.5, 0])


def test_push_far_beyond_the_gate_is_believed_in_its_second_period():
    online = slider()[1].online()
    results = [online.step([1 - 10 * DT * max(k - 20, 0)], [0], applied=[0]) for k in range(24)]
    assert [result.off_model for result in results[20:]] == [False, False, True, True]


def test_wrapped_angle_is_no_jump_and_no_departure():
    problem = SLIDER | {"periodic": ["x"], "states": {"x": [-math.pi, math.pi]}, "online": {"lag": 0.1}}
    online = compiled(problem | {"barriers": {"far": {"h": "3 + sin(x)", "rate": 5}}}).online()
    # A push of 1 is estimated across the seam as well as anywhere.
    results = [online.step([(4 * DT * k + math.pi) % (2 * math.pi) - math.pi], [3], [3]) for k in range(200)]
    leads = [
        (one.predicted[0] - 4 * DT * k + math.pi) % (2 * math.pi) - math.pi for k, one in enumerate(results)
    ]
    assert leads[30:] == pytest.approx([0.4] * 170, abs=1e-4)


@settings(max_examples=40)
@given(st.lists(st.lists(st.floats() | st.floats(-5, 5), min_size=4, max_size=4), min_size=1, max_size=30))
def test_after_any_data_the_input_is_within_its_limits_and_the_filter_recovers_in_time(cart, rows):
    bundle, seconds = cart
    poisoned, clean = bundle.online(), bundle.online()
    with np.errstate(over="ignore"):
        for x, v, wanted, applied in rows:
            assert abs(poisoned.step([x, v], [wanted], [applied]).u[0]) <= 20
    for _ in range(math.ceil(seconds / DT)):
        after, expected = (one.step([0.2, 0], [-10], applied=[0]) for one in (poisoned, clean))
    assert (after.status, after.off_model) == (Status.FILTERED, False)
    assert after.u == pytest.approx(expected.u, abs=0.01 * 40)


def test_an_hour_at_rest_changes_nothing():
    rested, fresh = slider("float32")[1].online(), slider("float32")[1].online()
    noise = 1e-4 * np.random.default_rng(0).standard_normal(round(3600 / DT))
    assert sum(rested.step((1 + error,), (0,)).off_model for error in noise.tolist()) == 0
    runs = [drive(one, lambda t, x, a: a - 0.3, [1], lambda t, x: -2, 3) for one in (rested, fresh)]
    assert runs[0].x == pytest.approx(runs[1].x, abs=1e-3)


def test_unlogged_sensor_noise_seldom_raises_off_model_and_does_not_blind_the_observer():
    run = drive(
        slider()[1].online(), lambda t, x, a: a - 1.5 * (t > 20), [1], lambda t, x: -2, 30, noise=0.01
    )
    assert run.off_model[50:1000].mean() < 0.01
    assert run.off_model[1020:].mean() > 0.9
    assert run.x[-2000:].min() > 0


def test_coarse_sensor_does_not_blind_the_observer():
    def coarse(step, x):
        return 0.06 * np.floor(x / 0.06)

    run = drive(slider()[1].online(), lambda t, x, a: a - 0.9, [1], lambda t, x: -2, 10, sensor=coarse)
    assert run.x[-2000:].min() > 0


def test_history_restores_the_filter():
    online = slider(delay=0.1)[1].online()
    saved = (drive(online, lambda t, x, a: a - 1, [1], lambda t, x: -2, 0.3), online.history)[1]
    first = online.step_many([[0.3], [0.25], [0.22]], [-3]).u
    online.history = saved
    assert (online.step_many([[0.3], [0.25], [0.22]], [-3]).u == first).all()
    assert (online.step_many([[0.3], [0.25], [0.22]], [-3]).u != first).any()


DRIVER = """
#include <math.h>
#include <string.h>
#include "toy.h"
int main(void) {
    static toy_online memory;
    toy_real x[TOY_NX] = {1, 0}, u[TOY_NU] = {7};
    toy_online_info info;
    for (int fill = 0; fill < 256; fill += 51) {
        memset(&memory, fill, sizeof memory);
        for (int k = 0; k < 3; k++) {
            if (toy_online_step(&memory, x, u, NULL, u, &info) != TOY_BAD_INPUT || u[0] != 0) { return 1; }
        }
        toy_online_reset(&memory);
        if (toy_online_step(&memory, x, NULL, NULL, u, NULL) != TOY_OK) { return 2; }
        if (toy_online_step(&memory, NULL, u, u, u, &info) != TOY_BAD_INPUT || info.region != -1) { return 3; }
        /* A reset memory whose history is then zeroed. */
        memset(&memory.history, 0, sizeof memory.history);
        if (toy_online_step(&memory, x, NULL, NULL, u, NULL) > 0) { return 4; }
    }
    return (toy_online_step(NULL, x, NULL, NULL, u, &info) == TOY_BAD_INPUT && u[0] == 0) ? 0 : 5;
}
"""


def test_memory_that_was_never_reset_gives_no_positive_status(tmp_path):
    cbfgen.generate(cbfgen.fit(CART | {"online": ACTUATOR | {"slew": 100}}), tmp_path / "toy", real="float32")
    (tmp_path / "main.c").write_text(DRIVER)
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sources = [tmp_path / "main.c", *(tmp_path / "toy").glob("*.c")]
    run("gcc", *WARNINGS, *checks, f"-I{tmp_path / 'toy'}", *sources, "-lm", "-o", tmp_path / "main")
    run(tmp_path / "main")


def test_loop_steps_online_tells_the_filter_what_it_wrote_and_starts_each_run_afresh():
    bundle, written = slider(slew=10)[1], []
    loop = Loop(
        bundle,
        read=lambda: [np.nan if len(written) == 2 else 1.0],
        write=lambda u: (written.append(u[0]), len(written) in (4, 6) and loop.stop()),
        reference=lambda t, x: [4],
        on_negative=lambda t, x, result: [3],
        safe_input=[0],
    )
    loop.run()
    loop.run()
    assert written == pytest.approx([0.2, 0.4, 3, 3.2, 0, 0.2, 0])
    with pytest.raises(ValueError, match=r"build it with dt = 0\.01"):
        Loop(bundle, read=list, write=print, safe_input=[0], rate=100)


def test_the_step_after_a_wild_sample_is_as_without_it():
    log = dithered_log(lambda t, x, a: [x[1], 0.8 * a[0] - 0.3 * x[1]], ["x", "v"], noise=1e-4, **ACTUATOR)
    bundle = compiled(cbfgen.fit(CART | {"online": ACTUATOR}, log))
    for periods in (20, 21):
        spoilt, clean = bundle.online(), bundle.online()
        for k in range(periods + 2):
            after = spoilt.step([0.1, -999 if k == periods else 0], [-10], [0])
            expected = clean.step([0.1, 0], [-10], [0])
        assert after.status == expected.status == Status.FILTERED
        assert after.u == pytest.approx(expected.u, abs=1e-3)


def test_a_gain_that_a_stuck_sensor_spoilt_recovers_in_the_promised_time(cart):
    bundle, seconds = cart
    stuck, clean, x, line = bundle.online(), bundle.online(), np.array([0.3, 0.0]), [0.0, 0.0]
    slow = (seconds - ACTUATOR["delay"] - 5 * ACTUATOR["lag"]) * 500 / 12
    acting, errors = 0.0, []
    for k in range(100 + math.ceil(slow / DT)):
        results = [
            one.step(at, [-10], line[-1:]) for one, at in ((stuck, [0.3, 0] if k < 100 else x), (clean, x))
        ]
        errors.append(abs(results[0].u[0] - results[1].u[0]) / 40)
        line.append(float(np.clip(8 * (-1) ** (k // 3) + 20 * (0.3 - x[0]) - 5 * x[1], -20, 20)))
        for _ in range(20):
            acting += (line[-3] - acting) * -math.expm1(-DT / 20 / ACTUATOR["lag"])
            x = x + DT / 20 * np.array([x[1], acting])
    assert max(errors[-12:]) < 0.01 < max(errors[100:112])


@pytest.mark.parametrize("real", ["float64", "float32"])
def test_a_rule_holds_on_the_way_to_the_fallback(real):
    rules, inputs = {"twist": {"rule": "abs(l - r) <= 1"}}, {"l": [-10, 10], "r": [-10, 10]}
    problem = SLIDER | {
        "inputs": inputs,
        "dynamics": {"x": "l + r"},
        "constraints": rules,
        "online": {"slew": {"l": 20}},
    }
    run = compiled(problem, real=real).online()
    assert run.step([1], [8, 8], applied=[8, 8]).u.tolist() == [8, 8]
    inputs = np.array([run.step([math.nan]).u for _ in range(25)])
    assert inputs[0] == pytest.approx([7.6, 7.6], abs=1e-4)
    assert np.abs(inputs[:, 0] - inputs[:, 1]).max() <= 1
    assert inputs[-1].tolist() == [0, 0]
