"""The compiled online step against the reference, on a sequence of steps.

The sequence is a closed loop on the nominal model with a push and a changed gain. Now and then it jumps to a new
state, and it has stray samples, NaNs and overridden inputs. The reference keeps its own memory throughout. It takes
the GPs' values from the C, once those are checked against the exact posterior, so that all else must agree closely.
"""

from collections.abc import Iterator
from itertools import chain, cycle

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.agreement import is_stopped
from cbfgen.checking.comparison import FALLBACK_ROUNDING, Failure
from cbfgen.checking.estimator_comparison import estimator_faults, take_over
from cbfgen.checking.look_ahead_comparison import LookedAhead, look_ahead_faults
from cbfgen.checking.look_ahead_reference import Case
from cbfgen.checking.online_memory import Allowance, exact_learned
from cbfgen.checking.online_reference import OnlineReference, Period
from cbfgen.checking.probes import probe_inputs, probe_states, typical_inputs
from cbfgen.dynamics.jumps import Jumps
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.learning.model import Model
from cbfgen.problem.variables import describe, wrap
from cbfgen.progress import progress
from cbfgen_runtime import Cone, Filter, OnlineResult, Status
from cbfgen_runtime.filter import estimator_of

# The loop runs for this many periods and the longest dead time, before it jumps to another state.
_STRETCH = 16
_KINDS_OF_STRETCH = 4
# How often each kind of fault occurs, as a share of the steps.
_FAULT_SHARE = 0.03
# The push and the change of gain, as a share of the most that the inputs do.
_CHANGE = 0.3
# The push is larger by up to this many learned bands, so that the tightening has work to do.
_BANDS = 4.0
# In float64 and in float32: on the predicted state, relative to its range and its lead; on a scaled margin; and on
# the cost, relative.
_STATE_TOLERANCE = (1e-9, 1e-4)
_MARGIN_TOLERANCE = (1e-6, 3e-3)
_COST_TOLERANCE = (1e-3, 3e-2)
# Within this of its threshold, rounding may decide off_model.
_ALARM_TOLERANCE = 0.02
# The C takes the root of the sum of two squares, of which the exact band is at most the sum of the roots.
_BAND_FACTOR = 1.5
_FALLBACKS = (Status.BAD_INPUT, Status.NO_REGION, Status.NOT_CONVERGED)


