"""Lookup tables, and a fallback that follows the state."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import cbfgen
from cbfgen_runtime import Status
from support import compiled, toy


def drift_of(text, points, real="float64"):
    """dx = text + u, read from the C's cone of h = x."""
    problem = toy(signals={"s": [-3, 3]}, dynamics={"x": f"{text} + u"})
    safety_filter = compiled(problem, real=real)
    return np.array([safety_filter.cones(x)["floor"].mean[0] - x[0] for x in points])


@pytest.mark.parametrize(("real", "tolerance"), [("float64", 1e-12), ("float32", 1e-4)])
def test_a_table_is_linear_between_its_points_and_level_beyond_them(real, tolerance):
    random = np.random.default_rng(0)
    marks, values = np.sort(random.uniform(-2, 2, 30)), random.uniform(-1, 1, 30)
    x = np.concatenate([random.uniform(-3, 3, 100), marks, [-1e3, 1e3]])
    found = drift_of(f"interp(s, {marks.tolist()}, {values.tolist()})", [[0, s] for s in x], real)
    assert found == pytest.approx(np.interp(x, marks, values), abs=tolerance * 100)


def test_a_table_of_two_variables_is_bilinear():
    random = np.random.default_rng(1)
    across, along, values = [-1, 0, 0.5, 2], [-2, 1, 2], random.uniform(-1, 1, (4, 3))
    points = random.uniform(-3, 3, (200, 2))
    expected = RegularGridInterpolator((across, along), values)(np.clip(points, [-1, -2], 2))
    assert drift_of(f"interp(x, s, {across}, {along}, {values.tolist()})", points) == pytest.approx(expected)


def test_a_limit_from_a_table_is_kept_with_no_rate():
    problem = toy(
        states={"x": [0, 10], "v": [0, 4]},
        inputs={"u": [-2, 2]},
        dynamics={"x": "v", "v": "u"},
        barriers={"speed": {"h": "interp(x, [0, 2, 4, 5, 7, 8], [3, 3.5, 3, 1, 1, 3]) - v"}},
    )
    safety_filter, x, rooms = compiled(problem), np.zeros(2), []
    for _ in range(350):
        u = safety_filter.step(x, [2]).u[0]
        x = x + np.array([0.02 * x[1] + 0.0002 * u, 0.02 * u])
        rooms.append(np.interp(x[0], [0, 2, 4, 5, 7, 8], [3, 3.5, 3, 1, 1, 3]) - x[1])
    assert 0 <= min(rooms) < 0.02
    assert x[0] > 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("interp(x, [0, 2, 1], [1, 2, 3])", "must rise, but 1 follows 2"),
        ("interp(x, [0, 1], [1, 2, 3])", "2 points, and so needs 2 values, not 3"),
        ("interp(x, [0, x], [1, 2])", "two or more constants"),
        ("interp(x, [0], [1])", "two or more constants"),
        ("interp(x, 1, 2)", "wrong arguments"),
        ("interp(x, [0 1], [1 2])", "Commas stand between"),
        ("interp(x, x, [0, 1], [0, 1], [[1, 2]])", "needs 2 rows"),
        ("interp(x, [0, 1], [1, 2]", "expected ',' or '\\)'"),
        ("x[1]", "round brackets group"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cure(text, message):
    with pytest.raises(cbfgen.CbfgenError, match=f"dynamics.x.*{message}"):
        cbfgen.load_problem(toy(dynamics={"x": f"u + {text}"}))


@pytest.mark.parametrize("real", ["float64", "float32"])
def test_the_fallback_follows_the_state_where_that_is_finite(tmp_path, real):
    problem = toy(
        states={"x": [-2, 2], "v": [0, 4]},
        inputs={"u": [-5, 5]},
        dynamics={"x": "v", "v": "u"},
        fallback={"u": "1 - 2*v"},
        online={},
    )
    assert cbfgen.build(problem, [], tmp_path, real=real)["passed"]
    safety_filter = compiled(problem, real=real)
    for stepper in (safety_filter, safety_filter.online(), cbfgen.Reference(tmp_path)):
        results = [stepper.step(x) for x in ([np.nan, 1], [np.nan, 100], [1, np.nan], [1, np.inf])]
        assert {result.status for result in results} == {Status.BAD_INPUT}
        assert [result.u[0] for result in results] == [-1, -5, -3, -3]


def test_a_result_names_the_barrier_that_decides_and_unpacks_as_before():
    barriers = {"floor": {"h": "x", "rate": 2}, "ceiling": {"h": "1 - x", "rate": 2}}
    safety_filter = compiled(toy(inputs={"u": [-3, 3]}, barriers=barriers, online={}))
    for stepper in (safety_filter, safety_filter.online()):
        assert [stepper.step([0.5], [u]).barrier for u in (0, -3, 3)] == [None, "floor", "ceiling"]
    result = safety_filter.step([0.5], [3])
    assert len(result) == 6
    assert result._replace(margin=1).barrier == "ceiling"
