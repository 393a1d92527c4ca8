"""What the online step promises of a slow actuator, a changed machine and a curved barrier."""

import math

import numpy as np
import pytest

import cbfgen
from cbfgen_runtime import BundleError, Status
from online.machines import CART, DT, PLANE, SLIDER, SUBSTEPS, dithered_log, drive, slider
from support import compiled, toy


def cart(t, x, a):
    return [x[1], a[0]]


def test_prediction_is_the_state_after_the_dead_time_plus_the_lag_times_its_rate():
    run = drive(
        compiled(CART | {"online": {"delay": 0.1, "lag": 0.07}}).online(),
        cart,
        [2, 0],
        lambda t, x: 3 * math.sin(5 * t),
        2,
        delay=0.1,
        lag=0.07,
    )
    later = np.arange(5, 95) * SUBSTEPS
    expected = run.x[later] + 0.07 * (run.x[later + 1] - run.x[later - 1]) / (2 * DT / SUBSTEPS)
    assert run.predicted[:90] == pytest.approx(expected, abs=4e-4)
    assert not run.off_model.any()


def test_long_dead_time_is_predicted_in_strides_that_suit_the_dynamics():
    problem = CART | {"dynamics": {"x": "v", "v": "u - 9*(x - 2)"}, "online": {"delay": 0.6}}
    run = drive(
        compiled(problem).online(),
        lambda t, x, a: [x[1], a[0] - 9 * (x[0] - 2)],
        [2.5, 0],
        lambda t, x: math.sin(5 * t),
        2,
        delay=0.6,
    )
    assert run.predicted[:70] == pytest.approx(run.x[30 * SUBSTEPS : 100 * SUBSTEPS : SUBSTEPS], abs=0.08)


@pytest.mark.quick
@pytest.mark.parametrize("actuator", [{"delay": 0.15}, {"lag": 0.2}, {"delay": 0.07, "lag": 0.08}], ids=str)
def test_slow_actuator_breaks_the_plain_step_and_not_the_online_one(actuator):
    bundle = compiled(CART | {"online": actuator})
    plain, online = (
        drive(one, cart, [3, 0], lambda t, x: -8, 4, **actuator) for one in (bundle, bundle.online())
    )
    assert plain.x[:, 0].min() < -0.02
    assert 0 < online.x[:, 0].min() < 0.06
    assert (online.status > 0).all()


@pytest.mark.parametrize(
    "actuator", [{}, {"delay": 0.08}, {"lag": 0.1}, {"delay": 0.04, "lag": 0.05}], ids=str
)
@pytest.mark.parametrize("push", [0.1, 0.6, 2.0])
def test_sudden_push_costs_no_more_than_the_bound_and_is_then_made_good(actuator, push):
    """The bound of docs/online.md: push * (delay + lag + dt (1 + p) / (1 - p))."""
    model, bundle = slider(**actuator)
    margin, bound = (
        model.summary["online"]["barriers"]["floor"]["margin"],
        push * reaction(model, "x", actuator),
    )
    run = drive(
        bundle.online(), lambda t, x, a: a - push * (t > 4.001), [0.3], lambda t, x: -3, 8, **actuator
    )
    dip = margin - run.x[:, 0].min()
    assert 0.4 * bound < dip <= bound
    assert run.x[-1, 0] == pytest.approx(margin, rel=0.01)


def reaction(model, state, actuator):
    """R of docs/online.md."""
    p = math.exp(-model.summary["online"]["states"][state]["bandwidth"] * DT)
    return sum(actuator.values()) + DT * (1 + p) / (1 - p)


