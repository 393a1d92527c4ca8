"""Braking in time: the warning, its cures, and rate = "auto"."""

import re

import numpy as np
import pytest

import cbfgen
from cbfgen_runtime import Status, load
from printed_cures import cured
from support import compiled

DT = 0.01


def cart(rate, **tables):
    return {
        "name": "cart",
        "dt": DT,
        "states": {"x": [-10, 2], "v": [-3, 3]},
        "inputs": {"a": [-2, 2]},
        "dynamics": {"x": "v", "v": "a"},
        "barriers": {"wall": {"h": "1 - x", "rate": rate}},
    } | tables


def icy(rate, where="-4 <= x <= 2"):
    return cart(
        rate,
        regions={"ice": where, "dry": "else"},
        constraints={"grip": {"rule": "abs(a) <= 0.7", "region": "ice"}},
    )


def arrive(safety, *, gain=1.0, speed=3.0, noise=0.0, start=-9.9):
    """A cart that wants to keep its speed. Returns its highest x, the statuses, and where it began to brake."""
    random, (x, v), highest, statuses, began = np.random.default_rng(0), (start, speed), -np.inf, [], None
    for _ in range(1500):
        result = safety.step([x, v + noise * random.standard_normal()], [np.clip(5 * (speed - v), -2, 2)])
        a = gain * result.u[0]
        began = x if began is None and result.status != Status.OK else began
        x, v = x + DT * v + DT**2 / 2 * a, v + DT * a
        highest = max(highest, x)
        # At rest on the barrier itself, rounding decides between FILTERED and OUTSIDE.
        statuses.append(
            Status.FILTERED if result.status == Status.OUTSIDE and abs(1 - x) < 1e-5 else result.status
        )
    return highest, np.array(statuses), began


def late(problem, folder, logs=()):
    warnings = cbfgen.build(problem, list(logs), folder)["warnings"]
    return "\n".join(text for text in warnings if "was unsafe" in text)


def weak_log(gain, noise=0.0):
    random, x, v, rows = np.random.default_rng(1), -4.0, 0.0, []
    for step in range(4000):
        if step % 25 == 0:
            a = np.clip(random.uniform(-2.5, 2.5) - 0.25 * (x + 4), -2, 2)
        rows.append((step * DT, x, v + noise * random.standard_normal(), a))
        x, v = x + DT * v + DT**2 / 2 * gain * a, v + DT * gain * a
    return dict(zip(("time", "x", "v", "a"), np.array(rows).T, strict=True))


@pytest.mark.briefly_verified
def test_a_filter_that_brakes_too_late_draws_a_warning_with_an_admitted_state_and_a_cure(tmp_path):
    text = late(cart([3, 3]), tmp_path)
    x, v = map(float, re.search(r"From x = (\S+), v = (\S+), where", text).groups())
    assert "brakes too late" in text
    assert load(tmp_path).step([x, v]).status > 0
    assert arrive(load(tmp_path))[0] > 1.3

    assert late(cured(cart([3, 3]), re.search(r"Set .*: with that", text)[0]), tmp_path) == ""
    highest, statuses, _ = arrive(load(tmp_path))
    assert highest <= 1
    assert (statuses > 0).all()


@pytest.mark.quick
@pytest.mark.parametrize("real", ["float64", "float32"])
def test_automatic_rates_brake_late_and_in_time(real, tmp_path):
    result = cbfgen.build(cart("auto"), [], tmp_path, real=real)
    assert (result["passed"], result["warnings"]) == (True, [])
    highest, statuses, began = arrive(load(tmp_path))
    assert 0.999 < highest <= 1 + 1e-6
    assert (statuses > 0).all()
    assert 1 - began < 1.5 * 3**2 / (2 * 2)


def test_the_derived_functions_are_stored_and_can_be_stated_by_hand(tmp_path):
    model = cbfgen.fit(cart("auto"))
    cbfgen.save_model(model, tmp_path / "model.npz")
    by_hand = cart(None, barriers={"wall": {"h": "1 - x", "alpha": model.summary["automatic_rates"]["wall"]}})
    answers = [
        compiled(one).step([-1.7, 3], [0]).u[0]
        for one in (cbfgen.load_model(tmp_path / "model.npz"), by_hand)
    ]
    assert -2 < answers[0] == answers[1] < 0


@pytest.mark.uncured
@pytest.mark.briefly_verified
def test_ice_ahead_is_too_late_for_rates_that_do_on_asphalt_and_not_for_automatic_ones(tmp_path):
    assert late(cart([0.6, 6]), tmp_path) == ""
    assert "the constraint 'grip'" in late(icy([0.6, 6]), tmp_path)
    assert late(icy("auto"), tmp_path) == ""
    highest, statuses, began = arrive(load(tmp_path))
    assert 0.99 < highest <= 1
    assert (statuses > 0).all()
    assert 1 - began < 1.5 * 3**2 / (2 * 0.7)


