"""A Franka Panda in MuJoCo above a table and among balls, with a load in its hand that its URDF lacks.

MuJoCo's own joint limits and contacts are off, so that only the filter keeps the arm clear.
"""

import mujoco
import numpy as np

from cbfgen.problem.robot.urdf import essentials

JOINTS = [f"panda_joint{k}" for k in range(1, 8)]
HOME = np.array([0, -0.3, 0, -2.1, 0, 1.8, 0.8])
DT = 0.002
NOISE = np.repeat([0.0002, 0.004], 7)
LOAD, GRIP = 2.0, np.array([0, 0, 0.1])
"""kg, and where they are in the hand's frame."""
SPHERES = {
    "panda_link1": [[0, -0.06, 0, 0.07], [0, 0, -0.12, 0.07]],
    "panda_link2": [[0, 0, 0.06, 0.07], [0, -0.1, 0, 0.07], [0, -0.18, 0, 0.06]],
    "panda_link3": [[0, 0, -0.07, 0.06], [0.08, 0.05, 0, 0.06]],
    "panda_link4": [[0, 0, 0.05, 0.06], [-0.08, 0.08, 0, 0.06]],
    "panda_link5": [[0, 0, -0.23, 0.06], [0, 0.06, -0.16, 0.04], [0, 0.08, -0.09, 0.04], [0, 0.06, 0, 0.06]],
    "panda_link6": [[0, 0, 0, 0.055], [0.085, 0.01, 0, 0.055]],
    "panda_link7": [[0, 0, 0.07, 0.05], [0.04, 0.04, 0.08, 0.03]],
    "panda_hand": [
        [0, 0, 0.03, 0.045],
        [0, 0.065, 0.035, 0.04],
        [0, -0.065, 0.035, 0.04],
        [0, 0, 0.095, 0.03],
    ],
}
RATE = 10


def definition(urdf, slots=20):
    gap = "hypot(sphere_x - ball_x, sphere_y - ball_y, sphere_z - ball_z) - sphere_r - ball_r"
    return {
        "name": "panda",
        "dt": DT,
        "robot": {"urdf": str(urdf), "input": "torque", "cost": "inertia", "spheres": SPHERES},
        "groups": {
            "ball": {"slots": slots, "signals": {"x": [-1, 1], "y": [-1, 1], "z": [0, 1.2], "r": [0, 0.1]}}
        },
        "barriers": {
            "table": {"each": "sphere", "h": "sphere_z - sphere_r", "rate": RATE},
            "clear": {"each": ["sphere", "ball"], "h": gap, "rate": RATE},
        },
    }


class Arm:
    def __init__(self, urdf, load=0.0):
        held = (
            f'<link name="load"><inertial><mass value="{load}"/><inertia ixx="{1e-3 * load}" iyy="{1e-3 * load}" '
            f'izz="{1e-3 * load}"/></inertial></link><joint name="grip" type="fixed"><parent link="panda_hand"/>'
            f'<child link="load"/><origin xyz="{" ".join(map(str, GRIP))}"/></joint></robot>'
        )
        text = essentials(essentials(urdf.read_bytes()).replace("</robot>", held))
        keep_links = '<mujoco><compiler fusestatic="false"/></mujoco></robot>'
        self.model = mujoco.MjModel.from_xml_string(text.replace("</robot>", keep_links))
        self.model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        self.model.opt.timestep, self.model.opt.integrator = DT, mujoco.mjtIntegrator.mjINT_RK4
        self.data = mujoco.MjData(self.model)
        self.hand = self.model.body("panda_hand").id
        self.bodies = [self.model.body(link).id for link, spheres in SPHERES.items() for _ in spheres]
        self.spheres = np.vstack(list(SPHERES.values()))

    def place(self, state, torques=0.0):
        self.data.qpos, self.data.qvel, self.data.qfrc_applied = state[:7], state[7:14], torques
        mujoco.mj_forward(self.model, self.data)

    def advance(self, u):
        self.data.qfrc_applied = u
        mujoco.mj_step(self.model, self.data)
        mujoco.mj_kinematics(self.model, self.data)
        return np.append(self.data.qpos, self.data.qvel)

    def centres(self):
        turns = self.data.xmat[self.bodies].reshape(-1, 3, 3)
        return self.data.xpos[self.bodies] + np.einsum("kij,kj->ki", turns, self.spheres[:, :3])

    def clearances(self, balls):
        """The least distance to the table, and to each ball."""
        centres, radii = self.centres(), self.spheres[:, 3]
        gaps = np.linalg.norm(centres[:, None] - balls[:, :3], axis=2) - radii[:, None] - balls[:, 3]
        return (centres[:, 2] - radii).min(), gaps.min(axis=0)

    def towards_joints(self, state, target):
        """Computed torque, by this model."""
        self.place(state)
        push = np.zeros(7)
        mujoco.mj_mulM(self.model, self.data, push, 16 * (target - state[:7]) - 8 * state[7:14])
        return push + self.data.qfrc_bias

    def towards_point(self, state, target):
        """A spring of at most 80 N on the grip, and a weak one on the posture."""
        self.place(state)
        grip, jacobian = self.centres()[-1], np.zeros((3, 7))
        mujoco.mj_jac(self.model, self.data, jacobian, None, grip, self.hand)
        pull = 400 * (target - grip)
        force = pull * min(1, 80 / np.linalg.norm(pull)) - 100 * jacobian @ state[7:14]
        return jacobian.T @ force + 8 * (HOME - state[:7]) - 4 * state[7:14] + self.data.qfrc_bias


