"""The geared Panda behind a position servo, seen through late and coarse encoders.

The servo has the gains and torque limits of the Panda in MuJoCo's Menagerie. It knows no gravity, so the arm sags.
"""

from collections import deque
from itertools import pairwise

import mujoco
import numpy as np

from plants.geared import GearedArm
from plants.panda import DT as PHYSICS_DT
from plants.panda import HOME, JOINTS, SPHERES

DT, LATE = 0.004, 0.01
ENCODER_STEP = 2 * np.pi / 2**14
STIFFNESS = np.array([4500, 4500, 3500, 3500, 2000, 2000, 2000])
MOST_TORQUE = np.array([87, 87, 87, 87, 12, 12, 12])
BOX = np.array([[0.45, 0.25, 0.15], [0.1, 0.1, 0.15]])
"""Its middle, and its half widths."""


def definition(urdf, **rate):
    beyond = [
        f"max(abs(sphere_{axis} - {at}) - {half}, 0)" for axis, at, half in zip("xyz", *BOX, strict=True)
    ]
    return {
        "name": "panda",
        "dt": DT,
        "robot": {"urdf": str(urdf), "input": "position", "spheres": SPHERES, "self_collision": rate or True},
        "barriers": {
            "table": {"each": "sphere", "h": "sphere_z - sphere_r", **rate},
            "box": {"each": "sphere", "h": f"hypot({', '.join(beyond)}) - sphere_r", **rate},
        },
        "online": {},
    }


class ServoedPanda:
    def __init__(self, urdf, problem):
        self.arm, self.limits = GearedArm(urdf, load=1.0), problem.limits
        self.arm.model.opt.timestep = PHYSICS_DT / 4
        self.arm.model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self.pairs = (
            np.array(
                [one.name.split(".")[1:] for one in problem.barriers if one.table == "self_collision"],
                dtype=int,
            ).T
            - 1
        )

    def start(self, q):
        self.arm.place(np.append(q, np.zeros(7)))
        self.seen = deque([q], maxlen=round(LATE / self.arm.model.opt.timestep) + 1)
        for _ in range(round(0.5 / DT)):
            self.advance(q)

    @property
    def measured(self):
        return ENCODER_STEP * np.round(self.seen[0] / ENCODER_STEP)

    def advance(self, command):
        model, data = self.arm.model, self.arm.data
        for _ in range(round(DT / model.opt.timestep)):
            torque = STIFFNESS * (command - data.qpos - 0.1 * data.qvel)
            data.qfrc_applied = np.clip(torque, -MOST_TORQUE, MOST_TORQUE)
            mujoco.mj_step(model, data)
            self.seen.append(data.qpos.copy())
        mujoco.mj_kinematics(model, data)

    def clearances(self):
        """The least distance to the table, the box and itself."""
        centres, radii = self.arm.centres(), self.arm.spheres[:, 3]
        box = np.linalg.norm(np.maximum(np.abs(centres - BOX[0]) - BOX[1], 0), axis=1) - radii
        own = np.linalg.norm(np.subtract(*centres[self.pairs]), axis=1) - radii[self.pairs].sum(axis=0)
        return (centres[:, 2] - radii).min(), box.min(), own.min()

    def log(self, seed, seconds=20):
        """Smooth moves between random postures, in free space."""
        random, rows = np.random.default_rng(seed), []
        self.start(HOME)
        while len(rows) < seconds / DT:
            target = np.clip(HOME + random.uniform(-1, 1, 7) + [0, 0.3, 0, 0, 0, 0, 0], *self.limits)
            start = rows[-1][-7:] if rows else HOME
            for command in _move(start, target, random.uniform(1, 2)):
                rows.append([len(rows) * DT, *self.measured, *command])
                self.advance(command)
        return dict(
            zip(["time", *JOINTS, *(f"{joint}_cmd" for joint in JOINTS)], np.array(rows).T, strict=True)
        )

    def _posture_that_hits(self, random, which):
        """Near HOME, and 3 cm deep in that obstacle alone."""
        while True:
            q = np.clip(HOME + random.uniform(-1, 1, 7) * [1, 1.3, 0.6, 1, 1, 1.6, 1], *self.limits)
            self.arm.data.qpos = q
            mujoco.mj_kinematics(self.arm.model, self.arm.data)
            gaps = np.array(self.clearances())
            if gaps[which] < -0.03 and np.delete(gaps, which).min() > 0:
                return q

    def run(self, seed, stepper):
        """The reference heads into the table, the box and the arm itself, and home in between.

        Returns the statuses, and the least of each clearance.
        """
        random = np.random.default_rng(seed)
        targets = [one for which in range(3) for one in (self._posture_that_hits(random, which), HOME)]
        self.start(HOME)
        statuses, gaps = [], []
        for start, target in pairwise([HOME, *targets[:-1]]):
            for wanted in [*_move(start, target, 2.0), *[target] * round(1 / DT)]:
                u, status = stepper.step(self.measured, wanted)[:2]
                self.advance(u)
                statuses.append(status)
                gaps.append(self.clearances())
        return np.array(statuses), np.min(gaps, axis=0)


def _move(start, target, top_speed):
    """The commands of a move of least jerk."""
    seconds = max(15 / 8 * np.abs(target - start).max() / top_speed, 1.0)
    s = np.linspace(0, 1, round(seconds / DT))[:, None]
    return start + (target - start) * (10 * s**3 - 15 * s**4 + 6 * s**5)
