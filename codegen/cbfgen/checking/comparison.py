"""A compiled filter against the reference: its cones, its answers, and what it does with bad input."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Literal, TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.agreement import broken_promise, fault_in, is_stopped, relative_error, stopped_fault
from cbfgen.checking.cone_comparison import Pairs, containment_ratios, slacks_of
from cbfgen.checking.conic import Stack
from cbfgen.checking.look_ahead_comparison import LookedAhead, look_ahead_faults
from cbfgen.checking.look_ahead_reference import Case
from cbfgen.checking.probes import probe_inputs, probe_states, roundings, typical_inputs
from cbfgen.checking.reference import Reference, cone_program
from cbfgen.checking.socp import Step
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.numeric import Evaluator
from cbfgen.problem.constraints import entries_of
from cbfgen.problem.variables import describe, with_full_slots, wrap
from cbfgen.progress import progress
from cbfgen_runtime import Cone, Filter, Result, Status

# Giving up is safe, as the status says so; giving up often is a fault.
_MOST_GIVEN_UP = 0.005
# States are taken in batches of about this many cones, which bounds the memory.
_BATCH_CONES = 40_000
# Up to this many states, a comparison is too quick to need a count of its progress.
_QUIET_STATES = 2000
# A value may be off by this many times the estimate of its rounding.
_ROUNDINGS = 4
# A state is at the edge of an expression's domain if moving one variable by this many roundoffs crosses it.
_EDGE_ROUNDOFFS = 64
# A fallback that depends on the state may be off by this share of an input's range.
FALLBACK_ROUNDING = 1e-4

Failure = tuple[str, str]
"""The check, and what it found."""


class Figures(TypedDict, total=False):
    """What a comparison measured. If the bundle did not compile, there is only `states`."""

    states: int
    statuses: dict[str, int]
    """How many of the states gave each status."""
    cones: Literal["equal", "inside"]
    """How the C's cones had to stand to the reference's."""
    cone_excess: float
    """The largest departure from that, as a multiple of what rounding explains."""
    input_error: float
    """The largest relative distance of a feasible answer from Clarabel's."""
    given_up: int
    stopped: int
    """Steps that their budget ended."""
    missed: int
    """Those of them that were INFEASIBLE, though an input is safe."""
    unsolved_by_reference: int
    online_steps: int
    rollouts: int
    """Where a barrier has no rate, the steps whose answers the reference rolled forward. `input_error` is then 0."""


