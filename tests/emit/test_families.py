"""Families of barriers and the working set, against the same barriers stated and solved one by one."""

import numpy as np
import pytest

import cbfgen
from cbfgen.checking.reference import Reference
from cbfgen.problem.variables import sample
from cbfgen_runtime import Status
from random_robots import random_urdf
from support import compiled

POST = {"x": [-5, 5], "y": [-5, 5], "r": [0.1, 0.6]}
MOVING = POST | {"vx": [-1, 1], "vy": [-1, 1]}
CLEAR = {"each": "post", "h": "hypot(x - post_x, y - post_y) - post_r", "rate": [2, 3]}
SPHERES = {"l2": [[0, 0, 0.1, 0.05], [0.1, 0, 0, 0.08]], "l3": [[0.05, -0.1, 0.2, 0.1]]}
GAP = "hypot({0}_x - {1}_x, {0}_y - {1}_y, {0}_z - {1}_z) - {2} - {1}_r"


def point(**tables):
    return {
        "name": "point",
        "dt": 0.01,
        "states": {"x": [-5, 5], "y": [-5, 5], "vx": [-2, 2], "vy": [-2, 2]},
        "inputs": {"ax": [-8, 8], "ay": [-8, 8]},
        "dynamics": {"x": "vx", "y": "vy", "vx": "ax - 0.1*vx", "vy": "ay"},
        "barriers": {"clear": CLEAR},
    } | tables


def posts(slots, signals=POST, **keys):
    return {"post": {"slots": slots, "signals": signals, **keys}}


def arm(kind, slots=2):
    return {
        "name": "bot",
        "dt": 0.002,
        "robot": {
            "urdf": random_urdf(1, 3, ("revolute", "prismatic"), chain=True),
            "input": kind,
            "spheres": SPHERES,
        },
        "groups": {"ball": {"slots": slots, "signals": dict.fromkeys("xyz", (-1, 1)) | {"r": [0, 0.1]}}},
        "barriers": {
            "clear": {"each": ["sphere", "ball"], "h": GAP.format("sphere", "ball", "sphere_r"), "rate": 5}
        },
    }


def slippery_log(steps=1500):
    """The point with 70 % of its gain, in a wind."""
    random = np.random.default_rng(0)
    rows, state, u = [], np.zeros(4), np.zeros(2)
    for step in range(steps):
        u = random.uniform(-5, 5, 2) - state[:2] - 2 * state[2:] if step % 10 == 0 else u
        rows.append([0.01 * step, *state, *u])
        push = 0.7 * u + [0.5, 0]
        state = state + 0.01 * np.append(state[2:] + 0.005 * push, push)
    log = dict(zip(["time", "x", "y", "vx", "vy", "ax", "ay"], np.array(rows).T, strict=True))
    return log | {name: log[name] + 0.002 * random.standard_normal(steps) for name in ("vx", "vy")}


@pytest.fixture(scope="module")
def sixteen_moving():
    return compiled(point(groups=posts(16, MOVING, rates={"x": "vx", "y": "vy"})))


def test_moving_obstacle_has_the_cone_of_its_closed_form(sixteen_moving):
    state, post = np.array([1.0, 0.5, -0.7, 0.2]), np.array([-1.0, 0.2, 0.4, 0.3, -0.6])
    gap, speed = state[:2] - post[:2], state[2:] - post[3:]
    distance = np.linalg.norm(gap)
    normal, closing = gap / distance, gap @ speed / distance
    constant = (
        (speed @ speed - closing**2) / distance
        - 0.1 * state[2] * normal[0]
        + 5 * closing
        + 6 * (distance - 0.4)
    )
    x = np.concatenate([state, [3], np.ones(10), post, np.zeros(13 * 5)])
    assert sixteen_moving.cones(x)["clear.3"].mean == pytest.approx([constant, *normal])


@pytest.mark.parametrize("filler", [0.0, np.nan, np.inf, 1e30])
def test_unused_slot_may_hold_anything(sixteen_moving, filler):
    x = np.concatenate([[0, 0, 1, 0], [1], [1.5, 0, 0.5, 0, 0], np.full(15 * 5, filler)])
    result = sixteen_moving.step(x, [8, 0])
    assert (result.status, result.out_of_range) == (Status.FILTERED, False)
    assert result.u == pytest.approx([0.1 - 5 + 6, 0])
    x[4] = 0
    assert sixteen_moving.step(x, [8, 0])[:2] == (pytest.approx([8, 0]), Status.OK)


@pytest.mark.parametrize("count", [17, -1, np.nan, 1e30])
def test_count_beyond_the_slots_is_bad_input(sixteen_moving, count):
    x = np.concatenate([[0, 0, 0, 0], [count], np.tile([3, 3, 0.5, 0, 0], 16)])
    assert sixteen_moving.step(x).status == Status.BAD_INPUT


