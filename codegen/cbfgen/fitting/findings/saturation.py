"""Noticing an input that stops acting beyond some value in a region, which no model affine in it can hold.

Each channel's labels are regressed on the state and on the inputs' nominal effects. A candidate saturation adds one
regressor: the nominal effect of the part of the input beyond its bound. The input saturates if that regressor
explains much of what was left, and all but cancels the input's gain.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from cbfgen.arrays import Array
from cbfgen.findings import Finding, Severity
from cbfgen.learning.labels.labels import Labels, Steps, window_weights, windowed
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.problem import Problem

# Bounds are tried at this many evenly spaced values, between the quantiles that leave this share on either side.
_BOUNDS, _TAIL = 41, 0.02
# Fewer labels than this on one side of a bound can be a stray event.
_FEWEST_LABELS = 8
_MOST_LABELS = 1500
# A saturation must explain this share of a channel's unexplained variance. A smooth bend that the search mistakes
# for one, such as a quadratic thrust curve, fails the next test.
_LEAST_EXPLAINED = 0.3
# Beyond the bound, at most this share of the input's gain is left.
_MOST_GAIN_LEFT = 0.3
# It must also matter: it takes away at least this share of the input's effect, in the root mean square.
_LEAST_LOST = 0.03
# Pairs of inputs are tried for a friction circle, up to this many inputs.
_MOST_PAIRED = 4


@dataclass(frozen=True)
class _Shape:
    """A way to saturate: `measure` of the inputs stays below a bound."""

    inputs: tuple[int, ...]
    measure: Callable[[Array], Array]
    """Of the inputs named, shape (N, their number)."""
    excess: Callable[[Array, float], Array]
    """The part of those inputs that lies beyond a bound."""
    rule: Callable[[float], str]


@dataclass(frozen=True)
class _Saturation:
    shape: _Shape
    bound: float
    explained: float
    effect: Array
    """The regressor, for each label and channel."""


def saturation_warnings(problem: Problem, steps: Steps, window: float) -> list[Finding]:
    """For each region in which inputs saturate, the constraint that keeps the filter from counting on more."""
    labels, weights, warnings = windowed(problem, steps, window), window_weights(steps, window), []
    for index, region in enumerate(problem.regions.names):
        search = _Search(problem, steps, labels, weights, index)
        rules = [found.shape.rule(found.bound) for found in search.findings()]
        if rules:
            rule = " and ".join(rules)
            is_alone = len(problem.regions.names) == 1
            where, key = ("", "") if is_alone else (f" in region '{region}'", f' and region = "{region}"')
            warnings.append(
                Finding(
                    f"the input saturates{where}: where {rule} does not hold, the logs show little or no further "
                    "effect. The filter would count on an effect that it cannot get.",
                    f'Add a table [constraints.NAME] with rule = "{rule}"{key}.',
                    "constraints",
                    Severity.UNSAFE,
                )
            )
    return warnings


class _Search:
    def __init__(
        self, problem: Problem, steps: Steps, labels: Labels, weights: csr_array, region: int
    ) -> None:
        """`weights` makes `labels` from `steps`. All three are of every region."""
        self.problem = problem
        rows = np.flatnonzero(labels.region == region)
        rows = rows[evenly(len(rows), _MOST_LABELS)]
        self.labels: Labels = labels[rows]
        # Only the steps within those labels are kept: a long log has millions, and each would get every bound.
        weights = weights[rows]
        used = np.unique(weights.indices)
        self.weights, self.step_inputs = weights[:, used], steps.labels.u[used]
        self.logged = steps.labels.u[steps.labels.region == region]
        gains = problem.evaluator([gain for channel in problem.channels for gain in channel.derivative[1:]])
        self.gains = gains(self.labels.x).reshape(len(rows), len(problem.channels), len(problem.inputs))

    def findings(self) -> list[_Saturation]:
        """The best saturation, then the best beside it, and so on."""
        found: list[_Saturation] = []
        if (
            len(self.labels) < 2 * _FEWEST_LABELS + len(self.problem.variables)
            or not np.isfinite(self.gains).all()
        ):
            return found
        candidates = {shape: self._effects(shape) for shape in _shapes(self.problem)}
        while candidates:
            judged = [self._judge(shape, *tried, found) for shape, tried in candidates.items()]
            best = max((one for one in judged if one), key=lambda one: one.explained, default=None)
            if best is None:
                break
            found.append(best)
            del candidates[best.shape]
        # A bound that was placed alone has partly stood in for the others.
        return [
            self._judge(one.shape, *self._effects(one.shape), [other for other in found if other is not one])
            or one
            for one in found
        ]

    def _effects(self, shape: _Shape) -> tuple[Array, Array]:
        """The bounds to try, and their regressors: shape (labels, channels, bounds)."""
        chosen = list(shape.inputs)
        low, high = np.quantile(shape.measure(self.logged[:, chosen]), [_TAIL, 1 - _TAIL])
        bounds = np.linspace(low, high, _BOUNDS)
        beyond = (shape.measure(self.labels.u[:, chosen])[:, None] > bounds).sum(axis=0)
        bounds = bounds[np.minimum(beyond, len(self.labels) - beyond) >= _FEWEST_LABELS]
        if not len(bounds):
            return bounds, np.zeros((*self.gains.shape[:2], 0))
        # A window's average of the excess is not the excess of its average input.
        excess = np.hstack([shape.excess(self.step_inputs[:, chosen], bound) for bound in bounds])
        by_bound = (self.weights @ excess).reshape(len(self.labels), len(bounds), len(chosen))
        return bounds, np.einsum("nci,nbi->ncb", self.gains[:, :, chosen], by_bound)

    def _judge(
        self, shape: _Shape, bounds: Array, effects: Array, known: list[_Saturation]
    ) -> _Saturation | None:
        best, labels = None, self.labels
        for channel in range(effects.shape[1] if len(bounds) else 0):
            driven = self.gains[:, channel] * labels.u
            others = [one.effect[:, channel] for one in known]
            design = np.column_stack(
                [driven, np.ones(len(labels)), labels.x - labels.x.mean(axis=0), *others]
            )
            sizes = np.linalg.norm(design, axis=0)
            sizes[sizes == 0] = 1
            targets = np.column_stack([labels.residual[:, channel], effects[:, channel]])
            weights = np.linalg.lstsq(design / sizes, targets, rcond=1e-9)[0] / sizes[:, None]
            left, *_ = (unexplained := targets - design @ weights).T
            extra = unexplained[:, 1:]
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num(left @ extra / (extra**2).sum(axis=0), posinf=0, neginf=0)
                explained = np.nan_to_num(slopes * (left @ extra) / (left @ left))
            at = int(explained.argmax())
            # The gain within the bound, as a multiple of the nominal one, of the input that acts most on this channel.
            own = max(shape.inputs, key=lambda i: float(np.linalg.norm(driven[:, i])))
            gain = 1 + weights[own, 0] - slopes[at] * weights[own, 1 + at]
            lost = abs(slopes[at]) * np.linalg.norm(effects[:, channel, at])
            is_saturated = gain > 0 and gain + slopes[at] < _MOST_GAIN_LEFT * gain
            matters = lost > _LEAST_LOST * gain * np.linalg.norm(driven[:, own])
            if is_saturated and matters and explained[at] > (best.explained if best else _LEAST_EXPLAINED):
                best = _Saturation(shape, float(bounds[at]), float(explained[at]), effects[:, :, at])
        return best


def _shapes(problem: Problem) -> Iterator[_Shape]:
    names = [u.name for u in problem.inputs]
    for index, name in enumerate(names):
        yield _one_sided(index, name, 1.0)
        yield _one_sided(index, name, -1.0)
    for i, j in itertools.combinations(range(len(names) if len(names) <= _MOST_PAIRED else 0), 2):
        yield _circle(i, j, f"hypot({names[i]}, {names[j]})")


def _one_sided(index: int, name: str, sign: float) -> _Shape:
    return _Shape(
        (index,),
        lambda u: sign * u[:, 0],
        lambda u, bound: sign * np.maximum(sign * u - bound, 0),
        lambda bound: f"{name} {'<=' if sign > 0 else '>='} {sign * bound:.3g}",
    )


def _circle(first: int, second: int, norm: str) -> _Shape:
    def excess(u: Array, bound: float) -> Array:
        length = np.linalg.norm(u, axis=1, keepdims=True)
        return u * np.maximum(length - bound, 0) / np.where(length > 0, length, 1.0)

    return _Shape(
        (first, second), lambda u: np.linalg.norm(u, axis=1), excess, lambda bound: f"{norm} <= {bound:.3g}"
    )
