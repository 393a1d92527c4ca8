"""The tables of a GP's explicit features and of its doubt beyond the logs. Both posteriors hold them exactly."""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.emit.robot_loops import RobotLoops
from cbfgen.learning.model import Model, Process
from cbfgen.problem.algebra.error_bounds import radii_of
from cbfgen.problem.algebra.graph import atoms_of, column
from cbfgen.problem.problem import Problem

# The bytes of a number in a layout, and of the pointers and counts of the features and the doubt, on a 64-bit target.
_LAYOUT_BYTES, _FEATURES_BYTES, _DOUBT_BYTES = 2, 24, 16
# The doubt's descriptor has these numbers, and one for each input.
_DOUBT_NUMBERS = 4
# In float32, a squared distance from the logs errs by far less than this, relative and absolute: the whitening matrix
# has a condition number of a few hundred at most. Each ball shrinks by it, and the usual inputs may be off by it.
_DISTANCE_ERROR = 1e-3
_MEAN_ROUNDOFFS = 32


@dataclass(frozen=True)
class FeatureTable:
    """NAME_features of the C, which templates/filter/gp.h.j2 explains."""

    layout: list[list[int]]
    """A line for each entry of y."""
    parts: dict[str, Array]
    rows: int

    @property
    def most_summands(self) -> int:
        return max(line[0] for line in self.layout)


@dataclass(frozen=True)
class DoubtTable:
    """NAME_doubt of the C. Its variances include beta squared."""

    extent: dict[str, Array]
    """Empty where an earlier GP of the region has the same."""
    softness: float
    per_novelty: float
    most_state: float
    per_input: float
    least_precision: Array
    novel_precision: Array
    """Empty where it is `least_precision`."""
    rounding: float
    balls: int


@dataclass(frozen=True)
class PointLayout:
    """A GP's point holds the kernel's coordinates, the regressors, and in float32 bounds on the regressors' errors."""

    coordinates: int
    regressors: int
    size: int


def point_layout(problem: Problem, real: Real) -> PointLayout:
    coordinates = max(len(channel.coordinates) for channel in problem.channels)
    regressors = max(len(channel.regressors) for channel in problem.channels)
    return PointLayout(coordinates, regressors, coordinates + regressors * (1 if real == FLOAT64 else 2))


def point_groups(
    problem: Problem, real: Real, robot: RobotLoops
) -> list[tuple[str, list[tuple[str, sp.Expr]]]]:
    """For each point, a title and the value of each entry. GPs of states all see the first."""
    layout, groups = point_layout(problem, real), []
    for c, channel in enumerate(problem.channels[: 1 if problem.learning.shared else None]):
        point = [value for value, _ in channel.coordinates]
        point += [sp.S.Zero] * (layout.coordinates - len(point))
        regressors = [
            *map(robot.rewritten, channel.regressors),
            *[sp.S.Zero] * (layout.regressors - len(channel.regressors)),
        ]
        if real != FLOAT64:
            # The bounds must be of the graph that is printed.
            regressors = list(atoms_of(column(regressors, keep_nan=False)))
        point += regressors
        if real != FLOAT64:
            point += radii_of(
                regressors,
                {symbol: leaf.error for symbol, leaf in robot.leaves.items()},
                roundoff=real.roundoff,
            )
        title = "the GPs see" if problem.learning.shared else f"the GP of {channel.name} sees"
        groups.append((f"The point that {title}", [(f"point[{c}][{d}]", v) for d, v in enumerate(point)]))
    return groups


def lanes(real: Real) -> int:
    """The tables come in blocks of this many rows, which a compiler turns into vector operations."""
    return 8 if real.size == 8 else 4


