"""Jumps at borders: found in the logs, looked ahead through, estimated and simulated."""

import json
from functools import cache

import numpy as np
import pytest

import cbfgen
from cbfgen.checking.look_ahead_reference import LookAhead
from cbfgen.checking.verify import verify_files
from cbfgen.emit.bundle import bundle_files, compile_files, manifest_in
from cbfgen.emit.options import Options
from cbfgen.errors import ProblemError
from cbfgen.logs.reading import read_runs
from cbfgen.reporting.new_logs import judge
from cbfgen.simulation.closed_loop import drive
from cbfgen.simulation.plant import Simulator
from cbfgen.trying.course import Course
from cbfgen.trying.fleet import Subject
from cbfgen.trying.machines import Machines
from cbfgen.trying.plans import first_plans
from cbfgen_runtime import load
from cbfgen_runtime.manifest import c_files
from regions.rigs import BORDER, CART, DT, SIDES, WALL, Cart, found_in, latched
from shortcuts import shortcuts
from support import ROOT, compiled

KICKED = Cart(kick=0.9)
RATED = {"barriers": {"wall": {"h": "2 - x", "rate": [2, 2]}}}
BRAKES = {"backup": {"inputs": {"u": "-8*v"}}}


@cache
def stated_model(reset):
    return cbfgen.fit(latched(reset, **BRAKES))


def test_an_unstated_kick_is_found_and_the_cart_slows_before_it(tmp_path):
    result = cbfgen.build(CART | {"regions": "auto"}, [KICKED.log()], tmp_path)
    assert (result["passed"], result["trial"]["unsafe"], result["warnings"]) == (True, 0, [])
    (jump,) = cbfgen.load_model(tmp_path).summary["jumps"]
    size, band = jump["states"].pop("v")
    assert abs(size - 0.9) < band < 0.15
    assert not jump["states"]
    for seed in range(4):
        assert WALL - 0.2 < KICKED.charge(load(tmp_path).step, start=seed - 4.0, seed=seed)[0].max() <= WALL
    with shortcuts("draft", "briefly_verified"):
        cbfgen.report(tmp_path, [KICKED.log(seconds=15, seed=1)])
    page = (tmp_path / "report.html").read_text()
    assert "The labels along x, with the borders" in page
    assert "The new logs show no drift" in page


def test_the_size_of_a_stated_jump_is_corrected_and_the_way_back_has_none():
    problem, warnings = found_in(latched("v + 0.5"), KICKED.log())
    (jump,) = problem.jumps
    assert (jump.name, warnings) == ("latch", [])
    assert problem.evaluator(jump.change)(np.array([BORDER, 1.2])) == pytest.approx([0, 0.9], abs=0.02)
    near, far = problem.evaluator(jump.band)(np.array([[BORDER, 1.2], [BORDER, 3.5]]))[:, 1]
    assert 0 < 1.5 * near < far


def test_a_kick_where_the_problem_has_no_border_draws_a_warning():
    warning = found_in(CART, KICKED.log())[1][0]
    assert "'v' to jump" in warning
    assert float(warning.split("at x = ")[1].split()[0]) == pytest.approx(BORDER, abs=0.03)


def test_a_single_kick_is_left_out_and_named():
    model = cbfgen.fit(CART | RATED | {"regions": "auto"}, KICKED.log(seconds=8))
    assert any("'v' jumps by +0.9" in warning for warning in model.warnings)
    assert np.abs(model.regions[0].labels.residual).max() < 1


@pytest.mark.parametrize(("grip", "seconds"), [(0.4, 40), (3, 40), (3, 4.2)])
def test_a_change_of_the_dynamics_at_a_border_is_no_jump(grip, seconds):
    log = Cart(grip=lambda x, v: grip if x > BORDER else 1, noise=0).log(seconds)
    assert log["x"].max() > BORDER + 0.1
    assert not found_in(CART | {"regions": SIDES, "learning": {"guard": {"x": 0.1}}}, log)[0].jumps


