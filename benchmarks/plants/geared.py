"""An arm in MuJoCo with what a URDF lacks: rotor inertia, dry and viscous friction, and drives that are off or late.

It is logged as industrial arms are: under position control, along smooth harmonics, with noise on the torques.
"""

from collections import deque

import mujoco
import numpy as np

from plants.panda import DT, HOME, NOISE, Arm, Panda

ROTORS = np.array([0.6, 0.6, 0.46, 0.46, 0.2, 0.2, 0.2])
DRY = np.array([0.9, 1.1, 0.8, 1.2, 0.7, 0.3, 0.5])
VISCOUS = np.array([0.6, 0.8, 0.5, 0.7, 0.4, 0.2, 0.3])
TORQUE_NOISE = 0.03
"""Of each torque's RMS."""
_HARMONICS, _LOWEST_PACE = 5, 2 * np.pi / 10


class GearedArm(Arm):
    def __init__(self, urdf, load=0.0, gains=1.0, delay=0):
        """`delay` is in periods."""
        super().__init__(urdf, load)
        model, self.gains, self.delay, self.sent = self.model, gains, delay, deque()
        model.opt.disableflags = int(mujoco.mjtDisableBit.mjDSBL_CONTACT) | int(
            mujoco.mjtDisableBit.mjDSBL_LIMIT
        )
        model.dof_armature, model.dof_frictionloss = ROTORS, DRY
        model.dof_damping += VISCOUS
        mujoco.mj_setConst(model, self.data)

    def place(self, state, torques=0.0):
        """Until the first command arrives, the drives hold the arm."""
        super().place(state, torques)
        self.sent = deque([self.data.qfrc_bias / self.gains] * self.delay)

    def advance(self, u):
        self.sent.append(u)
        return super().advance(self.gains * self.sent.popleft())

    def own_gains(self, state):
        """Each joint's acceleration for a unit of its own command."""
        self.place(state)
        inverse = np.zeros((7, 7))
        mujoco.mj_solveM(self.model, self.data, inverse, np.eye(7))
        return np.diag(inverse) * self.gains


class GearedPanda(Panda):
    def __init__(self, urdf, problem, **drives):
        self.believed, self.real, self.problem = Arm(urdf), GearedArm(urdf, **drives), problem

    def log(self, seed, seconds=20):
        """A PD controller on each joint, with the URDF's gravity, follows five harmonics."""
        random, rows = np.random.default_rng(seed), []
        paces = _LOWEST_PACE * np.arange(1, _HARMONICS + 1)[:, None]
        sizes, phases = (
            random.uniform(0.1, 0.35, (_HARMONICS, 7)) / paces,
            random.uniform(0, 7, (_HARMONICS, 7)),
        )

        def target(t):
            angles = paces * t + phases
            return np.append(
                HOME + (sizes * np.sin(angles)).sum(axis=0), (sizes * paces * np.cos(angles)).sum(axis=0)
            )

        self.real.place(state := target(0))
        stiffness, damping = np.array([[600, 600, 500, 500, 120, 100, 80], [40, 40, 30, 30, 6, 5, 4]])
        for step in range(round(seconds / DT)):
            measured = state + NOISE * random.standard_normal(14)
            self.believed.place(np.append(measured[:7], np.zeros(7)))
            behind = target(step * DT) - measured
            u = stiffness * behind[:7] + damping * behind[7:] + self.believed.data.qfrc_bias
            rows.append([step * DT, *measured, *(u := np.clip(u, *self.problem.limits))])
            state = self.real.advance(u)
        rows = np.array(rows)
        rows[:, 15:] += (
            TORQUE_NOISE
            * np.sqrt(np.mean(rows[:, 15:] ** 2, axis=0))
            * random.standard_normal((len(rows), 7))
        )
        names = ["time", *(variable.name for variable in self.problem.states + self.problem.inputs)]
        return dict(zip(names, rows.T, strict=True))
