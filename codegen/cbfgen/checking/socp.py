"""The filter's cone program in CVXPY with Clarabel: the reference for the solvers in C.

Clarabel's tolerances mean little in the user's units, so each problem is first moved to a frame
u = origin + unit * x in which the answer is of order one, and each cone is divided by its size there.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.emit.real import FLOAT64
from cbfgen_runtime.cone import Cone
from cbfgen_runtime.status import Status

_SETTINGS = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-12,
    "reduced_tol_gap_abs": 1e-7,
    "reduced_tol_gap_rel": 1e-7,
    "reduced_tol_feas": 1e-7,
    "static_regularization_constant": 1e-11,
    "iterative_refinement_reltol": 1e-15,
    "iterative_refinement_abstol": 1e-15,
    "max_step_fraction": 0.9,
    "equilibrate_enable": False,
}


class Solution(NamedTuple):
    u: Array
    status: Status
    margin: float
    """The smallest barrier margin at u, over its scale."""


@dataclass(frozen=True)
class _Frame:
    origin: Array
    unit: Array
    size: float
    """The length of one unit in the cost's norm."""

    def rows(self, cone: Cone) -> Array:
        """R such that the margin is (R y)[0] - |(R y)[1:]|, with y = [1, x]. Shape (m+2, m+1)."""
        rows = _rows(cone)
        return np.column_stack([rows[:, 0] + rows[:, 1:] @ self.origin, rows[:, 1:] * self.unit])