def test_a_wind_that_begins_within_a_step_is_no_jump():
    for start in np.linspace(-1.6, -1.594, 6):
        _, _, u, x, v = Cart(wind=1.2, noise=0).run(lambda t, x: 0.1 * np.cos(9 * t), (start, 0.3), 7.2)
        log = {"time": DT * np.arange(len(u)), "x": x, "v": v, "u": u}
        assert not found_in(CART | {"regions": SIDES}, log)[0].jumps


def test_a_burst_of_vibration_about_a_border_is_no_jump():
    log = Cart().log(seconds=30)
    log["v"] += 0.5 * np.sin(45 * log["time"]) * (np.abs(log["v"]) < 0.6) * (log["time"] > 15)
    assert not found_in(CART | {"regions": {"back": "v < 0", "forth": "else"}}, log)[0].jumps


@pytest.mark.parametrize(("reset", "factor", "kick"), [("v + 0.9", 1, 0.9), ("0.6*v", 0.6, 0)])
def test_a_rollout_and_its_derivative_are_those_of_the_closed_form(reset, factor, kick):
    """At full braking throughout, the speed at the border follows from the energy."""

    def exact(u, seconds):
        x, v = -0.6 + 2.4 * DT + u * DT**2 / 2, 2.4 + u * DT
        arrival = np.sqrt(v**2 - 2 * 1.7 * (BORDER - x))
        since, after = seconds - DT - (v - arrival) / 1.7, factor * arrival + kick
        return np.array([BORDER + after * since - 0.85 * since**2, after - 1.7 * since])

    ahead = LookAhead(stated_model(reset))
    knots = list(
        ahead.rollouts.knots(ahead.backup, ahead.backup.laws[0], np.array([[-0.6, 2.4]]), np.ones((1, 1)))
    )
    index = 1 + next(k for k, knot in enumerate(knots) if knot.earlier)
    seconds = DT * ahead.backup.strides[: index + 1].sum()
    assert knots[index].x[0] == pytest.approx(exact(1, seconds), abs=1e-6)
    slope = (exact(1.001, seconds) - exact(0.999, seconds)) / 0.002
    assert knots[index].by_input[0, :, 0] == pytest.approx(slope, rel=1e-3)


def test_the_admitted_speed_before_a_kick_is_the_one_from_which_the_cart_can_stop():
    fastest = np.sqrt((np.sqrt(2 * 1.7 * (WALL - BORDER)) - 0.9) ** 2 + 2 * 1.7 * 1.0)
    step = compiled(stated_model("v + 0.9")).step
    assert step([BORDER - 1, 0.97 * fastest], [0]).status > 0
    assert step([BORDER - 1, 1.005 * fastest], [0]).status < 0


def test_a_jump_that_helps_is_not_counted_on_where_it_may_have_come_already():
    """From 2.8 m/s the cart needs 2.3 m, and has 1.8 m."""
    step = compiled(latched("v - 0.9", learning={"guard": {"x": 0.05}}, **BRAKES)).step
    assert step([BORDER - 0.1, 2.8], [0]).status > 0
    assert step([BORDER - 0.03, 2.8], [0]).status < 0


@cache
def sensed_model():
    log = {key: values for key, values in KICKED.log(seconds=60).items() if key != "v"}
    return cbfgen.fit(CART | {"regions": "auto", "online": {}, "sensors": {"x": {}}} | BRAKES, log)


def test_with_an_encoder_alone_the_kick_is_found_and_the_estimate_follows_it():
    assert sensed_model().summary["jumps"][0]["states"]["v"][0] == pytest.approx(0.9, abs=0.15)
    run, estimates = compiled(sensed_model()).online(), []

    def step(x, u_ref):
        estimates.append((result := run.step(x[:1], u_ref)).estimate[1])
        return result

    x, v, *_ = KICKED.charge(step)
    assert WALL - 0.5 < x.max() <= WALL
    after = np.argmax(x > BORDER) + 3
    assert np.abs(estimates - v)[after : after + 20].max() < 0.3


