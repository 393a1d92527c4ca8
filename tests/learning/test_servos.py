"""A robot that takes positions. Its servos are simulated here, in steps far shorter than a period."""

from collections import deque
from types import SimpleNamespace as Message

import numpy as np
import pytest

import cbfgen
from cbfgen.exporting.ros_wiring import wiring_of
from cbfgen_runtime import Status, load
from cbfgen_runtime.ros.bridge import Bridge
from export.ros_rigs import GANTRY
from logs.bags import Bag

DT, SUBSTEPS = 0.01, 10
TIMES, DELAY, SAG = np.array([0.06, 0.15]), 0.03, np.array([0, -0.01])


def gantry(**robot):
    return {
        "name": "gantry",
        "dt": DT,
        "robot": {"urdf": GANTRY, "input": "position", **robot},
        "barriers": {"fence": {"h": "1.5 - slide - lift", "rate": 4}},
        "online": {},
    }


def run(controller, seconds, start=(0.9, -0.5)):
    """Positions and commands."""
    q, rows = np.array(start), []
    sent = deque([q - SAG] * round(DELAY / DT))
    for step in range(round(seconds / DT)):
        sent.append(controller(step * DT, 1e-4 * np.round(q / 1e-4)))
        rows.append([*q, *sent[-1]])
        acting = sent.popleft()
        for _ in range(SUBSTEPS):
            q = q + np.clip((acting + SAG - q) / TIMES, -1, 1) * DT / SUBSTEPS
    return np.hsplit(np.array(rows), 2)


def log(swing=(0.1, 0.1)):
    def waves(t, _):
        return (
            [0.9, -0.5]
            + np.array(swing) * np.sin(np.array([[1.3, 1.7], [4.1, 3.3]]) * t).sum(axis=0)
            + 0.01 * np.sign(swing) * np.sin(17 * t)
        )

    q, u = run(waves, 12)
    columns = dict(zip(["slide", "lift", "slide_cmd", "lift_cmd"], np.hstack([q, u]).T, strict=True))
    return {"time": DT * np.arange(len(q)), **columns}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """From a bag of JointState topics."""
    folder, bag, columns = tmp_path_factory.mktemp("servos"), Bag(), log()
    for time, *values in zip(*columns.values(), strict=True):
        bag.add_joints("/joint_states", time, ["slide", "lift"], values[:2])
        bag.add_joints("/joint_commands", time, ["slide", "lift"], values[2:])
    result = cbfgen.build(gantry(), [bag.write(folder)], folder / "filter")
    assert result["passed"] and not result["trial"]["unsafe"] and result["warnings"] == []
    return folder / "filter"


def test_each_servo_and_their_dead_time_are_found(built):
    model = cbfgen.load_model(built)
    servos = model.problem.calibration["servos"].values()
    assert [one["time"] for one in servos] == pytest.approx(TIMES, rel=0.05)
    assert [one["offset"] for one in servos] == pytest.approx(-SAG, abs=1e-3)
    assert [sum(one.values()) for one in model.actuators.values()] == pytest.approx([DELAY] * 2, abs=0.004)


def test_far_command_is_followed_at_the_speed_limit_and_up_to_the_fence(built):
    online = load(built).online()
    q, u = run(lambda _, q: online.step(q, [2, 2]).u, 4)
    assert 0 < (1.5 - q.sum(axis=1)).min() < 0.03
    assert (
        np.abs(np.diff(q, axis=0)).max() / DT > 0.9 and (np.abs(u - q) < 1.05 * (TIMES + DELAY) + 0.01).all()
    )


def test_first_step_takes_the_servos_to_be_at_rest_and_a_lost_state_holds_the_last_command(built):
    online = load(built).online()
    assert online.step([np.nan, 0], [0, 0]).status == Status.BAD_INPUT
    first = online.step([1.8, -0.6], [1.8, -0.59])
    assert first.status == Status.OK and first.predicted == pytest.approx([1.8, -0.6], abs=1e-3)
    for x, u_ref in (([np.nan, 0], [0, 0]), ([1.8, -0.6], [np.inf, 0])):
        lost = online.step(x, u_ref)
        assert lost.status == Status.BAD_INPUT and lost.u.tolist() == first.u.tolist()


def test_node_sends_no_position_until_one_is_checked_and_then_holds_it(built):
    bridge = Bridge(load(built), wiring_of(cbfgen.load_model(built), "")[0])
    bridge.receive("/joint_states", Message(name=["slide", "lift"], position=[0.5, 0.5]), 1.0)
    assert bridge.step(1.0).commands == bridge.last_commands() == {}
    bridge.receive("/joint_commands_ref", Message(name=["slide", "lift"], position=[0.52, 0.5]), 1.01)
    sent = bridge.step(1.01).commands
    assert sent == {"/joint_commands": {"slide.position": 0.52, "lift.position": 0.5}}
    silent = bridge.step(3.0)
    assert silent.status == Status.STALE and silent.commands == bridge.last_commands() == sent


def test_unknown_servo_draws_a_warning_whose_cure_works():
    assert "servo of 'lift' follows" in cbfgen.fit(gantry(servo_time={"slide": 0.06})).warnings[0]
    assert cbfgen.fit(gantry(servo_time=0.1)).warnings == []
    assert any(
        "cannot tell the servo of 'lift'" in text for text in cbfgen.fit(gantry(), log((0.1, 0))).warnings
    )


def test_simulated_servo_with_a_plain_limit_starts_where_it_is_and_stays_safe(tmp_path):
    plant = {
        "start": {"slide": 1.6, "lift": -0.5},
        "duration": 3,
        "delay": 0.03,
        "reference": {"slide_cmd": 2, "lift_cmd": 1},
    }
    problem = gantry(servo_time=0.1) | {
        "barriers": {"fence": {"h": "1.5 - slide - lift"}},
        "online": {"delay": 0.03},
        "plant": plant,
    }
    cbfgen.generate(cbfgen.fit(problem), tmp_path)
    result = cbfgen.simulate(tmp_path)
    assert result["safe"] and result["min_h"] < 0.1 and result["infeasible_steps"] == 0


@pytest.mark.parametrize(
    ("problem", "text"),
    [
        ({key: value for key, value in gantry().items() if key != "online"}, r"Add an empty \[online\]"),
        (gantry() | {"periodic": ["lift"]}, "'lift' wraps around"),
        (gantry() | {"fallback": {"lift_cmd": 0}}, "holding its place"),
        (gantry(servo_time=0.001), "at least 2 periods"),
        (gantry(servo_time=0.1, input="velocity"), 'only with input = "position"'),
    ],
)
def test_what_a_servo_cannot_do_is_refused(problem, text):
    with pytest.raises(cbfgen.CbfgenError, match=text):
        cbfgen.load_problem(problem)
