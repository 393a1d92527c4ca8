"""What all runs of a trial share: the barriers that are watched, the ranges, and how long and how many the runs are."""

from functools import cached_property

import casadi as ca
import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.backup.trials import in_trial_slots
from cbfgen.design.expected import expected_actuators, expected_noise, expected_sensors, response_time
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.algebra.graph import column, forward_jacobian, graph_size
from cbfgen.problem.algebra.numeric import Evaluator, batched
from cbfgen.problem.barriers.certificates import UNUSED
from cbfgen.problem.variables import sample, wrap
from cbfgen.trying.fleet import Subject

_DRAWN, _MOST_DRAWS, _ENOUGH, _PROBES = 2048, 8, 512, 64
_MOST_TARGETS = 12
# A run lasts this many times as long as the slowest state that matters takes to cross its range, and the actuators to
# respond that many times; but within these periods.
_CROSSINGS, _RESPONSES, _FEWEST_PERIODS, _MOST_PERIODS = 1.5, 2, 240, 600
# A step of the integration is at most this long, in time constants of the fastest mode.
_LONGEST_STEP, _MOST_STEPS = 1.0, 16
# A round of runs may take about this many operations. That is half a second on a usual computer.
_OPERATIONS_PER_ROUND = 6e8
_FEWEST_RUNS, _MOST_RUNS = 16, 128
# A stride of a rollout in C costs this many operations, beside those of the dynamics; and a kernel this many a label.
_PER_STRIDE, _PER_LABEL = 150, 30
# An operation of the machine costs this many of the filter's, and it is evaluated about this often in a step.
_INTERPRETED, _EVALUATIONS = 3, 8


