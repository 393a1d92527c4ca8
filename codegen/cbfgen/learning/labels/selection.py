"""Choosing an informative subset of labels."""

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.learning.labels.labels import Labels
from cbfgen.problem.problem import Problem

# The farthest points are sought among at most this many.
_POOL = 40_000
# An input ranges over about this many times its typical size.
_INPUT_SPAN = 4


def evenly(count: int, most: int) -> Indices:
    """At most `most` of `count` rows, spread over all of them without a period that the data could share."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return edges[:-1] + np.random.default_rng(0).integers(np.diff(edges))


def informative(points: Array, most: int) -> Indices:
    """At most `most` rows, in order: half follow the data's density, and half reach what those leave out."""
    if len(points) <= most:
        return np.arange(len(points))
    pool = np.union1d(evenly(len(points), _POOL), np.append(points.argmin(axis=0), points.argmax(axis=0)))
    # Rounded, so that ties break the same way in any units.
    columns = np.ascontiguousarray(np.round(points[pool], 6).T)
    chosen = list(evenly(len(pool), most // 2))
    distance = np.full(len(pool), np.inf)
    for index in range(most):
        if index == len(chosen):
            chosen.append(distance.argmax())
        np.minimum(distance, np.square(columns - columns[:, [chosen[index]]]).sum(axis=0), out=distance)
        distance[chosen[index]] = -1
    return pool[np.sort(chosen)]


def informative_labels(problem: Problem, labels: Labels, sizes: Array, most: int) -> Labels:
    """At most `most` labels, spread over the features and the inputs. `sizes` are those of y."""
    features = problem.coordinates
    points = problem.evaluator(list(features))(labels.x) / np.array(list(features.values()))
    return labels[informative(np.hstack([points, labels.u / (_INPUT_SPAN * sizes[1:])]), most)]