@pytest.mark.parametrize("kick", [0.9, 0.0, 1.6])
def test_new_logs_show_drift_only_where_the_jump_has_changed(kick):
    log = Cart(kick=kick).log(seconds=15, seed=2)
    for model in (cbfgen.load_model(ROOT / "tests" / "fixtures" / "format3_borders"), sensed_model()):
        own = {key: values for key, values in log.items() if key != "v" or not model.problem.sensors}
        drifts = judge(model, read_runs(model.problem, [own])).jump_drifts
        assert [one.state for one in drifts] == ["v"] * (kick != 0.9)
        assert all(one.size == pytest.approx(kick, abs=0.2) for one in drifts)


def test_the_c_verifies_in_float32_and_a_fault_in_either_use_of_a_jump_is_found():
    model = sensed_model()
    files = bundle_files(model, Options(real="float32"))
    manifest = json.loads(files["manifest.json"])
    assert verify_files(model, manifest, files, states=150)["failures"] == []
    for name, right in [
        ("toy_look_ahead.c", b"move_on(rollout->x, change);"),
        ("toy_estimator.c", b"own->mean[j] += chance * change[j];"),
    ]:
        assert right in files[name]
        spoilt = compile_files(files | {name: files[name].replace(right, b"")})
        assert not verify_files(model, manifest, files, states=150, compiled=spoilt)["passed"]


def test_a_rate_draws_a_warning_only_where_the_jump_can_break_it():
    assert "can break barrier 'wall'" in cbfgen.fit(latched(**RATED)).warnings[0]
    assert not any("jump" in warning for warning in cbfgen.fit(latched("0.5*v", **RATED)).warnings)


def test_the_plant_jumps_by_its_own_table_at_the_moment_of_the_crossing():
    plant = {"start": {"x": 0.01, "v": 1}, "duration": 1, "jumps": {"latch": {"states": {"v": "2*v"}}}}
    samples = drive(Simulator(cbfgen.load_problem(latched(plant=plant))), lambda t, x, u_ref: (u_ref, 1))
    assert list(samples)[-1].x == pytest.approx([BORDER + 2 * 0.81, 2], abs=1e-6)


def test_the_trials_machines_jump_on_the_way_in_and_not_on_the_way_out():
    files = bundle_files(model := stated_model("v + 0.9"), Options())
    course = Course(subject := Subject(model, manifest_in(files), c_files(files)))
    machines = Machines(course, first_plans(course, subject.compiled())[np.arange(2)])
    x = machines.advance(np.array([[BORDER - 0.005, 1], [BORDER + 0.005, -1]]), np.zeros((2, 1)))[0]
    assert x == pytest.approx(np.array([[BORDER + 1.9 * 0.015, 1.9], [BORDER - 0.015, -1]]))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"regions": "auto"}, "jumps: they name regions"),
        ({"regions": {}}, "a jump lies at the border of two regions"),
        ({"jumps": {"a": {"from": "before", "to": "passt", "states": {"v": 1}}}}, "jumps.a.to: .*'past'"),
        ({"jumps": {"a": {"to": "past", "states": {"v": 1}}}}, "jumps.a.from: this is required"),
        ({"jumps": {"a": {"form": "before"}}}, "jumps.a.form: unknown key; .*'from'"),
        ({"jumps": {"a": {"from": "before", "to": "past"}}}, "it changes no state"),
        ({"jumps": {"a": {"from": "before", "to": "past", "states": {"v": "v + u"}}}}, "jumps.a.states.v"),
        ({"regions": {"before": "x < 0", "past": "x > 1", "between": "else"}}, "have no border"),
    ],
)
def test_a_wrong_jump_is_refused_by_its_key(tables, message):
    with pytest.raises(ProblemError, match=message):
        cbfgen.load_problem(latched() | tables)
