"""Where the logs have been, and the doubt that a GP keeps beyond them.

A fitted GP is too sure of what it has not seen: its hyperparameters, and the choice of features and kernels, come
from the same few labels. So the band holds a further variance, which no number of labels elsewhere can shrink:

    doubt(x, u) = state(x) + sum_i gain_i(x) (u_i - usual_i(x))^2

`state` is zero within the logs and grows with the squared distance from them. `gain_i` is large where input i varied
little around its usual value there, so the band widens for a state and an input that never met.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from cbfgen.arrays import Array

# The logged states are covered by at most this many balls, each with at least this many labels on average.
_MOST_BALLS = 16
_LABELS_PER_BALL = 8
_LLOYD_ROUNDS = 4
# Distance is measured in the logs' standard deviations, which count as at least this share of the operating range.
_LEAST_SPREAD = 0.05
# A gain's doubt nears its limit and never reaches it, so the limit lies above what is asked for.
_ROOM_TO_GROW = 1.1


@dataclass(frozen=True)
class Extent:
    """K balls that cover a region's labels, in D whitened coordinates. Every entry is exactly a float32."""

    origin: Array
    whiten: Array
    """Lower triangular, shape (D, D): z = whiten @ (point - origin)."""
    centres: Array
    """Shape (K, D)."""
    squared_radii: Array
    inputs: Array
    """The mean of each input in each ball. Shape (K, m)."""
    scatter: Array
    """How much it varied there, as a variance. Shape (K, m)."""
    softness: Array
    """A squared distance within which the balls' inputs blend, so that the band is continuous. A scalar."""

    def locate(self, points: Array) -> tuple[Array, Array, Array]:
        """At each point: its squared distance beyond the logs, and the nearby inputs' mean and variance."""
        squares = cdist((points - self.origin) @ self.whiten.T, self.centres, "sqeuclidean")
        novelty = np.maximum((squares - self.squared_radii).min(axis=1), 0)
        weights = ((squares.min(axis=1, keepdims=True) + self.softness) / (squares + self.softness)) ** 4
        weights /= weights.sum(axis=1, keepdims=True)
        return novelty, weights @ self.inputs, weights @ self.scatter


@dataclass(frozen=True)
class Doubt:
    """The sizes of one GP's doubt. All are variances."""

    everywhere: float
    """What a dropped kernel explained, where the band does not already hold it as noise."""
    per_novelty: float
    """`state` at a squared distance of one."""
    most_state: float
    per_input: float
    """What an input adds at one of its local standard deviations from its usual value."""
    most_gain: Array
    """The limit of each `gain_i`. Shape (m,)."""
    most_novel_gain: Array = field(default_factory=lambda: np.empty(0))
    """The smaller limit to which distance from the logs alone takes it. Empty where that is `most_gain` too."""

    def covariance(self, extent: Extent, points: Array) -> Array:
        """The doubt as y @ covariance @ y. Shape (P, m+1, m+1)."""
        novelty, usual, scatter = extent.locate(points)
        growth, inputs = self.per_novelty * novelty, np.arange(1, usual.shape[1] + 1)
        near = self.per_input + np.finfo(np.float32).tiny
        far = near + growth[:, None] / len(inputs)
        novel = self.most_novel_gain if len(self.most_novel_gain) else self.most_gain
        gain = np.maximum(
            *(
                most * (level / (level + most * scatter))
                for most, level in ((self.most_gain, near), (novel, far))
            )
        )
        found = np.zeros((len(points), len(inputs) + 1, len(inputs) + 1))
        state = self.most_state * (growth / (growth + self.most_state))
        found[:, 0, 0] = self.everywhere + state + (gain * usual**2).sum(axis=1)
        found[:, 0, inputs] = found[:, inputs, 0] = -gain * usual
        found[:, inputs, inputs] = gain
        return found

    def at_least(self, variances: Array, extent: Extent) -> "Doubt":
        """With each `gain_i` at least so large, however much its input varied."""
        most = np.maximum(self.most_gain, _ROOM_TO_GROW * variances)
        levels = extent.scatter.max(axis=0) * variances * most / (most - variances + np.finfo(float).tiny)
        novel = np.maximum(self.most_novel_gain, _ROOM_TO_GROW * variances)
        per_input = max(self.per_input, float(levels.max()))
        return replace(self, per_input=per_input, most_gain=most, most_novel_gain=novel)


def extent_of(points: Array, u: Array, spans: Array, *, is_wary: bool = True) -> Extent:
    """Cover the labels' `points`, shape (N, D), whose operating ranges are `spans`.

    If it `is_wary`, an input that varied little in a ball counts as having varied less still.
    """

    def single(values: Array) -> Array:
        return np.asarray(values).astype(np.float32).astype(float)

    origin = single(points.mean(axis=0))
    scaled = (points - origin) / spans
    covariance = scaled.T @ scaled / len(points) + _LEAST_SPREAD**2 * np.eye(len(spans))
    whiten = single(np.tril(np.linalg.inv(np.linalg.cholesky(covariance))) / spans)
    z = (points - origin) @ whiten.T
    centres = single(_centres(z, int(np.clip(len(z) // _LABELS_PER_BALL, 1, _MOST_BALLS))))
    squares = cdist(z, centres, "sqeuclidean")
    ball = squares.argmin(axis=1)
    used = np.unique(ball)
    squared_radii = np.array([squares[ball == k, k].max() for k in used])
    # A ball with few labels borrows the inputs of the nearest ones.
    reach = np.sort(squares, axis=0)[min(_LABELS_PER_BALL, len(z)) - 1]
    nearby = [u[(ball == k) | (squares[:, k] <= reach[k] * (1 + 1e-6))] for k in used]
    scatter = np.array([inputs.var(axis=0) for inputs in nearby])
    return Extent(
        origin,
        whiten,
        centres[used],
        single(squared_radii),
        single(np.array([inputs.mean(axis=0) for inputs in nearby])),
        single(_counted(scatter) if is_wary else scatter),
        single(squared_radii.mean() + _LEAST_SPREAD**2),
    )


def _counted(scatter: Array) -> Array:
    """Where an input's deviation is below half of what it is elsewhere, it counts for ever less.

    The gain there was learned from a sliver of what the input does, and may be another beyond it.
    """
    usual = np.maximum(np.quantile(scatter, 0.75, axis=0), np.finfo(float).tiny)
    return np.asarray(scatter * (np.minimum(4 * scatter, usual) / usual) ** 2)


def _centres(z: Array, count: int) -> Array:
    """Farthest-point sampling, so that rare excursions get their own centre; then a few rounds of k-means."""
    # Rounded, so that ties break the same way in any units.
    z = np.round(z, 5)
    centres = z[[np.square(z).sum(axis=1).argmin()]]
    while len(centres) < count:
        centres = np.vstack([centres, z[cdist(z, centres, "sqeuclidean").min(axis=1).argmax()]])
    for _ in range(_LLOYD_ROUNDS):
        ball = cdist(z, centres, "sqeuclidean").argmin(axis=1)
        centres = np.array([z[ball == k].mean(axis=0) for k in np.unique(ball)])
    return centres
