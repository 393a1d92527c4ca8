"""Barriers as engineers write them: each means what its author meant, or is refused with a cure that works."""

import math
import re

import numpy as np
import pytest

import cbfgen
from cbfgen.errors import ProblemError
from cbfgen_runtime import Status
from support import compiled, toy


def point(h, axes="x", rate=(2, 2), limit=50, **tables):
    """A point mass, with a position, a velocity and an acceleration on each axis."""
    return {
        "name": "point",
        "dt": 0.01,
        "states": {name: [-4, 4] for axis in axes for name in (axis, f"v{axis}")},
        "inputs": {f"a{axis}": [-limit, limit] for axis in axes},
        "dynamics": {k: v for axis in axes for k, v in {axis: f"v{axis}", f"v{axis}": f"a{axis}"}.items()},
        "barriers": {"keep": {"h": h, "rate": list(rate)}},
    } | tables


def drive(safety, start, wanted, steps=800, dt=0.01):
    """The exact motion of a point mass under the filter. `wanted` is its own controller."""
    x, path = np.array(start, dtype=float), []
    for _ in range(steps):
        u = safety.step(x, wanted(x)).u
        x[0::2] += dt * x[1::2] + dt**2 / 2 * u
        x[1::2] += dt * u
        path.append(x.copy())
    return np.array(path)


def warnings_of(problem):
    return "\n".join(cbfgen.load_problem(problem).warnings)


def rotor(h):
    problem = point(h, rate=(5, 5), periodic=["x"])
    problem["states"]["x"] = [-math.pi, math.pi]
    return problem


def test_a_barrier_that_jumps_at_the_wrap_is_refused_and_its_cosine_form_works():
    with pytest.raises(ProblemError, match=r"barriers\.keep\.h: h jumps where 'x' wraps") as refusal:
        cbfgen.load_problem(rotor("0.64 - (x - 3)**2"))
    cure = re.search(r'h = "(.*?)"', str(refusal.value))[1]
    assert cure == "cos(x - 3) - cos(0.8)"
    result = compiled(rotor(cure)).step([3.2, 0], [0])
    assert (result.status, result.u[0]) == (Status.OK, 0)


def test_a_range_that_rounds_pi_is_taken():
    problem = rotor("0.5 + sin(x)")
    problem["states"]["x"] = [-3.14, 3.14]
    assert warnings_of(problem) == ""


def test_the_cosine_form_covers_all_of_a_barriers_pieces():
    with pytest.raises(ProblemError, match=r"cos\(x - 3\) - cos\(0.8\)"):
        cbfgen.load_problem(rotor("0.8 - abs(x - 3)"))


def test_a_limit_beyond_the_wrap_is_refused():
    with pytest.raises(ProblemError, match=r"h jumps where 'x' wraps.*out of `periodic`"):
        cbfgen.load_problem(rotor("3.8 - x"))


@pytest.mark.parametrize("h", ["1 - (x - 0.5)**2", "cos(x) + 0.3", "1 - abs(x)"])
def test_a_barrier_that_keeps_away_from_the_wrap_or_crosses_it_smoothly_is_taken(h):
    assert warnings_of(rotor(h)) == ""


@pytest.mark.parametrize(
    ("h", "pieces", "truth"),
    [
        ("min(2 - x, 2 - y)", 2, lambda x, y: np.minimum(2 - x, 2 - y)),
        ("1 - abs(x) + 0*y", 2, lambda x, y: 1 - abs(x)),
        ("1 - sqrt(x**2)", 2, lambda x, y: 1 - abs(x)),
        ("1 - max(abs(x), abs(y))", 4, lambda x, y: 1 - np.maximum(abs(x), abs(y))),
        ("1.5 - abs(x) - 2*abs(y)", 4, lambda x, y: 1.5 - abs(x) - 2 * abs(y)),
        ("min(2 - x, min(2 - y, 1 + x)) / 3", 3, lambda x, y: np.min([2 - x, 2 - y, 1 + x], axis=0) / 3),
    ],
)
def test_a_barrier_with_kinks_keeps_every_side(h, pieces, truth):
    problem = point(h, "xy", rate=(2, 2), limit=200)
    assert cbfgen.load_problem(problem).pieces == {"keep": list(range(pieces))}
    assert "kink" not in warnings_of(problem)
    safety = compiled(problem)
    for seed in range(3):
        push = np.random.default_rng(seed).uniform(3, 9, 2)
        path = drive(safety, [-0.2, 0, 0.1, 0], lambda x, push=push: push)
        assert -1e-6 < truth(path[:, 0], path[:, 2]).min() < 0.05


@pytest.mark.untried
@pytest.mark.briefly_verified
def test_pieces_are_reported_under_their_barriers_name(tmp_path):
    plant = {"start": {"x": 0, "vx": 0}, "duration": 4, "reference": {"ax": "-3"}}
    result = cbfgen.build(point("1 - abs(x)", plant=plant), [], tmp_path)
    assert list(result["between_samples"]) == ["keep"]
    outcome = cbfgen.simulate(tmp_path)
    assert outcome["safe"]
    assert outcome["min_h_by_barrier"] == {"keep": outcome["min_h"]}
    assert outcome["min_h"] < 0.1


