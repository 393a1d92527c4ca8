import re

import numpy as np
import pytest

import cbfgen
from cbfgen import CbfgenError
from support import toy

pytestmark = pytest.mark.quick

PLANE = {"states": {"x": [-2, 2], "y": [-2, 2]}, "dynamics": {"x": "u", "y": "0"}}


@pytest.mark.parametrize(
    ("first", "second", "in_gap"),
    [
        ("x < 0.5", "x > 0.6", lambda x, y: 0.5 <= x <= 0.6),
        ("x < 0.5", "x > 0.5", lambda x, y: x == 0.5),
        ("x < 0.5", "x >= 0.5000001", lambda x, y: 0.5 <= x < 0.5000001),
        ("x < y", "x > y", lambda x, y: abs(x - y) < 1e-7),
        ("x**2 + y**2 <= 1", "hypot(x, y) >= 1.00001", lambda x, y: 1 - 1e-7 < np.hypot(x, y) < 1.0000101),
        ("sqrt(x) > 1", "else", lambda x, y: x < 0),
    ],
)
def test_gap_is_refused_with_a_state_in_it(first, second, in_gap):
    with pytest.raises(CbfgenError, match="gap") as caught:
        cbfgen.load_problem(toy(**PLANE, regions={"a": first, "b": second}))
    assert in_gap(*map(float, re.search(r"x = (\S+), y = (\S+)\. ", str(caught.value)).groups()))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x <= 0.3", "x > 0.3"),
        ("x < y", "y <= x"),
        ("x**2 + y**2 < 1", "hypot(x, y) >= 1"),
        ("x >= -2", "x < -3"),
    ],
)
def test_regions_that_cover_the_range_are_taken(first, second):
    assert cbfgen.load_problem(toy(**PLANE, regions={"a": first, "b": second})).regions.names == ("a", "b")


def test_region_inside_another_is_refused_with_the_cure():
    with pytest.raises(
        CbfgenError, match=r"regions.patch: it lies wholly inside 'road'.*and not \(0 < x < 1\)"
    ):
        cbfgen.load_problem(toy(regions={"road": "x >= -2", "patch": "0 < x < 1"}))


def test_overlap_that_needs_too_many_cones_is_refused():
    regions = {f"r{k}": f"{k / 5 - 0.5} <= x <= {k / 5 - 0.3}" for k in range(4)} | {"rest": "else"}
    tables = {
        "groups": {"g": {"rows": [{"a": 1}] * 2000}},
        "barriers": {"b": {"each": "g", "h": "x + g_a", "rate": 1}},
    }
    with pytest.raises(CbfgenError, match="10000 cones"):
        cbfgen.load_problem(toy(regions=regions, learning={"guard": {"x": 2}}, **tables))


@pytest.mark.parametrize("inside", ["x**2 + y**2 < 1", "0 < x < 0.05 and sin(3*y) > 0", "x > 1.9"])
def test_guard_enforces_every_region_within_its_reach(inside):
    problem = toy(
        **PLANE,
        periodic=["x"],
        barriers={"arc": {"h": "cos(pi*x/2)", "rate": 1}},
        regions={"a": inside, "b": "else"},
        learning={"guard": {"x": 0.2, "y": 0.1}},
    )
    regions, random = cbfgen.load_problem(problem).regions, np.random.default_rng(0)
    x = random.uniform(-2, 2, (20000, 2))
    truth = x + [0.2, 0.1] * np.clip(random.normal(0, 1, x.shape), -1, 1)
    truth[:, 0] = (truth[:, 0] + 2) % 4 - 2
    assert (regions.enforced(x) >= regions.holding(truth)).all()
    assert (regions.enforced(x).sum(axis=1) == 1).mean() > 0.7