class Comparison:
    """It leaves what it measures in `figures`. Without `holds_on`, infeasible steps go by bundle format 1."""

    def __init__(
        self, model: Model, options: Options, compiled: Filter, figures: Figures, *, holds_on: bool = True
    ) -> None:
        self.model, self.problem, self.real = model, model.problem, options.type
        self.compiled, self.figures, self.holds_on = compiled, figures, holds_on
        self.reference, self.program = Reference(model), cone_program(model.problem)
        self.typical_inputs = typical_inputs(model)
        self.is_exact = self.real == FLOAT64 and (options.posterior == "exact" or not model.regions)
        self.statuses, self.options, self.looked_ahead = Counter[str](), options, list[LookedAhead]()

    def failures(self, count: int) -> Iterator[Failure]:
        x = probe_states(self.model, self.real, count, self.compiled)
        u_refs = probe_inputs(self.model, self.real, x, self.compiled)
        self.figures.update(
            {
                "states": len(x),
                "cones": "equal" if self.is_exact else "inside",
                "input_error": 0.0,
                "unsolved_by_reference": 0,
            }
        )
        progress(f"comparing with the reference on {len(x):,} states")
        batches = -(-len(x) * len(self.problem.certificates) // _BATCH_CONES)
        for first in range(min(batches, len(x))):
            if first and len(x) > _QUIET_STATES:
                progress(f"{self.statuses.total():,} of {len(x):,}")
            yield from self._batch(x[first::batches], u_refs[first::batches])
        if self.looked_ahead:
            self.figures["rollouts"] = sum(
                step.result.status != Status.INFEASIBLE for step in self.looked_ahead
            )
            yield from (
                ("rollouts", fault)
                for fault in look_ahead_faults(self.model, self.options, self.looked_ahead)
            )
        given_up = self.statuses["NOT_CONVERGED"]
        self.figures.update({"statuses": dict(self.statuses), "given_up": given_up})
        if given_up > _MOST_GIVEN_UP * len(x):
            yield "solver", f"it gave up on {given_up} of {len(x)} states"
        if "cone_excess" not in self.figures:
            yield "cones", "there are none at any of the states"
        yield from self._bad_input(x[0])

    def _batch(self, x: Array, u_refs: Array) -> Iterator[Failure]:
        levels, compared = self.reference.levels_at(x), []
        for state, u_ref, own_levels, expected in zip(
            x, u_refs, levels, self.reference.cones_at(x), strict=True
        ):
            result = self.compiled.step(state, u_ref)
            self.statuses[result.status.name] += 1
            exact = self._stack(expected)
            refusal = self._refusal(state, exact, own_levels)
            fault = None
            if refusal is not None or result.status in (Status.BAD_INPUT, Status.NO_REGION):
                if result.status != refusal and not self._is_at_edge(state):
                    fault = (
                        f"{result.status.name}, and the reference has {refusal.name if refusal else 'cones'}"
                    )
            elif list(cones := self._cones_at(state)) != list(expected):
                if cones or not self._is_at_edge(state):
                    fault = f"the cones are {', '.join(cones)}, and the reference's are {', '.join(expected)}"
            else:
                pairs = Pairs(
                    self._stack(cones), exact, len(self.problem.goals), len(self.problem.barriers), result.u
                )
                compared.append((state, list(cones), pairs))
                fault = self._place(result, state, own_levels) or self._answer(
                    pairs.found, result, state, u_ref
                )
            if fault:
                yield "steps", f"at {describe(self.problem.variables, state)}, u_ref = {u_ref}: {fault}"
        yield from self._cones(compared)

    def _stack(self, cones: Mapping[str, Cone]) -> Stack:
        return Stack.of(list(cones.values()), len(self.problem.inputs))

    def _cones_at(self, x: Array) -> dict[str, Cone]:
        try:
            return self.compiled.cones(x)
        except ValueError:
            return {}

    def _refusal(self, x: Array, cones: Stack, levels: Array) -> Status | None:
        """The status that a state without cones must give."""
        if not len(cones):
            return Status.NO_REGION
        parts = [levels, cones.mean, cones.spread, *self.problem.constraints.arrays(x)]
        return None if all(np.isfinite(part).all() for part in parts) else Status.BAD_INPUT

    def _neighbours(self, x: Array, roundoffs: float) -> Array:
        sizes = np.maximum(np.abs(x), [variable.span / 2 for variable in self.problem.variables])
        moves = np.diag(roundoffs * self.real.roundoff * sizes)
        return x + np.vstack([moves, -moves])

    def _is_at_edge(self, x: Array) -> bool:
        """Within rounding of where a root or a logarithm ends, BAD_INPUT is as right as an answer."""
        near = np.vstack([x, self._neighbours(x, _EDGE_ROUNDOFFS)])
        cases = zip(near, self.reference.cones_at(near), self.reference.levels_at(near), strict=True)
        return {self._refusal(state, self._stack(cones), levels) for state, cones, levels in cases} >= {
            None,
            Status.BAD_INPUT,
        }

    @cached_property
    def _level_rounding(self) -> Evaluator:
        return roundings(self.problem, self.problem.levels)

    @cached_property
    def _constraint_rounding(self) -> Evaluator:
        return roundings(self.problem, entries_of(self.problem.constraints.listed))

    def _place(self, result: Result, x: Array, levels: Array) -> str | None:
        """Whether the status tells rightly on which side of the safe set's border the state is."""
        is_inside = (levels >= 0).all()
        if result.status > 0 and not is_inside:
            rounding = self._level_rounding(wrap(self.problem.variables, x))
            if (levels < -_ROUNDINGS * FLOAT64.roundoff * rounding).any():
                return f"{result.status.name}, though the state is outside the safe set"
        if result.status == Status.OUTSIDE and is_inside:
            rounding = self._level_rounding(wrap(self.problem.variables, x))
            if (levels > _ROUNDINGS * self.real.roundoff * rounding).all():
                return "OUTSIDE, though the state is in the safe set"
        return None

    def _answer(self, cones: Stack, result: Result, x: Array, u_ref: Array) -> str | None:
        constraints = self._stack(self.compiled.constraints(x))
        if fault := self._constraints(constraints, x):
            return fault
        if result.status == Status.NOT_CONVERGED:
            return None
        is_goal = np.arange(len(cones)) < len(self.problem.goals)
        barriers = cones[~is_goal].scaled(np.resize(self.model.scales, np.count_nonzero(~is_goal)))
        step = Step(cones[is_goal], barriers, constraints, u_ref)
        if self.problem.looks_ahead:
            case = Case(
                self.program,
                list(self.compiled.cones(x).values()),
                list(self.compiled.constraints(x).values()),
                u_ref,
            )
            self.looked_ahead.append(LookedAhead(x, case, result))
            return broken_promise(self.program, self.real, step, result)
        if is_stopped(self.compiled.manifest, result):
            is_capped = self.options.max_iterations is not None
            is_missed = is_capped and result.status == Status.INFEASIBLE and self.program.peak(step)[0] > 0
            self.figures["stopped"] = self.figures.get("stopped", 0) + 1
            self.figures["missed"] = self.figures.get("missed", 0) + int(is_missed)
            return stopped_fault(self.program, self.real, step, result, is_capped=is_capped)
        # An infeasible answer is judged by its properties, for which the reference's own is not needed.
        expected = None if result.status == Status.INFEASIBLE else self.program.optimum(step)
        error = 0.0
        if expected is not None and expected.status == Status.NOT_CONVERGED:
            self.figures["unsolved_by_reference"] += 1
        elif expected is not None and expected.status > 0:
            error = relative_error(self.program, result.u, expected.u, u_ref, self.typical_inputs)
            self.figures["input_error"] = max(self.figures["input_error"], error)
        is_at_once = [one.barrier is not None for one in self.problem.constraints.listed]
        if any(is_at_once) and expected and (expected.status, result.status) == (Status.OK, Status.FILTERED):
            # To the user, a constraint that keeps an output is a barrier.
            least = constraints.margins(np.clip(u_ref, *self.problem.limits))[is_at_once].min()
            expected = expected._replace(status=Status.FILTERED if least < self.real.tolerance else Status.OK)
        return fault_in(self.program, self.real, step, result, expected, error, holds_on=self.holds_on)

    def _constraints(self, found: Stack, x: Array) -> str | None:
        constraints = self.problem.constraints
        if len(found) != len(constraints):
            return f"there are {len(found)} constraints, and the reference has {len(constraints)}"
        if not constraints:
            return None
        mean, spread = (part[0] for part in constraints.arrays(x))
        ours, theirs = (
            np.concatenate([first[:, None], second], axis=1)
            for first, second in ((found.mean, found.spread), (mean, spread))
        )
        rounding = self._constraint_rounding(wrap(self.problem.variables, x)).reshape(theirs.shape)
        is_off = np.abs(ours - theirs) > _ROUNDINGS * self.real.roundoff * (rounding + np.abs(theirs))
        off = np.flatnonzero(is_off.any(axis=(1, 2)))
        return (
            f"the constraint '{constraints.names[off[0]]}' differs from the reference's" if len(off) else None
        )

    def _cones(self, compared: list[tuple[Array, list[str], Pairs]]) -> Iterator[Failure]:
        if not compared:
            return
        batch = [pairs for _, _, pairs in compared]
        slacks = slacks_of(batch, self.typical_inputs, is_exact=self.is_exact)
        fault = (
            "differs from the reference's" if self.is_exact else "admits inputs that the exact cone refuses"
        )
        all_ratios = containment_ratios(batch, slacks, is_exact=self.is_exact)
        for (x, names, pairs), slack, ratios in zip(compared, slacks, all_ratios, strict=True):
            if not (ratios <= 1).all() and (moved := self._sensitivity(x, pairs.expected)) is not None:
                suspects = np.flatnonzero(~(ratios <= 1))
                again = replace(pairs, found=pairs.found[suspects], expected=pairs.expected[suspects])
                wider = (slack + moved)[suspects]
                ratios[suspects] = containment_ratios([again], [wider], is_exact=self.is_exact, in_full=True)[
                    0
                ]
            self.figures["cone_excess"] = max(float(ratios.max()), self.figures.get("cone_excess", 0.0))
            for index in np.flatnonzero(~(ratios <= 1)):
                yield "cones", f"at {describe(self.problem.variables, x)}, '{names[index]}' {fault}"

    def _sensitivity(self, x: Array, cones: Stack) -> Array | None:
        """How far float64's rounding of the state moves each mean. Near a root's edge, that is far.

        None once a cone has failed: to excuse later ones would take long, and change no verdict.
        """
        if not self.figures.get("cone_excess", 0.0) <= 1:
            return None
        near = self._neighbours(x, _ROUNDINGS * FLOAT64.roundoff / self.real.roundoff)
        stacks = [
            stack for found in self.reference.cones_at(near) if len(stack := self._stack(found)) == len(cones)
        ]
        moves = [
            np.nan_to_num(np.abs(stack.mean - cones.mean), nan=np.abs(cones.mean).max()) for stack in stacks
        ]
        return np.sum(moves, axis=0)

    def _bad_input(self, x: Array) -> Iterator[Failure]:
        given = np.append(
            with_full_slots(self.problem.variables, x[None]), np.zeros(len(self.problem.inputs))
        )
        for index in range(len(given)):
            for value in (np.nan, np.inf, -np.inf):
                spoilt = np.where(np.arange(len(given)) == index, value, given)
                result = self.compiled.step(spoilt[: len(x)], spoilt[len(x) :])
                rounding = FALLBACK_ROUNDING * self.typical_inputs * bool(self.problem.fallback_law)
                is_fallback = np.allclose(
                    result.u, self.problem.fallback_at(spoilt[: len(x)]), rtol=1e-6, atol=rounding
                )
                if result.status != Status.BAD_INPUT or not is_fallback:
                    yield "bad input", f"x and u_ref = {spoilt} give {result.status.name} and u = {result.u}"
