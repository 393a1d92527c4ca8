"""A robot's drives and links, fitted to its logs so that the mass matrix stays positive definite.

A rotor's inertia is never negative. A link's pseudo-inertia is L T (L T)', with L from the URDF and T triangular with
a positive diagonal, which is a body that could exist for any T (Rucker and Wensing's log-Cholesky form).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from cbfgen.arrays import Array, Mask
from cbfgen.learning.actuator import Response
from cbfgen.learning.explicit_features import NOMINAL_ERROR
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.friction import friction_width
from cbfgen.learning.identification.gains import LABELS_WORTH, PLAUSIBLE_GAIN
from cbfgen.learning.identification.inverse_fit import DRY, OFFSET, ROTOR, VISCOUS, InverseFit
from cbfgen.learning.identification.prediction import BLOCKS, CLEAR, apart_from
from cbfgen.learning.labels.held_out import MATERIAL
from cbfgen.learning.labels.labels import rms
from cbfgen.problem.calibration import Calibration, Drive
from cbfgen.problem.robot.rigid_bodies import Robot

_GAIN = 4
"""After a drive's four linear parameters comes the logarithm of its gain."""
# The search begins this many prior deviations inside its bounds. From a start on them its first steps are too short.
_INSIDE = 0.1


@dataclass(frozen=True)
class Calibrated:
    calibration: Calibration
    """Empty where the stated robot predicts as well."""
    doubts: Array
    """The deviation of each joint's gains, as a share of them."""


@dataclass(frozen=True)
class Contradicted:
    """Some commands have the wrong sign or unit, which no drive explains."""

    factors: dict[int, float]
    """By joint, the logged command over what its links need."""
    has_other_gravity: bool = False
    """Or else they leave out gravity though the problem says that they hold it, or the other way round."""


class _Estimate(NamedTuple):
    drives: Array
    """Shape (J, 5)."""
    shapes: Array
    """The entries of every link's T, with the diagonal's logarithms. Zero is the URDF."""