class SequenceCheck:
    def __init__(self, model: Model, options: Options, compiled: Filter) -> None:
        real = options.type
        self.model, self.problem, self.real, self.options = model, model.problem, real, options
        self.compiled, self.online = compiled, compiled.online()
        self.reference, self.exact = (
            OnlineReference(model, self._learned, real.roundoff),
            exact_learned(model),
        )
        self.spans = np.array([variable.span for variable in self.problem.variables])
        assert model.online is not None
        self.settings = model.online
        self.effects = np.array([state["effect"] for state in self.settings["states"].values()])
        self.on_state, self.on_margin, self.on_cost = (
            pair[real != FLOAT64] for pair in (_STATE_TOLERANCE, _MARGIN_TOLERANCE, _COST_TOLERANCE)
        )
        self.faults: list[str] = []
        self.looked_ahead: list[LookedAhead] = []

    def failures(self, count: int) -> Iterator[Failure]:
        progress(f"comparing the online step with the reference over {count:,} periods")
        problem, random = self.problem, np.random.default_rng(3)
        motion = problem.evaluator([term for row in problem.dynamics for term in row])
        stretch = _STRETCH + min(max(self.settings["input_periods"].values()), _STRETCH)
        starts = random.permutation(probe_states(self.model, self.real, count, self.compiled))
        wishes = probe_inputs(self.model, self.real, starts, self.compiled)
        statuses = self.compiled.step_many(starts, wishes).status
        kinds = [np.flatnonzero(statuses == kind) for kind in (Status.FILTERED, Status.OUTSIDE)]
        if problem.jumps:
            distances = np.abs(Jumps(problem).triggers_at(starts).level).min(axis=1)
            kinds.append(np.argsort(distances)[: count // stretch])
        order = chain.from_iterable(
            zip(*(cycle(rows) for rows in [*kinds, np.arange(len(starts))] if len(rows)), strict=False)
        )
        for step in range(count):
            if step % stretch == 0:
                start = next(order)
                x, (gain, *push) = (
                    starts[start].copy(),
                    _CHANGE * random.uniform(-1, 1, len(self.effects) + 1),
                )
            measured, u_ref, applied = self._spoilt(x, wishes[start], random)
            if problem.sensors:
                measured = self._sensed(measured, *divmod(step, stretch), random)
            result = self.online.step(measured, u_ref, applied)
            period = self.reference.begin(measured, applied)
            self.reference.last_u = result.u
            self.faults += self._memory_faults(period, result)
            self.faults += self._answer_faults(period, result, self._estimated(period, result), u_ref)
            while self.faults:
                yield (
                    "online",
                    f"in period {step}, at {describe(problem.measured, measured)}: {self.faults.pop()}",
                )
            terms = np.nan_to_num(motion(x).reshape(len(push), -1), posinf=0, neginf=0)
            sizes = self.effects + _BANDS / _CHANGE * self.online.learned()[1]
            slope = terms[:, 0] + (1 + gain) * terms[:, 1:] @ result.u + sizes * push
            # A loop that runs away, as a stiff model's would in Euler steps, tests nothing but rounding.
            x[: len(push)] += np.clip(
                problem.dt * slope, *np.outer([-1, 1], self.spans[: len(push)]) / stretch
            )
        if self.looked_ahead:
            yield from (
                ("online", fault) for fault in look_ahead_faults(self.model, self.options, self.looked_ahead)
            )

    def _spoilt(
        self, x: Array, u_ref: Array, random: np.random.Generator
    ) -> tuple[Array, Array, Array | None]:
        """A period's state, reference and applied input, in the filter's own type."""
        x, u_ref, applied = wrap(self.problem.variables, x), u_ref.copy(), None
        state, fault = random.integers(len(self.problem.states)), int(random.random() / _FAULT_SHARE)
        if fault == 0:
            x[state] += self.spans[state] * random.uniform(-0.5, 0.5)
        elif fault == 1:
            x[state] = np.nan
        elif fault == 2:
            u_ref[0] = np.inf
        elif fault == 3:
            applied = np.full(len(u_ref), np.nan)
        elif fault in (4, 5):
            applied = self._rounded(typical_inputs(self.model) * random.uniform(-0.7, 0.7, len(u_ref)))
        return self._rounded(x), u_ref, applied

    def _sensed(self, x: Array, stretch: int, period: int, random: np.random.Generator) -> Array:
        """Most stretches begin with a reset. One in a few begins with a jump, and one has a sensor time out."""
        problem, settings = self.problem, self.model.estimator
        assert settings is not None
        if period == 0 and stretch % _KINDS_OF_STRETCH != 1:
            self.online.reset()
            self.reference.reset()
        values = np.append(x, problem.outputs.mean(x, self.reference.last_u))
        values = values[problem.places_of(problem.measured)]
        noises = np.sqrt([own["variance"] for own in settings["sensors"].values()])
        values[: len(noises)] += noises * random.standard_normal(len(noises))
        memory, first = estimator_of(self.online), next(iter(settings["sensors"].values()))
        if stretch % _KINDS_OF_STRETCH == 2 and period >= _STRETCH // 2:
            memory.sensor[0].age = max(memory.sensor[0].age, first["timeout"] - 2)
            values[0] = np.nan
        if random.random() < 2 * _FAULT_SHARE:
            repeating = int(random.integers(len(noises)))
            values[repeating] = memory.sensor[repeating].last
        assert self.reference.estimator is not None
        take_over(memory, self.reference.estimator)
        self.reference.estimator.review = self._review_estimate
        return self._rounded(values)

    def _rounded(self, values: Array) -> Array:
        return values.astype(self.real.name).astype(float)

    def _estimated(self, period: Period, result: OnlineResult) -> Array:
        """The C's own state, which has been held against the reference's."""
        if result.estimate is None or period.is_stale:
            return period.x
        return np.append(result.estimate, period.x[len(result.estimate) :])

    def _learned(self, x: Array, region: int, u: Array) -> tuple[Array, Array]:
        means, bands = self.online.learned()
        exact_means, exact_bands = self.exact(x, region, u)
        y = np.append(1, u)
        room = _BAND_FACTOR * bands + self.on_margin * (self.effects + np.abs(exact_means) @ np.abs(y))
        if (np.abs((means - exact_means) @ y) + exact_bands > room + bands).any() or (
            exact_bands > room
        ).any():
            self.faults.append("the observer's learned terms are not those of the model")
        return means, bands

    def _review_estimate(self) -> None:
        own, reference = estimator_of(self.online), self.reference.estimator
        assert reference is not None
        self.faults += estimator_faults(own, reference, self.compiled.manifest["sensors"], self.real.roundoff)
        take_over(own, reference)

    def _memory_faults(self, period: Period, result: OnlineResult) -> Iterator[str]:
        if period.allowance is None or not np.isfinite(period.allowance.predicted).all():
            return
        predicted, excess = period.allowance.predicted, period.allowance.excess
        if (np.abs(result.predicted - predicted) > self.on_state * (self.spans + np.abs(predicted))).any():
            yield f"it predicts {result.predicted}, and the reference {predicted}"
        if result.off_model != (excess > 1) and abs(excess - 1) > _ALARM_TOLERANCE:
            yield f"off_model is {result.off_model}, and the estimate is {excess:.3g} times its threshold"

    def _answer_faults(self, period: Period, result: OnlineResult, x: Array, u_ref: Array) -> Iterator[str]:
        program, said = period.program, f"{result.status.name} with u = {result.u}"
        rounding = 8 * self.real.roundoff * (np.abs(result.u) + typical_inputs(self.model))
        if not ((program.lower - rounding <= result.u) & (result.u <= program.upper + rounding)).all():
            yield f"{said}, which is outside the limits or the slew limit"
        if period.is_stale != (result.status == Status.STALE):
            yield f"{said}, and the reference's sensors are {'not ' * (not period.is_stale)}past a timeout"
        if period.is_stale:
            return
        # The step without memory has been checked already, and says where the stored cones are defined.
        here, there = (self.compiled.step(state, u_ref).status for state in (x, result.predicted))
        is_refused = period.place in _FALLBACKS or there in _FALLBACKS[:2]
        if result.status in _FALLBACKS:
            if (
                np.abs(result.u - self.reference.fallback(x, program))
                > rounding + FALLBACK_ROUNDING * typical_inputs(self.model) * bool(self.problem.fallback_law)
            ).any():
                yield f"{said}, which is not the fallback"
            if not is_refused and here not in _FALLBACKS and result.status != Status.NOT_CONVERGED:
                yield f"{said}, though the reference has cones"
        elif is_refused or period.allowance is None:
            yield f"{said}, and the reference gives the fallback"
        else:
            is_known = result.status != Status.INFEASIBLE and here not in (Status.INFEASIBLE, *_FALLBACKS)
            if is_known and (here > 0) != (result.status > 0):
                yield f"{said}, but the measured state gives {here.name} without memory"
            yield from self._solution_faults(period, period.allowance, result, x, u_ref)

    def _solution_faults(
        self, period: Period, allowance: Allowance, result: OnlineResult, x: Array, u_ref: Array
    ) -> Iterator[str]:
        """On the C's own cones, the answer must be as good as Clarabel's with a shade more tightening."""
        goals, program, tightening = len(self.problem.goals), period.program, allowance.tightening
        said = f"{result.status.name} with u = {result.u}"
        stored = list(self.compiled.cones(result.predicted).values())
        scales = np.resize(self.model.scales, len(stored) - goals)

        def least_margin(cones: list[Cone]) -> float:
            return float(
                min(cone.margin(result.u) / scale for cone, scale in zip(cones[goals:], scales, strict=True))
            )

        slack = self.on_margin * (np.array(self.model.scales) + tightening)
        looser, tighter = (self.reference.tightened(stored, tightening + sign * slack) for sign in (-1, 1))
        if result.status != Status.INFEASIBLE:
            if least_margin(stored) < -self.real.tolerance:
                yield f"{said}, which a stored cone refuses at the predicted state"
            elif least_margin(looser) < 0:
                yield f"{said}, which a tightened cone refuses by {-least_margin(looser):.3g} of its scale"
        if result.margin > least_margin(looser) + self.on_margin * abs(result.margin):
            yield f"{said} reports a margin of {result.margin:.6g}, and has {least_margin(looser):.6g}"
        constraints = self.reference.lowered(
            list(self.compiled.constraints(result.predicted).values()), allowance.lost
        )
        if self.problem.looks_ahead:
            case = Case(program, self.reference.tightened(stored, tightening), constraints, u_ref)
            self.looked_ahead.append(LookedAhead(x, case, result, allowance.past))
            return
        if self.options.max_iterations is not None and is_stopped(self.compiled.manifest, result):
            return
        step = program.step(tighter[:goals], tighter[goals:], scales.tolist(), u_ref, constraints)
        expected = program.optimum(step)
        if expected.status > 0 and program.conflict(step) <= 0:
            least, negligible = (
                program.objective(step, expected.u),
                program.length(typical_inputs(self.model)),
            )
            most = least * (1 + self.on_cost) + (self.on_state * negligible) ** 2
            if result.status == Status.INFEASIBLE or program.objective(step, result.u) > most:
                yield f"{said}, and Clarabel has {expected.status.name} with u = {expected.u}"