class Panda:
    def __init__(self, urdf, problem):
        self.believed, self.real, self.problem = Arm(urdf), Arm(urdf, LOAD), problem

    def log(self, seed, seconds=15):
        """Moves between random postures, with dither and without a filter."""
        random, rows = np.random.default_rng(seed), []
        state = np.append(HOME, np.zeros(7))
        self.real.place(state)
        for step in range(round(seconds / DT)):
            if step % 500 == 0:
                target = HOME + [0, 0.4, 0, 0, 0, 0, 0] + 0.8 * random.uniform(-1, 1, 7)
            if step % 50 == 0:
                dither = np.minimum(0.08 * self.problem.limits[1], 2.5) * random.uniform(-1, 1, 7)
            measured = state + NOISE * random.standard_normal(14)
            # The logging controller knows of the load, or the wrist would hang.
            u = np.clip(self.real.towards_joints(measured, target) + dither, *self.problem.limits)
            rows.append([step * DT, *measured, *u])
            self.real.place(state)
            state = self.real.advance(u)
        names = ["time", *(variable.name for variable in self.problem.states + self.problem.inputs)]
        return dict(zip(names, np.array(rows).T, strict=True))

    def balls(self, random, count):
        """In front of the arm, clear of it at the start."""
        found = np.empty((0, 4))
        while len(found) < count:
            ball = random.uniform([0.1, -0.7, 0.05, 0.03], [0.85, 0.7, 0.9, 0.08], (1, 4))
            if self.real.clearances(ball)[1][0] > 0.08:
                found = np.vstack([found, ball])
        return found

    def run(self, seed, stepper, count=20, seconds=8):
        """The reference heads into the table and into the nearest balls in turn.

        Returns x, u_ref, u and the status of each step, and the least distances to the table and to any ball.
        """
        random, rows = np.random.default_rng(seed), []
        state = np.append(HOME + 0.1 * random.uniform(-1, 1, 7), np.zeros(7))
        self.real.place(state)
        balls = self.balls(random, count)
        for step in range(round(seconds / DT)):
            if step % 1000 == 0:
                grip = self.real.centres()[-1]
                nearest = np.argsort(np.linalg.norm(balls[:, :3] - grip, axis=1))[
                    random.integers(min(3, count))
                ]
                target = (
                    balls[nearest, :3]
                    if step % 2000
                    else np.append(grip[:2] + random.uniform(-0.1, 0.1, 2), -0.2)
                )
            x = np.concatenate([state + NOISE * random.standard_normal(14), [count], balls.ravel()])
            u_ref = np.clip(self.believed.towards_point(x, target), *self.problem.limits)
            u, status = stepper.step(x, u_ref)[:2]
            state = self.real.advance(u)
            table, gaps = self.real.clearances(balls)
            rows.append((x, u_ref, u, status, table, gaps.min()))
        return [np.array(column) for column in zip(*rows, strict=True)]
