"""Judges a solver on random problems by Clarabel, called directly and in the problems' natural units."""

import math
from collections import Counter
from pathlib import Path

import clarabel
import numpy as np
from scipy import sparse

from cbfgen_runtime.status import Status
from solver.harness import Answer, Solver
from solver.problems import KINDS, Case, Family


def random_family(seed: int, **changes) -> Family:
    """1 to 12 inputs, and 1 to 64 cones (evenly in the logarithm) of which up to 3 are goals."""
    rng = np.random.default_rng([seed, 1])
    inputs, cones = int(rng.integers(1, 13)), int(min(64, 2 ** rng.uniform(0, 6.2)))
    goals = int(rng.integers(min(cones, 4)))
    return Family(seed, inputs, goals, cones - goals, **changes)


def tally(family: Family, count: int, folder: Path, *, flags=("-O1",), precision=1e-6) -> Counter:
    solver = Solver(family.spec, folder, flags=flags)
    counts = Counter()
    for number in range(count):
        case = family.case(KINDS[number % len(KINDS)])
        answer = solver.solve(case.cones, case.u_ref)
        counts.update(["problems", answer.status.name, *judge(family, case, answer, precision)])
    return counts


def judge(family: Family, case: Case, answer: Answer, precision: float) -> list[str]:
    spec = family.spec
    margins = np.array([_margin(cone, answer.u) for cone in case.cones], dtype=float)
    slacks, barriers = np.minimum(margins[: len(case.goals)], 0), margins[len(case.goals) :]
    is_within = np.all((spec.lower <= answer.u) & (answer.u <= spec.upper))
    if answer.status > 0 and not (is_within and np.all(barriers / spec.scales >= -spec.real.tolerance)):
        return ["false success"]
    best = optimal_cost(family, case)
    if best is None:
        return []
    if best == math.inf or answer.status < 0:
        is_right = best == math.inf and answer.status == Status.INFEASIBLE
        return ["solved by Clarabel", "matched" if is_right else "other verdict"]
    cost = (np.dot(spec.cost, (answer.u - case.u_ref) ** 2) + np.dot(spec.weights, slacks**2)) / family.price
    # The floor is Clarabel's own absolute tolerance.
    return ["solved by Clarabel", "matched" if abs(cost - best) <= precision * best + 1e-10 else "other cost"]


def optimal_cost(family: Family, case: Case) -> float | None:
    """Over the family's price. Infinite where Clarabel proves infeasibility, None where it fails."""
    spec, units = family.spec, family.units
    inputs, goals = len(units), len(case.goals)
    start = case.u_ref / units
    identity = np.eye(inputs, inputs + goals)
    rows = np.vstack(
        [
            np.column_stack([start - spec.lower / units, identity]),
            np.column_stack([spec.upper / units - start, -identity]),
        ]
    )
    blocks = [rows[np.isfinite(rows[:, 0])]]
    for k, (cone, size) in enumerate(zip(case.cones, family.sizes, strict=True)):
        to_natural = np.append(1, units) / size
        values, vectors = np.linalg.eigh(cone.spread * to_natural * to_natural[:, None])
        root = (np.sqrt(np.maximum(values, 0)) * vectors).T[values > 1e-15 * values[-1]]
        block = np.zeros((1 + len(root), 1 + inputs + goals))
        block[:, : 1 + inputs] = np.vstack([cone.mean * to_natural, root])
        block[:, 0] += block[:, 1 : 1 + inputs] @ start
        block[0, 1 + inputs :] = np.arange(goals) == k
        blocks.append(block)
    cones = [clarabel.NonnegativeConeT(len(blocks[0]))]
    cones += [
        (clarabel.SecondOrderConeT if len(b) > 1 else clarabel.NonnegativeConeT)(len(b)) for b in blocks[1:]
    ]
    prices = np.append(spec.cost * units**2, spec.weights * family.sizes[:goals] ** 2) / family.price
    rows = np.vstack(blocks)
    data = sparse.csc_matrix(np.diag(2 * prices)), 0 * prices, sparse.csc_matrix(-rows[:, 1:]), rows[:, 0]
    for tolerance in (1e-10, 1e-8):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.tol_feas = settings.tol_gap_rel = tolerance
        settings.tol_gap_abs = 1e-10
        solution = clarabel.DefaultSolver(*data, cones, settings).solve()
        if solution.status == clarabel.SolverStatus.Solved:
            return solution.obj_val
        if solution.status == clarabel.SolverStatus.PrimalInfeasible:
            return math.inf
    return None


def _margin(cone, u):
    y = np.append(1, u).astype(np.longdouble)
    return cone.mean @ y - np.sqrt(max(y @ cone.spread @ y, 0))
