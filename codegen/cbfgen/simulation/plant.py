"""The simulated truth: [plant], or a Python callable in place of its dynamics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from cbfgen.arrays import Array, Indices
from cbfgen.errors import CbfgenError, ProblemError
from cbfgen.problem.algebra.numeric import Evaluator, vectorised
from cbfgen.problem.problem import Plant, Problem
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import wrap
from cbfgen.simulation.actuator import Acting, SimulatedActuator

Dynamics = Callable[[float, Array, Array], ArrayLike]
"""(t, x, u) -> the states' derivatives. x holds the states, then the signals."""

_TOLERANCE = 1e-7
_CROSSING_HALVINGS = 20
_MOST_CROSSINGS = 4
_CHORD = np.arange(1, 33) / 32
_MOST_PIECES = 256
_NUDGE = 1e-3
_SLIDING_PIECES = 25


@dataclass(frozen=True)
class Simulator:
    problem: Problem
    dynamics: Dynamics | None = None

    @cached_property
    def setting(self) -> Plant:
        if self.problem.plant is None:
            raise ProblemError(
                f"{self.problem.source}: there is no [plant] to simulate. Add one, with at least `start` and "
                "`duration`, to the problem file; `cbfgen init` shows how."
            )
        return self.problem.plant

    @cached_property
    def regions(self) -> Regions:
        """Those of the truth."""
        if self.setting.regions is None:
            raise ProblemError(
                f'{self.problem.source}: plant.regions: with regions = "auto", the simulated truth needs its own '
                'borders. Give each of these tables a `where`: a condition, or "else".'
            )
        return self.setting.regions

    def with_signals(self, t: float, states: Array) -> Array:
        """x at time t."""
        return np.append(states, self._signals(np.append(t, states))) if self.problem.signals else states

    def reference(self, t: float, x: Array) -> Array:
        return self._reference(np.append(t, x))

    def region(self, x: Array) -> int:
        """The first of the truth's regions that holds, or -1."""
        return int(self._regions(x[None])[0])

    def derivative(self, t: float, x: Array, u: Array, region: int) -> Array:
        if self.dynamics is None:
            return self._truths[region](np.concatenate(((t,), x, u)))
        slope = np.asarray(self.dynamics(t, x.copy(), u.copy()), dtype=float).ravel()
        if len(slope) != len(self.problem.states):
            raise CbfgenError(f"the plant returned {len(slope)} derivatives; return one for each state.")
        return slope

    def outputs(self, t: float, x: Array, u: Array) -> Array:
        """Their true values, where `u` acts."""
        if not self.problem.outputs:
            return np.zeros(0)
        return self._outputs[self.region(x)](np.concatenate(((t,), x, u)))

    def actuator(self, later: float = 0.0) -> SimulatedActuator:
        """The actuator of [plant], at zero. With `later` seconds of further delay, it starts at the fallback."""
        problem, setting = self.problem, self.setting
        rest = np.array(problem.fallback) if later else np.clip(0.0, *problem.limits)
        servos = slice(len(problem.servos))
        rest[servos] = setting.start[servos]
        return SimulatedActuator(np.array(setting.delay) + later, np.array(setting.lag), problem.dt, rest)

    def advance(self, t: float, span: float, states: Array, u: Acting) -> tuple[list[Array], bool]:
        """Move on by `span` seconds.

        Returns the states at each border crossing, after each jump and at the end; and whether there was a jump.
        """
        end, visited, has_jumped = t + span, [], False
        region = self.region(self.with_signals(t, states))
        for _ in range(_MOST_CROSSINGS):
            reached, pieces = self._integrate(t, end - t, states, u, region)
            crossing = self._crossing(t, end - t, states, reached, u, region, pieces)
            if crossing is None:
                break
            left, (late, states, region) = region, crossing
            t += late
            visited.append(states)
            if reset := self._resets.get((left, region)):
                states = reset(np.append(t, wrap(self.problem.variables, self.with_signals(t, states))))
                visited.append(states)
                region, has_jumped = self.region(self.with_signals(t, states)), True
                continue
            nudge = _NUDGE * self.problem.dt
            if self.region(self.with_signals(t + nudge, self._slide(t, nudge, states, u, 1))) != region:
                reached = self._slide(t, end - t, states, u, _SLIDING_PIECES)
                break
        else:
            reached = self._slide(t, end - t, states, u, _SLIDING_PIECES)
        return [wrap(self.problem.states, point) for point in [*visited, reached]], has_jumped

    def _crossing(
        self, t: float, span: float, states: Array, reached: Array, u: Acting, region: int, pieces: int
    ) -> tuple[float, Array, int] | None:
        """The time from t, the state and the new region at the first border between `states` and `reached`."""

        def after(delay: float) -> tuple[float, Array, int] | None:
            there = self._runge_kutta(t, delay, states, u, region, pieces)
            beyond = self.region(self.with_signals(t + delay, there))
            return None if beyond in (region, -1) else (delay, there, beyond)

        if len(self.regions.names) == 1 or not np.isfinite(reached).all():
            return None
        # Points on the chord show a region that is entered and left again within the step.
        first, last = self.with_signals(t, states), self.with_signals(t + span, reached)
        suspects = _CHORD[self._regions(first + _CHORD[:, None] * (last - first)) != region]
        found = next((crossing for share in suspects if (crossing := after(share * span))), None)
        early = 0.0
        for _ in range(_CROSSING_HALVINGS):
            if found is None:
                break
            middle = (early + found[0]) / 2
            early, found = (early, crossing) if (crossing := after(middle)) else (middle, found)
        return found

    def _regions(self, x: Array) -> Indices:
        return self.regions.first(wrap(self.problem.variables, x))

    def _integrate(self, t: float, span: float, states: Array, u: Acting, region: int) -> tuple[Array, int]:
        """Doubles the number of Runge-Kutta steps until two results agree. Also gives the number that sufficed."""
        pieces, coarse = 1, self._runge_kutta(t, span, states, u, region, 1)
        while True:
            pieces *= 2
            fine = self._runge_kutta(t, span, states, u, region, pieces)
            if (
                np.isclose(fine, coarse, rtol=0, atol=_TOLERANCE * self._spans).all()
                or pieces >= _MOST_PIECES
            ):
                return fine, pieces // 2
            coarse = fine

    def _slide(self, t: float, span: float, states: Array, u: Acting, pieces: int) -> Array:
        """Where both sides push back across a border, as dry friction does, small steps follow it."""
        for piece in range(pieces):
            now = t + span * piece / pieces
            x = self.with_signals(now, states)
            states = states + span / pieces * self.derivative(now, x, u(now), self.region(x))
        return states

    def _runge_kutta(
        self, t: float, span: float, states: Array, u: Acting, region: int, pieces: int
    ) -> Array:
        def slope(when: float, where: Array) -> Array:
            return self.derivative(when, self.with_signals(when, where), u(when), region)

        step = span / pieces
        with np.errstate(all="ignore"):
            for piece in range(pieces):
                now = t + piece * step
                first = slope(now, states)
                second = slope(now + step / 2, states + step / 2 * first)
                third = slope(now + step / 2, states + step / 2 * second)
                fourth = slope(now + step, states + step * third)
                states = states + step / 6 * (first + 2 * (second + third) + fourth)
        return states

    @cached_property
    def _spans(self) -> Array:
        return np.array([state.span for state in self.problem.states])

    @cached_property
    def _signals(self) -> Evaluator:
        return vectorised(self.setting.signals, [self.setting.time, *(s.symbol for s in self.problem.states)])

    @cached_property
    def _reference(self) -> Evaluator:
        return vectorised(
            self.setting.reference, [self.setting.time, *(v.symbol for v in self.problem.variables)]
        )

    @cached_property
    def _resets(self) -> dict[tuple[int, int], Evaluator]:
        symbols = self._symbols[: 1 + len(self.problem.variables)]
        return {way: vectorised(after, symbols) for way, after in self.setting.jumps.items()}

    @cached_property
    def _truths(self) -> list[Evaluator]:
        return [vectorised(derivatives, self._symbols) for derivatives in self.setting.dynamics]

    @cached_property
    def _outputs(self) -> list[Evaluator]:
        return [vectorised(outputs, self._symbols) for outputs in self.setting.outputs]

    @property
    def _symbols(self) -> list[sp.Symbol]:
        return [self.setting.time, *(v.symbol for v in self.problem.variables + self.problem.inputs)]
