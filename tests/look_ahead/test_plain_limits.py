"""Barriers with no rate, in closed loops whose truths cbfgen does not know."""

import numpy as np
import pytest

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen_runtime import Status
from look_ahead.machines import CART, PUCK, cart, cart_filter, learned_cart, puck, push
from online.machines import dithered_log, drive
from support import compiled, example, toy


@pytest.mark.quick
def test_admitted_states_are_nearly_those_that_full_braking_saves():
    x, v = np.random.default_rng(0).uniform([-4, -3], [2, 3], (20_000, 2)).T
    is_admitted = cart_filter()[1].step_many(np.column_stack([x, v])).status > 0
    stop = np.maximum(v, 0) ** 2 / (2 * 5)
    assert not (is_admitted & (x + stop > 2)).any()
    assert is_admitted[x + 1.25 * stop + 0.01 < 2].all()


@pytest.mark.quick
def test_a_safe_command_goes_through_untouched_and_a_late_one_names_its_barrier():
    safety_filter = cart_filter()[1]
    safe = safety_filter.step([0, 2], [4.321])
    assert (safe.status, safe.u[0], safe.barrier) == (Status.OK, 4.321, None)
    late = safety_filter.step([1.5, 2], [4.321])
    assert (late.status, late.barrier) == (Status.FILTERED, "wall")
    assert late.u[0] < 0
    lost = safety_filter.step([1.9, 2], [4.321])
    assert (lost.status, lost.barrier) == (Status.INFEASIBLE, "wall")
    assert lost.u[0] == pytest.approx(-5)


@pytest.mark.quick
def test_the_cart_comes_to_rest_at_the_wall_and_its_input_is_calm_there():
    run = drive(cart_filter()[1], cart, [-3, 0], push(5), 5, noise=np.array([1e-4, 2e-3]))
    assert (run.status > 0).all()
    assert 1.99 < run.x[-1, 0] <= run.x[:, 0].max() <= 2
    assert run.u[-50:].std() < 0.03 * 10


@pytest.mark.quick
def test_from_outside_the_machine_is_brought_back():
    run = drive(cart_filter()[1], cart, [2.3, 0], push(5), 4)
    assert run.status[0] == Status.INFEASIBLE
    assert run.status[-1] > 0
    assert run.x[-500:, 0].max() <= 2


@pytest.mark.parametrize("rate", [{}, {"rate": "auto"}], ids=["no rate", "auto"])
@pytest.mark.parametrize("slew", [3, 10, 40])
def test_a_slew_limit_is_allowed_for(rate, slew):
    problem = CART | {"barriers": {"wall": {"h": "2 - x"} | rate}, "online": {"slew": slew}}
    safety_filter = compiled(problem)
    for reference in (push(5), lambda t, x: 5 * (2.5 - x[1])):
        run = drive(safety_filter.online(), cart, [-3.5, 0], reference, 30 if slew < 5 else 12)
        assert 1.7 < run.x[:, 0].max() <= 2
        assert np.abs(np.diff(run.u[:, 0])).max() <= slew * 0.02


@pytest.mark.parametrize("rate", [{}, {"rate": "auto"}], ids=["no rate", "auto"])
def test_a_speed_command_with_a_slew_limit_stops_in_time(rate):
    problem = toy(
        states={"x": [0, 6]},
        inputs={"u": [-1, 1]},
        barriers={"end": {"h": "5 - x"} | rate},
        online={"slew": 1},
    )
    run = drive(compiled(problem).online(), lambda t, x, u: u, [0], push(1), 14)
    assert 4.8 < run.x.max() <= 5


def test_dead_times_and_lags_that_differ_by_input_are_allowed_for():
    actuators = {"delay": {"ax": 0.1, "ay": 0.02}, "lag": {"ax": 0.02, "ay": 0.15}}
    problem = PUCK | {"barriers": {"pen": {"h": "2 - (x + 1)**2 - y**2"}}, "online": actuators}
    timing = {key: np.array(list(table.values())) for key, table in actuators.items()}
    run = drive(
        compiled(problem).online(), puck, [-1, 0, 0, 0], lambda t, x: 3 * np.cos([t, 2 * t]), 10, **timing
    )
    assert 0 <= (2 - (run.x[:, 0] + 1) ** 2 - run.x[:, 1] ** 2).min() < 0.2
    assert (run.status > 0).all()


