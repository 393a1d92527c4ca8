"""The C that turns cones into an input. Every solver ends in the same final check."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbfgen.emit.real import FLOAT64, Real
from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError, suggest

KINDS = ("direct", "cvxpygen")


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


@dataclass(frozen=True)
class SolverCode:
    scratch: str
    """Defines NAME_solver_scratch. It goes into NAME.h, after the shared types."""
    files: dict[str, str]
    """Text by relative path."""
    max_iterations: int


def solver_code(spec: SolverSpec) -> SolverCode:
    """The sources that define NAME_solver_init and NAME_solve."""
    if spec.kind not in KINDS:
        raise CbfgenError(f"unknown solver '{spec.kind}'; {suggest(spec.kind, KINDS)}")
    if spec.kind == "cvxpygen" and spec.real != FLOAT64:
        raise CbfgenError(
            f"the cvxpygen solver computes in float64 only. Use the direct solver for {spec.real.name}."
        )
    return _scalar(spec)


def _scalar(spec: SolverSpec) -> SolverCode:
    is_double = spec.real == FLOAT64
    max_iterations = 100 if is_double else 50
    context = _context(spec) | {
        "max_iterations": max_iterations,
        "linear_enough": 1e-5 if is_double else 3e-3,
    }
    files = _files(context, "solver.h", "solver_common.h", "solver_check.c")
    files[f"{spec.name}_solver.c"] = render("solver/scalar.c.j2", **context)
    return SolverCode(render("solver/scalar_scratch.h.j2", **context), files, max_iterations)


def _files(context: dict[str, Any], *names: str) -> dict[str, str]:
    return {f"{context['name']}_{name}": render(f"solver/{name}.j2", **context) for name in names}


def _context(spec: SolverSpec) -> dict[str, Any]:
    """What every solver template may use."""
    real = spec.real
    lower, upper = zip(*map(_limits, [real] * len(spec.cost), spec.lower, spec.upper), strict=True)
    factors = [*spec.weights, *(1 / scale for scale in spec.scales * spec.max_enforced)]
    terms = len(spec.cost) + 1

    def array(values: Iterable[float]) -> str:
        return "{" + ", ".join(map(real.literal, values)) + "}"

    return {
        "name": spec.name,
        "NAME": spec.name.upper(),
        "T": f"{spec.name}_real",
        "real": real,
        "f": real.suffix,
        "lit": real.literal,
        "array": array,
        "lower": lower,
        "upper": upper,
        "cost": spec.cost,
        "factors": factors or [1.0],
        "goals": len(spec.weights),
        "barriers": len(spec.scales) * spec.max_enforced,
        "mean_roundoffs": terms + 2,
        "variance_roundoffs": 2 * terms + 4,
        "tiny": float(np.finfo(real.name).tiny) / real.roundoff,
    }


def _limits(real: Real, lower: float, upper: float) -> tuple[float, float]:
    """The limits as numbers of this type. Where none lies between them, the nearest serves as both."""
    low, high = real.inward(lower, upper)
    return (low, high) if low <= high else (lower, lower)
