"""Random URDF trees, and MuJoCo's view of a URDF."""

import mujoco
import numpy as np

from cbfgen.problem.robot.urdf import essentials


def numbers(values):
    return " ".join(repr(float(value)) for value in values)


def link(name, random):
    moments = random.uniform(0.02, 0.035, 3)
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    tensor = turn @ np.diag(moments) @ turn.T
    entries = " ".join(
        f'i{"xyz"[i]}{"xyz"[j]}="{float(tensor[i, j])!r}"' for i in range(3) for j in range(i, 3)
    )
    return (
        f'<link name="{name}"><inertial>{origin(random, 0.1)}<mass value="{random.uniform(0.5, 3)}"/>'
        f"<inertia {entries}/></inertial></link>"
    )


def origin(random, reach):
    return f'<origin xyz="{numbers(random.uniform(-reach, reach, 3))}" rpy="{numbers(random.uniform(-3, 3, 3))}"/>'


def random_urdf(seed, joints=6, kinds=("revolute", "continuous", "prismatic", "fixed"), chain=False):
    """Links l0, l1, ... and joints j1, j2, ..., which the file lists in a random order."""
    random = np.random.default_rng(seed)
    parts = [link("l0", random)]
    for k in range(1, joints + 1):
        kind = random.choice(kinds) if k > 1 else "revolute"
        parent = k - 1 if chain else random.integers(max(0, k - 3), k)
        ends = "" if kind == "continuous" else 'lower="-1.5" upper="1.2"'
        parts += [
            link(f"l{k}", random),
            f'<joint name="j{k}" type="{kind}"><parent link="l{parent}"/><child link="l{k}"/>{origin(random, 0.3)}'
            f'<axis xyz="{numbers(random.normal(size=3))}"/><limit {ends} effort="80" velocity="2"/>'
            f'<dynamics damping="{random.uniform(0, 1)}"/></joint>',
        ]
    return f'<robot name="tree">{"".join(parts if chain else random.permutation(parts))}</robot>'


class Mujoco:
    """Joints are in the order of `names`. Limits and contacts are off."""

    def __init__(self, urdf, names):
        keep = '<mujoco><compiler fusestatic="false"/></mujoco></robot>'
        self.model = mujoco.MjModel.from_xml_string(essentials(urdf).replace("</robot>", keep))
        self.model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        self.data = mujoco.MjData(self.model)
        self.order = [self.model.joint(name).dofadr[0] for name in names]

    def accelerations(self, q, speed, torques):
        self.data.qpos[self.order], self.data.qvel[self.order] = q, speed
        self.data.qfrc_applied[self.order] = torques
        mujoco.mj_forward(self.model, self.data)
        return self.data.qacc[self.order].copy()

    def point(self, link, at):
        body = self.data.body(link)
        return body.xpos + body.xmat.reshape(3, 3) @ at
