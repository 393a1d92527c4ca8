"""IR-SIM's round differential drive with a lidar, among posts, on its way through a door of 0.9 m."""

import json
import tempfile
from pathlib import Path

import numpy as np

from plants.loop import Plant

RADIUS, BEAMS, REACH, DT = 0.25, 90, 4.0, 0.1
GOAL, DOOR = np.array([9.0, 3.0]), 0.9
RANGE_NOISE = 0.005


class LidarRobot(Plant):
    """The model takes the wheels for 15 % smaller than they are. The user's controller steers for the nearest gap."""

    title = "IR-SIM lidar robot"
    noise = np.array([0.002, 0.002, 0.004])
    logs, log_seconds, run_seconds = 3, 60, 60

    def __init__(self):
        self.definition = {
            "name": "rover",
            "dt": DT,
            "periodic": ["th"],
            "states": {"x": [0, 10], "y": [0, 6], "th": [-np.pi, np.pi]},
            "inputs": {"v": [-0.3, 1], "w": [-1.5, 1.5]},
            "dynamics": {"x": "0.85*v*cos(th)", "y": "0.85*v*sin(th)", "th": "0.85*w"},
            "groups": {"scan": {"slots": BEAMS, "signals": {"x": [0, 10], "y": [0, 6]}}},
            "barriers": {"clear": {"each": "scan", "h": f"hypot(x - scan_x, y - scan_y) - {RADIUS}"}},
            "online": {"slew": {"v": 1, "w": 3}, "margin": 0.04},
        }

    def reset(self, random, logging):
        import irsim

        self.random, self.logging, self.command = random, logging, np.zeros(2)
        start = [5, 3, 0] if logging else [1, random.uniform(1, 5), random.uniform(-1, 1)]
        robot = {
            "kinematics": {"name": "diff"},
            "shape": {"name": "circle", "radius": RADIUS},
            "state": start,
            "goal": [*GOAL.tolist(), 0],
            "goal_threshold": 0.3,
            "vel_min": [-0.3, -1.5],
            "vel_max": [1, 1.5],
            "acce": [1, 3],
            "sensors": [
                {"name": "lidar2d", "range_max": REACH, "angle_range": 2 * np.pi - 1e-3, "number": BEAMS}
            ],
        }
        world = {"world": {"height": 6, "width": 10, "step_time": DT}, "robot": [robot]}
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "world.yaml").write_text(
                json.dumps(world | ({} if logging else self._obstacles()))
            )
            self.world = irsim.make(str(path), display=False, disable_all_plot=True, log_level="ERROR")
        return self.world.get_robot_state()[:3, 0]

    def _obstacles(self):
        door = self.random.uniform(2, 4)
        walls = [
            (7, (door - DOOR / 2) / 2, 0.2, door - DOOR / 2),
            (7, (6 + door + DOOR / 2) / 2, 0.2, 6 - door - DOOR / 2),
        ]
        walls += [(5, 0, 10, 0.2), (5, 6, 10, 0.2), (0, 3, 0.2, 6), (10, 3, 0.2, 6)]
        found = [
            {"shape": {"name": "rectangle", "length": a, "width": b}, "state": [x, y, 0]}
            for x, y, a, b in walls
        ]
        for x in (2.5, 3.5, 4.5, 5.5):
            post = {"name": "circle", "radius": self.random.uniform(0.15, 0.3)}
            found.append({"shape": post, "state": [x, self.random.uniform(1, 5), 0]})
        return {"obstacle": found}

    def advance(self, u):
        self.command = np.array(u, dtype=float)
        self.world.step(self.command[:, None].copy())
        return self.world.get_robot_state()[:3, 0]

    def signals(self, measured):
        """The count, and the points that the beams hit, placed by the measured pose."""
        scan = self.world.get_lidar_scan()
        self.ranges = scan["ranges"] + RANGE_NOISE * self.random.standard_normal(BEAMS)
        self.angles = np.linspace(scan["angle_min"], scan["angle_max"], BEAMS)
        ways = np.column_stack([np.cos(measured[2] + self.angles), np.sin(measured[2] + self.angles)])
        points = (measured[:2] + self.ranges[:, None] * ways)[scan["ranges"] < REACH - 1e-3]
        return np.concatenate([[len(points)], points.ravel(), np.zeros(2 * (BEAMS - len(points)))])

    def reference(self, step, x):
        if self.logging:
            if step % 10 == 0:
                self.wish = self.random.uniform([-0.3, -1], [1.3, 1])
            home = _turned(np.arctan2(3 - x[1], 5 - x[0]) - x[2]) * (
                np.hypot((5 - x[0]) / 4.5, (3 - x[1]) / 2.5) > 1
            )
            return self.command + np.clip(
                self.wish + np.array([0, 2 * home]) - self.command, [-DT, -3 * DT], [DT, 3 * DT]
            )
        # A direction is open if a strip a little wider than the robot is free for 1.5 m, or up to the goal.
        apart = self.angles[:, None] - self.angles
        blocks = (np.abs(self.ranges * np.sin(apart)) < RADIUS + 0.12) & (np.cos(apart) > 0)
        free = np.where(blocks, self.ranges * np.cos(apart), REACH).min(axis=1)
        to_goal = _turned(np.arctan2(*(GOAL - x[:2])[::-1]) - x[2])
        is_open = free >= min(1.5, np.hypot(*(GOAL - x[:2])))
        costs = np.abs(_turned(self.angles - to_goal)) + 0.5 * np.abs(self.angles) + 10 * ~is_open
        heading = self.angles[costs.argmin()]
        return np.array([max(np.cos(heading), 0), 2 * heading])

    @property
    def is_over(self):
        return self.world.robot.collision or self.world.robot.arrive

    def gap(self):
        """From the robot's rim to the nearest obstacle, by the simulator's own geometry."""
        return min(self.world.robot.geometry.distance(one.geometry) for one in self.world.obstacle_list)


def _turned(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi
