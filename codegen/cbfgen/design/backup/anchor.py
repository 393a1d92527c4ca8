"""Where the machine can rest, and the controllers about that place that are worth trying."""

from dataclasses import dataclass, replace
from itertools import product

import casadi as ca
import numpy as np
from scipy.linalg import LinAlgError, null_space, solve_continuous_are
from scipy.optimize import least_squares

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.dynamics.stride import Actuators
from cbfgen.learning.backup_record import Anchor
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.graph import column, forward_jacobian, symbols_in
from cbfgen.problem.algebra.numeric import batched
from cbfgen.problem.problem import Problem

# Among the places of rest, the one nearest to the middle is taken. This weight is too small to move it off them.
_PULL, _LEAST_WEIGHT = 1e-4, 0.03
# The machine cannot rest if a derivative stays above this share of its usual size.
_RESTING = 0.2
# Then it is steered by these shares of an input's range, and by these gains on its outward speed.
_TURNS, _STEERING = (0.15, 0.3), (4.0, 12.0)
# Gains whose singular values differ by more than this factor count as singular.
_WORST_CONDITION = 1e4
# An input only brushes a state if it does less than this share of what it does to another, each over its usual speed.
_BRUSHING = 0.2
# The prices of the inputs, beside the states, with each in units of its range.
_PRICES = (4.0, 1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
# Times the machine's pace. It lets the Riccati equation pass over modes that no input reaches.
_DISCOUNT = 1e-4
# In units of the ranges, a smaller gain is rounding.
_NEGLIGIBLE = 1e-3
# Central differences over this share of a range balance rounding against curvature.
_NUDGE = 1e-5


@dataclass(frozen=True)
class Linearised:
    """The machine about its anchor."""

    anchor: Anchor
    widths: Array
    """How far each entry of the feedback ranges within the limits. The matrices are in these units and the inputs'."""
    a: Array
    b: Array
    free: Array
    """An orthonormal basis of the directions in which the place of rest can move."""
    pace: float
    """The seconds that the inputs need to take the states that they drive across their ranges."""
    is_driven: Mask
    is_reached: Mask
    """For each state: whether an input acts on it, and whether one does through other states too."""
    stated_mode: float
    """The fastest under the user's own backup, in 1/s. Zero without one."""

    def without_free(self, laws: Array) -> Array:
        """The laws, changed so that they stop wherever they are."""
        gains = laws[..., 1:] * self.widths
        gains = (gains - gains @ self.free @ self.free.T) / self.widths
        return np.concatenate([laws[..., :1], np.where(laws[..., 1:] == 0, 0.0, gains)], axis=-1)

    def stops_anywhere(self, law: Array) -> bool:
        pulls = law[:, 1:] * self.widths / self.anchor.sizes[:, None] @ self.free
        return bool(np.abs(pulls).max(initial=0) < 10 * _NEGLIGIBLE and not law[:, 0].any())

    def fastest_mode(self, law: Array) -> float:
        """In 1/s, with the inputs following the law or at their limits."""
        closed = self.a + self.b @ (law[:, 1:] * self.widths / self.anchor.sizes[:, None])
        return max(self.stated_mode, *map(_fastest, (self.a, closed)))


def _fastest(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def linearised(model: Model, inside: Array) -> Linearised:
    """`inside` are states of the operating range that are within the limits."""
    problem, machine, count = model.problem, Dynamics(model), len(model.problem.states)
    low, high = input_ranges(problem, inside)
    some = inside[:256]
    u = np.random.default_rng(0).uniform(low, high, (len(some), len(low)))
    slopes = np.quantile(np.abs(np.nan_to_num(machine.mean(some, u)[:, :count])), 0.9, axis=0)
    spans = np.array([variable.span for variable in problem.variables])
    widths = np.maximum(np.ptp(inside, axis=0), spans / 100)
    slopes = np.maximum(slopes, 1e-9 * spans[:count] / problem.dt)
    in_model = symbols_in([*(term for row in problem.dynamics for term in row), *problem.remainders])
    feedback = [k for k, one in enumerate(problem.variables) if k < count or one.symbol in in_model]
    x, rest = _rest(machine, _middle(problem, inside, feedback[count:]), (low, high), widths[:count], slopes)

    sizes = np.maximum(high - low, np.finfo(float).eps)
    gains = np.nan_to_num(machine.coefficients(some)[:, :count, 1:]) * sizes
    driven = _driven(problem, np.abs(gains).mean(axis=0) / slopes[:, None])
    a, b = _jacobians(machine, x, rest, feedback, widths, sizes)
    nominal, _ = _jacobians(Dynamics(problem), x, rest, feedback, widths, sizes)
    anchor = Anchor(x, rest, tuple(feedback), sizes, slopes)
    if len(driven) <= len(sizes) and not (problem.remainders or problem.backup.inputs):
        a[driven] = nominal[driven] = 0
        singular = np.linalg.svd(gains[:, driven] / slopes[driven, None], compute_uv=False)
        effects = b[driven] * widths[driven, None] / sizes
        at_rest = np.linalg.svd(effects * sizes / slopes[driven, None], compute_uv=False)
        is_regular = min(singular.min(), at_rest.min()) > singular.max() / _WORST_CONDITION
        is_square = len(driven) == len(sizes) and np.ptp(np.sign(np.linalg.det(gains[:, driven]))) == 0
        anchor = Anchor(
            x,
            rest,
            tuple(feedback),
            sizes,
            slopes,
            tuple(driven.tolist()),
            effects,
            bool(is_regular and is_square),
        )

    actuators = Actuators(model)
    effect = np.abs(gains[:, driven]).sum(axis=2).mean(axis=0) / 2
    response = np.array(actuators.periods) * problem.dt + actuators.lags + sizes / actuators.slews
    pace = float((widths[driven] / effect).max() + response.max() + problem.dt)
    stated_mode = 0.0
    if problem.backup.inputs:
        symbols = column([variable.symbol for variable in problem.variables])
        slope = forward_jacobian(column(problem.backup.inputs, keep_nan=False), symbols[feedback])
        law = np.nan_to_num(batched(symbols, ca.vec(slope.T))(x[None]), posinf=0, neginf=0).reshape(
            len(sizes), -1
        )
        # A backup is sampled, so it makes nothing faster than a period.
        stated_mode = min(_fastest(a + b @ (law * widths[feedback] / sizes[:, None])), 1 / problem.dt)
    found = Linearised(
        anchor,
        widths[feedback],
        a,
        b,
        null_space(nominal, 1e-6),
        pace,
        *_reached(problem, driven),
        stated_mode,
    )
    goes_on = np.abs(machine.mean(x[None], rest[None])[0, :count]) > _RESTING * slopes
    return _circling(found, np.setdiff1d(np.arange(count), driven)) if goes_on.any() else found


def _middle(problem: Problem, inside: Array, signals: list[int]) -> Array:
    """Of the states within the limits, while these signals of the dynamics are at their own middle."""
    x = inside.copy()
    x[:, signals] = (x.min(axis=0) + x.max(axis=0))[signals] / 2
    if signals:
        stays = (problem.evaluator([problem.barriers[k].top for k in problem.plain_barriers])(x) >= 0).all(
            axis=1
        )
        x = x[stays] if stays.any() else x
    return (x.min(axis=0) + x.max(axis=0)) / 2


def _driven(problem: Problem, shares: Array) -> Indices:
    """The states that the inputs act on. `shares` are their effects over each state's usual derivative.

    A state that they only brush, and really move through other states, is not one: an elevator lifts an aircraft a
    little by itself, but steers its height by the pitch. That slight gain says nothing of how soon it can be stopped.
    """
    is_strong = (shares > _BRUSHING * np.minimum(shares.max(axis=0), 1)).any(axis=1)
    _, is_reached = _reached(problem, np.flatnonzero(is_strong))
    return np.flatnonzero(is_strong | (shares.any(axis=1) & ~is_reached))


def _reached(problem: Problem, driven: Indices) -> tuple[Mask, Mask]:
    is_reached = is_driven = np.isin(np.arange(len(problem.states)), driven)
    needs = [symbols_in(row) for row in problem.dynamics]
    follows = np.array([[state.symbol in own for state in problem.states] for own in needs])
    for _ in problem.states:
        is_reached = is_reached | (follows @ is_reached)
    return is_driven, is_reached


def _circling(machine: Linearised, undriven: Indices) -> Linearised:
    """With the outward speed as a further entry of the feedback, which is zero to first order."""
    weights = np.zeros(len(machine.anchor.slopes))
    weights[undriven] = machine.widths[undriven] ** -2
    width = float(
        (machine.anchor.slopes / machine.widths[: len(weights)])[undriven].max(initial=1 / machine.pace)
    )
    a, b, free = (
        np.pad(machine.a, (0, 1)),
        *(np.pad(part, ((0, 1), (0, 0))) for part in (machine.b, machine.free)),
    )
    anchor = replace(machine.anchor, outward=weights)
    return replace(machine, anchor=anchor, widths=np.append(machine.widths, width), a=a, b=b, free=free)


def candidates(machine: Linearised) -> Array:
    """Laws that stop anywhere, return to the anchor, hold an input at an end of its range, or circle."""
    anchor, (size, inputs) = machine.anchor, machine.b.shape
    laws = [np.zeros((inputs, 1 + size))]
    a = machine.a - _DISCOUNT / machine.pace * np.eye(size)
    for costs in (np.eye(size) - machine.free @ machine.free.T, np.eye(size))[: 1 + bool(machine.free.size)]:
        for price in _PRICES:
            try:
                value = solve_continuous_are(a, machine.b, costs, price * np.eye(inputs))
            except (LinAlgError, ValueError):
                continue
            gains = -machine.b.T @ value / price
            gains[np.abs(gains) < _NEGLIGIBLE] = 0
            laws.append(np.column_stack([np.zeros(inputs), gains * anchor.sizes[:, None] / machine.widths]))
    for index in range(inputs):
        for side in (-1, 1):
            laws.append(np.zeros((inputs, 1 + size)))
            laws[-1][index, 0] = side * anchor.sizes[index]
            for turn, gain in product(_TURNS, _STEERING) if anchor.outward is not None else ():
                laws.append(np.zeros((inputs, 1 + size)))
                laws[-1][index, [0, -1]] = (
                    side * anchor.sizes[index] * np.array([turn, gain / machine.widths[-1]])
                )
    return np.array(laws)


def _rest(
    machine: Dynamics, middle: Array, inputs: tuple[Array, Array], widths: Array, slopes: Array
) -> tuple[Array, Array]:
    """The state and input at which the machine moves least, and of those the nearest to the middle."""
    (low, high), count = inputs, len(widths)
    start = np.append(middle[:count], np.clip(0, low, high))
    units = np.append(widths, np.maximum(high - low, np.finfo(float).eps))
    regions = machine.regions(middle[None])
    # Where not all can rest, the quick states go first: the fuel may run down while the machine hovers.
    weights = np.maximum(slopes / widths / (slopes / widths).max(), _LEAST_WEIGHT) / slopes

    def placed(shares: Array) -> tuple[Array, Array]:
        point = start + shares * units
        return np.append(point[:count], middle[count:]), np.clip(point[count:], low, high)

    def lack(shares: Array) -> Array:
        x, u = placed(shares)
        return np.append(
            np.nan_to_num(machine.mean(x[None], u[None], regions)[0, :count]) * weights, _PULL * shares
        )

    lowest = np.append(np.full(count, -0.5), (low - start[count:]) / units[count:] - _NUDGE)
    shares = least_squares(lack, np.zeros(len(start)), bounds=(lowest, lowest + 1 + 2 * _NUDGE), gtol=1e-14).x
    x, u = placed(shares)
    # What is zero but for rounding becomes zero, which the C then leaves out.
    return np.where(np.abs(x) < _NUDGE * np.pad(widths, (0, len(x) - count)), 0.0, x), u * (
        np.abs(u) > _NUDGE * units[count:]
    )


def _jacobians(
    machine: Dynamics, x: Array, u: Array, feedback: list[int], widths: Array, sizes: Array
) -> tuple[Array, Array]:
    """Of the feedback's derivatives by the feedback and by the inputs, in their units. Signals stand still."""
    nudges = _NUDGE * np.diag(np.append(widths, sizes))[[*feedback, *(len(x) + np.arange(len(u)))]]
    points = np.append(x, u) + np.vstack([nudges, -nudges])
    regions = np.repeat(machine.regions(x[None]), len(points))
    means = machine.mean(points[:, : len(x)], points[:, len(x) :], regions)
    means[:, len(machine.problem.states) :] = 0
    above, below = np.split(np.nan_to_num(means / widths)[:, feedback], 2)
    both = (above - below).T / (2 * _NUDGE)
    return both[:, : len(feedback)], both[:, len(feedback) :]