class ConeProgram:
    """Minimise sum(cost * (u - u_ref)**2) + sum(weights * slack**2) within the barriers and the limits."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike, weights: ArrayLike) -> None:
        self.lower, self.upper, self.cost, self.weights = (
            np.asarray(values, dtype=float) for values in (lower, upper, cost, weights)
        )
        self._forms: dict[tuple[int, int, int], _Form] = {}

    def objective(self, goals: Sequence[Cone], u_ref: ArrayLike, u: ArrayLike) -> float:
        u = np.asarray(u, dtype=float)
        slacks = np.array([max(0.0, -goal.margin(u)) for goal in goals])
        return float(self.cost @ (u - np.asarray(u_ref, dtype=float)) ** 2 + self.weights @ slacks**2)

    def solve(
        self, goals: Sequence[Cone], barriers: Sequence[Cone], scales: Sequence[float], u_ref: ArrayLike
    ) -> Solution:
        """The cheapest safe input, or else the cheapest of those whose worst scaled violation is least."""
        u_ref = np.asarray(u_ref, dtype=float)
        start = np.clip(u_ref, self.lower, self.upper)
        scaled = _scaled(barriers, scales)
        is_content = all(goal.margin(start) >= 0 for goal in goals)
        free = start if is_content else self._cheapest(goals, [], u_ref, start)
        if free is None:
            return Solution(start, Status.NOT_CONVERGED, _worst(scaled, start))
        if (margin := _worst(scaled, free)) >= 0:
            return Solution(free, Status.OK, margin)
        if (u := self._cheapest(goals, scaled, u_ref, free)) is not None:
            return Solution(u, Status.FILTERED, _worst(scaled, u))

        level, u = self.best_margin(barriers, scales)
        if not level < 1e-6:
            return Solution(start, Status.NOT_CONVERGED, _worst(scaled, start))
        u = self._break_tie(goals, scaled, u_ref, min(level, 0), u)
        margin = _worst(scaled, u)
        return Solution(u, Status.FILTERED if margin >= -FLOAT64.tolerance else Status.INFEASIBLE, margin)

    def best_margin(self, barriers: Sequence[Cone], scales: Sequence[float]) -> tuple[float, Array]:
        """The largest attainable smallest scaled margin, capped at 1, and its input. NaN if unsolved."""
        scaled = _scaled(barriers, scales)
        best = np.clip(np.zeros_like(self.cost), self.lower, self.upper)
        is_solved = _worst(scaled, best) >= 1
        for _ in range(0 if is_solved else 2):
            level = min(_worst(scaled, best), 1.0)
            reach = np.max([np.linalg.norm(_rows(cone)[:, 1:], axis=0) for cone in scaled], axis=0)
            rise = max(1.0, -level)
            unit = np.minimum(rise / np.where(reach > 0, reach, 1.0), self.upper - self.lower)
            frame = _Frame(best, unit, 1.0)
            cap = Cone(np.eye(len(best) + 1)[0], np.zeros((len(best) + 1,) * 2))
            rows = [frame.rows(_lowered(cone, level)) for cone in [*scaled, cap]]
            linear = np.append(np.zeros_like(best), -1.0)
            u = self._run(frame, rows, np.full((len(rows), 1), -rise), np.zeros_like(linear), linear)
            is_solved = is_solved or u is not None
            if u is not None and _worst(scaled, u) > level:
                best = u
        return (min(_worst(scaled, best), 1.0) if is_solved else math.nan), best

    def _break_tie(
        self, goals: Sequence[Cone], barriers: Sequence[Cone], u_ref: Array, level: float, u: Array
    ) -> Array:
        """The cheapest input that reaches the level as u does, but for a hair.

        Around a single peak the hair alone makes room. Unlike a tie's, that room grows with the hair.
        """
        near, far = (
            self._cheapest(goals, [_lowered(cone, level - hair * (1 - level)) for cone in barriers], u_ref, u)
            for hair in (1e-11, 1e-9)
        )
        if near is None or far is None:
            return u if near is None else near
        return near if self._length(far - near) < self._length(near - u) else u

    def _cheapest(
        self, goals: Sequence[Cone], barriers: Sequence[Cone], u_ref: Array, origin: Array
    ) -> Array | None:
        """Solves again, in a frame of the right size, if the answer is far from where it was expected."""
        size = self._distance(goals, barriers, u_ref, origin)
        u = self._cheapest_in(self._frame(origin, size), goals, barriers, u_ref)
        if u is not None and (moved := self._length(u - origin)) > 0 and not 0.03 < moved / size < 30:
            again = self._cheapest_in(self._frame(u, max(moved, 1e-3 * size)), goals, barriers, u_ref)
            return u if again is None else again
        return u

    def _cheapest_in(
        self, frame: _Frame, goals: Sequence[Cone], barriers: Sequence[Cone], u_ref: Array
    ) -> Array | None:
        """Each slack is its value at the origin plus a variable, which keeps constants out of the gap."""
        slacks = np.array([max(0.0, -goal.margin(frame.origin)) for goal in goals])
        rows = [frame.rows(_lowered(goal, -slack)) for goal, slack in zip(goals, slacks, strict=True)]
        reach = np.array([np.linalg.norm(block[:, 1:]) for block in rows])
        reach = np.minimum(reach, slacks + frame.size / np.sqrt(self.weights))
        rows += [frame.rows(cone) for cone in barriers]
        weights = np.append(self.cost, self.weights)
        units = np.append(frame.unit, reach)
        quadratic = weights * units**2
        linear = 2 * weights * units * np.append(frame.origin - u_ref, slacks)
        size = max(frame.size**2, 1e-3 * float(np.abs(linear).max()))
        quadratic = np.where(units > 0, quadratic / size, 1.0)
        return self._run(frame, rows, np.eye(len(rows), len(goals)) * reach, quadratic, linear / size)

    def _distance(self, goals: Sequence[Cone], barriers: Sequence[Cone], u_ref: Array, at: Array) -> float:
        """A guess at how far the answer lies from `at`, in the cost's norm."""
        guesses = [0.0]
        for cone, weight in zip(
            [*goals, *barriers], [*self.weights, *[math.inf] * len(barriers)], strict=True
        ):
            steepest = float(np.linalg.norm(_rows(cone)[:, 1:] / np.sqrt(self.cost)))
            if steepest > 0:
                guesses.append(-cone.margin(at) * steepest / (1 / weight + steepest**2))
        return max(*guesses, 1e-3 * self._length(at - u_ref), 1e-6 * self._length(at)) or 1.0

    def _length(self, step: Array) -> float:
        return math.sqrt(self.cost @ step**2)

    def _frame(self, origin: Array, size: float) -> _Frame:
        return _Frame(origin, np.minimum(size / np.sqrt(self.cost), self.upper - self.lower), size)

    def _run(
        self, frame: _Frame, rows: list[Array], extra: Array, quadratic: Array, linear: Array
    ) -> Array | None:
        """Minimises over x and further variables, which `extra` adds to the cones' margins."""
        inputs = len(self.cost)
        cones = np.zeros((len(rows), inputs + 2, 1 + len(linear)))
        cones[:, :, : inputs + 1] = rows
        cones[:, 0, inputs + 1 :] = extra
        sizes = np.abs(cones).max(axis=(1, 2), keepdims=True)
        cones /= np.where(sizes > 0, sizes, 1.0)
        cones[sizes.ravel() == 0, 0, 0] = 1.0

        room = np.append(frame.origin - self.lower, self.upper - frame.origin)
        unit = np.tile(frame.unit, 2)
        room = np.where(unit > 0, room / np.where(unit > 0, unit, 1.0), 1.0)
        limits = np.zeros((2 * inputs, 1 + len(linear)))
        limits[:, 0] = np.minimum(room, 1)
        limits[:, 1 : inputs + 1] = (
            np.vstack([np.eye(inputs), -np.eye(inputs)]) / np.maximum(room, 1)[:, None]
        )

        shape = (inputs, len(linear), len(rows))
        if shape not in self._forms:
            self._forms[shape] = _Form(*shape)
        x = self._forms[shape].solve(np.vstack([limits, *cones]), quadratic, linear)
        return None if x is None else np.clip(frame.origin + frame.unit * x[:inputs], self.lower, self.upper)