def padded(count: int, real: Real) -> int:
    return -(-count // lanes(real)) * lanes(real)


def fill(values: Array, *shape: int) -> Array:
    """`values`, with zeros added to reach the shape."""
    return np.pad(values, [(0, wanted - size) for wanted, size in zip(shape, values.shape, strict=True)])


def feature_table(process: Process, factor: Array, coordinates: int, real: Real) -> FeatureTable:
    """`factor` is lower triangular, and includes beta and the prior deviations. The point starts with `coordinates`."""
    features, step = process.posterior.features, lanes(real)
    means = process.basis.mean[process.basis.feature_rows] * np.sqrt(features.priors)
    rows = padded(len(features), real)
    columns = fill(factor, rows, len(features)).T
    bounds = np.abs(means) + np.linalg.norm(factor, axis=0)
    weights = means[:, None] if real == FLOAT64 else np.column_stack([means, bounds])
    layout, parts = [], {}
    for term in range(process.posterior.y.shape[1]):
        listed = sorted((j, place) for j, own, place in features.entries.tolist() if own == term)
        chosen = np.array([j for j, _ in listed], dtype=int)
        # Column j of the factor begins at row j.
        blocks = [columns[chosen[chosen < row + step], row : row + step] for row in range(0, rows, step)]
        layout.append([len(listed), *(coordinates + place for _, place in listed), *map(len, blocks)])
        parts[f"weights of y[{term}]"] = weights[chosen].ravel()
        parts[f"factor of y[{term}]"] = np.concatenate([np.empty((0, step)), *blocks]).ravel()
    return FeatureTable(layout, parts, rows)


def _has_doubt(process: Process) -> bool:
    return process.posterior.extent is not None and process.posterior.doubt is not None and process.beta != 0


def doubt_table(process: Process, coordinates: int, real: Real, *, has_own_extent: bool) -> DoubtTable | None:
    extent, doubt, scale = process.posterior.extent, process.posterior.doubt, process.beta**2
    if extent is None or doubt is None or not _has_doubt(process):
        return None
    radii, rounding = extent.squared_radii, 0.0
    if real != FLOAT64:
        radii = radii - _DISTANCE_ERROR * (1 + radii)
        errors = _DISTANCE_ERROR * np.ptp(extent.inputs, axis=0)
        errors += _MEAN_ROUNDOFFS * real.roundoff * np.abs(extent.inputs).max(axis=0)
        rounding = math.sqrt(scale * float(doubt.most_gain @ errors**2))
    balls = [fill(extent.centres, len(radii), coordinates), radii[:, None], extent.inputs, extent.scatter]
    parts = {
        "origin": fill(extent.origin, coordinates),
        "whiten": fill(extent.whiten, coordinates, coordinates)[np.tril_indices(coordinates)],
        "balls": np.hstack(balls).ravel(),
    }
    return DoubtTable(
        extent=parts if has_own_extent else {},
        softness=float(extent.softness),
        per_novelty=scale * doubt.per_novelty,
        most_state=scale * doubt.most_state,
        per_input=scale * doubt.per_input + float(np.finfo(np.float32).tiny),
        least_precision=1 / (scale * doubt.most_gain),
        novel_precision=1 / (scale * doubt.most_novel_gain),
        rounding=rounding,
        balls=len(radii),
    )


def constant_variance(process: Process) -> float:
    """What the band has everywhere, times beta squared."""
    doubt = process.posterior.doubt
    return process.beta**2 * (process.added_noise + (doubt.everywhere if doubt else 0.0))


def descriptor_bytes(model: Model, real: Real) -> int:
    """Of the features and the doubt. If one GP has them, the descriptor of each has room for them."""
    processes = [process for region in model.regions for process in region.processes]
    size = _FEATURES_BYTES if any(len(process.posterior.features) for process in processes) else 0
    if any(map(_has_doubt, processes)):
        novel = max(len(one.posterior.doubt.most_novel_gain) for one in processes if one.posterior.doubt)
        size += _DOUBT_BYTES + real.size * (_DOUBT_NUMBERS + len(model.problem.inputs) + novel)
    return size


def table_bytes(features: FeatureTable, doubt: DoubtTable | None, real: Real) -> int:
    """Without the descriptor."""
    parts = [*features.parts.values(), *(doubt.extent.values() if doubt else ())]
    layout = sum(map(len, features.layout)) if features.rows else 0
    return _LAYOUT_BYTES * layout + real.size * sum(part.size for part in parts)
