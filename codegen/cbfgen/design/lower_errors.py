"""What was learned of the states that no input drives, for the lower derivatives of the barriers that have a rate.

Only a barrier's last derivative is a cone, which can hold a GP. Each lower one is differentiated again, so it takes
a smooth stand-in: the learned mean's best straight line, and a radius that covers the rest of it and the band.
"""

from dataclasses import replace

import numpy as np

from cbfgen.dynamics.machine import Dynamics, with_one
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model, barrier_scales
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.certificates import LowerError
from cbfgen.problem.load import rederived

_STATES_PER_REGION = 500
# The radius covers this share of the logged states. The rest are at the logs' edge, where the band is widest.
_COVERED = 0.98
# Digits beyond these differ from one processor to another.
_DIGITS = 6


def with_lower_errors(model: Model) -> Model:
    problem = model.problem
    undriven = [j for j in problem.gps.states if all(gain == 0 for gain in problem.dynamics[j][1:])]
    if not undriven or all(len(barrier.levels) == 1 for barrier in problem.barriers):
        return model
    logs = [region.labels[evenly(len(region.labels), _STATES_PER_REGION)] for region in model.regions]
    x, u, regions = (
        np.concatenate([getattr(labels, part) for labels in logs]) for part in ("x", "u", "region")
    )
    machine = Dynamics(model)
    means, bands = machine.mean(x, u, regions) - Dynamics(problem).mean(x, u), machine.band(x, u, regions)
    errors = {}
    for j in undriven:
        # A slope on any other variable could change the relative degree.
        own = symbols_in(problem.dynamics[j])
        columns = [
            k
            for k, variable in enumerate(problem.variables)
            if variable.symbol in own and not variable.periodic
        ]
        design = with_one(x[:, columns])
        line = np.array([float(f"{value:.{_DIGITS}g}") for value in np.linalg.lstsq(design, means[:, j])[0]])
        radius = np.quantile(np.abs(means[:, j] - design @ line) + bands[:, j], _COVERED)
        errors[problem.states[j].name] = LowerError(
            offset=float(line[0]),
            slopes={
                problem.variables[k].name: float(slope) for k, slope in zip(columns, line[1:], strict=True)
            },
            radius=float(f"{radius:.{_DIGITS}g}"),
        )
    problem = rederived(problem, problem.automatic_rates, errors)
    return replace(model, problem=problem, scales=barrier_scales(problem))
