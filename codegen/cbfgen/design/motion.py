"""The input that does the most for one barrier, and the error that does it the most harm."""

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.dynamics.machine import Dynamics, with_one
from cbfgen.learning.model import Model

# An input without a limit is tried up to this many times its usual size.
_FAR = 1e9
# With constraints or a band, the best input is searched along this many random rays too.
_RAYS = 48
# A band grows with the input, so a part of a ray can serve better than all of it.
_RAY_SHARES = (1.0, 0.75, 0.5, 0.25)


class Motion(Dynamics):
    """The learned machine as one barrier sees it."""

    def __init__(self, model: Model, barrier: int) -> None:
        super().__init__(model, barrier)
        problem = model.problem
        self.model, self.barrier, self.nominal = model, problem.barriers[barrier], Dynamics(problem)
        self._gradient = problem.evaluator(self.barrier.gradient)
        self._height = problem.evaluator(self.barrier.levels[:1])

    def height(self, x: Array) -> Array:
        return self._height(x)[:, 0]

    def worst_error(self, x: Array, u: Array, spreads: Array) -> Array:
        """The error of dx/dt, within the band, that hurts the barrier most."""
        y, gradient = with_one(u), self._gradient(x)
        variances = np.einsum("ni,nkij,nj->nk", y, spreads, y)
        band = np.sqrt(np.maximum((gradient**2 * variances).sum(axis=1, keepdims=True), np.finfo(float).tiny))
        return np.pad(-gradient * variances / band, ((0, 0), (0, len(self.problem.signals))))

    def best_input(self, x: Array, regions: Indices, spreads: Array | None = None) -> tuple[Array, Mask]:
        """Within the limits and constraints, the input that raises the barrier's last level fastest.

        With `spreads` it does so at the low end of the band. Also returns where the input could do so without limit;
        there it is one that does little.
        """
        gradient, count = self._gradient(x), len(self.problem.states)
        gains = np.nan_to_num(np.einsum("nk,nki->ni", gradient, self.coefficients(x, regions)[:, :count, 1:]))
        far = _FAR * self.model.input_sizes[1:]
        low, high = np.maximum(self.problem.limits[0], -far), np.minimum(self.problem.limits[1], far)
        rest = np.tile(np.clip(0, low, high), (len(x), 1))
        candidates = np.where(gains > 0, high, np.where(gains < 0, low, rest))[:, None]
        if self.problem.constraints or spreads is not None:
            rest, candidates = self._along_rays(x, regions, gains, candidates, low, high)
        rises = np.einsum("nci,ni->nc", candidates, gains)
        if spreads is not None:
            y, spread = with_one(candidates), np.einsum("nk,nkij->nij", gradient**2, spreads)
            rises -= np.sqrt(np.maximum(((y @ spread) * y).sum(axis=2), 0))
        best = candidates[np.arange(len(x)), np.nan_to_num(rises, nan=-np.inf).argmax(axis=1)]
        is_unlimited = ((np.abs(best) > far * min(_RAY_SHARES) / 2) & (gains != 0)).any(axis=1)
        is_idle = (gains == 0) & (np.abs(best) > far / np.sqrt(_FAR))
        return np.where(is_unlimited[:, None] | is_idle, rest, best), is_unlimited

    def _along_rays(
        self, x: Array, regions: Indices, gains: Array, corner: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """An input well inside the constraints, and others on rays from it that keep them too."""
        problem, random = self.problem, np.random.default_rng(0)
        mean, spread = problem.constraints.arrays(x, np.eye(len(problem.regions.names), dtype=bool)[regions])
        sizes = np.where(
            np.isfinite(problem.limits).all(axis=0), (high - low) / 2, self.model.input_sizes[1:]
        )
        rest = np.clip(0, low, high)
        tries = np.clip(rest + sizes * random.uniform(-2, 2, (_RAYS, len(low))), low, high)
        y = with_one(np.vstack([rest, tries]))
        margins = mean @ y.T - np.sqrt(np.maximum(np.einsum("ti,ncij,tj->nct", y, spread, y), 0))
        margins = np.nan_to_num(margins).min(axis=1, initial=1)
        origin = y[np.where(margins[:, 0] > 0, 0, margins.argmax(axis=1)), 1:]
        scattered = np.broadcast_to(
            sizes * random.standard_normal((_RAYS, len(low))), (len(x), _RAYS, len(low))
        )
        rays = np.hstack([corner - origin[:, None], gains[:, None], (gains * sizes**2)[:, None], scattered])
        with np.errstate(all="ignore"):
            to_limits = np.where(rays == 0, np.inf, (np.where(rays > 0, high, low) - origin[:, None]) / rays)
            reach = np.minimum(to_limits.min(axis=2), _reach(mean, spread, origin, rays))
        steps = np.where(np.isfinite(reach), reach, 0)[:, :, None] * rays
        return origin, origin[:, None] + np.hstack([share * steps for share in _RAY_SHARES])


def _reach(mean: Array, spread: Array, origin: Array, rays: Array) -> Array:
    """How far each of R rays runs from an origin inside C cones until it leaves one. Shape (N, R).

    Along a ray, a cone reads a + b t >= sqrt(c + 2 d t + e t**2). It ends at the first root of the squared form.
    """
    y, steps = with_one(origin), np.pad(rays, ((0, 0), (0, 0), (1, 0)))
    a, b = np.einsum("nci,ni->nc", mean, y)[:, :, None], np.einsum("nci,nri->ncr", mean, steps)
    c = np.einsum("ni,ncij,nj->nc", y, spread, y)[:, :, None]
    d, e = (
        np.einsum("ni,ncij,nrj->ncr", y, spread, steps),
        np.einsum("nri,ncij,nrj->ncr", steps, spread, steps),
    )
    room, closing = a**2 - c, d - a * b
    divisor = closing + np.sqrt(np.maximum(closing**2 - (b**2 - e) * room, 0))
    return np.where(divisor > 0, np.maximum(room, 0) / divisor, np.inf).min(axis=1, initial=np.inf)