def test_ice_that_the_machine_leaves_long_before_it_must_brake_costs_nothing():
    problem = icy("auto", "x <= -14") | {"states": {"x": [-20, 2], "v": [-3, 3]}}
    assert 1 - arrive(compiled(problem), start=-19)[2] < 1.5 * 3**2 / (2 * 2)


@pytest.mark.uncured
@pytest.mark.briefly_verified
def test_the_warning_and_the_rates_go_by_the_learned_model(tmp_path):
    log = weak_log(0.4, noise=0.005)
    assert "too late" in late(cart([0.6, 6]), tmp_path, [log])
    assert (
        late(cart("auto", barriers={"wall": {"h": "1 - x", "rate": "auto", "margin": 0.01}}), tmp_path, [log])
        == ""
    )
    highest, statuses, _ = arrive(load(tmp_path), gain=0.4, speed=2.5, noise=0.005)
    assert 0.9 < highest <= 1
    assert (statuses == Status.INFEASIBLE).mean() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_with_automatic_rates_no_safe_state_is_infeasible(seed):
    """Walls, discs and jerk-limited carts with random limits."""
    random = np.random.default_rng(seed)
    limit, speed = random.uniform(0.5, 5), random.uniform(1, 4)
    plane = {
        "states": {"x": [-6, 6], "y": [-6, 6], "vx": [-speed, speed], "vy": [-speed, speed]},
        "inputs": {"ax": [-9, 9], "ay": [-9, 9]},
        "dynamics": {"x": "vx", "y": "vy", "vx": "ax - 0.1*vx", "vy": "ay"},
        "constraints": {"grip": {"rule": f"hypot(ax, ay) <= {limit}"}},
    }
    jerk = {
        "states": {"x": [-10, 2], "v": [-speed, speed], "a": [-2, 2]},
        "inputs": {"j": [-limit, limit]},
        "dynamics": {"x": "v", "v": "a", "a": "j"},
    }
    h, tables = [
        ("x**2 + y**2 - 1", plane),
        ("hypot(x, y) - 1", plane),
        ("3 - abs(x)", plane),
        ("1 - x", jerk),
    ][seed]
    problem = cart(None, barriers={"keep": {"h": h, "rate": "auto"}}) | tables
    low, high = np.array(list(problem["states"].values())).T
    x = random.uniform(low, high, (20_000, len(low)))
    model = cbfgen.fit(problem)
    is_safe = (model.problem.evaluator(model.problem.levels)(x) >= 0).all(axis=1)
    assert is_safe.mean() > 0.15
    assert (compiled(model).step_many(x[is_safe]).status == Status.INFEASIBLE).mean() < 0.002


def test_a_headway_is_kept_although_braking_acts_on_it_at_once():
    problem = {
        "name": "follower",
        "dt": DT,
        "states": {"v": [0, 30], "z": [0, 200]},
        "inputs": {"a": [-2, 2]},
        "dynamics": {"v": "a", "z": "10 - v"},
        "barriers": {"headway": {"h": "z - 1.8*v", "rate": "auto"}},
    }
    safety, v, z, lowest = compiled(problem), 28.0, 190.0, np.inf
    for _ in range(3000):
        result = safety.step([v, z], [0])
        assert result.status > 0
        v, z = v + DT * result.u[0], z + DT * (10 - v) - DT**2 / 2 * result.u[0]
        lowest = min(lowest, z - 1.8 * v)
    assert 0 <= lowest < 0.1


def test_a_slow_creep_far_from_the_barrier_does_not_make_the_rate_timid():
    """Only the nearly empty tank rises with its pump off. Near the top, the outflow stops any rise at once."""
    problem = {
        "name": "tank",
        "dt": 0.1,
        "states": {"level": [0, 1]},
        "inputs": {"pump": [0, 0.1]},
        "dynamics": {"level": "pump + 0.002*(1 - tanh(20*level)) - 0.001*level"},
        "barriers": {"overflow": {"h": "0.85 - level", "rate": "auto"}},
    }
    safety = compiled(problem)
    assert safety.step([0.8], [0.1]).status == Status.OK
    assert (safety.step_many(np.linspace(0, 0.85, 200)[:, None], np.full((200, 1), 0.1)).status > 0).all()


@pytest.mark.briefly_verified
def test_where_no_rate_helps_the_warning_says_so(tmp_path):
    slope = cart("auto", dynamics={"x": "v", "v": "a + 0.5*(x + 6)"})
    assert "No rate helps" in late(slope, tmp_path)
