"""A robot's logs in the inverse form: each joint's command, regressed on what the motion needs.

The command is then the noisy side, as a motor's current is, and the torque is linear in the links' inertias, the
rotor's and the frictions (Gautier and Khalil's identification model).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
from scipy.linalg import orth

from cbfgen.arrays import Array, Indices
from cbfgen.learning.actuator import Response
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.equations import sample_indices
from cbfgen.learning.identification.forward_fit import FEWEST_WINDOWS, MOST_WINDOWS, quiet_windows
from cbfgen.learning.identification.joint_fit import JointFit
from cbfgen.learning.labels.labels import hann, one_step, rms
from cbfgen.problem.barriers.certificates import Channel
from cbfgen.problem.calibration import FRICTION_WIDTH
from cbfgen.problem.robot.rigid_bodies import Robot, inertia_of

# A window is lengthened, so that no sample goes unused, until a joint moves by this share of its range within it.
_SHORT_MOVE = 0.02
ROTOR, VISCOUS, DRY, OFFSET = range(4)
"""The columns of `InverseFit.drives`."""


class InverseFit(JointFit):
    """A `responses.Fit` of W windows and J joints. It has no `groups` where the logs are too short.

    Attributes:
        links: the torque that each of the bodies' parameters brings. Shape (J, W, parameters).
        drives: and each of a drive's own. Shape (J, W, 4).
        damping: the URDF's own torque, less what the robot's controller adds. Shape (J, W).
        gravity: the torque that holds the stated links still. Shape (J, W).
        inertias: the stated links' mass matrix on its diagonal. Shape (J, W).
    """

    def __init__(self, commands: Commands) -> None:
        problem, self.commands, self.groups = commands.problem, commands, list[Indices]()
        assert problem.robot is not None
        self.robot, count = problem.robot, len(problem.joints)
        positions, self.speeds = problem.states[:count], problem.states[count : 2 * count]
        nothing = (0 * self.speeds[0].symbol,) * (len(problem.inputs) + 1)
        steps = one_step(
            problem, commands.runs, [Channel(v.name, v.symbol, nothing, ()) for v in self.speeds]
        )
        x, accelerations = steps.labels.x, steps.labels.residual
        if len(x) < FEWEST_WINDOWS:
            return
        pace = float((rms(x[:, count : 2 * count]) / [q.span for q in positions]).max())
        least = min(2 * steps.duration.sum() / MOST_WINDOWS, _SHORT_MOVE / (pace or 1))
        rows = quiet_windows(problem, steps, accelerations, least)
        if len(rows) < FEWEST_WINDOWS:
            return
        self.weights = hann(rows.shape[1]) / hann(rows.shape[1]).sum()
        self.samples = sample_indices(steps, commands.runs)[rows]
        signs = np.tanh(x[:, count : 2 * count] / [FRICTION_WIDTH * v.span for v in self.speeds])
        q, v, a, sign = (
            np.einsum("k,wkj->jw", self.weights, values[rows])
            for values in (x[:, :count], x[:, count : 2 * count], accelerations, signs)
        )
        self.links, self.damping, self.inertias, self.gravity = _rigid_terms(self.robot, q, v, a)
        self.drives = np.stack([a, v, sign, np.ones_like(a)], axis=2)
        # A joint that stands still is held by any torque within its friction, and where it turns, the friction's own
        # timing would pass for a delay.
        self.is_moving = np.abs(sign) > 1 - 2 * IMMATERIAL
        self.groups = self._groups(steps.labels.region[rows[:, 0]])
        self._bases = [[self._basis(joint, group) for group in self.groups] for joint in range(count)]
        self._known_errors = cache(self._errors)

    def torques(self, joint: int, response: Response) -> Array:
        return np.concatenate(self.commands.acting(joint, response))[self.samples] @ self.weights

    def errors(self, responses: Sequence[Response]) -> Array:
        """What no choice of parameters explains, as a share of each command's spread. Shape (W, J)."""
        return np.column_stack(
            [self._known_errors(joint, responses[joint]) for joint in range(len(self.speeds))]
        )

    def _errors(self, joint: int, response: Response) -> Array:
        torques, errors = self.torques(joint, response), np.zeros(len(self.samples))
        for group, basis in zip(self.groups, self._bases[joint], strict=True):
            rows = group[self.is_moving[joint, group]]
            errors[rows] = torques[rows] - basis @ (basis.T @ torques[rows])
        return errors / (torques.std() or 1)

    def _groups(self, regions: Indices) -> list[Indices]:
        """The windows of each region that has enough for parameters of its own, and then all the others."""
        fewest = max(FEWEST_WINDOWS, 2 * self.links.shape[2])
        pooled = np.where(np.bincount(regions)[regions] >= fewest, regions, -1)
        return [own for one in np.unique(pooled) if len(own := np.flatnonzero(pooled == one)) >= fewest]

    def _basis(self, joint: int, group: Indices) -> Array:
        columns = np.hstack([self.links[joint], self.drives[joint]])
        columns = columns[group[self.is_moving[joint, group]]]
        sizes = rms(columns)
        matters = sizes > 1e-9 * sizes.max(initial=0)
        return (
            np.asarray(orth(columns[:, matters] / sizes[matters], rcond=1e-6))
            if matters.any()
            else columns[:, :0]
        )


def _rigid_terms(robot: Robot, q: Array, v: Array, a: Array) -> tuple[Array, Array, Array, Array]:
    """`InverseFit`'s links, damping, inertias and gravity."""
    bare, count = replace(robot, drives=()), len(q)
    parameters, acceleration = (
        ca.SX.sym("parameters", 10, len(robot.bodies)),
        ca.SX.sym("acceleration", count),
    )
    torques = bare.with_inertias([inertia_of(one) for one in ca.horzsplit(parameters)]).torques(acceleration)
    parameters = ca.vec(parameters)
    terms = [
        ca.jacobian(torques, parameters),
        ca.substitute(torques, parameters, 0 * parameters),
        ca.diag(bare.mass_matrix),
        replace(bare, assistance=None).gravity_torques(),
    ]
    function = ca.Function("terms", [robot.q, robot.speed, acceleration], [ca.densify(ca.horzcat(*terms))])
    values = function.map(q.shape[1])(q, v, a).full().reshape(count, q.shape[1], -1)
    return values[:, :, :-3], values[:, :, -3], values[:, :, -2], values[:, :, -1]
