"""The filter that knows the true dynamics: the best that learning could do."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.reference import cone_program
from cbfgen.learning.model import Model
from cbfgen.simulation.closed_loop import Controller
from cbfgen.simulation.plant import Simulator
from cbfgen_runtime import Cone, Status


def oracle(simulator: Simulator, model: Model) -> Controller:
    """The QP on the plant's own derivatives. It probes them round its last input, so a callable plant will do."""
    problem = simulator.problem
    program, goals = cone_program(problem), len(problem.goals)
    gradients = problem.evaluator([slope for c in problem.certificates for slope in c.gradient])
    decays = problem.evaluator([c.decay for c in problem.certificates])
    nudges = 1e-3 * model.input_sizes[1:]
    last = np.array(problem.fallback)

    def control(t: float, x: Array, u_ref: Array) -> tuple[Array, int]:
        nonlocal last
        region = simulator.region(x)
        here, *nudged = (simulator.derivative(t, x, u, region) for u in [last, *(last + np.diag(nudges))])
        gains = (np.array(nudged) - here).T / nudges
        means = gradients(x).reshape(-1, len(here)) @ np.column_stack([here - gains @ last, gains])
        means[:, 0] += decays(x)
        if not (np.isfinite(means).all() and np.isfinite(u_ref).all()):
            return problem.fallback_at(x), Status.BAD_INPUT
        cones = [Cone(mean, np.zeros((len(mean), len(mean)))) for mean in means]
        constraints = problem.constraints.cones(x)
        last, status, _ = program.solve(cones[:goals], cones[goals:], model.scales, u_ref, constraints)
        return last, status

    return control
