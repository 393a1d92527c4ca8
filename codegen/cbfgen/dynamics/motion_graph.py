"""The learned machine as a graph, from which both the rollout in Python and its C are made.

The nominal model and the explicit features are in the graph. What a kernel adds is an argument, held for a stride.
"""

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.moving_signals import moving_signals


class Arguments:
    """The named vectors that a graph takes beside x."""

    def __init__(self) -> None:
        self.symbols: dict[str, dict[int, sp.Symbol]] = {}
        """For each vector, the symbols of those entries that the graph reads."""

    def vector(self, name: str, size: int) -> ca.SX:
        self.symbols[name] = {index: sp.Symbol(f"{name} {index}") for index in range(size)}
        return column(list(self.symbols[name].values()))

    def row_of(self, name: str, table: Array) -> ca.SX:
        """One row of a table, chosen at run time. An entry that all rows share becomes a constant."""
        differs = np.flatnonzero((table != table[0]).any(axis=0)).tolist()
        own = self.symbols[name] = {index: sp.Symbol(f"{name} {index}") for index in differs}
        return column([own.get(index, sp.Float(value)) for index, value in enumerate(table[0].tolist())])


def feature_weights(model: Model) -> Array:
    """What each regressor adds to each GP's coefficients of y. Shape (regions, channels, m+1, regressors)."""
    problem = model.problem
    terms, regressors = len(problem.inputs) + 1, len(problem.channels[0].regressors)
    weights = np.zeros((len(model.regions), len(problem.channels), terms, regressors))
    for r, region in enumerate(model.regions):
        for c, process in enumerate(region.processes):
            features = process.posterior.features
            feature, term, regressor = features.entries.T
            means = process.posterior.feature_mean * np.sqrt(features.priors)
            np.add.at(weights[r, c], (term, regressor), means[feature])
    return weights


def has_kernels(model: Model) -> bool:
    return any(process.posterior.kernel.kept for region in model.regions for process in region.processes)


class MotionGraph:
    """Its arguments are "weights", a region's `feature_weights`; "kernels", by channel and entry of y; and online
    "push" and "gain", by state: what is added to its derivative, and the relative change of the inputs' effect on it.
    """

    def __init__(self, model: Model, arguments: Arguments) -> None:
        problem = model.problem
        count, terms = len(problem.states), len(problem.inputs) + 1
        x, u = (column([one.symbol for one in group]) for group in (problem.variables, problem.inputs))
        model_terms = ca.reshape(column([term for row in problem.dynamics for term in row]), terms, count).T
        if model.regions:
            model_terms[problem.gps.states, :] += _learned(model, arguments)
        drift, gains = model_terms[:, 0], ca.sparsify(model_terms[:, 1:])
        if problem.online:
            drift = drift + arguments.vector("push", count)
            gains = ca.diag(1 + arguments.vector("gain", count)) @ gains
        slope = drift + gains @ u + (column(problem.remainders) if problem.remainders else 0)
        self.moving = list(moving_signals(problem))
        """The places in x of the signals that have a rate."""

        def function(arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
            return ca.Function("motion", arguments, results, {"allow_free": True})

        self.slope = function([x, u], [slope])
        """(x, u) -> the states' derivatives."""
        self.gains = function([x], [gains])
        """x -> the part of their Jacobian by u that is affine."""
        jacobians = [ca.sparsify(forward_jacobian(slope, by)) for by in (x[:count], u)]
        self.jacobians = function([x, u], jacobians)
        """(x, u) -> their Jacobians by the states and by u."""
        self.rates = function([x], [column(list(moving_signals(problem).values()))])
        """x -> the derivatives of the moving signals."""


def _learned(model: Model, arguments: Arguments) -> ca.SX:
    """Shape (channels, m+1)."""
    weights = feature_weights(model)
    _, channels, terms, count = weights.shape
    found = ca.SX.zeros(channels * terms)
    if count:
        table = ca.reshape(arguments.row_of("weights", weights.reshape(len(weights), -1)), count, -1)
        found += table.T @ column(model.problem.channels[0].regressors)
    if has_kernels(model):
        found += arguments.vector("kernels", channels * terms)
    return ca.reshape(found, terms, channels).T
