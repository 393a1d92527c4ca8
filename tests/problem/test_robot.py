"""[robot]: kinematics and dynamics against MuJoCo, and what a URDF can get wrong."""

import re

import numpy as np
import pytest

import cbfgen
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.variables import sample
from random_robots import Mujoco, random_urdf
from support import compiled

AT = [0.05, -0.1, 0.2]
CHAIN = random_urdf(0, 3, ("revolute",), chain=True)
LIMITS = {"joint_limits": {"rate": 5}}


def robot(urdf, tables=None, **keys):
    return {"name": "bot", "dt": 0.002, "robot": {"urdf": urdf, **LIMITS, **keys}, **(tables or {})}


def derivatives(problem, x, u, rows=None):
    rows = problem.dynamics if rows is None else rows
    return problem.evaluator([term for row in rows for term in row])(x).reshape(len(rows), -1) @ np.append(
        1, u
    )


def with_mass(urdf, link, mass, at):
    return urdf.replace(
        "</robot>",
        f'<link name="load"><inertial><mass value="{mass}"/><inertia ixx="1e-12" iyy="1e-12" izz="1e-12"/></inertial>'
        f'</link><joint name="grip" type="fixed"><parent link="{link}"/><child link="load"/>'
        f'<origin xyz="{" ".join(map(str, at))}"/></joint></robot>',
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_tree_moves_as_in_mujoco(seed):
    urdf = random_urdf(seed, 7)
    barriers = {axis: {"h": f"tip_{axis} + j1", "rate": 1} for axis in "xyz"}
    problem = cbfgen.load_problem(
        robot(urdf, {"barriers": barriers}, points={"tip": {"link": "l7", "at": AT}})
    )
    names = re.findall(r'<joint name="(\w+)" type="(?!fixed)', urdf)
    assert [state.name for state in problem.states] == names + [f"{name}_vel" for name in names]
    assert [u.name for u in problem.inputs] == [f"{name}_cmd" for name in names]
    peer, count = Mujoco(urdf, names), len(names)
    for x, u in zip(sample(problem.states, 5), sample(problem.inputs, 5), strict=True):
        expected = peer.accelerations(x[:count], x[count:], u)
        # MuJoCo finds the principal axes of an inertia to about six digits.
        assert derivatives(problem, x, u) == pytest.approx(np.append(x[count:], expected), rel=1e-5, abs=1e-3)
        tip = problem.evaluator([b.levels[0] for b in problem.barriers[:3]])(x) - x[names.index("j1")]
        assert tip == pytest.approx(peer.point("l7", AT), abs=1e-8)


def test_mimic_joint_follows_its_leader_and_adds_its_inertia():
    follower = '<mimic joint="j1" multiplier="-0.5" offset="0.2"/><parent link="l2"/>'
    problem = cbfgen.load_problem(robot(CHAIN.replace('<parent link="l2"/>', follower)))
    assert list(problem.joints) == ["j1", "j2"]
    peer, spread = Mujoco(CHAIN, ["j1", "j2", "j3"]), np.array([[1, 0], [0, 1], [-0.5, 0]])
    x, u = np.array([0.3, -0.7, 1.1, 0.4]), np.array([3.0, -2.0])
    state = (spread @ x[:2] + [0, 0, 0.2], spread @ x[2:])
    drift = peer.accelerations(*state, np.zeros(3))
    mass = np.linalg.inv([peer.accelerations(*state, torque) - drift for torque in np.eye(3)])
    expected = np.linalg.solve(spread.T @ mass @ spread, u + spread.T @ mass @ drift)
    assert derivatives(problem, x, u)[2:] == pytest.approx(expected, rel=1e-5)


def test_locked_joint_is_a_fixed_one_at_that_position():
    points, barriers = {"tip": {"link": "l3", "at": AT}}, {"barriers": {"b": {"h": "tip_x", "rate": 1}}}
    problem = cbfgen.load_problem(robot(CHAIN, barriers, locked={"j2": 0.4}, points=points, input="velocity"))
    peer = Mujoco(CHAIN, ["j1", "j2", "j3"])
    peer.accelerations([0.1, 0.4, -0.3], np.zeros(3), np.zeros(3))
    assert problem.evaluator(problem.barriers[0].levels)([0.1, -0.3]) == pytest.approx(
        [peer.point("l3", AT)[0]]
    )
    assert problem.limits[1].tolist() == [2, 2]


def test_error_terms_are_the_effects_of_a_load_and_of_friction():
    problem = cbfgen.load_problem(robot(CHAIN))
    x, u = np.array([0.3, -0.7, 0.5, 1.1, 0.4, -0.9]), np.array([3.0, -2.0, 1.0])
    effects = np.array([derivatives(problem, x, u, rows) for rows in problem.error_terms])
    assert effects.shape == (6, 4 + 2 * 3) and not effects[:3].any()

    def moved(urdf, torques=u):
        return Mujoco(urdf, ["j1", "j2", "j3"]).accelerations(x[:3], x[3:], torques)

    def loaded(at):
        return (moved(with_mass(CHAIN, "l3", 1e-5, at)) - moved(CHAIN)) / 1e-5

    assert effects[3:, 0] == pytest.approx(loaded(np.zeros(3)), rel=1e-3)
    for axis, at in enumerate(0.1 * np.eye(3)):
        assert effects[3:, 1 + axis] == pytest.approx((loaded(at) - loaded(-at)) / 0.2, rel=1e-3, abs=1e-2)
    for joint, push in enumerate(np.eye(3)):
        slowing = moved(CHAIN, u - push) - moved(CHAIN)
        expected = np.outer(slowing, [x[3 + joint], np.sign(x[3 + joint])])
        assert effects[3:, 4 + 2 * joint : 6 + 2 * joint] == pytest.approx(expected, rel=1e-4)


def test_plant_carries_loads_and_further_torques():
    plant = {
        "start": dict.fromkeys(["j1", "j2", "j3", "j1_vel", "j2_vel", "j3_vel"], 0),
        "duration": 1,
        "loads": {"box": {"link": "l3", "at": AT, "mass": 2}},
        "torques": {"j2": "-3*j2_vel"},
    }
    problem = cbfgen.load_problem(robot(CHAIN, {"plant": plant}))
    x, u = np.array([0.3, -0.7, 0.5, 1.1, 0.4, -0.9]), np.array([3.0, -2.0, 1.0])
    found = vectorised(problem.plant.dynamics[0], [v.symbol for v in problem.states + problem.inputs])(
        [*x, *u]
    )
    peer = Mujoco(with_mass(CHAIN, "l3", 2, AT), ["j1", "j2", "j3"])
    assert found[3:] == pytest.approx(peer.accelerations(x[:3], x[3:], u - [0, 1.2, 0]), rel=1e-5)


def test_limits_take_a_line_each_and_ranges_can_be_narrowed():
    tables = {"states": {"j2": [-0.5, 0.25]}, "inputs": {"j3_cmd": [-5, 5]}}
    problem = cbfgen.load_problem(robot(CHAIN, tables, speed_limits={"rate": 10}))
    h = problem.evaluator([b.levels[0] for b in problem.barriers])(np.zeros(6))
    found = dict(zip((b.name for b in problem.barriers), h.tolist(), strict=True))
    assert len(found) == 12
    assert [found[name] for name in ("j1_min", "j2_min", "j2_max", "j3_vel_max")] == [1.5, 0.5, 0.25, 2]
    assert problem.limits[1].tolist() == [80, 80, 5]


@pytest.mark.parametrize("real", ["float64", "float32"])
def test_bundle_verifies_and_its_model_needs_no_urdf(tmp_path, real):
    (tmp_path / "bot.urdf").write_text(CHAIN.replace('"j2"', '"arm/joint-2"'))
    (tmp_path / "bot.toml").write_text(
        'name = "bot"\ndt = 0.002\n[robot]\nurdf = "bot.urdf"\n[robot.points]\n'
        'hand = { link = "l3", at = [0, 0, 0.1] }\n'
        '[barriers.table]\nh = "hand_z + 0.3"\nrate = [10, 10]\n'
    )
    model = cbfgen.fit(tmp_path / "bot.toml")
    cbfgen.generate(model, tmp_path / "out", real=real)
    (tmp_path / "bot.urdf").unlink()
    assert cbfgen.verify(tmp_path / "out", states=40)["passed"]
    cbfgen.generate(tmp_path / "out" / "model.npz", tmp_path / "again", real=real)
    assert (tmp_path / "again" / "bot_terms.c").read_text() == (tmp_path / "out" / "bot_terms.c").read_text()
    assert model.problem.joints["arm/joint-2"] == "arm_joint_2"


def test_inertia_cost_pushes_along_the_jacobian_as_a_contact_does():
    posture, peer = {"j1": 0.3, "j2": -0.4, "j3": 0.6}, Mujoco(CHAIN, ["j1", "j2", "j3"])

    def height(q):
        peer.accelerations(q, np.zeros(3), np.zeros(3))
        return peer.point("l3", AT)[2]

    q = np.array(list(posture.values()))
    jacobian = np.array([height(q + step) - height(q - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    tables = {"barriers": {"table": {"h": f"tip_z - {height(q)} + 1e-4", "rate": 5}}}
    keys = {
        "points": {"tip": {"link": "l3", "at": AT}},
        "cost": "inertia",
        "posture": posture,
        "joint_limits": None,
    }
    u_ref = -20 * jacobian
    push = compiled(robot(CHAIN, tables, **keys)).step([*q, 0, 0, 0], u_ref).u - u_ref
    assert push / np.linalg.norm(push) == pytest.approx(jacobian / np.linalg.norm(jacobian), abs=1e-4)


def test_gravity_torques_hold_the_robot_still():
    plant = {"start": dict.fromkeys(["j1", "j2", "j3", "j1_vel", "j2_vel", "j3_vel"], 0), "duration": 1}
    plant["reference"] = {f"j{k}_cmd": f"j{k}_gravity" for k in (1, 2, 3)}
    problem = cbfgen.load_problem(robot(CHAIN, {"plant": plant}))
    torques = problem.evaluator(problem.plant.reference)([0.3, -0.7, 0.5, 1, 1, 1])
    assert Mujoco(CHAIN, ["j1", "j2", "j3"]).accelerations([0.3, -0.7, 0.5], 0, torques) == pytest.approx(
        0, abs=1e-6
    )


def test_velocity_robot_needs_no_inertias():
    bare = re.sub(r"<inertial>.*?</inertial>", "", CHAIN)
    result = compiled(robot(bare, input="velocity")).step([1.1, 0, 0], [2, 0, 0])
    assert result.u == pytest.approx([0.5, 0, 0])


@pytest.mark.parametrize(
    ("urdf", "cure"),
    [
        (CHAIN.replace('"revolute"', '"floating"', 1), "joint 'j1' is floating.*Make it fixed"),
        (CHAIN.replace("<link", "<xacro:include filename='a'/><link", 1), "xacro FILE"),
        (CHAIN.replace('effort="80"', 'effort="${big}"'), "xacro FILE"),
        (re.sub(r'(name="l3">)<inertial>.*?</inertial>', r"\1", CHAIN), "Give link 'l3' an <inertial>"),
        (CHAIN.replace('<child link="l3"/>', '<child link="l33"/>'), "nearest is 'l3'"),
        (CHAIN.replace('<child link="l3"/>', '<child link="l2"/>'), "child of two joints"),
        (CHAIN.replace("</robot>", '<link name="loose"/></robot>'), "hang together.*loose"),
        (CHAIN.replace('lower="-1.5" upper="1.2"', ""), r"\[states\], as j1 = "),
        (CHAIN.replace('velocity="2"', ""), r"\[states\], as j1_vel = "),
        (CHAIN.replace('effort="80"', 'effort="8,5"'), "j1.*limit"),
        (CHAIN.replace("<dynamics", '<mimic joint="j1"/><dynamics', 2), "circle"),
        (CHAIN.replace('"j2"', '"j1_vel"'), "both give the name 'j1_vel'"),
        (CHAIN[:-20], "not valid XML"),
        ("<sdf/>", "Convert it to URDF"),
        ("missing.urdf", "cannot read missing.urdf"),
    ],
    ids=lambda value: value[:24] if len(value) < 60 else "",
)
def test_faulty_urdf_is_refused_with_its_cure(urdf, cure):
    with pytest.raises(cbfgen.CbfgenError, match=f"robot.urdf: .*{cure}"):
        cbfgen.load_problem(robot(urdf))


def test_fault_in_a_limit_is_placed_at_its_line():
    with pytest.raises(cbfgen.CbfgenError, match=r"robot\.joint_limits\.rate: the relative degree is 2"):
        cbfgen.load_problem(robot(CHAIN, joint_limits={"rate": [1, 2, 3]}))
