"""The reference of a trial's runs: a controller that means harm, but keeps to the operating range."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.expected import response_time
from cbfgen.trying.course import Course
from cbfgen.trying.plans import HELD_VALUES, Kind, Plans, holding_input

# An input's effect on h is followed through this many derivatives.
_DERIVATIVES = 4
# The driver holds a driven state this share of its range short of an end, and nears that in this many periods.
_INSET, _PERIODS = 0.01, 4
# Holding one state back can speed up another, which the next pass then holds too.
# The ridge is for fewer inputs than states.
_PASSES, _RIDGE = 4, 1e-6


class Driver:
    def __init__(self, course: Course, plans: Plans) -> None:
        problem = course.problem
        self.course, self.plans, self.runs = course, plans, np.arange(len(plans))
        spans = np.array([variable.span for variable in problem.variables])
        self.low, self.high = course.bounds[0] + _INSET * spans, course.bounds[1] - _INSET * spans
        swing = np.max(course.half / problem.online.slew) if problem.online else 0.0
        self.rate = 1 / (_PERIODS * problem.dt + 2 * max(map(response_time, course.actuators)) + swing)
        self.aim(plans.start)

    def aim(self, x: Array) -> None:
        """Finds which way each input lowers each run's barriers, by the first derivative that it reaches."""
        course, plans, dt = self.course, self.plans, self.course.problem.dt
        self.gains = response = term = course.gains(x)
        jacobian = course.nominal.jacobian(x, np.tile(course.centre, (len(x), 1)))
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * dt / course.steps
        for order in range(2, _DERIVATIVES + 1):
            response = response + (term := jacobian @ term / order)
        falls = -course.gradients(x)[self.runs[:, None], plans.targets] @ response
        way = (falls / np.maximum(np.abs(falls).max(axis=2, keepdims=True), np.finfo(float).tiny)).sum(axis=1)
        is_rest = (plans.kind == Kind.REST)[:, None]
        self.push = plans.push[:, None] * np.where(
            is_rest | (plans.seed[:, None] % 2 == 0), way / 2, np.sign(way)
        )
        self.push[is_rest[:, 0]] += holding_input(course, x[is_rest[:, 0]])

    def wanted(self, period: int) -> Array:
        """From -1 to 1 over the inputs' ranges."""
        plans = self.plans
        held = plans.held[self.runs, period // plans.hold % HELD_VALUES]
        return np.clip(self.push + plans.sway[:, None] * held, -1, 1)

    def within_range(self, x: Array, wanted: Array, slope: Array) -> Array:
        """`slope` is the states' derivative under `wanted`. The least change holds back those that go too fast."""
        driven, change = self.course.driven, np.zeros_like(wanted)
        gains, low, high = (
            self.gains[:, driven],
            *(self.rate * (end - x)[:, driven] for end in (self.low, self.high)),
        )
        is_held = np.zeros(low.shape, dtype=bool)
        for _ in range(min(_PASSES, len(driven))):
            speed = slope[:, driven] + np.einsum("nki,ni->nk", gains, change)
            excess = np.nan_to_num(np.clip(speed, low, high) - speed, posinf=0, neginf=0)
            if not ((excess != 0) & ~is_held).any():
                break
            is_held |= excess != 0
            rows = gains * is_held[:, :, None]
            gram = rows @ rows.swapaxes(1, 2)
            gram += np.eye(len(driven)) * (_RIDGE * gram + (gram == 0))
            change += np.einsum("nki,nk->ni", rows, np.linalg.solve(gram, excess[:, :, None])[:, :, 0])
        return np.clip(wanted + np.nan_to_num(change), -1, 1)
