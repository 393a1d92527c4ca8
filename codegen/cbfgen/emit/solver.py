"""The C that turns cones into an input. Every solver ends in the same final check."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cbfgen.arrays import Array
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError, suggest

KINDS = ("direct", "cvxpygen")
_SHARED = ("common/solver.h", "common/common.h", "common/check.c")
_ITERATIVE = ("common/cone.h", "common/root.c", "common/saturate.c")

# A step solves once with the barriers' bands and once without. Conflicting constraints take one solve to be found,
# and then both again.
_SOLVES, _SOLVES_WITH_CONSTRAINTS = 2, 5
# Bounds on the iterations. Their reasons stand beside them in the C.
_SQP_ITERATIONS, _PHASE_ITERATIONS, _QOCO_ITERATIONS, _QOCO_FRAMES = 25, 150, 60, 3
_PROJECTION_STEPS = 8
# The longest loop that GCC is asked to unroll, in float64 and in float32. A host's compiler vectorises longer ones.
_UNROLLED = (4, 8)


class Budget(NamedTuple):
    """Iterations of the direct solver for several inputs, after which a step ends with the best input so far."""

    whole: int | None
    """In the whole step. With this, there is no interior-point method."""
    infeasible: int
    """Once no input is known to be safe."""


@dataclass(frozen=True)
class SolverSpec:
    name: str
    kind: str
    real: Real
    lower: tuple[float, ...]
    """Per input, like `upper` and `cost`. Limits may be infinite or equal."""
    upper: tuple[float, ...]
    cost: tuple[float, ...]
    weights: tuple[float, ...]
    """Per goal."""
    scales: tuple[float, ...]
    """Per barrier, positive."""
    max_enforced: int
    """How many regions can be enforced at once."""
    working_set: int | None = None
    """The most barriers in one program, for a caller that picks them at run time and gives their scales."""
    has_band: bool = True
    """False where every barrier's spread is zero: in float64, with nothing learned."""

    constraints: int = 0
    cost_matrix: tuple[tuple[float, ...], ...] | None = None
    """Positive definite, with `cost` as its diagonal. None if it has no other entries."""

    budget: Budget | None = None

    @property
    def matrix(self) -> Array:
        return np.diag(self.cost) if self.cost_matrix is None else np.array(self.cost_matrix)

    @property
    def has_pointers(self) -> bool:
        """Whether the scratch holds pointers into itself, which NAME_solver_init sets."""
        return self.kind == "cvxpygen"

    @property
    def barriers(self) -> int:
        """The most barriers in one program."""
        return len(self.scales) * self.max_enforced if self.working_set is None else self.working_set

    @property
    def cones(self) -> int:
        """The most in one program, the constraints included."""
        return len(self.weights) + self.barriers + self.constraints


@dataclass(frozen=True)
class SolverCode:
    scratch: str
    """Defines NAME_solver_scratch. It goes into NAME.h, after the shared types."""
    files: dict[str, str]
    """Text by relative path."""
    max_iterations: int


def check_solver(kind: str, real: Real) -> None:
    if kind not in KINDS:
        raise CbfgenError(f"unknown solver '{kind}'; {suggest(kind, KINDS)}")
    if kind == "cvxpygen" and real != FLOAT64:
        raise CbfgenError(
            f"the cvxpygen solver computes in float64 only. Use --solver direct with {real.name}."
        )


def solver_code(spec: SolverSpec) -> SolverCode:
    """The sources that define NAME_solve_program."""
    check_solver(spec.kind, spec.real)
    if spec.kind == "cvxpygen":
        return _cvxpygen(spec)
    return _scalar(spec) if len(spec.cost) == 1 else _vector(spec)


def _scalar(spec: SolverSpec) -> SolverCode:
    iterations = 100 if spec.real == FLOAT64 else 50
    context = _context(spec) | {"max_iterations": iterations}
    return _code(spec, "scalar", context, _files(context, *_SHARED), iterations)


def _vector(spec: SolverSpec) -> SolverCode:
    inputs, goals = len(spec.cost), len(spec.weights)
    # The barriers' shared slack gets its price at run time.
    prices = block_diag(spec.matrix, np.diag([*spec.weights, 1.0]))
    factor = np.linalg.cholesky(prices)
    context = _context(spec) | {
        "unknowns": len(prices),
        "variables": inputs + max(goals, 1),
        "inverse_prices": [*(1 / np.diag(prices)[:-1]), 0.0],
        "plain_root": np.tril(np.linalg.inv(factor)),
        "least_pivots": np.diag(factor)[:inputs] ** 2,
        "projection_steps": _PROJECTION_STEPS,
        "sqp_iterations": _SQP_ITERATIONS,
        "phase_iterations": _PHASE_ITERATIONS,
        "defers": spec.has_band,
        "has_active_set": True,
        "is_unrolled": len(prices) <= _UNROLLED[spec.real != FLOAT64],
    }
    files = _files(context, *_SHARED, "common/cone.h", "vector/vector.h", "vector/qp.c", "vector/sqp.c")
    if context["has_interior"]:
        files |= _files(context, *_ITERATIVE, "vector/path.c", "vector/interior.c")
    phases = 3 if spec.constraints else 2
    iterations = _PROJECTION_STEPS + 3 * _SQP_ITERATIONS + 2 * phases * _PHASE_ITERATIONS
    return _code(spec, "vector", context, files, iterations)


