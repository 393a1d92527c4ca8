"""A geared arm's rotors, drive gains and friction, from smooth motion with noisy torques. MuJoCo gives the truth."""

import mujoco
import numpy as np
import pytest

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen.problem.variables import sample
from learning.ordinary import harmonics
from random_robots import Mujoco, random_urdf

URDF, JOINTS, DT = random_urdf(0, 2, ("revolute",), chain=True), ["j1", "j2"], 0.004
ROTORS, GAINS, DRY = np.array([0.8, 0.5]), np.array([0.85, 1.2]), np.array([1.5, 0.8])


def arm(**keys):
    robot = {"urdf": URDF, "joint_limits": {"rate": 5}} | keys
    return {"name": "arm", "dt": DT, "robot": robot, "online": {}}


def geared():
    truth = Mujoco(URDF, JOINTS)
    truth.model.dof_armature[truth.order] = ROTORS
    return truth


def smooth_log(delay=0, sign=1, seconds=20, has_weight=True):
    """The commands are logged so many periods before they act."""
    truth, motions = geared(), [harmonics(seconds, DT / 2, seed) for seed in range(2)]
    time, q, v, a = (np.column_stack(part) for part in zip(*motions, strict=True))
    needed, data = [], truth.data
    truth.model.opt.gravity *= has_weight
    for row in range(1, len(time), 2):
        data.qpos[truth.order], data.qvel[truth.order], data.qacc[truth.order] = q[row], v[row], a[row]
        mujoco.mj_inverse(truth.model, data)
        needed.append(data.qfrc_inverse[truth.order] + DRY * np.sign(v[row]))
    u = sign * np.array(needed)[delay:] / GAINS
    u += 0.03 * u.std(axis=0) * np.random.default_rng(0).standard_normal(u.shape)
    columns = {"": q[::2], "_vel": v[::2], "_cmd": u}
    return {"time": time[::2, 0][: len(u)]} | {
        name + end: values[: len(u), j] for j, name in enumerate(JOINTS) for end, values in columns.items()
    }


def gains_of(machine, x):
    return Dynamics(machine).coefficients(x)[:, 2:4, 1:]


def true_gains(x):
    truth = geared()
    return np.array(
        [
            np.column_stack(
                [truth.accelerations(q, v, u) - truth.accelerations(q, v, 0 * u) for u in np.eye(2)]
            )
            for q, v in x.reshape(-1, 2, 2)
        ]
    )


@pytest.mark.parametrize("delay", [0, 8])
def test_each_joints_gain_and_the_dead_time_are_found_and_survive_the_model_file(delay, tmp_path):
    cbfgen.save_model(cbfgen.fit(arm(), smooth_log(delay)), tmp_path / "model.npz")
    model = cbfgen.load_model(tmp_path / "model.npz")
    x = model.logged_states[::20]
    own, truth = (np.diagonal(one, axis1=1, axis2=2) for one in (gains_of(model, x), true_gains(x) * GAINS))
    assert np.diagonal(gains_of(cbfgen.load_problem(arm()), x), axis1=1, axis2=2).min() > 1.5 * truth.min()
    assert own == pytest.approx(truth, rel=0.1)
    for actuator in model.summary["actuators"].values():
        assert sum(actuator.values()) == pytest.approx(delay * DT, rel=0.25)
    everywhere = gains_of(model.problem, sample(model.problem.variables, 50, np.random.default_rng(0)))
    assert np.linalg.eigvals(everywhere).real.min() > 0


def test_torque_of_the_wrong_sign_or_unit_is_named_first():
    first, second, *_ = cbfgen.fit(arm(), smooth_log(sign=np.array([-1, 0.001]), seconds=8)).warnings
    assert "'j1_cmd' has the opposite sign" in first
    assert "'j2_cmd' is about 0.00" in second


def test_motor_current_is_not_taken_for_a_torque():
    first = cbfgen.fit(arm(), smooth_log(sign=0.1, seconds=8)).warnings[0]
    assert "'j1_cmd' is about 0.1" in first and "motor current" in first


def test_commands_that_leave_out_the_weight_draw_a_hint_whose_cure_works():
    log = smooth_log(seconds=8, has_weight=False)
    assert "Add gravity_compensated = true" in cbfgen.fit(arm(), log).warnings[0]
    model = cbfgen.fit(arm(gravity_compensated=True), log)
    assert not any("gravity" in text or "torque" in text for text in model.warnings)
    at_rest = model.logged_states[::20] * [1, 1, 0, 0]
    assert np.abs(Dynamics(model).mean(at_rest, np.zeros((len(at_rest), 2)))).max() < 0.1


def test_robot_that_compensates_gravity_moves_as_a_weightless_one():
    truth, (q, v, u) = Mujoco(URDF, JOINTS), np.random.default_rng(0).uniform(-1, 1, (3, 2))
    truth.model.opt.gravity *= 0
    machine = Dynamics(cbfgen.load_problem(arm(gravity_compensated=True)))
    assert machine.mean(np.append(q, v)[None], u[None])[0, 2:] == pytest.approx(truth.accelerations(q, v, u))


@pytest.mark.parametrize("stated", [list(ROTORS), dict(zip(JOINTS, ROTORS, strict=True))])
def test_stated_rotor_inertia_is_mujocos_armature(stated):
    x = np.random.default_rng(0).uniform(-1, 1, (5, 4))
    assert gains_of(cbfgen.load_problem(arm(rotor_inertia=stated)), x) == pytest.approx(
        true_gains(x), rel=1e-6
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rotor_inertia": -1}, "robot.rotor_inertia.*zero or positive"),
        ({"rotor_inertia": [1]}, "expected 2 values"),
        ({"rotor_inertia": {"j3": 1}}, "'j3' is not a joint"),
        ({"rotor_inertia": 1, "input": "velocity"}, "only with input"),
    ],
)
def test_bad_rotor_inertia_is_refused_with_its_place(keys, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        cbfgen.load_problem(arm(**keys))