@pytest.mark.parametrize("actuator", [{}, {"delay": 0.08}, {"delay": 0.04, "lag": 0.05}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_wandering_push_and_a_jump_cost_no_more_than_the_bound(actuator, seed):
    """The whole bound of docs/online.md: h >= margin - jump * R - slope * R * (1 / rate + delay + lag)."""
    (model, bundle), random = slider(**actuator), np.random.default_rng(seed)
    slope, jump, onset = random.uniform([0.2, 0, 2], [0.6, 0.5, 5])
    knots = np.cumsum([0, 0, -1, -1, *random.choice([-1, 1], 4)]) * slope

    def truth(t, x, a):
        return a + np.interp(t, range(len(knots)), knots) - jump * (t > onset)

    run = drive(bundle.online(), truth, [0.1], lambda t, x: -3, 7, **actuator)
    bound = reaction(model, "x", actuator) * (jump + slope * (1 / 3 + sum(actuator.values())))
    assert 0.25 * bound < model.summary["online"]["barriers"]["floor"]["margin"] - run.x.min() <= bound


def test_bound_holds_at_relative_degree_two_divided_by_the_first_rate():
    actuator = {"delay": 0.04, "lag": 0.05}
    model = cbfgen.fit(CART | {"online": actuator})
    run = drive(
        compiled(model).online(),
        lambda t, x, a: [x[1], a[0] - 3 * (t > 3)],
        [1, 0],
        lambda t, x: -8,
        6,
        **actuator,
    )
    bound = 3 * reaction(model, "v", actuator) / 6
    assert 0.2 * bound < model.summary["online"]["barriers"]["wall"]["margin"] - run.x[:, 0].min() <= bound


def test_push_that_the_summary_says_is_covered_is_survived():
    model, bundle = slider(delay=0.04, lag=0.05)
    settings = model.summary["online"]
    push = settings["barriers"]["floor"]["covered_change"] * settings["states"]["x"]["effect"]
    run = drive(
        bundle.online(), lambda t, x, a: a - push * (t > 4), [0.3], lambda t, x: -3, 6, delay=0.04, lag=0.05
    )
    assert 0 < run.x.min() < 0.6 * settings["barriers"]["floor"]["margin"]


def test_helpful_push_never_loosens_a_barrier():
    bundle = slider()[1]
    run = drive(bundle.online(), lambda t, x, a: a + 1, [0.5], lambda t, x: -3, 3)
    assert run.off_model[-1]
    assert (run.u[:, 0] >= -3 * run.measured[:, 0]).all()
    assert run.x[-1, 0] > 1 / 3


def test_push_on_a_state_that_no_input_drives_is_made_good():
    bundle = compiled(CART)
    plain, online = (
        drive(one, lambda t, x, a: [x[1] - 0.5 * min(t, 1), a[0]], [2, 0], lambda t, x: -5, 5)
        for one in (bundle, bundle.online())
    )
    assert plain.x[:, 0].min() < -0.1
    assert 0 < online.x[:, 0].min() < 0.06


def test_weakened_input_is_estimated_as_a_gain_and_allowed_for():
    bundle = compiled(CART)
    online = bundle.online()

    def weak(t, x, a):
        return [x[1], 0.6 * a[0] - 3]

    runs = [
        drive(one, weak, [3, 0], lambda t, x: 15 * np.sign(math.sin(4 * t)) - 5 * x[0], 6)
        for one in (bundle, online)
    ]
    assert runs[0].x[:, 0].min() < -0.05
    assert runs[1].x[:, 0].min() > 0
    assert online._history.observer[1].gain == pytest.approx(-0.4, abs=0.05)


def test_sliding_inside_a_circle_does_not_sink_between_samples():
    bundle = compiled(PLANE | {"barriers": {"rim": {"h": "1 - x**2 - y**2", "rate": 2}}})

    def round_and_out(t, x):
        return [x[0] - 3 * x[1], x[1] + 3 * x[0]]

    plain, online = (
        drive(one, lambda t, x, a: a, [0.9, 0], round_and_out, 4) for one in (bundle, bundle.online())
    )
    assert 1 - np.square(plain.x).sum(axis=1).max() < -0.08
    assert 0 < 1 - np.square(online.x).sum(axis=1).max() < 0.02


def test_lag_does_not_cut_the_corner_of_a_round_obstacle():
    """Without the allowance for curvature, h would settle at margin - (lag * speed)**2 / 2, about -0.15."""
    bundle = compiled(
        PLANE | {"barriers": {"post": {"h": "hypot(x, y) - 1", "rate": 3}}, "online": {"lag": 0.3}}
    )

    def round_and_in(t, x):
        return [-3 * x[0] - 2 * x[1], -3 * x[1] + 2 * x[0]]

    run = drive(bundle.online(), lambda t, x, a: a, [2, 0], round_and_in, 6, lag=0.3)
    assert 0 < np.hypot(*run.x.T).min() - 1 < 0.08


@pytest.mark.parametrize("actuator", [{"delay": (0.1, 0.0)}, {"lag": (0.02, 0.15)}], ids=str)
def test_slanted_wall_holds_when_its_two_inputs_differ_in_speed(actuator):
    online = {key: dict(zip("uw", values, strict=True)) for key, values in actuator.items()}
    bundle = compiled(PLANE | {"barriers": {"wall": {"h": "x + y", "rate": 3}}, "online": online})
    for along in (2, -2):
        given = {key: np.array(values) for key, values in actuator.items()}
        run = drive(
            bundle.online(), lambda t, x, a: a, [0.5, 0.5], lambda t, x, s=along: [s - 1, -s - 1], 3, **given
        )
        assert 0 < run.x.sum(axis=1).min() < 0.08


def test_wall_holds_while_its_quick_input_swings_and_its_slow_one_makes_up_for_that():
    online = {"delay": {"w": 0.08}, "lag": {"w": 0.05}}
    bundle = compiled(PLANE | {"barriers": {"wall": {"h": "x + y", "rate": 3}}, "online": online})
    run = drive(
        bundle.online(),
        lambda t, x, a: a,
        [0.5, 0.5],
        lambda t, x: [2 * math.sin(4 * t) - 3, -3],
        6,
        **{key: np.array([0, by_input["w"]]) for key, by_input in online.items()},
    )
    assert 0 < run.x.sum(axis=1).min() < 0.08


def test_moving_signal_is_predicted_and_its_barrier_holds_behind_a_slow_actuator():
    problem = SLIDER | {
        "signals": {"wall": [-6, 2]},
        "rates": {"wall": "-1"},
        "barriers": {"clear": {"h": "wall - x", "rate": 3}},
        "online": {"delay": 0.1, "lag": 0.1},
    }
    run = drive(
        compiled(problem).online(),
        lambda t, x, a: [a[0], -1],
        [0, 1.5],
        lambda t, x: 1,
        3,
        delay=0.1,
        lag=0.1,
    )
    assert run.predicted[:, 1] == pytest.approx(run.measured[:, 1] - 0.2)
    assert 0 < (run.x[:, 1] - run.x[:, 0]).min() < 0.08
    assert not run.off_model.any()


@pytest.mark.uncured
@pytest.mark.briefly_verified
def test_inputs_of_very_different_speeds_draw_a_warning_only_where_they_are_tied(tmp_path):
    online = {"lag": {"u": 2}}
    apart = {"one": {"h": "x", "rate": 3}, "other": {"h": "y", "rate": 3}}
    assert cbfgen.build(PLANE | {"barriers": apart, "online": online}, [], tmp_path)["warnings"] == []
    tied = PLANE | {"barriers": {"wall": {"h": "x + y", "rate": 3}}, "online": online}
    assert cbfgen.build(tied, [], tmp_path)["trial"]["cause"] == "lag"


def test_moving_obstacle_is_predicted_too():
    group = {"slots": 1, "signals": {"at": [-2, 2], "speed": [-1, 1]}, "rates": {"at": "speed"}}
    barrier = {"each": ["door"], "h": "x - door_at", "rate": 3}
    run = compiled(
        SLIDER | {"groups": {"door": group}, "barriers": {"clear": barrier}, "online": {"delay": 0.2}}
    )
    assert run.online().step([1, 1, 0.25, 0.5], [0]).predicted == pytest.approx([1, 1, 0.35, 0.5])


@pytest.mark.quick
def test_learned_machine_is_off_model_only_once_it_changes_and_stays_safe():
    def truth(push):
        return lambda t, x, a: [
            x[1],
            (0.7 - 0.15 * push * (t > 6)) * a[0] - 0.5 * x[1] + 0.4 - push * (t > 6),
        ]

    machine = {"delay": 0.04, "lag": 0.06, "noise": 0.002}
    bundle = compiled(cbfgen.fit(CART, dithered_log(truth(0), "xv", **machine)))

    def reference(t, x):
        return 3 * (1.5 * math.sin(t) - x[0]) - 2 * x[1]

    same, changed = (
        drive(bundle.online(), truth(push), [1, 0], reference, 12, seed=1, **machine) for push in (0, 1)
    )
    assert same.off_model.mean() < 0.01
    assert changed.off_model[round(6.5 / DT) :].mean() > 0.9
    assert drive(bundle, truth(1), [1, 0], reference, 12, seed=1, **machine).x[:, 0].min() < -0.02
    assert 0 < min(same.x[:, 0].min(), changed.x[:, 0].min()) < 0.06


def test_outside_goes_by_the_measured_state():
    online = slider(delay=0.2)[1].online()
    inside = online.step([0.1], [0], applied=[-2])
    assert (inside.status, inside.predicted[0]) == (Status.FILTERED, pytest.approx(-0.3))
    online.reset()
    outside = online.step([-0.1], [0], applied=[2])
    assert (outside.status, outside.predicted[0]) == (Status.OUTSIDE, pytest.approx(0.3))


@pytest.mark.quick
@pytest.mark.parametrize("real", ["float64", "float32"])
def test_slew_is_a_hard_limit_on_every_path_and_follows_what_was_applied(real):
    online, random, last = slider(real, slew=10)[1].online(), np.random.default_rng(0), 0.0
    statuses, changes = set(), []
    for _ in range(3000):
        applied = [float(np.float32(random.uniform(-5, 5)))] if random.random() < 0.1 else None
        result = online.step(
            [random.choice([np.nan, -1, 0.1, 2])], [random.choice([np.inf, -9, 0.3, 9])], applied
        )
        changes.append(abs(result.u[0] - (applied[0] if applied else last)))
        last = result.u[0]
        statuses.add(result.status)
    assert 0.1999 < max(changes) <= 10 * DT
    assert statuses == {Status.OK, Status.FILTERED, Status.OUTSIDE, Status.INFEASIBLE, Status.BAD_INPUT}


def test_overridden_input_is_no_departure_if_the_filter_is_told():
    def last_result(applied):
        online = slider()[1].online()
        return [online.step([1 + 2 * DT * k], [-1], applied) for k in range(20)][-1]

    assert not last_result([2]).off_model
    assert last_result(None).off_model


def test_plain_step_of_an_online_bundle_has_no_memory_and_no_margin():
    bundle = slider(delay=0.1, slew=1)[1]
    drive(bundle.online(), lambda t, x, a: a - 1, [0.5], lambda t, x: -3, 1)
    assert bundle.step([0.5], [-3]).u[0] == pytest.approx(-1.5)


def test_bundle_without_the_table_says_how_to_get_an_online_step():
    with pytest.raises(BundleError, match=r"Add an \[online\] table"):
        compiled(toy()).online()
