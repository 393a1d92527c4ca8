"""The node reads a message as the fit read the bag, and writes a command that the fit would read as the input."""

import json
import math
import re

import numpy as np
import pytest
from geometry_msgs.msg import Twist, TwistStamped
from sensor_msgs.msg import JointState
from std_msgs.msg import Float32MultiArray, Int16, Int16MultiArray

import cbfgen
from cbfgen.exporting.ros_checks import node_warnings
from cbfgen.logs.formats.request import Request
from cbfgen.logs.formats.ros_messages import Flattener
from cbfgen.logs.reading import read_runs
from cbfgen.problem.algebra.functions import CALLABLE
from cbfgen.problem.log_settings import LogSettings
from cbfgen_runtime import BundleError
from cbfgen_runtime.ros.fields import fill, read
from cbfgen_runtime.ros.formulas import evaluate
from cbfgen_runtime.ros.wiring import read_wiring
from export.ros_rigs import gantry, rover, wired
from logs.bags import Bag
from support import toy


def mapped(**columns):
    return toy(log={"columns": {"x": "`/odom.x`", "u": "`/cmd.data`"} | columns})


def small_rover(**scan):
    group = rover()["groups"]["scan"]
    return rover(groups={"scan": group | {"slots": 8, "scan": group["scan"] | scan}})


def test_every_column_of_a_bag_is_found_in_the_message_itself(tmp_path):
    bag = Bag()
    bag.add_joints("/joints", 1, ["arm.elbow", "arm", "name"], [1, 2, 3], [], [4, 5, 6])
    bag.add_state(1, bag.header(1), 7.0)
    place = bag.new(
        "geometry_msgs/Transform",
        bag.new("geometry_msgs/Vector3", 1, 2, 3),
        bag.new("geometry_msgs/Quaternion", 4, 5, 6, 7),
    )
    bag.add(
        "/tf",
        1,
        "tf2_msgs/TFMessage",
        [bag.new("geometry_msgs/TransformStamped", bag.header(1), "/base", place)],
    )
    flattener, count = Flattener(Request("bag", tmp_path, LogSettings(), None)), 0
    for _, topic, message in bag.messages:
        for sample in flattener.samples(topic, message):
            for column, value in zip(sample.names, sample.values, strict=True):
                assert read(message, column.removeprefix(f"{topic}.")) == (value, sample.stamp / 1e9)
                count += 1
        for absent in ("arm.velocity", "wheels[5].slip", "note", "header", "odom.translation.x"):
            assert read(message, absent) is None
    assert count == 17


def test_every_function_has_the_value_that_it_had_in_the_log():
    calls = [
        f"{name}({', '.join(['`/a`', '`/b`', '0.9'][: count or 2])})" for name, (count, _) in CALLABLE.items()
    ]
    calls = [call.replace("`/a`", "1 + `/a`") if "cosh" in call else call for call in calls]
    calls += ["interp(`/a`, [0, 0.5, 1], [3, 3.7, 4.2])", "gain * s0 / `/b`"]
    signals = {f"s{k}": call for k, call in enumerate(calls)}
    problem = mapped(**signals) | {
        "signals": {name: [-99, 99] for name in signals},
        "parameters": {"gain": 3},
    }
    a, b = np.random.default_rng(0).uniform(0.1, 0.9, (2, 20))
    log = {"time": 0.02 * np.arange(20), "/a": a, "/b": b, "/odom.x": a, "/cmd.data": b}
    (run,), wiring = read_runs(cbfgen.load_problem(problem), [log]), wired(problem)[0]
    values = [
        [evaluate(wiring["variables"][name], {"/a.data": one, "/b.data": other}) for name in signals]
        for one, other in zip(a, b, strict=True)
    ]
    np.testing.assert_allclose(values, run.x[:, 1:], rtol=1e-12)


@pytest.mark.parametrize("value", [math.nan, math.inf, -1.0, None])
def test_what_is_undefined_is_not_hidden_by_a_maximum(value):
    formula = wired(mapped(x="max(0, log(`/a`))"))[0]["variables"]["x"]
    assert math.isnan(evaluate(formula, {} if value is None else {"/a.data": value}))


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"u": "max(`/cmd.data` - 0.1, 0)"}, r"\[log.columns\] u: the node must turn this input back"),
        ({"u": "rate(`/cmd.data`)"}, "must turn this input back"),
        ({"u": 0}, "must turn this input back"),
        ({"u": "`/cmd.left` + `/cmd.right`"}, "do not settle the columns"),
        ({"u": "`/cmd.data[1]`"}, r"no input is mapped to data\[0\] of /cmd"),
        ({"u": "`/odom.effort`"}, "takes measurements from /odom"),
        ({"x": "`pose.position.x`"}, r"\[log.columns\] x: 'pose.position.x' does not say on which topic"),
        ({"x": '`/odom"); import os.x`'}, "does not say on which topic"),
    ],
)
def test_mapping_that_cannot_drive_a_node_is_refused(columns, reason):
    with pytest.raises(cbfgen.CbfgenError, match=reason):
        wired(mapped(**columns))


