"""IR-SIM's lidar robot behind the exported ROS 2 node, in closed loop over topics, as in docs/measurements.md.

    python benchmarks/ros_door.py [--runs 10] [--package FOLDER] [--json]

The robot's logs are written as bags, built and exported, unless a package is given. Every run is made with a perfect
lidar, with a scan that stops while the robot is at speed before an obstacle, and with a lidar that
sees 240 degrees and loses a twentieth of its beams. ROS runs in a network namespace of its own.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from plants.lidar_robot import BEAMS, DT, RANGE_NOISE, REACH, LidarRobot
from plants.ros_bench import Bench, enter_own_network, message

FIRST_SEED = 5000
PROBLEM = Path(__file__).parent / "plants" / "rover.toml"
SENDS = {
    "/odom": "nav_msgs/Odometry",
    "/scan": "sensor_msgs/LaserScan",
    "/cmd_vel_ref": "geometry_msgs/Twist",
}
CASES = {
    "whole": "a perfect lidar",
    "silent": "the scan stops",
    "poor": "240 degrees, 5 % of the beams invalid",
}
AFTER_SILENCE = 40
"""Periods for which a run goes on."""


def odometry(pose, stamp):
    x, y, heading = map(float, pose)
    return message(
        "nav_msgs/Odometry",
        header__stamp=stamp,
        pose__pose__position__x=x,
        pose__pose__position__y=y,
        pose__pose__orientation__z=float(np.sin(heading / 2)),
        pose__pose__orientation__w=float(np.cos(heading / 2)),
    )


def twist(u):
    return message("geometry_msgs/Twist", linear__x=float(u[0]), angular__z=float(u[1]))


def laser_scan(plant, stamp, *, is_poor):
    ranges = np.where(plant.ranges > REACH - 4 * RANGE_NOISE, np.inf, plant.ranges)
    seen = np.abs(plant.angles) <= np.radians(120 if is_poor else 180)
    ranges[plant.random.random(BEAMS) < 0.05 * is_poor] = np.nan
    return message(
        "sensor_msgs/LaserScan",
        header__stamp=stamp,
        angle_min=float(plant.angles[seen][0]),
        angle_max=float(plant.angles[seen][-1]),
        angle_increment=float(plant.angles[1] - plant.angles[0]),
        range_min=0.05,
        range_max=REACH,
        ranges=ranges[seen].tolist(),
    )


def write_bag(plant, seed, folder):
    from rclpy.serialization import serialize_message
    from rosbags import rosbag2
    from rosbags.typesys import Stores, get_typestore

    from plants.loop import drive

    _, measured, u, _ = drive(plant, seed)
    store = get_typestore(Stores.ROS2_JAZZY)
    with rosbag2.Writer(folder, version=8) as bag:
        poses = bag.add_connection("/odom", "nav_msgs/msg/Odometry", typestore=store)
        commands = bag.add_connection("/cmd_vel", "geometry_msgs/msg/Twist", typestore=store)
        for step, (pose, command) in enumerate(zip(measured, u, strict=True)):
            time = round((100 + step * DT) * 1e9)
            stamp = message("builtin_interfaces/Time", sec=time // 10**9, nanosec=time % 10**9)
            bag.write(poses, time, serialize_message(odometry(pose, stamp)))
            bag.write(commands, time, serialize_message(twist(command)))
    return folder


def exported(plant, folder):
    import cbfgen

    bags = [write_bag(plant, seed, folder / f"run{seed}") for seed in range(plant.logs)]
    built = cbfgen.build(PROBLEM, bags, folder / "rover")
    assert built["passed"], built["verification"]
    result = cbfgen.export(folder / "rover", folder / "rover_filter", format="ros2")
    for warning in built["warnings"] + result["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    return folder / "rover_filter"


def run(bench, plant, seed, case):
    """After a silence the controller drives straight on at full speed, as one that has hung would."""
    x = plant.reset(np.random.default_rng(seed), logging=False)
    gaps, statuses, barriers, silence, way = [], [], set(), None, 0.0
    for step in range(round(plant.run_seconds / DT)):
        measured = x + plant.noise * plant.random.standard_normal(len(x))
        plant.signals(measured)
        is_ahead = plant.ranges[np.abs(plant.angles) < 0.25].min() < 2
        if case == "silent" and silence is None and is_ahead and plant.command[0] > 0.7:
            silence = step
        wanted = plant.reference(step, measured) if silence is None else [1, 0]
        messages = {"/odom": odometry(measured, bench.stamp), "/cmd_vel_ref": twist(wanted)}
        if silence is None:
            messages["/scan"] = laser_scan(plant, bench.stamp, is_poor=case == "poor")
        bench.step(messages)
        command, before = bench.heard["/cmd_vel"][-1], x.copy()
        x = plant.advance([command.linear.x, command.angular.z])
        way += (silence is not None) * np.hypot(*(x - before)[:2])
        gaps.append(plant.gap())
        statuses.append(bench.status)
        barriers.add(bench.barrier)
        if plant.is_over or (silence is not None and step == silence + AFTER_SILENCE):
            break
    return {
        "hit": bool(plant.world.robot.collision),
        "arrived": bool(plant.world.robot.arrive),
        "stopped": silence is not None and not np.any(plant.command),
        "way": float(way),
        "gap": min(gaps),
        "statuses": statuses,
        "barriers": sorted(barriers),
        "diagnosis": bench.diagnosis().message,
    }


def runs_of(package, plant, cases, seeds):
    """One node serves all runs."""
    command = [sys.executable, package / package.name / "node.py"]
    with Bench(
        command, f"/{package.name}", DT, sends=SENDS, hears={"/cmd_vel": "geometry_msgs/Twist"}
    ) as bench:
        found = {case: [] for case in cases}
        for case in cases:
            for seed in seeds:
                bench.rewind()
                found[case].append(run(bench, plant, seed, case))
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--package", type=Path, help="an export of plants/rover.toml")
    parser.add_argument("--json", action="store_true", help="print every run")
    given = parser.parse_args()
    enter_own_network()
    plant = LidarRobot()
    with tempfile.TemporaryDirectory() as folder:
        package = given.package or exported(plant, Path(folder))
        found = runs_of(package, plant, CASES, range(FIRST_SEED, FIRST_SEED + given.runs))
    if given.json:
        print(json.dumps(found))
        return
    print(
        "| Case | Hits | Arrive | Stop, and within, m | Smallest gap, m | Infeasible steps |\n"
        + "|---" * 6
        + "|"
    )
    for case, runs in found.items():
        hits, arrive, stop = (sum(one[key] for one in runs) for key in ("hit", "arrived", "stopped"))
        stops = f"{stop}, {max(one['way'] for one in runs):.2f}" if stop else ""
        infeasible = np.mean(np.concatenate([one["statuses"] for one in runs]) == -1)
        gap = min(one["gap"] for one in runs)
        print(f"| {CASES[case]} | {hits} | {arrive} | {stops} | {gap:.3f} | {100 * infeasible:.1f} % |")


if __name__ == "__main__":
    main()