def test_a_union_stays_one_barrier_and_a_kink_that_cannot_be_split_is_named():
    union = point("max(x - 1, -x - 1)")
    assert len(cbfgen.load_problem(union).barriers) == 1
    assert "kink" not in warnings_of(union)
    assert "kink" in warnings_of(point("1 + sin(3*y)*abs(x)", "xy"))


@pytest.mark.parametrize(
    "h",
    [
        "1 - x - vx*abs(vx)/4",
        "1 - x - max(vx, 0)**2/4",
        "hypot(max(abs(x) - 1, 0), max(abs(y) - 1, 0)) - 0.3",
    ],
)
def test_a_kink_that_leaves_the_slope_whole_draws_no_warning(h):
    assert warnings_of(point(h, "xy", rate=[2], limit=5)) == ""


@pytest.mark.parametrize("h", ["2 - atan2(y, x)", "1/x - 1"])
def test_a_jump_from_safe_to_unsafe_is_named(h):
    assert "jumps from safe to unsafe" in warnings_of(point(h, "xy", rate=[2]))


@pytest.mark.parametrize("h", ["0.8 - abs(atan2(sin(x - 3), cos(x - 3)))", "0.8 - acos(cos(x - 3))"])
def test_a_distance_between_angles_is_kept_across_the_wrap(h):
    assert warnings_of(rotor(h)) == ""
    safety = compiled(rotor(h))
    for push, limit in ((5, 3.8), (-5, 2.2)):
        assert drive(safety, [3, 0], lambda x, push=push: [push], steps=400)[-1, 0] == pytest.approx(
            limit, abs=1e-3
        )


def test_too_many_pieces_are_refused_with_a_cure():
    h = "9 - " + " - ".join(f"abs(x + {k}*y + {k % 3}*vz + {k / 9})" for k in range(9))
    with pytest.raises(ProblemError, match=r"more than 128 smooth pieces.*hypot"):
        cbfgen.load_problem(point(h, "xyz", rate=[2]))


@pytest.mark.parametrize("real", ["float64", "float32"])
@pytest.mark.parametrize("h", ["2 - hypot(vx, vy)", "2 - sqrt(vx**2 + vy**2)"])
def test_a_speed_limit_lets_a_machine_at_rest_set_off(h, real):
    safety = compiled(point(h, "xy", rate=[2]), real=real)
    result = safety.step([0, 0, 0, 0], [1, 0])
    assert result.status == Status.OK
    np.testing.assert_array_equal(result.u, [1, 0])
    path = drive(safety, [0, 0, 0, 0], lambda x: [3, 4])
    assert 1.99 < np.hypot(path[:, 1], path[:, 3]).max() <= 2 + 1e-6


def test_a_norm_of_a_higher_order_lets_it_set_off_too():
    result = compiled(point("2 - (vx**4 + vy**4)**0.25", "xy", rate=[2]), real="float32").step(
        [0, 0, 0, 0], [1, 0]
    )
    assert (result.status, result.u.tolist()) == (Status.OK, [1, 0])


ROOTED, LOGARITHMIC = "sqrt(x**2 + y**2 - 1) - 0.5 + 0.1*vx", "log(x**2 + y**2 - 1) + 0.1*vx"


@pytest.mark.parametrize(
    ("h", "real"),
    [
        (ROOTED, "float64"),
        pytest.param(ROOTED, "float32", marks=pytest.mark.untried),
        pytest.param(LOGARITHMIC, "float64", marks=pytest.mark.untried),
        pytest.param(LOGARITHMIC, "float32", marks=pytest.mark.uncured),
    ],
)
def test_a_barrier_that_is_undefined_in_places_builds_and_says_so_there(h, real, tmp_path):
    assert cbfgen.build(point(h, "xy", rate=[2]), [], tmp_path, real=real)["passed"]
    safety = compiled(point(h, "xy", rate=[2]), real=real)
    assert safety.step([0.2, 0, 0.2, 0]).status == Status.BAD_INPUT
    assert safety.step([3, 0, 3, 0]).status == Status.OK


def unicycle(h):
    return {
        "name": "unicycle",
        "dt": 0.01,
        "periodic": ["th"],
        "states": {"x": [-5, 5], "y": [-5, 5], "th": [-math.pi, math.pi]},
        "inputs": {"v": [0.3, 1], "w": [-3, 3]},
        "dynamics": {"x": "v*cos(th)", "y": "v*sin(th)", "th": "w"},
        "barriers": {"post": {"h": h, "rate": 1}},
    }


