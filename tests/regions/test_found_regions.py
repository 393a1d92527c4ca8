"""regions = "auto", and the warning of a border that the problem lacks."""

import tomllib
from functools import cache

import numpy as np
import pytest

import cbfgen
from cbfgen.cli.summary import model_lines
from cbfgen.errors import ProblemError
from cbfgen.problem.jumps import faces_of
from regions.rigs import CART, DT, Cart, found_in
from support import compiled, example, scalar_log, toy

ICY = Cart(grip=lambda x, v: 0.5 if x > -1 else 1.0)
RATED = CART | {"barriers": {"wall": {"h": "2 - x", "rate": "auto"}}}


@cache
def icy_model():
    return cbfgen.fit(RATED | {"regions": "auto"}, ICY.log())


def test_ice_is_found_within_its_guard_and_the_filter_brakes_for_it():
    found = icy_model().summary["found_regions"]
    (stated, _), guard = found["regions"].values(), found["guard"]["x"]
    assert stated.startswith("x <= ")
    assert abs(float(stated.removeprefix("x <= ")) + 1) <= guard < 0.1
    assert not any("border" in warning for warning in icy_model().warnings)
    assert 1.5 < ICY.charge(compiled(icy_model()).step)[0].max() <= 2
    assert ICY.charge(compiled(RATED).step)[0].max() > 2


def test_the_printed_table_can_be_pasted_and_gives_the_same_filter():
    lines = model_lines(icy_model().summary)
    first = lines.index("  [regions]")
    pasted = cbfgen.fit(RATED | tomllib.loads("\n".join(lines[first : first + 5])), ICY.log())
    assert not any("border" in warning for warning in pasted.warnings)
    x = np.random.default_rng(0).uniform([-3, 0], [1.5, 2], (50, 2))
    ours, theirs = (compiled(model).step_many(x, np.full((50, 1), 1.7)).u for model in (icy_model(), pasted))
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_a_border_that_is_not_stated_draws_a_warning_with_its_place():
    for regions in ({}, {"slow": "v < 0", "fast": "else"}):
        warning = found_in(CART | {"regions": regions}, ICY.log())[1][0]
        assert float(warning.split("steps at x = ")[1].split()[0]) == pytest.approx(-1, abs=0.1)
        assert 'regions = "auto"' in warning


@pytest.mark.parametrize(
    "grip", [None, lambda x, v: 0.8 + 0.25 * np.tanh(2 * x + 2), lambda x, v: 0.8 + 0.2 * np.sin(3 * x) * v]
)
def test_a_smooth_error_gets_no_border_and_no_warning(grip):
    log = Cart(grip=grip).log(seconds=25)
    problem, warnings = found_in(CART | {"regions": "auto"}, log)
    assert (problem.regions.names, problem.jumps, warnings) == (("all",), (), [])
    assert found_in(CART, log)[1] == []


def test_two_borders_on_a_signal_and_a_state_give_three_regions():
    log = scalar_log(lambda x, u: u, steps=1500)
    load, x = 1 + 0.9 * np.sin(0.9 * log["time"]), np.zeros(1500)
    for k in range(1499):
        log["u"][k] += log["x"][k] - x[k]
        x[k + 1] = x[k] + 0.02 * log["u"][k] * (0.5 if load[k] > 1.3 else 1.5 if x[k] > 0.1 else 1)
    regions = found_in(toy(regions="auto", signals={"load": [0, 2]}), log | {"x": x, "load": load})[0].regions
    points = np.array([[-0.3, 1.5], [0.4, 1.5], [0.4, 1.1], [0.2, 0.3], [0, 1.1], [-0.3, 0.3]])
    heavy, right, left = regions.first(points).reshape(3, 2).tolist()
    assert (len(set(heavy)), len(set(right)), len(set(left)), len({*heavy, *right, *left})) == (1, 1, 1, 3)


def one_pass():
    """The cart speeds up once, under feedback alone, so that x and v rise together."""
    _, _, u, x, v = Cart(grip=ICY.grip, noise=0).run(lambda t, x: 0.2 * (1.5 - x[1]) + 0.1, (-4.5, 0), 7)
    return {"time": DT * np.arange(len(u)), "x": x, "v": v, "u": u}


def test_one_pass_cannot_tell_a_place_from_a_speed_and_a_second_pass_can():
    backwards = CART | {"regions": "auto", "states": dict(reversed(CART["states"].items()))}
    problem, (warning,) = found_in(backwards, one_pass())
    assert float(problem.regions.texts[0].removeprefix("x <= ")) == pytest.approx(-1, abs=0.05)
    assert "cannot tell the border at x = " in warning
    assert "at another 'v'" in warning
    problem, warnings = found_in(backwards, one_pass(), ICY.log(seconds=10))
    assert float(problem.regions.texts[0].removeprefix("x <= ")) == pytest.approx(-1, abs=0.05)
    assert warnings == []


def test_a_slow_actuator_hides_no_border_without_an_online_table():
    problem, warnings = found_in(CART | {"regions": "auto"}, Cart(grip=ICY.grip, lag=0.1).log(seconds=25))
    assert problem.regions.first(np.array([[-1.05, 1], [-0.95, 1], [-3, -1], [1, -1]])).tolist() == [
        0,
        1,
        0,
        1,
    ]
    assert warnings == []


def test_dry_friction_is_calibrated_and_gets_no_border_of_its_own():
    problem, warnings = found_in(CART | {"regions": "auto"}, Cart(grip=ICY.grip, friction=0.2).log())
    assert [face.variable.name for face in faces_of(problem.regions)] == ["x"]
    assert problem.calibration["frictions"]["v"]["size"] == pytest.approx(0.2, rel=0.15)
    assert warnings == []


@pytest.mark.parametrize("steps", [0, 30])
def test_without_enough_logs_there_is_one_region(steps):
    logs = [scalar_log(lambda x, u: 0.7 * u, steps=steps)] if steps else []
    model = cbfgen.fit(toy(regions="auto", learning={"window": 0}), logs)
    assert model.summary["found_regions"] == {"regions": {"all": "else"}, "guard": {}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"regions": "automatic"}, 'regions: expected "auto", or a table'),
        (
            {"regions": "auto", "constraints": {"grip": {"rule": "u <= 1", "region": "r1"}}},
            "Paste the .regions.",
        ),
    ],
)
def test_what_cannot_go_with_found_regions_is_refused(tables, message):
    with pytest.raises(ProblemError, match=message):
        cbfgen.load_problem(CART | tables)


def test_a_plant_without_borders_of_its_own_is_refused_with_the_cure(tmp_path):
    with pytest.raises(ProblemError, match="Give each of these tables a `where`"):
        cbfgen.learn(example("acc", regions="auto"), tmp_path)
