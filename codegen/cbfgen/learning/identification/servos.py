"""A robot that takes positions: how far each command leads its joint, regressed on the joint's speed and weight."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Response
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.equations import sample_indices
from cbfgen.learning.identification.forward_fit import FEWEST_WINDOWS, quiet_windows
from cbfgen.learning.identification.gains import UNTOLD
from cbfgen.learning.identification.joint_fit import JointFit
from cbfgen.learning.identification.prediction import BLOCKS, CLEAR, apart_from
from cbfgen.learning.labels.labels import hann, one_step, rms
from cbfgen.problem.algebra.graph import atoms_of
from cbfgen.problem.barriers.certificates import Channel
from cbfgen.problem.calibration import LEAST_SERVO_PERIODS, Calibration, Servo


class _Estimate(NamedTuple):
    servo: Servo
    errors: Array
    """By window, in the joint's unit."""
    is_told: bool


class ServoFit(JointFit):
    """A `responses.Fit` of W windows and J joints. `is_usable` is false where the logs are too short."""

    def __init__(self, commands: Commands) -> None:
        problem, self.commands, self.is_usable = commands.problem, commands, False
        assert problem.robot is not None
        self.joints = problem.states[: len(problem.servos)]
        nothing = (0 * self.joints[0].symbol,) * (len(problem.inputs) + 1)
        steps = one_step(
            problem, commands.runs, [Channel(q.name, q.symbol, nothing, ()) for q in self.joints]
        )
        x, speeds = steps.labels.x, steps.labels.residual
        if len(x) < FEWEST_WINDOWS or len(rows := quiet_windows(problem, steps, speeds)) < FEWEST_WINDOWS:
            return
        self.weights = hann(rows.shape[1]) / hann(rows.shape[1]).sum()
        self.samples = sample_indices(steps, commands.runs)[rows]
        gravity = problem.evaluator(atoms_of(problem.robot.gravity_torques()))(x)
        self.positions, self.speeds, self.gravity = (
            np.einsum("k,wkj->jw", self.weights, values[rows])
            for values in (x[:, : len(self.joints)], speeds, gravity)
        )
        # Near its speed limit a servo falls behind by any amount.
        limits = np.array([[joint.speed] for joint in problem.robot.joints])
        self.follows = np.abs(self.speeds) < (1 - UNTOLD) * limits
        self.is_usable = bool(self.follows.sum(axis=1).min() >= FEWEST_WINDOWS)
        self._known = cache(self._estimate)
        self._spreads = [self._leads(j, Response(0, 0)).std() or 1 for j in range(len(self.joints))]

    def calibration(self, responses: Sequence[Response]) -> Calibration:
        """Of the joints that moved enough to tell their servos."""
        found = {q.name: self._known(j, responses[j]) for j, q in enumerate(self.joints)}
        return Calibration(servos={name: one.servo for name, one in found.items() if one.is_told})

    def errors(self, responses: Sequence[Response]) -> Array:
        """As a share of the spread of each command's own lead. Shape (W, J)."""
        return np.column_stack(
            [self._known(j, responses[j]).errors / own for j, own in enumerate(self._spreads)]
        )

    def _leads(self, joint: int, response: Response) -> Array:
        acting = np.concatenate(self.commands.acting(joint, response))[self.samples] @ self.weights
        return np.asarray(acting - self.positions[joint])

    def _estimate(self, joint: int, response: Response) -> _Estimate:
        rows = self.follows[joint]
        lead, speed = self._leads(joint, response)[rows], self.speeds[joint, rows]
        gravity, still = self.gravity[joint, rows], np.ones((len(lead), 1))
        # A weight that hardly changed cannot be told from an offset.
        sags = gravity.std() > IMMATERIAL * np.abs(self.gravity).max()
        still = np.column_stack([still, gravity]) if sags else still
        own = apart_from(still, speed)
        time = float(own @ lead / (own @ own or 1))
        # Two lags in a row can change places. The servo's is the longer, since only the other is predicted over.
        used = max(time, response.lag, LEAST_SERVO_PERIODS * self.commands.problem.dt)
        weights = np.linalg.lstsq(still, lead - used * speed)[0]
        errors = np.zeros(len(rows))
        errors[rows] = lead - used * speed - still @ weights
        is_told = CLEAR * rms(errors[rows]) < UNTOLD * used * rms(own) * np.sqrt(BLOCKS)
        servo = Servo(time=used, compliance=float(weights[1:].sum()), offset=float(weights[0]))
        return _Estimate(servo, errors, bool(is_told))
