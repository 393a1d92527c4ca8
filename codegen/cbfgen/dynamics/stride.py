"""One stride of a rollout, as a graph: the midpoint rule on the learned machine, its actuators and the backup.

The tracked vector z holds the states, then the acting value of each input with a lag, and then the last command of
each input with a slew limit. Beside those of MotionGraph and BackupGraph, the arguments are:

    seconds    the stride's length
    actuators  the tail of z
    given      for each input, the command that is tried, or the mean of those that wait out the dead time
    is_free    1 for each input that the backup commands
    is_queued  1 for each input that is still in its dead time
"""

import math
from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.dynamics.backup_graph import AUTHORITY, BackupGraph, clip
from cbfgen.dynamics.motion_graph import Arguments, MotionGraph
from cbfgen.learning.actuator import whole_periods
from cbfgen.learning.backup_record import Anchor
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.graph import column
from cbfgen.problem.algebra.numeric import Evaluator, batched

Value = TypeVar("Value")


class Move(NamedTuple, Generic[Value]):
    """What a stride gives. NAME_move of the C has the same fields."""

    change: Value
    """Of z, and then of the signals that have a rate."""
    lead: Value
    """Of the states, in half the stride at their first derivative."""
    bend: Value
    """By how much each state's derivative changes in that half."""
    by_tracked: Value
    by_given: Value
    """The Jacobians of the next z."""
    acting: Value
    wanted: Value
    """The backup's input at the start."""
    breach: Value


class Actuators:
    """What stands between the commands and the machine. Without [online], nothing."""

    def __init__(self, model: Model) -> None:
        problem, count = model.problem, len(model.problem.inputs)
        own = [whole_periods(model.actuators[u.name], problem.dt) for u in problem.inputs if problem.online]
        self.dt = problem.dt
        self.periods = [periods for periods, _ in own] or [0] * count
        self.lags = [lag for _, lag in own] or [0.0] * count
        self.slews = problem.online.slew if problem.online else (math.inf,) * count
        self.lagging = [i for i in range(count) if self.lags[i]]
        self.slewing = [i for i in range(count) if math.isfinite(self.slews[i])]
        self.tracked = self.lagging + self.slewing
        """The input of each entry in the tail of z."""

    def respond(self, state: ca.SX, command: ca.SX, is_free: ca.SX, seconds: ca.SX) -> tuple[ca.SX, ...]:
        """The mean acting inputs; that mean with each instant weighted by the time left; and the next state."""
        means, early, following = [], [], ca.SX(state)
        for i, lag in enumerate(self.lags):
            mean = weighted = command[i]
            if i in self.slewing:
                place, slew = len(self.lagging) + self.slewing.index(i), AUTHORITY * self.slews[i]
                # A command that is tried is within the slew limit already.
                gap = command[i] - state[place]
                change = gap + is_free[i] * (clip(gap, -slew * seconds, slew * seconds) - gap)
                following[place] += change
                ramp = is_free[i] * ca.fmax(ca.fabs(change) / slew - self.dt, 0) / seconds
                mean = following[place] - change * ramp / 2
                weighted = following[place] - change * ramp * (1 - ramp / 3)
            if lag:
                place, left = self.lagging.index(i), ca.exp(-seconds / lag)
                on_average = (1 - left) * lag / seconds
                early_on = clip(2 * (1 - on_average) * lag / seconds, on_average, 1.0)
                following[place] = mean + left * (state[place] - mean)
                mean += on_average * (state[place] - mean)
                weighted += early_on * (state[place] - weighted)
            means.append(mean)
            early.append(weighted)
        return ca.vertcat(*means), ca.vertcat(*early), following