def test_both_sides_of_a_sharp_corner_are_kept_together():
    safety_filter = compiled(PUCK | {"barriers": {"corner": {"h": "-0.34*x - 0.94*abs(y)"}}})
    for sideways in (0, 0.4, -1):
        x, y = drive(safety_filter, puck, [-3.5, 0.3, 0, 0], push(3, sideways), 6).x[:, :2].T
        assert (-0.34 * x - 0.94 * np.abs(y)).min() >= 0
        assert x[-1] > -0.1


def test_a_thin_post_is_not_missed_between_two_knots():
    """At 3 m/s a late stride is 0.1 m long, and the post is 0.02 m wide."""
    safety_filter = compiled(
        PUCK
        | {
            "barriers": {"post": {"h": "hypot(x, y) - 0.01"}},
            "backup": {"inputs": {"ax": "-9*vx", "ay": "-9*vy"}},
        }
    )
    starts = np.column_stack([np.linspace(-1.3, -0.3, 500), *np.outer([0, 3, 0], np.ones(500))])
    assert (safety_filter.step_many(starts).status == Status.INFEASIBLE).all()


def test_an_unstable_machine_is_kept_within_all_its_limits_against_a_hostile_controller():
    def cart_pole(t, x, u):
        sin, cos = np.sin(x[2]), np.cos(x[2])
        masses = np.array([[1.15, 0.105 * cos], [0.105 * cos, 0.0735]])
        cart_rate, pole_rate = np.linalg.solve(masses, [u[0] + 0.105 * x[3] ** 2 * sin, 0.105 * 9.81 * sin])
        return [x[1], cart_rate, x[3], pole_rate]

    problem = {key: table for key, table in example("cartpole").items() if key not in ("online", "plant")}
    safety_filter = compiled(problem)
    for reference in (
        push(12),
        lambda t, x: 12 * np.sign(np.sin(2 * t)),
        lambda t, x: -12 * np.sign(x[2] + 1e-9),
    ):
        run = drive(safety_filter, cart_pole, [0, 0, 0, 0], reference, 8)
        assert (np.abs(run.x[:, [0, 2]]).max(axis=0) <= [1.2, 0.25]).all()
        assert np.abs(run.x[:, 0]).max() > 0.5
        assert (run.status > 0).all()


def test_a_vehicle_that_cannot_stop_circles():
    problem = toy(
        periodic=["th"],
        states={"x": [-3, 3], "y": [-3, 3], "th": [-np.pi, np.pi]},
        inputs={"u": [-2, 2]},
        dynamics={"x": "cos(th)", "y": "sin(th)", "th": "u"},
        barriers={"across": {"h": "2.5 - abs(x)"}, "along": {"h": "2.5 - abs(y)"}},
    )
    run = drive(
        compiled(problem), lambda t, x, u: [np.cos(x[2]), np.sin(x[2]), u[0]], [0, 0, 0.3], push(0), 20
    )
    assert 2.3 < np.abs(run.x[:, :2]).max() <= 2.5


def test_the_weak_region_ahead_is_foreseen_and_costs_nothing_elsewhere():
    problem = CART | {
        "regions": {"ice": "x > 0", "dry": "else"},
        "constraints": {"grip": {"rule": "abs(u) <= 1", "region": "ice"}},
    }
    run = drive(
        compiled(problem),
        lambda t, x, u: [x[1], np.clip(u[0], -1, 1) if x[0] > 0 else u[0]],
        [-4, 0],
        push(5),
        6,
    )
    assert 1.95 < run.x[:, 0].max() <= 2
    # Braking by 1 all the way, it could not pass 2.45 m/s.
    assert run.x[:, 1].max() > 3.5


def test_friction_that_changes_sides_is_learned_and_rolled_through_a_standstill():
    def rubbing(t, x, u):
        return [x[1], 0.7 * u[0] - 0.5 * np.sign(x[1])]

    problem = CART | {"regions": {"forward": "v >= 0", "back": "else"}}
    model = cbfgen.fit(problem, dithered_log(rubbing, "xv", seconds=30, noise=1e-4))
    run = drive(compiled(model), rubbing, [-3, 0], push(5), 6)
    assert 1.9 < run.x[:, 0].max() <= 2
    assert (run.status > 0).all()


