"""The online filter in plain Python."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.checking.estimator_reference import Estimator, Sight
from cbfgen.checking.exact_cones import ExactCones, are_finite
from cbfgen.checking.look_ahead_reference import Case, LookAhead, answer
from cbfgen.checking.online_memory import Allowance, Learned, OnlineMemory, exact_learned
from cbfgen.checking.socp import ConeProgram
from cbfgen.emit.real import FLOAT64
from cbfgen.errors import ModelError
from cbfgen.learning.model_file import ModelSource, load_model
from cbfgen.problem.variables import unused, wrap
from cbfgen_runtime import Cone, OnlineResult, Status


class Period(NamedTuple):
    """What one period's problem is, apart from the stored cones."""

    place: Status
    """OK or OUTSIDE, by the measured state; or why the fallback is due."""
    region: int | None
    program: ConeProgram
    """With the limits that the slew leaves."""
    allowance: Allowance | None
    x: Array
    """The states, as measured or estimated, and the signals. NaN until each sensor has given a value."""
    is_stale: bool


class OnlineReference:
    """Has the compiled online filter's `step` and `reset`, and is far slower. Made by `Reference.online`."""

    def __init__(
        self, model: ModelSource, learned: Learned | None = None, roundoff: float = FLOAT64.roundoff
    ) -> None:
        """`learned` replaces the exact posterior in the observer and the predictor."""
        self._model = load_model(model)
        problem = self._problem = self._model.problem
        if problem.online is None:
            raise ModelError(
                f"{problem.source}: it has no online step. Add an [online] table, and fit it again."
            )
        self._stored = ExactCones(self._model)
        self._ahead = LookAhead(self._model) if self._model.backup else None
        self._memory = OnlineMemory(self._model, learned or exact_learned(self._model), roundoff)
        self._most_change = np.array(problem.online.slew) * problem.dt
        self.reset()

    @property
    def estimator(self) -> Estimator | None:
        return self._memory.estimator

    def reset(self) -> None:
        self._memory.reset()
        self.last_u = np.zeros(len(self._problem.inputs))
        self._are_servos_unknown = bool(self._problem.servos)

    def step(
        self, x: ArrayLike, u_ref: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> OnlineResult:
        problem = self._problem
        wanted = np.zeros(len(problem.inputs)) if u_ref is None else np.asarray(u_ref, dtype=float).ravel()
        place, region, program, allowance, state, is_stale = self.begin(
            np.asarray(x, dtype=float).ravel(), applied
        )
        wanted = problem.fallback_at(state) if is_stale else wanted
        status, u, margin = place, self.fallback(state, program), 0.0
        barrier = None
        if allowance is not None and place in (Status.OK, Status.OUTSIDE):
            there = allowance.predicted
            cones = self.tightened(list(self._stored.cones_at(there[None])[0].values()), allowance.tightening)
            constraints = self.lowered(problem.constraints.cones(there), allowance.lost)
            status = (
                Status.BAD_INPUT if cones or not np.isfinite(there + wanted.sum()).all() else Status.NO_REGION
            )
            if (
                cones
                and np.isfinite(wanted).all()
                and are_finite(cones + constraints, self._stored.levels_at(there))
            ):
                case = Case(program, cones, constraints, wanted)
                found, barrier = answer(
                    self._model, self._ahead, case, wrap(problem.variables, state), allowance.past
                )
                status = Status.OUTSIDE if found.status > 0 and place == Status.OUTSIDE else found.status
                if status != Status.NOT_CONVERGED:
                    u, margin = found.u, found.margin
                if is_stale and self._ahead:
                    retreats, (best,), (first,) = self._ahead.retreats(
                        wrap(problem.variables, state)[None], [case], allowance.past
                    )
                    u = retreats[best].u[0] if case.allows(retreats[best].u[0]) else first
                    margin, barrier = 0.0, None
        self.last_u = u
        result = OnlineResult(
            u=u,
            status=Status.STALE if is_stale else status,
            region=None if region is None else problem.regions.names[region],
            margin=margin,
            iterations=0,
            out_of_range=self._is_out_of_range(state),
            off_model=allowance is not None and allowance.excess > 1,
            predicted=state if allowance is None else allowance.predicted,
        ).decided_by(None if barrier is None else problem.barriers[barrier].name)
        if self.estimator:
            count = len(problem.states)
            result.estimate, result.deviation = (
                self.estimator.mean[:count].copy(),
                np.sqrt(np.diag(self.estimator.covariance))[:count],
            )
        return result

    def begin(self, x: Array, applied: ArrayLike | None) -> Period:
        """Advance the memory by one period. The caller then sets `last_u`."""
        problem, (low, high) = self._problem, self._problem.limits
        given = self.last_u if applied is None else np.asarray(applied, dtype=float).ravel()
        command = self._command = np.clip(np.where(np.isfinite(given), given, self.last_u), low, high)
        self._memory.command(command, is_first=self._are_servos_unknown)
        self._are_servos_unknown &= applied is None or not np.isfinite(given).all()

        sight = Sight.FRESH
        if self.estimator:
            with np.errstate(all="ignore"):
                x, sight = self._memory.estimate(x)
            x = x * np.nan if sight is Sight.BLIND else x
        state, place, region, allowance = wrap(problem.variables, x), Status.BAD_INPUT, None, None
        if np.isfinite(state).all():
            holding, levels = problem.regions.holding(state[None])[0], self._stored.levels_at(state)
            place, region = (place, int(holding.argmax())) if holding.any() else (Status.NO_REGION, None)
            if region is not None and np.isfinite(levels).all():
                if self._are_servos_unknown:
                    command[: len(problem.servos)] = problem.fallback_at(state)[: len(problem.servos)]
                    self._memory.command(command, is_first=True)
                    self._are_servos_unknown = False
                with np.errstate(all="ignore"):
                    allowance = self._memory.allowance(state, region, self._is_out_of_range(x))
            if allowance is not None and np.isfinite(given).all():
                place = Status.OK if (levels >= 0).all() else Status.OUTSIDE
        if allowance is None:
            self._memory.skip()
        limits = np.maximum(command - self._most_change, low), np.minimum(command + self._most_change, high)
        program = ConeProgram(*limits, problem.cost_matrix, [goal.weight or 0.0 for goal in problem.goals])
        return Period(place, region, program, allowance, x, sight is not Sight.FRESH)

    def fallback(self, x: Array, program: ConeProgram) -> Array:
        """As far towards the fallback as the slew allows. With constraints, in a straight line. Servos hold."""
        wanted, last = self._problem.fallback_at(x), self._command
        wanted[: len(self._problem.servos)] = last[: len(self._problem.servos)]
        allowed = np.clip(wanted, program.lower, program.upper)
        is_held = allowed != wanted
        if not (self._problem.constraints and is_held.any()):
            return allowed
        return last + np.min((allowed - last)[is_held] / (wanted - last)[is_held]) * (wanted - last)

    def _is_out_of_range(self, x: Array) -> bool:
        variables = self._problem.variables
        entries = zip(variables, x, unused(variables, x), strict=True)
        return not all(v.periodic or is_idle or v.low <= value <= v.high for v, value, is_idle in entries)

    def lowered(self, cones: Sequence[Cone], lost: Array) -> list[Cone]:
        """The constraints, with what its barrier has lost taken from each that keeps an output and applies."""
        first = np.eye(len(self._problem.inputs) + 1)[0]
        return [
            cone
            if one.barrier is None or not (cone.mean[1:].any() or np.diag(cone.spread)[1:].any())
            else Cone(cone.mean - lost[one.barrier] / one.scale * first, cone.spread)
            for cone, one in zip(cones, self._problem.constraints.listed, strict=True)
        ]

    def tightened(self, cones: Sequence[Cone], tightening: Array) -> list[Cone]:
        """The goals, and then the barriers of each enforced region with the tightening taken from their means."""
        goals = len(self._problem.goals)
        amounts = np.append(np.zeros(goals), np.resize(tightening, max(len(cones) - goals, 0)))
        first = np.eye(len(self._problem.inputs) + 1)[0]
        return [
            Cone(cone.mean - amount * first, cone.spread)
            for cone, amount in zip(cones, amounts, strict=False)
        ]
