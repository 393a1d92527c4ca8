"""Exported nodes, with real rclpy and real topics. Each script that runs ROS moves into a network of its own."""

import json
import os
import re
import shlex
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import cbfgen
from cbfgen_runtime import Status
from export.ros_rigs import gantry, rover
from logs.bags import Bag
from support import ROOT


def observed(script, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / script, *arguments],
        env=os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def door(tmp_path_factory):
    """On the true model, to spare the learning that the benchmark does."""
    folder = tmp_path_factory.mktemp("door")
    problem = rover(
        dynamics={"x": "v*cos(th)", "y": "v*sin(th)", "th": "w"},
        backup={"inputs": {"v": 0, "w": 0}, "horizon": 1.5},
    )
    cbfgen.generate(cbfgen.fit(problem), folder / "rover")
    assert cbfgen.export(folder / "rover", folder / "rover_filter", format="ros2")["warnings"] == []
    found = observed("benchmarks/ros_door.py", "--runs", "1", "--json", "--package", folder / "rover_filter")
    return {case: runs[0] for case, runs in found.items()}


@pytest.mark.parametrize("case", ["whole", "poor"])
def test_lidar_robot_gets_through_the_door(door, case):
    run = door[case]
    assert run["arrived"] and not run["hit"] and run["gap"] > 0.02
    assert Status.FILTERED in run["statuses"] and any(name.startswith("clear.") for name in run["barriers"])


def test_robot_stops_without_a_hit_when_the_scan_stops(door):
    run = door["silent"]
    assert run["stopped"] and not run["hit"] and 0.2 < run["way"] < 1.2
    assert set(run["statuses"][-35:]) == {Status.STALE}
    assert run["diagnosis"].startswith("/scan: silent for more than 0.3 s.")


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """From a bag of JointState and of commands in mm/s, whose joints are a quarter quicker than the model."""
    folder, bag, q = tmp_path_factory.mktemp("gantry"), Bag(), np.zeros(2)
    for step, u in enumerate(np.random.default_rng(0).uniform(-1, 1, (40, 2)).repeat(6, axis=0)):
        bag.add_joints("/joint_states", 0.02 * step, ["slide", "lift"], q)
        bag.add(
            "/drive",
            0.02 * step,
            "std_msgs/Float64MultiArray",
            bag.new("std_msgs/MultiArrayLayout", [], 0),
            1e3 * u,
        )
        bag.add("/fence", 0.02 * step, "std_msgs/Float64", 2.0)
        q = q + 0.02 * 1.25 * u
    columns = {"slide_cmd": "`/drive.data[0]` / 1000", "lift_cmd": "`/drive.data[1]` / 1000"}
    cbfgen.generate(cbfgen.fit(gantry(log={"columns": columns}), bag.write(folder)), folder / "filter")
    cbfgen.export(folder / "filter", folder / "robot_filter", format="ros2")
    return folder / "robot_filter"


@pytest.fixture(scope="module")
def seen(package):
    return observed("tests/export/ros_gantry_user.py", package)


def test_safe_command_goes_through_in_the_robots_own_units(seen):
    free = seen["free"]
    assert free["command"] == pytest.approx([900, 100])
    assert (free["status"], free["barrier"], free["level"]) == (Status.OK, "", 0)


def test_signal_is_a_parameter_and_the_barrier_that_decides_is_published(seen):
    refusal = [False, "signals.fence must be a number from 0 to 2, or .nan."]
    assert seen["verdicts"] == [refusal, refusal, [True, ""]]
    fenced = seen["fenced"]
    assert 0.95 < fenced["q"][0] <= 1
    assert (fenced["status"], fenced["barrier"]) == (Status.FILTERED, "inside")
    assert int(fenced["values"]["steps STALE"]) > 0


@pytest.mark.parametrize(
    ("case", "text"),
    [
        ("unset", "/fence: no message has come yet."),
        ("no joints", "/joint_states: silent for more than 0.1 s."),
        ("no controller", "/drive_ref: silent for more than 0.1 s."),
    ],
)
def test_silent_topic_stops_the_robot_and_is_named(seen, case, text):
    assert seen[case]["command"] == pytest.approx([0, 0], abs=1e-6)
    assert (seen[case]["status"], seen[case]["level"]) == (Status.STALE, 2) and text in seen[case]["text"]


def test_controller_that_bypasses_the_filter_is_reported(seen):
    assert "Remap it to /drive_ref" in seen["rival"]["text"]


def test_node_that_is_ended_leaves_the_robot_stopped(seen):
    assert seen["rival"]["command"][1] > 50 and seen["end"] == [[0, 0], 0]


def test_manuals_third_command_names_the_script_that_the_second_writes(package):
    block = re.search(
        r"```text\n(cbfgen build .*\n.*--format ros2.*\n.*)\n```", (ROOT / "docs" / "hosts.md").read_text()
    )
    build, export, run = map(shlex.split, block[1].splitlines())
    assert export[2] == build[-1] and export[-1] == package.name and (package.parent / run[1]).is_file()


def test_package_installs_what_its_launch_file_starts(package, tmp_path):
    command = [sys.executable, "setup.py", "egg_info", "-e", tmp_path, "build", "-b", tmp_path]
    subprocess.run(command, cwd=package, check=True, capture_output=True)
    built = {path.relative_to(tmp_path / "lib") for path in (tmp_path / "lib").rglob("*.*")}
    assert built == {path.relative_to(package) for path in (package / package.name).rglob("*.*")}
    node = ElementTree.parse(package / "launch" / "filter.launch.xml").find("node")
    assert node.get("pkg") == ElementTree.parse(package / "package.xml").findtext("name") == package.name
    entries = (tmp_path / "robot_filter.egg-info" / "entry_points.txt").read_text()
    assert f"{node.get('exec')} = robot_filter.node:run" in entries


@pytest.mark.parametrize("name", ["2wheels", "rclpy", "signal", "--"])
def test_name_that_no_package_can_have_is_refused(package, tmp_path, name):
    with pytest.raises(cbfgen.CbfgenError, match="such as robot_filter"):
        cbfgen.export(package.parent / "filter", tmp_path / name, format="ros2")
    assert not (tmp_path / name).exists()