class Stride:
    """`laws` are those that it will be given: what they share is folded into the graph."""

    def __init__(self, model: Model, anchor: Anchor, laws: Array) -> None:
        self.problem, self.arguments, self.actuators = model.problem, Arguments(), Actuators(model)
        self.motion, self.slopes = MotionGraph(model, self.arguments), anchor.slopes
        self._backup = BackupGraph(self.problem, anchor, laws, self.motion, self.arguments)
        self.tracked = len(self.problem.states) + len(self.actuators.tracked)
        self.move = self._move()
        self.operations = ca.n_nodes(ca.veccat(*self.move))
        self._evaluator = cache(self._new_evaluator)

    def __call__(self, x: Array, values: Mapping[str, Array], *, has_jacobians: bool = True) -> Move[Array]:
        """At N states. Each of the arguments' `values` has N rows, or one for all.

        The Jacobians are most of the work. Without them, their arrays are empty.
        """
        first = x.shape[1]
        points = np.empty((len(x), first + sum(map(len, self.arguments.symbols.values()))))
        points[:, :first] = x
        for name, symbols in self.arguments.symbols.items():
            if symbols:
                value, places = values[name], list(symbols)
                is_whole = places == list(range(value.shape[-1]))
                points[:, first : first + len(symbols)] = value if is_whole else value[..., places]
                first += len(symbols)
        evaluate, ends = self._evaluator(has_jacobians)
        fields = evaluate(points)
        found = Move(*(fields[:, start:end] for start, end in pairwise([0, *ends])))
        return found._replace(
            by_tracked=found.by_tracked.reshape(len(x), self.tracked, self.tracked * has_jacobians),
            by_given=found.by_given.reshape(len(x), self.tracked, len(self.problem.inputs) * has_jacobians),
        )

    def _new_evaluator(self, has_jacobians: bool) -> tuple[Evaluator, Indices]:
        """Also gives where each field ends among its values."""
        move = (
            self.move if has_jacobians else self.move._replace(by_tracked=ca.SX(0, 1), by_given=ca.SX(0, 1))
        )
        symbols = [variable.symbol for variable in self.problem.variables]
        symbols += [symbol for own in self.arguments.symbols.values() for symbol in own.values()]
        nodes = ca.cse(ca.vertcat(*(ca.vec(part.T) for part in move)))
        return batched(column(symbols), nodes), np.cumsum([part.numel() for part in move])

    def _move(self) -> Move[ca.SX]:
        problem, motion, backup, vector = self.problem, self.motion, self._backup, self.arguments.vector
        x = column([variable.symbol for variable in problem.variables])
        count, inputs = len(problem.states), len(problem.inputs)
        seconds, state = vector("seconds", 1), vector("actuators", self.tracked - count)
        given, is_free = vector("given", inputs), vector("is_free", inputs)
        respond = self._response(state, given, is_free, seconds)

        first = backup.wanted(x)
        wanted = backup.limited(x, first)
        slope = motion.slope(x, respond(wanted)[1])
        middle = ca.SX(x)
        middle[:count] += seconds / 2 * slope
        middle[motion.moving, 0] += seconds / 2 * motion.rates(x)
        # The backup is sampled, so on average it acts on the state half a period before the middle.
        late = 1 - problem.dt / seconds
        swing = late * (backup.wanted(middle) - first)
        command, by_wanted, breach = backup.limited_on_average(middle, first + swing, swing)
        acting, _, following, by_state, by_command, by_given = respond(command)
        mean_slope = motion.slope(middle, acting)

        # Each of these is the derivative of a quantity by (z, given). Both stages use the Jacobians at the middle.
        seeds = ca.SX.eye(self.tracked + inputs)
        of_x, of_state, of_given = seeds[:count, :], seeds[count : self.tracked, :], seeds[self.tracked :, :]
        by_x, by_u = motion.jacobians(middle, acting)
        feedback = by_command @ by_wanted @ backup.slope(middle, by_x)
        of_response = by_state @ of_state + by_given @ of_given + feedback @ of_x
        of_lead = seconds / 2 * (by_x @ of_x + by_u @ of_response[:inputs, :])
        of_response += late * feedback @ of_lead
        of_next = of_x + seconds * (by_x @ (of_x + of_lead) + by_u @ of_response[:inputs, :])
        jacobian = ca.densify(ca.vertcat(of_next, of_response[inputs:, :]))
        return Move(
            change=ca.densify(
                ca.vertcat(seconds * mean_slope, following - state, seconds * motion.rates(middle))
            ),
            lead=ca.densify(seconds / 2 * slope),
            bend=ca.densify(ca.fabs(mean_slope - slope)),
            by_tracked=jacobian[:, : self.tracked],
            by_given=jacobian[:, self.tracked :],
            acting=ca.densify(acting),
            wanted=ca.densify(wanted),
            breach=ca.densify(breach * ca.mmin(is_free)),
        )

    def _response(self, state: ca.SX, given: ca.SX, is_free: ca.SX, seconds: ca.SX) -> ca.Function:
        """From the backup's command to `Actuators.respond`, and the Jacobians of its mean and next state together."""
        actuators, command = self.actuators, ca.SX.sym("command", given.numel())
        mean, early, following = actuators.respond(
            state, given + is_free * (command - given), is_free, seconds
        )
        if any(actuators.periods):
            # The lag comes before the dead time, so what waits there has been through it.
            is_queued = self.arguments.vector("is_queued", given.numel())
            mean, early = (acting + is_queued * (given - acting) for acting in (mean, early))
            if actuators.tracked:
                following += is_queued[actuators.tracked, 0] * (state - following)
        both = ca.vertcat(mean, following)
        slopes = [ca.jacobian(both, by) for by in (state, command, given)]
        return ca.Function("response", [command], [mean, early, following, *slopes], {"allow_free": True})