@pytest.mark.parametrize("kind", ["torque", "velocity"])
def test_spheres_against_obstacles_are_the_barriers_stated_one_by_one(kind):
    family = arm(kind)
    places = [(link, sphere) for link, spheres in SPHERES.items() for sphere in spheres]
    points = {f"p{k}": {"link": link, "at": sphere[:3]} for k, (link, sphere) in enumerate(places)}
    barriers = {
        f"clear.{k + 1}.{slot}": {"h": GAP.format(f"p{k}", f"ball{slot}", sphere[3]), "rate": 5}
        for k, (_, sphere) in enumerate(places)
        for slot in (1, 2)
    }
    singly = cbfgen.fit(family | {"robot": family["robot"] | {"points": points}, "barriers": barriers})
    model = cbfgen.fit(family)
    peers = (compiled(model), Reference(model))
    for x in sample(model.problem.variables, 5):
        x[len(model.problem.states)] = 2
        expected = Reference(singly).cones(x)
        for peer in peers:
            assert {name: cone.mean for name, cone in peer.cones(x).items()} == {
                name: pytest.approx(cone.mean, rel=1e-8, abs=1e-10) for name, cone in expected.items()
            }


@pytest.mark.untried
@pytest.mark.parametrize("real", ["float64", "float32"])
def test_learned_family_with_a_goal_and_two_regions_verifies(tmp_path, real):
    problem = point(
        groups=posts(22)
        | {"wall": {"rows": [{"a": 1, "b": 0}, {"a": -1, "b": 0}, {"a": 0, "b": "1 + 0.1*x"}]}},
        barriers={
            "clear": CLEAR,
            "inside": {"each": "wall", "h": "4.5 - wall_a*x - wall_b*y", "rate": 2},
            "slow": {"h": "6 - vx**2 - vy**2", "rate": 5},
        },
        goals={"cruise": {"V": "(vx - 1)**2", "rate": 1}},
        regions={"west": "x < 0", "east": "else"},
        learning={"guard": {"x": 1}},
    )
    result = cbfgen.build(problem, [slippery_log()], tmp_path, real=real)
    assert result["passed"], result["verification"]["failures"]
    assert {"FILTERED", "INFEASIBLE"} <= set(result["verification"]["statuses"])
    assert set(result["regions"]["west"]["channels"]) <= {"vx", "vy"}


def test_answer_to_a_thousand_barriers_is_clarabels_and_reports_the_smallest_margin():
    angles = np.random.default_rng(0).permutation(np.linspace(0, 2 * np.pi, 1024, endpoint=False))
    rows = [{"c": np.cos(angle), "s": np.sin(angle)} for angle in angles]
    barriers = {"ring": {"each": "side", "h": "3 - side_c*x - side_s*y", "rate": [2, 3]}}
    model = cbfgen.fit(point(groups={"side": {"rows": rows}}, barriers=barriers))
    safety_filter, reference, statuses = compiled(model), Reference(model), set()
    for x, u_ref in zip(
        0.7 * sample(model.problem.states, 30), sample(model.problem.inputs, 30, 1), strict=True
    ):
        result, expected = safety_filter.step(x, u_ref), reference.step(x, u_ref)
        assert result.status == expected.status
        assert result.margin == pytest.approx(expected.margin, abs=1e-6)
        assert result.status == Status.INFEASIBLE or result.u == pytest.approx(expected.u, abs=1e-4)
        statuses.add(result.status)
    assert statuses >= {Status.OK, Status.FILTERED, Status.INFEASIBLE}


def test_code_does_not_grow_with_the_obstacles(tmp_path):
    sizes = []
    for slots in (12, 120):
        cbfgen.generate(cbfgen.fit(arm("torque", slots)), tmp_path)
        sizes.append(sum(path.read_text().count(";") for path in tmp_path.glob("*.c")))
    assert sizes[0] == sizes[1]


def test_online_filter_passes_moving_obstacles_that_come_from_the_plant(tmp_path):
    plant = {
        "start": {"x": -4, "y": 0.1, "vx": 0, "vy": 0},
        "duration": 5,
        "reference": {"ax": "3*(1.5 - vx)", "ay": "-y - vy"},
        "dynamics": {"vx": "ax + 1"},
        "groups": {"post": [{"x": "1 - 0.5*t", "y": 0, "r": 0.5, "vx": -0.5, "vy": 0}]},
    }
    problem = point(groups=posts(4, MOVING, rates={"x": "vx", "y": "vy"}), plant=plant, online={})
    assert cbfgen.build(problem, [], tmp_path)["passed"]
    outcome = cbfgen.simulate(tmp_path)
    assert outcome["safe"] and outcome["min_h"] < 0.2


@pytest.mark.parametrize(
    ("tables", "cure"),
    [
        ({"groups": {"posts": posts(2)["post"]}}, "each: 'post' is not a group; the nearest is 'posts'"),
        ({"groups": {"post": {"slots": 2}}}, "either `slots` and `signals`, or `rows`"),
        ({"groups": posts(2, rates={"x": "vx"})}, r"rates\.x: .*'vx'"),
        (
            {"groups": {"post": {"rows": [{"x": 1, "y": 1, "r": 1}, {"x": 1}]}}},
            "row 2 must have just the columns",
        ),
        ({"groups": posts(2), "signals": {"post_count": [0, 1]}}, "'post_count' exists already"),
        ({"groups": posts(2), "parameters": {"post_r": 1}}, "'post_r' is taken"),
        ({"groups": posts(2, POST | {"r": [1, 0]})}, r"groups\.post: expected \[low, high\]"),
        ({"groups": {"post": {"rows": [{"x": 1, "y": 1, "r": 1}] * 2100}}}, "2100, and the limit is 2048"),
    ],
)
def test_faulty_group_is_refused_with_its_cure(tables, cure):
    with pytest.raises(cbfgen.CbfgenError, match=cure):
        cbfgen.load_problem(point(**tables))