def test_a_wall_that_comes_nearer_is_kept_away_from():
    problem = CART | {
        "signals": {"wall": [0, 2.5], "pace": [-1, 1]},
        "rates": {"wall": "pace", "pace": "0"},
        "barriers": {"gap": {"h": "wall - x"}},
    }
    run = drive(compiled(problem), lambda t, x, u: [x[1], u[0], x[3], 0], [-3, 0, 2.5, -0.5], push(5), 5)
    assert 0 <= (run.x[:, 2] - run.x[:, 0]).min() < 1.2


def test_heating_with_the_square_of_the_current_is_kept_and_learned():
    problem = toy(
        states={"T": [20, 45]},
        inputs={"I": [-10, 10]},
        dynamics={"T": "0.03*I**2 - 0.1*(T - 20)"},
        barriers={"hot": {"h": "40 - T"}},
    )

    def hotter(t, x, u):
        return [0.03 * u[0] ** 2 - 0.1 * (x[0] - 20) + 0.5]

    with pytest.raises(cbfgen.CbfgenError, match=r"not affine in I.*barrier with a rate"):
        cbfgen.load_problem(problem | {"barriers": {"hot": {"h": "40 - T", "rate": 1}}})
    nominal = compiled(problem)
    logged = drive(nominal, hotter, [25], lambda t, x: 10 * np.sin([t]), 30)
    model = cbfgen.fit(
        problem, {"time": 0.02 * np.arange(len(logged.u)), "T": logged.measured[:, 0], "I": logged.u[:, 0]}
    )
    for current in (10, -10):
        run = drive(compiled(model), hotter, [35], push(current), 8)
        assert 39.9 < run.x.max() <= 40
        assert abs(run.u[-1, 0]) == pytest.approx((1.5 / 0.03) ** 0.5, rel=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_the_guarantee_holds_under_the_worst_error_within_the_band(side):
    """Noisy logs leave a wide band. A filter that took the mean for the truth would hit the wall."""
    log = dithered_log(
        lambda t, x, u: [x[1], 0.8 * u[0] + 0.3 * np.sin(23 * t)], "xv", seconds=20, noise=2e-3
    )
    model = cbfgen.fit(CART, log)
    machine, safety_filter = Dynamics(model), compiled(model)
    x = np.random.default_rng(0).uniform([-1, 0], [2, 3], (400, 2))
    x = x[safety_filter.step_many(x).status > 0]
    highest = x[:, 0].max()
    for _ in range(150):
        u = safety_filter.step_many(x, [5]).u
        slope = machine.mean(x, u) + side * machine.band(x, u)
        x = x + 0.02 * slope + 0.02**2 / 2 * slope[:, 1:] * [1, 0]
        highest = max(highest, x[:, 0].max())
    assert machine.band(x, u)[:, 1].min() > 0.1
    assert 1.9 < highest <= 2


def test_an_online_margin_replaces_the_chosen_one():
    def rests_at(**online):
        return drive(compiled(CART | {"online": online}).online(), cart, [0, 0], push(5), 6).x[-1, 0]

    assert rests_at(margin=0.3) == pytest.approx(1.7, abs=0.01)
    assert rests_at(margin={"wall": 0.01}) == pytest.approx(1.99, abs=0.005)
    rated = CART | {"barriers": {"wall": {"h": "2 - x", "rate": 4}}, "online": {"margin": 0.3}}
    assert drive(compiled(rated).online(), cart, [0, 0], push(5), 6).x[-1, 0] == pytest.approx(1.7, abs=0.01)


def test_a_load_that_was_never_logged_is_met_by_the_online_step():
    def loaded(t, x, u):
        return [x[1], 0.8 * u[0] - 0.3 * x[1] + 2]

    safety_filter = compiled(learned_cart())
    assert drive(safety_filter, loaded, [-3, 0], push(5), 6).x[:, 0].max() > 2
    assert 1.5 < drive(safety_filter.online(), loaded, [-3, 0], push(5), 6).x[:, 0].max() <= 2


def test_barriers_with_and_without_a_rate_are_kept_together():
    barriers = CART["barriers"] | {"speed": {"h": "1.5 - v", "rate": 5}}
    safety_filter = compiled(CART | {"barriers": barriers})
    run = drive(safety_filter, cart, [-3, 0], push(5), 6)
    assert run.x.max(axis=0) == pytest.approx([2, 1.5], abs=0.01)
    assert (run.x.max(axis=0) <= [2, 1.5]).all()
    assert [safety_filter.step(x, [5]).barrier for x in ([-3, 1.4], [1.85, 1])] == ["speed", "wall"]
