"""The backup: what is derived, what the user states, and what is said when there is none."""

from dataclasses import replace

import numpy as np
import pytest

import cbfgen
from cbfgen.design.backup import derive
from cbfgen.learning.model_file import model_bytes
from cbfgen_runtime import Status
from look_ahead.machines import CART, PUCK, cart, cart_filter, mixed_model, push
from online.machines import drive
from support import compiled, toy


def test_the_same_problem_gives_the_same_backup_and_a_model_file_keeps_it(tmp_path):
    assert model_bytes(cbfgen.fit(CART)) == model_bytes(cart_filter()[0])
    cbfgen.save_model(mixed_model(), tmp_path / "model.npz")
    assert model_bytes(cbfgen.load_model(tmp_path / "model.npz")) == model_bytes(mixed_model())


def test_among_obstacles_it_stops_wherever_it_is():
    barriers = {"post": {"h": "hypot(x + 1.5, y) - 0.7"}}
    safety_filter = compiled(PUCK | {"barriers": barriers})
    angles = np.linspace(0, 2 * np.pi, 50)
    beside = np.column_stack([0.72 * np.cos(angles) - 1.5, 0.72 * np.sin(angles), 0 * angles, 0 * angles])
    assert (safety_filter.step_many(beside).status == Status.OK).all()


def test_the_users_own_backup_is_the_one_that_is_rolled_out():
    """Under u = -v, the cart goes on for v metres."""
    model = cbfgen.fit(CART | {"backup": {"inputs": {"u": "-v"}, "horizon": 6}})
    safety_filter = compiled(model)
    assert model.summary["backup"]["horizon"] == pytest.approx(6, rel=0.05)
    assert safety_filter.step([0, 1.9]).status > 0
    assert safety_filter.step([0, 2.2]).status == Status.INFEASIBLE
    assert 1.9 < drive(safety_filter, cart, [-3, 0], push(5), 10).x[:, 0].max() <= 2


def test_a_short_horizon_admits_less_and_nothing_that_is_lost():
    model = cbfgen.fit(CART | {"backup": {"horizon": 0.1}})
    x, v = np.random.default_rng(0).uniform([0, 0], [2, 3], (5000, 2)).T
    is_admitted = compiled(model).step_many(np.column_stack([x, v])).status > 0
    assert is_admitted.any()
    assert not (is_admitted & (x + v**2 / 10 > 2)).any()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"dynamics": {"x": "v", "v": "u + 6"}},
            r"no backup controller was found.*from x = .*, v = .*\[backup\]",
        ),
        (
            {"backup": {"inputs": {"u": "3 + abs(v)"}}},
            r"\[backup\] inputs: they keep the barriers from no state.*signs",
        ),
        ({"backup": {"inputs": {"w": "0"}}}, "backup.inputs.*'w' is not an input"),
        ({"backup": {"horizon": 0.01}}, "backup.horizon.*at least 4 periods"),
        ({"barriers": {"wall": {"h": "x - 3"}}}, "next to no state of the operating range.*sign"),
        ({"barriers": {"wall": {"h": "2 - x", "rate": 1}}, "backup": {}}, "only a barrier without a rate"),
        ({"online": {"margin": {"door": 0.1}}}, "online.margin.*'door' is not a barrier"),
        ({"signals": {"gap": [0, 1]}, "rates": {"gap": "-v"}}, "rates.gap.*depends on the state 'v'"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_place_and_cure(tables, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        cbfgen.fit(CART | tables)


def test_the_cure_for_no_backup_works():
    """The limits can hold the machine once they are wider than the push."""
    assert cbfgen.fit(CART | {"dynamics": {"x": "v", "v": "u + 6"}, "inputs": {"u": [-9, 5]}}).warnings == []


def test_an_input_without_limits_is_taken():
    run = drive(compiled(toy(barriers={"floor": {"h": "x"}})), lambda t, x, u: u, [1], push(-50), 1)
    assert 0 <= run.x.min() < 0.01


def test_compare_says_why_it_needs_rates(tmp_path):
    with pytest.raises(cbfgen.CbfgenError, match=r"oracle needs a rate.*'wall' has none"):
        cbfgen.compare(CART | {"plant": {"start": {"x": 0, "v": 0}, "duration": 1}}, tmp_path)


def test_a_stiff_backup_of_your_own_admits_what_its_brakes_can_stop():
    """At 5 m/s2 the cart stops from 3 m/s in 0.9 m."""
    step = compiled(CART | {"backup": {"inputs": {"u": "-30*v"}}}).step
    assert step([1.0, 3.0], [0]).status > 0 > step([1.12, 3.0], [0]).status


def test_a_slight_direct_gain_on_a_position_does_not_slow_the_backup():
    """As an elevator lifts an aircraft a little by itself. A fit finds such gains where the model has none."""
    plain = cart_filter()[0].summary["backup"]
    brushed = cbfgen.fit(CART | {"dynamics": {"x": "v - 0.002*u", "v": "u"}}).summary["backup"]
    assert brushed["horizon"] == pytest.approx(plain["horizon"], rel=0.2)
    assert brushed["admitted"] == pytest.approx(plain["admitted"], abs=0.02)


def test_tuning_that_loses_the_long_runs_is_undone(monkeypatch):
    monkeypatch.setattr(
        derive, "tuned", lambda trials, backup, starts: replace(backup, laws=abs(backup.laws))
    )
    model = cbfgen.fit(CART)
    assert model.warnings == []
    assert 1.9 < drive(compiled(model), cart, [-3, 0], push(5), 10).x[:, 0].max() <= 2