class Course:
    def __init__(self, subject: Subject) -> None:
        model, self.options = subject.model, subject.manifest["options"]
        problem = self.problem = model.problem
        self.model, self.nominal, self.count = model, Dynamics(problem), len(problem.states)
        self.noise, self.actuators = expected_noise(model), expected_actuators(model)
        self.sensors = expected_sensors(model)
        self.heights = problem.evaluator([barrier.levels[0] for barrier in problem.barriers])
        self.inside = self._states_inside()
        """States of the operating range at which every h is non-negative."""
        some = self.inside if len(self.inside) > 1 else self.drawn(_DRAWN, seed=0)
        sizes = np.nan_to_num(np.median(np.abs(self.heights(some)), axis=0))
        self.scales = np.where(sizes > 0, sizes, 1.0)
        """Each barrier's usual h."""
        self.targets = self._targets(np.flatnonzero((sizes != UNUSED) | (sizes == UNUSED).all()))
        """The places of the barriers that references push at."""
        self.probes = some[:_PROBES]
        low, high = input_ranges(problem, self.probes)
        if model.regions:
            logged = np.vstack([region.labels.u for region in model.regions])
            low = np.where(
                np.isfinite(problem.limits[0]), low, np.minimum(logged.min(axis=0), -model.input_sizes[1:])
            )
            high = np.where(
                np.isfinite(problem.limits[1]), high, np.maximum(logged.max(axis=0), model.input_sizes[1:])
            )
        self.centre, self.half = (low + high) / 2, np.abs(high - low) / 2
        """Of the inputs' ranges."""
        self.driven = np.flatnonzero(np.abs(self.gains(self.probes)).max(axis=(0, 2)) > 0)

    def drawn(self, count: int, seed: int) -> Array:
        return in_trial_slots(self.problem, sample(self.problem.variables, count, seed=seed))

    def gains(self, x: Array) -> Array:
        """What half of each input's range adds to each state's nominal derivative. Shape (N, states, m)."""
        if not self.problem.remainders:
            return np.nan_to_num(self.nominal.coefficients(x)[:, : self.count, 1:]) * self.half
        middle = np.tile(self.centre, (len(x), 1))
        ends = [self.nominal.mean(x, middle + step) for step in np.diag(self.half)]
        return np.nan_to_num(np.stack(ends, axis=2) - self.nominal.mean(x, middle)[:, :, None])[
            :, : self.count
        ]

    def gradients(self, x: Array) -> Array:
        """Of each target's h. Shape (N, targets, states)."""
        return np.nan_to_num(self._gradients(x)).reshape(len(x), len(self.targets), self.count)

    @cached_property
    def periods(self) -> int:
        random, problem = np.random.default_rng(0), self.problem
        u = self.centre + self.half * random.choice([-1.0, 1.0], (len(self.probes), len(self.half)))
        speeds = np.abs(np.nan_to_num(self.nominal.mean(self.probes, u))).mean(axis=0)[: self.count]
        matters = np.abs(self.gradients(self.probes)).any(axis=(0, 1)) & (speeds > 0)
        crossing = (np.array([state.span for state in problem.states])[matters] / speeds[matters]).max(
            initial=0
        )
        seconds = _CROSSINGS * (crossing + _RESPONSES * max(map(response_time, self.actuators)))
        return int(np.clip(seconds / problem.dt, _FEWEST_PERIODS, _MOST_PERIODS))

    @cached_property
    def steps(self) -> int:
        """Of the integration, in a period."""
        jacobians = self.nominal.jacobian(self.probes, np.tile(self.centre, (len(self.probes), 1)))
        fastest = np.median(
            np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max(axis=1)
        )
        return int(np.clip(np.ceil(fastest * self.problem.dt / _LONGEST_STEP), 1, _MOST_STEPS))

    @cached_property
    def size(self) -> int:
        """The operations of the dynamics and the barriers."""
        problem = self.problem
        terms = [term for row in problem.dynamics for term in row]
        return graph_size([*terms, *(barrier.levels[0] for barrier in problem.barriers)])

    @cached_property
    def runs(self) -> int:
        """In a round. They are counted from operations and not from time, so that a trial always comes out the same."""
        model, cost = self.model, self.size * _INTERPRETED * _EVALUATIONS * self.steps
        if self.options["solver"] != "direct" or (model.regions and self.options["posterior"] == "exact"):
            return _FEWEST_RUNS
        if model.backup is not None:
            rollouts = len(model.backup.laws) + 1
            cost += rollouts * len(model.backup.strides) * (_PER_STRIDE + self.size)
        kernels = [
            [len(p.posterior.kernel.kept) * len(region.labels) for p in region.processes]
            for region in model.regions
        ]
        cost += _PER_LABEL * max(map(sum, kernels), default=0)
        return int(np.clip(_OPERATIONS_PER_ROUND / (self.periods * cost), _FEWEST_RUNS, _MOST_RUNS))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The operating range, with no end where a variable wraps round, or where a barrier stands before that end."""
        ends = np.array([(variable.low, variable.high) for variable in self.problem.variables]).T
        for k, variable in enumerate(self.problem.variables):
            for side, sign in enumerate((-1, 1)):
                if variable.periodic or (
                    k < self.count and self._is_guarded(k, ends[side, k] + sign * 1e-3 * variable.span)
                ):
                    ends[side, k] = sign * np.inf
        return ends[0], ends[1]

    def is_inside(self, x: Array) -> Mask:
        return np.asarray((self.heights(x) >= 0).all(axis=1))

    def _is_guarded(self, state: int, value: float) -> bool:
        x = self.probes.copy()
        x[:, state] = value
        return not self.is_inside(x).any()

    def _states_inside(self) -> Array:
        found = np.empty((0, len(self.problem.variables)))
        for seed in range(_MOST_DRAWS):
            x = self.drawn(_DRAWN, seed)
            if len(found := np.vstack([found, x[self.is_inside(x)]])) >= _ENOUGH:
                return found[:_ENOUGH]
        # Little of the range is safe, so known states are tried too, and the way from them to random ones.
        known = [
            [variable.middle for variable in self.problem.variables],
            *self.model.logged_states[::_PROBES],
        ]
        x = np.resize(in_trial_slots(self.problem, wrap(self.problem.variables, np.array(known))), x.shape)
        x += np.random.default_rng(0).random((len(x), 1)) ** 2 * (self.drawn(_DRAWN, _MOST_DRAWS) - x)
        return np.vstack([found, x[self.is_inside(x)]])[:_ENOUGH]

    def _targets(self, live: Indices) -> Indices:
        """Those that the safe states come nearest to, with one of every table before a second of any."""
        if len(live) <= _MOST_TARGETS:
            return live
        nearest = (self.heights(self.inside)[:, live] / self.scales[live]).min(axis=0, initial=np.inf)
        seen: dict[str, int] = {}
        ranks = []
        for k in (order := live[np.argsort(nearest, kind="stable")]):
            table = self.problem.barriers[k].table
            ranks.append(seen.setdefault(table, 0))
            seen[table] += 1
        tables = np.flatnonzero(np.array(ranks) == 0)
        if len(tables) > _MOST_TARGETS:
            return np.sort(order[tables[evenly(len(tables), _MOST_TARGETS)]])
        return np.sort(order[np.argsort(ranks, kind="stable")[:_MOST_TARGETS]])

    @cached_property
    def _gradients(self) -> Evaluator:
        x = column([variable.symbol for variable in self.problem.variables])
        heights = column([self.problem.barriers[k].levels[0] for k in self.targets], keep_nan=False)
        return batched(x, ca.vec(forward_jacobian(heights, x[: self.count]).T))