class _Form:
    """One shape of problem, in DPP form so that CVXPY compiles it once."""

    def __init__(self, inputs: int, variables: int, cones: int) -> None:
        self._x = cp.Variable(variables)
        self._rows = cp.Parameter((2 * inputs + cones * (inputs + 2), 1 + variables))
        self._quadratic = cp.Parameter(variables, nonneg=True)
        self._linear = cp.Parameter(variables)
        values = self._rows[:, 0] + self._rows[:, 1:] @ self._x
        blocks = cp.reshape(values[2 * inputs :], (cones, inputs + 2), order="C")
        self._problem = cp.Problem(
            cp.Minimize(self._quadratic @ cp.square(self._x) + self._linear @ self._x),
            [values[: 2 * inputs] >= 0, cp.SOC(blocks[:, 0], blocks[:, 1:], axis=1)],
        )

    def solve(self, rows: Array, quadratic: Array, linear: Array) -> Array | None:
        if not all(np.isfinite(values).all() for values in (rows, quadratic, linear)):
            return None
        self._rows.value, self._quadratic.value, self._linear.value = rows, quadratic, linear
        for settings in (_SETTINGS, {}):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    self._problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
            except cp.SolverError:
                continue
            if self._problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return self._x.value
            if self._problem.status == cp.INFEASIBLE:
                break
        return None


def _rows(cone: Cone) -> Array:
    """The mean above a square root of the spread, taken at unit diagonal so that units do not matter."""
    size = np.sqrt(np.maximum(np.diag(cone.spread), 0))
    divisor = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cone.spread / divisor / divisor[:, None])
    return np.vstack([cone.mean, np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * size])


def _scaled(barriers: Sequence[Cone], scales: Sequence[float]) -> list[Cone]:
    return [
        Cone(np.asarray(cone.mean, dtype=float) / scale, np.asarray(cone.spread, dtype=float) / scale**2)
        for cone, scale in zip(barriers, scales, strict=True)
    ]


def _lowered(cone: Cone, level: float) -> Cone:
    """The cone that asks for a margin of `level`."""
    return Cone(np.append(cone.mean[0] - level, cone.mean[1:]), cone.spread)


def _worst(cones: Sequence[Cone], u: Array) -> float:
    return min((cone.margin(u) for cone in cones), default=math.inf)
