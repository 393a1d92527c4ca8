"""A robot's spheres against each other, on a planar arm whose geometry is written out here."""

import itertools

import numpy as np
import pytest

import cbfgen
from support import compiled

LENGTH, RADIUS, ALONG = 0.4, 0.06, (0.1, 0.3)
URDF = "".join(
    f'<link name="l{k}"><inertial><origin xyz="0.2 0 0"/><mass value="1"/><inertia ixx="0.01" iyy="0.01" izz="0.01"/>'
    f'</inertial></link><joint name="j{k}" type="revolute"><parent link="l{k - 1}"/><child link="l{k}"/>'
    f'<origin xyz="{LENGTH * (k > 1)} 0 0"/><axis xyz="0 0 1"/>'
    '<limit lower="-2.6" upper="2.6" effort="30" velocity="2"/></joint>'
    for k in (1, 2, 3)
)
SPHERES = {f"l{k}": [[along, 0, 0, RADIUS] for along in ALONG] for k in (1, 2, 3)}


def arm(tables=None, **keys):
    robot = {"urdf": f'<robot name="arm"><link name="l0"/>{URDF}</robot>', "spheres": SPHERES} | keys
    return {"name": "arm", "dt": 0.005, "robot": robot} | (tables or {})


def gaps(q):
    """From each sphere of the first link to each of the last, by their numbers."""
    turns = np.exp(1j * np.cumsum(q))
    last = LENGTH * turns[:2].sum()
    return {
        (1 + i, 5 + j): abs(last + ALONG[j] * turns[2] - ALONG[i] * turns[0]) - 2 * RADIUS
        for i, j in itertools.product(range(2), repeat=2)
    }


def test_spheres_named_twice_give_each_pair_that_can_meet_once():
    gap = "hypot(sphere_x - sphere2_x, sphere_y - sphere2_y) - sphere_r - sphere2_r"
    problem = cbfgen.load_problem(
        arm({"barriers": {"own": {"each": ["sphere", "sphere"], "h": gap, "rate": 5}}})
    )
    postures = np.random.default_rng(1).uniform(-2.6, 2.6, (3000, 3))
    touching = {pair for q in postures for pair, size in gaps(q).items() if size < 0}
    names = [barrier.name for barrier in problem.barriers]
    assert touching
    assert (
        {f"own.{i}.{j}" for i, j in touching} <= set(names) <= {f"own.{i}.{j}" for i, j in gaps(postures[0])}
    )
    values = problem.evaluator([barrier.levels[0] for barrier in problem.barriers])(
        np.append(postures[0], [0, 0, 0])
    )
    expected = {f"own.{i}.{j}": size for (i, j), size in gaps(postures[0]).items()}
    assert values.ravel() == pytest.approx([expected[name] for name in names])


@pytest.mark.parametrize("table", [True, {"rate": 5}], ids=["plain", "rate"])
def test_arm_that_folds_onto_itself_stops_short(table):
    safety_filter, q, least = (
        compiled(arm(input="velocity", self_collision=table)),
        np.array([0, 1.0, 1.0]),
        np.inf,
    )
    folded = np.array([0, 2.3, 2.3])
    for _ in range(500):
        result = safety_filter.step(q, np.clip(3 * (folded - q), -2, 2))
        q, least = q + 0.005 * result.u, min(least, *gaps(q).values())
        assert result.status > 0
    assert min(gaps(folded).values()) < 0 < least + 1e-4 < 0.03


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (arm(self_collision=True, spheres={}), "robot.self_collision: it keeps spheres apart"),
        (arm(self_collision=True, locked={"j3": 0}), "robot.self_collision: no two spheres can meet"),
        (arm({"barriers": {"own": {"each": ["sphere"] * 3, "h": "sphere_x"}}}), "spheres twice"),
    ],
)
def test_self_collision_that_cannot_be_stated_is_refused_with_its_place(problem, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        cbfgen.load_problem(problem)