def test_an_input_that_cannot_help_is_named_and_the_look_ahead_point_cures_that():
    assert re.search(
        r"input 'w' cannot help barrier 'post'.*look-ahead", warnings_of(unicycle("x**2 + y**2 - 1"))
    )
    ahead = unicycle("(x + 0.3*cos(th))**2 + (y + 0.3*sin(th))**2 - 1.3**2")
    assert warnings_of(ahead) == ""
    safety, x, nearest = compiled(ahead), np.array([-4, 0.3, 0.0]), np.inf
    for _ in range(1500):
        v, w = safety.step(x, [1, 0]).u
        x += 0.01 * np.array([v * math.cos(x[2]), v * math.sin(x[2]), w])
        nearest = min(nearest, math.hypot(x[0], x[1]))
    assert nearest > 1
    assert x[0] > 0


def test_an_input_that_has_nothing_to_do_with_a_barrier_draws_no_warning():
    assert warnings_of(point("1 - x", "xy")) == ""


@pytest.mark.parametrize(
    "zero", ["cosh(x)**2 - sinh(x)**2 - 1", "sin(2*x) - 2*sin(x)*cos(x)", "(x + 1)**2 - x**2 - 2*x - 1"]
)
def test_a_gain_that_is_zero_in_disguise_is_zero(zero):
    with pytest.raises(ProblemError, match="no input reaches it"):
        cbfgen.load_problem(toy(dynamics={"x": f"({zero})*u"}))


def test_a_tiny_gain_is_not_zero():
    assert cbfgen.load_problem(toy(dynamics={"x": "1e-20*(2 + sin(x))*u"})).dynamics[0][1] != 0


@pytest.mark.parametrize("word", ["ELSE", "Else", " else "])
def test_else_is_taken_in_any_case(word):
    assert cbfgen.load_problem(toy(regions={"forward": "x > 0", "backward": word})).regions.texts[1] == "else"


def moving_wall(**tables):
    return toy(signals={"w": [-2, 2]}, barriers={"wall": {"h": "w - x", "rate": 2}}) | tables


def test_a_signal_with_a_rate_moves():
    assert "[rates]" in warnings_of(moving_wall())
    assert warnings_of(moving_wall(rates={"w": "0"})) == warnings_of(moving_wall(rates={"w": "-1"})) == ""
    assert compiled(moving_wall(rates={"w": "-1"})).step([0, 0.1], [0]).u[0] == pytest.approx(-0.8)


@pytest.mark.parametrize("each", [False, True])
def test_rates_run_through_every_degree_and_through_families(each):
    """With w' = vw, vw' = -1 and h = w - x: h'' + 5 h' + 6 h >= 0."""
    problem = point(
        "w - x", rate=(2, 3), signals={"w": [-4, 4], "vw": [-2, 2]}, rates={"w": "vw", "vw": "-1"}
    )
    if each:
        problem["groups"] = {"gap": {"rows": [{"r": 0}, {"r": -1}]}}
        problem["barriers"]["keep"] |= {"h": "w - x - gap_r", "each": "gap"}
    expected = -1 + 5 * (-0.5 - 1) + 6 * 0.9
    assert compiled(problem).step([0, 1, 0.9, -0.5], [0]).u[0] == pytest.approx(expected)
    assert cbfgen.Reference(cbfgen.fit(problem)).step([0, 1, 0.9, -0.5], [0]).u[0] == pytest.approx(
        expected, abs=1e-5
    )


def test_labels_take_a_signals_motion_for_no_error_of_the_model():
    time = 0.02 * np.arange(600)
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 60), 10)
    log = {"time": time, "x": 0.02 * np.append(0, np.cumsum(u[:-1])), "u": u, "w": 2 - time % 4}
    summary = cbfgen.fit(moving_wall(rates={"w": "-1"}), log).summary
    assert summary["regions"]["all"]["channels"]["wall"]["error_before"] < 1e-9


def test_many_standing_signals_draw_one_warning():
    barriers = {f"wall{k}": {"h": f"w{k} - x", "rate": 2} for k in range(9)}
    (warning,) = cbfgen.load_problem(
        toy(signals={f"w{k}": [0, 2] for k in range(9)}, barriers=barriers)
    ).warnings
    assert warning.endswith("The same goes for 'w1', 'w2', 'w3' and 5 more.")


def test_a_rate_for_what_is_no_signal_is_refused():
    with pytest.raises(ProblemError, match=r"rates\.x: 'x' is not a signal"):
        cbfgen.load_problem(moving_wall(rates={"x": "1"}))


@pytest.mark.parametrize("table", [{"alpha": "k*h"}, {"rate": "k"}])
def test_a_signal_can_set_the_rate(table):
    safety = compiled(toy(signals={"k": [0.5, 4]}, barriers={"floor": {"h": "x", **table}}))
    assert [safety.step([0.5, k], [-9]).u[0] for k in (1, 3)] == pytest.approx([-0.5, -1.5])


def test_a_signal_that_can_turn_the_rate_negative_is_refused():
    with pytest.raises(ProblemError, match="whole range of each signal"):
        cbfgen.load_problem(toy(signals={"k": [-1, 4]}, barriers={"floor": {"h": "x", "alpha": "k*h"}}))