def _cvxpygen(spec: SolverSpec) -> SolverCode:
    from cbfgen.emit.qoco import generate  # imports CVXPY, which takes a second

    is_whitened = spec.cost_matrix is not None
    qoco = generate(spec.name, len(spec.cost), len(spec.weights), spec.cones, is_whitened=is_whitened)
    correlation = spec.matrix / np.sqrt(np.outer(spec.cost, spec.cost))
    context = _context(spec) | {
        "qoco": qoco,
        "iterations": _QOCO_ITERATIONS,
        "frames": _QOCO_FRAMES,
        "whitening": np.triu(np.linalg.inv(np.linalg.cholesky(correlation)).T),
    }
    files = _files(context, *_SHARED, *_ITERATIVE, "cvxpygen/conic.h", "cvxpygen/conic.c", "cvxpygen/frame.c")
    searches = 4  # the cost, the least violation, and the tie twice
    return _code(spec, "cvxpygen", context, files | qoco.files, searches * _QOCO_FRAMES * _QOCO_ITERATIONS)


def _code(
    spec: SolverSpec, folder: str, context: dict[str, Any], files: dict[str, str], iterations: int
) -> SolverCode:
    """Adds a solver's main file and its scratch. `iterations` bounds one solve."""
    return SolverCode(
        render(f"solver/{folder}/scratch.h.j2", **context),
        files | _files(context, f"{folder}/solver.c"),
        iterations * (_SOLVES_WITH_CONSTRAINTS if spec.constraints else _SOLVES),
    )


def _files(context: dict[str, Any], *names: str) -> dict[str, str]:
    """The template "vector/qp.c" gives NAME_solver_qp.c, and "vector/solver.c" gives NAME_solver.c."""
    files = {}
    for template in names:
        ending = template.partition("/")[2]
        ending = ending if ending.startswith("solver.") else f"solver_{ending}"
        files[f"{context['name']}_{ending}"] = render(f"solver/{template}.j2", **context)
    return files


def _context(spec: SolverSpec) -> dict[str, Any]:
    """What every solver template may use."""
    real = spec.real
    lower, upper = zip(*map(_limits, [real] * len(spec.cost), spec.lower, spec.upper), strict=True)
    factors = [*spec.weights, *(1 / scale for scale in spec.scales * spec.max_enforced)]
    terms = len(spec.cost) + 1

    return {
        "name": spec.name,
        "NAME": spec.name.upper(),
        "T": f"{spec.name}_real",
        "real": real,
        "f": real.suffix,
        "by_type": lambda double, single: real.literal(double if real == FLOAT64 else single),
        "is_double": real == FLOAT64,
        "lit": real.literal,
        "array": real.initialiser,
        "solver_has_pointers": spec.has_pointers,
        "lower": lower,
        "upper": upper,
        "cost": np.array(spec.cost),
        "coupling": [] if spec.cost_matrix is None else (spec.matrix - np.diag(spec.cost)).tolist(),
        "factors": factors or [1.0],
        "goals": len(spec.weights),
        # Conflicting constraints are solved for in the barriers' place.
        "barriers": max(spec.barriers, spec.constraints),
        "capacity": len(spec.weights) + max(spec.barriers, spec.constraints),
        "program_cones": len(spec.weights) + spec.barriers,
        "constraints": spec.constraints,
        "all_cones": spec.cones,
        "is_working_set": spec.working_set is not None,
        "has_band": spec.has_band,
        "mean_roundoffs": terms + 2,
        "variance_roundoffs": 2 * terms + 4,
        "terms": terms,
        "defers": False,
        "has_active_set": False,
        "is_unrolled": False,
        "budget": spec.budget,
        "has_interior": not (spec.budget and spec.budget.whole),
        "tiny": float(np.finfo(real.name).tiny) / real.roundoff,
    }


def _limits(real: Real, lower: float, upper: float) -> tuple[float, float]:
    """The limits as numbers of this type. Where none lies between them, the nearest serves as both."""
    low, high = real.inward(lower, upper)
    return (low, high) if low <= high else (lower, lower)