def calibrated(fit: InverseFit, responses: Sequence[Response]) -> Calibrated | Contradicted:
    model = _Model(fit, np.array([fit.torques(joint, responses[joint]) for joint in range(len(fit.speeds))]))
    if model.has_other_gravity():
        return Contradicted({}, has_other_gravity=True)
    if factors := model.odd_factors():
        return Contradicted(factors)
    everywhere = fit.is_moving
    half = everywhere & (np.arange(everywhere.shape[1]) * BLOCKS // everywhere.shape[1] % 2 == 0)
    is_free = model.doubts(model.fitted(everywhere, np.ones(len(half), bool), has_links=True)) < NOMINAL_ERROR

    def held_out(has_links: bool) -> Array:
        parts = (half, everywhere & ~half)
        return np.asarray(sum(model.errors(model.fitted(own, is_free, has_links)) * ~own for own in parts))

    best, errors = model.stated, model.errors(model.stated)
    for has_links in (False, True):
        richer = held_out(has_links)
        before, after = (rms(one.T) ** 2 + model.floor**2 for one in (errors, richer))
        if np.log(after / before).mean() < 0 and (after < (1 - MATERIAL) * before).any():
            best, errors = model.fitted(everywhere, is_free, has_links), richer
    calibration = Calibration() if best is model.stated else model.calibration(best)
    return Calibrated(
        calibration, np.where(is_free, np.minimum(model.doubts(best), NOMINAL_ERROR), NOMINAL_ERROR)
    )


class _Model:
    def __init__(self, fit: InverseFit, torques: Array) -> None:
        self.fit, self.torques, self.robot = fit, torques, fit.robot
        self.links = _links_function(fit.robot)
        drives = np.zeros((len(torques), 5))
        drives[:, ROTOR] = [one["rotor_inertia"] for one in fit.robot.drives] or 0
        self.stated = _Estimate(drives, np.zeros(10 * len(fit.robot.bodies)))
        self.sizes = np.maximum(rms(torques.T), np.finfo(np.float32).tiny)
        # An error matters by the acceleration that it causes, and most of a command may only hold the weight.
        self.floor = IMMATERIAL * rms((fit.inertias * fit.drives[:, :, ROTOR]).T) + 1e-9 * self.sizes

    def errors(self, estimate: _Estimate) -> Array:
        """Of each command in each window, and zero where the joint stands still."""
        fit, drives = self.fit, estimate.drives
        needed = fit.links @ self.links(estimate.shapes)[0].full().ravel() + fit.damping
        needed += np.einsum("jwk,jk->jw", fit.drives, drives[:, :_GAIN])
        return np.asarray((self.torques - needed * np.exp(-drives[:, [_GAIN]])) * fit.is_moving)

    def doubts(self, estimate: _Estimate) -> Array:
        """Least squares may be off by as much as its leftover moves with the joint's acceleration: see gains.py."""
        fit, found = self.fit, []
        for joint, (drive, errors) in enumerate(zip(estimate.drives, self.errors(estimate), strict=True)):
            rows, own = fit.is_moving[joint], fit.drives[joint]
            inertial = (fit.inertias[joint] + drive[ROTOR]) * own[:, ROTOR] * np.exp(-drive[_GAIN])
            free = rms(apart_from(own[rows, VISCOUS:], inertial[rows])) if rows.sum() > BLOCKS else 0
            found.append(rms(errors[rows]) / (np.sqrt(LABELS_WORTH) * free) if free else np.inf)
        return np.array(found)

    def has_other_gravity(self) -> bool:
        """Whether the commands, in any unit, hold a weight that they should not, or lack one that would show."""
        fit, is_assisted = self.fit, self.robot.assistance is not None
        weightless = self._stated_torques() - fit.gravity * (not is_assisted)
        without, with_weight, weight = np.zeros(3)
        for joint, rows in enumerate(fit.is_moving):
            if rows.sum() > BLOCKS:
                own, gravity, torque = (one[joint, rows] for one in (weightless, fit.gravity, self.torques))
                light, heavy = (
                    np.column_stack([needed, fit.drives[joint, rows, :OFFSET]])
                    for needed in (own, own + gravity)
                )
                without += (rms(apart_from(light, torque)) / self.sizes[joint]) ** 2
                with_weight += (rms(apart_from(heavy, torque)) / self.sizes[joint]) ** 2
                weight += (rms(apart_from(light, gravity)) / self.sizes[joint]) ** 2
        holds_weight = with_weight < without / CLEAR
        return bool(holds_weight if is_assisted else not holds_weight and weight > CLEAR**2 * without)

    def _stated_torques(self) -> Array:
        return np.asarray(
            self.fit.links @ self.links(self.stated.shapes)[0].full().ravel() + self.fit.damping
        )

    def odd_factors(self) -> dict[int, float]:
        """Of the commands that clearly go against what the stated links need, or are far too small for it."""
        fit, found = self.fit, {}
        for joint, needed in enumerate(self._stated_torques()):
            rows = fit.is_moving[joint]
            if rows.sum() > BLOCKS:
                own, torque = apart_from(
                    fit.drives[joint, rows, VISCOUS:], np.column_stack([needed, self.torques[joint]])[rows]
                ).T
                is_clear = (own @ torque) ** 2 > (own @ own) * (torque @ torque) / 2
                if is_clear and own @ torque < (own @ own) / PLAUSIBLE_GAIN:
                    found[joint] = float(own @ torque / (own @ own))
                elif 0 < rms(torque) < rms(own) / PLAUSIBLE_GAIN:
                    found[joint] = float(rms(torque) / rms(own))
        return found

    def fitted(self, rows: Mask, is_free: Mask, has_links: bool) -> _Estimate:
        """The most likely parameters on these windows. A joint that is not free keeps its rotor and its gain."""
        estimate = self.stated
        noise = np.maximum(IMMATERIAL * self.sizes, self.floor)
        for _ in range(2):
            estimate = self._solved(estimate, rows, is_free, has_links, noise)
            errors = self.errors(estimate) * rows
            # Errors that last for many windows are worth as few as there are blocks.
            sums = np.array([part.sum(axis=1) for part in np.array_split(errors, BLOCKS, axis=1)])
            squares = np.maximum(np.square(sums).sum(axis=0), 2 * np.square(errors).sum(axis=1))
            noise = np.hypot(np.sqrt(squares / np.maximum(rows.sum(axis=1), 1)), self.floor)
        return estimate

    def _solved(
        self, start: _Estimate, rows: Mask, is_free: Mask, has_links: bool, noise: Array
    ) -> _Estimate:
        fit, count = self.fit, len(rows)
        columns = np.concatenate(
            [fit.links, fit.drives, fit.damping[..., None], self.torques[..., None]], axis=2
        )
        roots = np.linalg.qr(columns * (rows / noise[:, None])[..., None], mode="r")
        links, own, damping, torques = np.split(roots, [-6, -2, -1], axis=2)
        prior, low, is_open = (
            np.concatenate([self.stated.drives.ravel(), self.stated.shapes]),
            *self._room(is_free, has_links),
        )
        # Any one term of a drive may be as large as the whole command.
        widths = np.column_stack(
            [
                self.sizes[:, None] / np.maximum(rms(fit.drives.swapaxes(0, 1)), 1e-9),
                np.full(count, NOMINAL_ERROR / 2),
            ]
        )
        widths = np.append(widths.ravel(), np.full(len(start.shapes), NOMINAL_ERROR))

        def unpacked(scaled: Array) -> _Estimate:
            values = prior.copy()
            values[is_open] += scaled * widths[is_open]
            return _Estimate(values[: 5 * count].reshape(count, 5), values[5 * count :])

        def terms(scaled: Array) -> tuple[Array, Array]:
            drives, shapes = unpacked(scaled)
            parameters, slopes = (one.full() for one in self.links(shapes))
            scale = np.exp(-drives[:, _GAIN])[:, None, None]
            needed = scale * (links @ parameters + own @ drives[:, :_GAIN, None] + damping)
            by_drive = np.einsum(
                "jk,jwp->jwkp", np.eye(count), np.concatenate([scale * own, -needed], axis=2)
            )
            jacobian = np.concatenate(
                [by_drive.reshape(count, -1, 5 * count), scale * links @ slopes], axis=2
            )
            jacobian = (jacobian.reshape(-1, len(prior)) * widths)[:, is_open]
            return np.append((needed - torques).ravel(), scaled), np.vstack([jacobian, np.eye(len(scaled))])

        begun, least = (
            ((one - prior) / widths)[is_open] for one in (np.append(start.drives, start.shapes), low)
        )
        solution = least_squares(
            lambda at: terms(at)[0],
            np.maximum(begun, least + _INSIDE),
            lambda at: terms(at)[1],
            (least, np.inf),
            ftol=1e-4,
            max_nfev=60,
        )
        return unpacked(solution.x)

    def _room(self, is_free: Mask, has_links: bool) -> tuple[Array, Mask]:
        """Each parameter's least value, and whether it is fitted."""
        low, is_open = np.full(self.stated.drives.shape, -np.inf), np.ones(self.stated.drives.shape, bool)
        low[:, [ROTOR, DRY]] = 0
        is_open[:, [ROTOR, _GAIN]] = is_free[:, None]
        shapes = len(self.stated.shapes)
        return np.append(low, np.full(shapes, -np.inf)), np.append(is_open, np.full(shapes, has_links))

    def calibration(self, estimate: _Estimate) -> Calibration:
        fit, problem, drives = self.fit, self.fit.commands.problem, {}
        for name, speed, own, inertias in zip(
            problem.joints.values(), fit.speeds, estimate.drives.tolist(), fit.inertias, strict=True
        ):
            width = friction_width(speed, own[DRY] / (float(inertias.min()) + own[ROTOR]), problem.dt)
            drives[name] = Drive(
                gain=float(np.exp(own[_GAIN])),
                rotor_inertia=own[ROTOR],
                viscous=own[VISCOUS],
                dry=own[DRY],
                width=width,
                offset=own[OFFSET],
            )
        if not estimate.shapes.any():
            return Calibration(drives=drives)
        links = self.links(estimate.shapes)[0].full().reshape(-1, 10).tolist()
        return Calibration(
            drives=drives,
            links={body.joint.name: own for body, own in zip(self.robot.bodies, links, strict=True)},
        )


def _links_function(robot: Robot) -> ca.Function:
    """From `_Estimate.shapes` to the bodies' parameters, and their Jacobian."""
    shapes, found = ca.SX.sym("shapes", 10, len(robot.bodies)), []
    for body, own in zip(robot.bodies, ca.horzsplit(shapes), strict=True):
        mass, moment, tensor = body.inertia
        pseudo = np.block(
            [[np.array([[mass]]), moment[None]], [moment[:, None], tensor.trace() / 2 * np.eye(3) - tensor]]
        )
        change = ca.SX(ca.Sparsity.lower(4), own)
        change += ca.diag(ca.exp(ca.diag(change)) - ca.diag(change))
        root = ca.SX(_root(pseudo)) @ change
        new = root @ root.T
        second = ca.trace(new[1:, 1:]) * ca.SX.eye(3) - new[1:, 1:]
        found += [new[:, 0], *(second[i, j] for i, j in zip(*np.triu_indices(3), strict=True))]
    parameters = ca.vertcat(*found)
    return ca.Function("links", [ca.vec(shapes)], [parameters, ca.jacobian(parameters, ca.vec(shapes))])


def _root(pseudo: Array) -> Array:
    """Lower triangular. A URDF may hold a massless link, or one that could not exist, which is made possible."""
    values, vectors = np.linalg.eigh(pseudo)
    return np.asarray(np.linalg.qr((vectors * np.sqrt(np.abs(values))).T, mode="r")).T