def test_topics_that_had_to_be_assumed_are_named():
    assert wired(mapped())[1] == []
    wiring, (warning,) = wired(toy(log={"columns": {"x": "`position (mm)` / 1000"}}))
    assert (
        wiring["variables"] == {"x": "/x.data"} and "is not used" in warning and "/u.data for 'u'" in warning
    )
    wiring, (warning,) = wired(gantry())
    assert wiring["variables"]["lift"] == "/joint_states.lift.position"
    assert "/joint_commands.lift.velocity for 'lift_cmd'" in warning and "/joint_states" not in warning


def test_commands_fill_real_messages():
    fill(stamped := TwistStamped(), {"twist.linear.x": 1.0, "twist.angular.z": 2.0})
    assert (stamped.twist.linear.x, stamped.twist.linear.y, stamped.twist.angular.z) == (1, 0, 2)
    fill(array := Float32MultiArray(), {"data[1]": 2.0, "data[0]": 1.0})
    assert list(array.data) == [1, 2]
    fill(joints := JointState(), {"slide.effort": 1.0, "lift.effort": 2.0})
    assert (joints.name, list(joints.effort), list(joints.position)) == (["slide", "lift"], [1, 2], [])


@pytest.mark.parametrize(
    ("kind", "field"),
    [(Int16, "data"), (Int16MultiArray, "data[0]"), (Twist, "twist.linear.x"), (Twist, "linear")],
)
def test_field_that_would_change_the_checked_input_is_refused(kind, field):
    with pytest.raises(ValueError, match=re.escape(field)):
        fill(kind(), {field: 0.5})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"timeouts": {}}, "altered"),
        ({"format": 2}, "Upgrade"),
        ({"format": None}, "damaged"),
        ({}, "another filter"),
    ],
)
def test_wiring_that_is_not_the_exports_own_is_refused(tmp_path, change, reason):
    (path := tmp_path / "wiring.json").write_text(json.dumps(wired(mapped())[0] | change))
    with pytest.raises(BundleError, match=f"wiring.json: .*{reason}"):
        read_wiring(path, {"hash": "other"})


@pytest.mark.parametrize(
    ("scan", "reason"),
    [
        ({"topic": "scan"}, "whole name of a topic"),
        ({"pose": ["x", "y"]}, r"\[x, y, heading\]"),
        ({"pose": ["x", "y", "yaw"]}, "unknown name 'yaw'"),
        ({"pose": ["scan1_x", "y", "th"]}, "no measured state"),
        ({"blind": 0}, "must be positive"),
    ],
)
def test_bad_scan_is_refused(scan, reason):
    with pytest.raises(cbfgen.CbfgenError, match=rf"groups.scan.*{reason}"):
        wired(small_rover(**scan))


def test_blind_radius_within_the_robot_draws_the_one_that_the_door_is_passed_with():
    (warning,) = node_warnings(cbfgen.load_problem(small_rover(blind=0.2)))
    assert warning.endswith(f"Set blind = {rover()['groups']['scan']['scan']['blind']}.")
    (warning,) = node_warnings(
        cbfgen.load_problem(small_rover(pose=["x + 0.2*cos(th)", "y + 0.2*sin(th)", "th"]))
    )
    assert float(warning.rpartition(" ")[2][:-1]) == pytest.approx(1.5 * (0.25 + 0.04 + 0.2), rel=0.04)


@pytest.mark.parametrize(
    ("slope", "fallback", "warns"), [("u", {}, True), ("u", {"u": "-5*v"}, False), ("4*(u - v)", {}, False)]
)
def test_machine_that_would_coast_on_draws_a_warning(slope, fallback, warns):
    problem = toy(
        states={"x": [-2, 2], "v": [-1, 1]},
        dynamics={"x": "v", "v": slope},
        barriers={"floor": {"h": "x", "rate": [1, 1]}},
        fallback=fallback,
    )
    assert ["[fallback]" in one for one in node_warnings(cbfgen.load_problem(problem))] == [True] * warns
