"""The C sources of a filter."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from cffi import FFI

from cbfgen.arrays import Array
from cbfgen.emit.allowances import MEAN_SPLIT, diagonal_rounding
from cbfgen.emit.budget import budget_of
from cbfgen.emit.compact import blend_bounds
from cbfgen.emit.estimator import estimator_context
from cbfgen.emit.feature_tables import lanes, point_layout
from cbfgen.emit.jumps import jumps_context
from cbfgen.emit.look_ahead import look_ahead_context
from cbfgen.emit.online import online_context
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.emit.render import render
from cbfgen.emit.robot_loops import RobotLoops
from cbfgen.emit.screening import demands_of, screening_context, slots_context
from cbfgen.emit.solver import SolverSpec, solver_code
from cbfgen.emit.tables import Tables
from cbfgen.emit.terms import terms_context
from cbfgen.errors import ProblemError
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.channels import sources_of
from cbfgen.problem.size_limits import region_capacity
from cbfgen_runtime.status import MEANINGS


@dataclass(frozen=True)
class Sources:
    files: dict[str, str]
    cdef: str
    workspace_bytes: int
    max_iterations: int


def sources(model: Model, options: Options, tables: Tables) -> Sources:
    problem, name = model.problem, model.problem.name
    screening = screening_context(model, options, tables)
    budget = budget_of(problem, options)
    spec = SolverSpec(
        name=name,
        kind=options.solver,
        real=options.type,
        lower=tuple(u.low for u in problem.inputs),
        upper=tuple(u.high for u in problem.inputs),
        cost=problem.cost,
        weights=tuple(goal.weight or 0.0 for goal in problem.goals),
        scales=model.scales,
        max_enforced=region_capacity(problem),
        working_set=screening["working_set"] if screening else None,
        has_band=bool(tables.gps) or options.type != FLOAT64,
        constraints=len(problem.constraints),
        cost_matrix=tuple(map(tuple, problem.cost_matrix))
        if np.tril(problem.cost_matrix, -1).any()
        else None,
        budget=budget,
    )
    solver = solver_code(spec)
    iterations = (
        solver.max_iterations * (screening["rounds"] if screening else 1) * (2 if model.backup else 1)
    )
    robot = RobotLoops(problem, options.type)
    try:
        context = _context(model, options, tables) | terms_context(
            problem, options.type, robot, learned=bool(tables.gps)
        )
        ahead = context["ahead"] = look_ahead_context(model, options.type)
        estimator = context["estimator"] = estimator_context(model, options.type)
        jumps = context["jumps"] = jumps_context(problem, options.type)
    except ExpressionError as error:
        raise ProblemError(f"{problem.source}: {error}") from None
    except RecursionError:
        raise ProblemError(
            f"{problem.source}: an expression is too deep to print as C. Simplify it."
        ) from None
    context |= {
        "budget": budget,
        "max_iterations": iterations,
        "solver_has_pointers": spec.has_pointers,
    }
    context |= {"solver_scratch": solver.scratch, "online": online_context(model, options.type)}
    context |= {"screening": screening, "slots": slots_context(problem), "robot": robot.context}
    parts = {".h": "header.h", "_internal.h": "internal.h", "_step.c": "step.c", "_cones.c": "cones.c"}
    parts |= {"_terms.c": "terms.c", "_batch.c": "batch.c"}
    if tables.gps:
        parts["_residual.c"] = f"{options.posterior}.c"
    if screening:
        context["inner"]["SCREENED_STATES"] = len(screening["states"])
        parts["_screening.h"] = "screening.h"
    if ahead:
        context["inner"] |= ahead["sizes_in_header"]
    context["helpers"] = context["helpers"].union(
        *(own["helpers"] for own in (ahead, estimator, jumps) if own)
    )
    files = {name + ending: render(f"filter/{template}.j2", **context) for ending, template in parts.items()}
    if problem.online:
        files[f"{name}_online.c"] = render("online/online.c.j2", **context)
    for ending in ("look_ahead.h", "look_ahead.c") if ahead else ():
        files[f"{name}_{ending}"] = render(f"look_ahead/{ending}.j2", **context)
    for ending in ("estimator.h", "estimator.c") if estimator else ():
        files[f"{name}_{ending}"] = render(f"estimator/{ending}.j2", **context)
    for ending in ("robot.h", "robot.c") if context["robot"] else ():
        files[f"{name}_{ending}"] = render(f"robot/{ending}.j2", **context)
    files |= tables_file(model, options, tables) | solver.files
    return Sources(files, render("filter/cdef.h.j2", **context), _workspace_bytes(name, files), iterations)


def tables_file(model: Model, options: Options, tables: Tables) -> dict[str, str]:
    if not tables.gps:
        return {}
    text = render(f"filter/{options.posterior}_tables.c.j2", **_context(model, options, tables))
    return {f"{model.problem.name}_tables.c": text}


def _context(model: Model, options: Options, tables: Tables) -> dict[str, Any]:
    problem, real = model.problem, options.type
    capacity, terms = region_capacity(problem), len(problem.inputs) + 1
    sizes = {
        "NX": len(problem.variables),
        "NU": len(problem.inputs),
        "NY": terms,
        "REGIONS": len(problem.regions.names),
        "GOALS": len(problem.goals),
        "BARRIERS": len(problem.barriers),
        "MAX_ENFORCED": capacity,
        "MAX_CONES": len(problem.goals) + capacity * len(problem.barriers) + demands_of(problem),
    }
    if problem.constraints:
        sizes["CONSTRAINTS"] = len(problem.constraints)
    inner = {
        "CERTIFICATES": len(problem.certificates),
        "LEVELS": sum(len(b.levels) for b in problem.barriers),
    }
    if tables.gps:
        inner |= {
            "CHANNELS": len(problem.channels),
            "COORDINATES": max(len(c.coordinates) for c in problem.channels),
        }
        inner["POINT"] = point_layout(problem, real).size
        inner["MAX_ROWS"] = tables.most_rows
    limits = [real.inward(u.low, u.high) for u in problem.inputs]
    return {
        "name": problem.name,
        "NAME": problem.name.upper(),
        "T": f"{problem.name}_real",
        "f": real.suffix,
        "lit": real.literal,
        "array": real.initialiser,
        "rows": lambda values: _rows(values, real),
        "real": real,
        "statuses": MEANINGS,
        "problem": problem,
        "sizes": sizes,
        "inner": inner,
        "ranges": [real.inward(variable.low, variable.high) for variable in problem.variables],
        "watched_ranges": [
            real.inward(-math.inf, math.inf) if variable.periodic else (variable.low, variable.high)
            for variable in problem.variables
        ],
        "fallback": [min(max(u, low), high) for u, (low, high) in zip(problem.fallback, limits, strict=True)],
        "input_limits": limits,
        "posterior": options.posterior if tables.gps else None,
        "shared": bool(tables.gps) and problem.learning.shared,
        "single": real != FLOAT64,
        "gps": tables.gps,
        "lanes": lanes(real),
        "exponential": _exponential(real),
        "blend": blend_bounds(tables.has_kernels),
        "mean_split": MEAN_SPLIT,
        "tables": tables,
        "ROM": f"{problem.name.upper()}_ROM",
        "regressors": point_layout(problem, real).regressors,
        "sources": sources_of(problem.channels),
        "typical": model.input_sizes**2,
        "diagonal_rounding": diagonal_rounding(problem, real, tables),
    }


def _exponential(real: Real) -> dict[str, Any]:
    """exp(-s) - 1 as a series in s / 2**doublings. Past the largest s, and up to it, the error is below a roundoff."""
    largest, degree, doublings = (38, 7, 8) if real == FLOAT64 else (18, 4, 6)
    series = [(-(0.5**doublings)) ** power / math.factorial(power) for power in range(1, degree + 1)]
    return {"largest": largest, "series": series, "doublings": doublings}


def _rows(values: Array, real: Real) -> list[str]:
    """A long initialiser, line by line."""
    across = 32 // real.size
    literals = [real.literal(value) for value in np.ravel(values).tolist()]
    return [", ".join(literals[first : first + across]) + "," for first in range(0, len(literals), across)]


def _workspace_bytes(name: str, files: dict[str, str]) -> int:
    """From the header itself, with no compiler."""
    header = re.sub(r"#ifdef __cplusplus.*?#endif", "", files[f"{name}.h"], flags=re.DOTALL)
    parser = FFI()
    parser.cdef(re.sub(r"(?m)^#(?!define \w+ +\d+ *(/\*.*)?$).*", "", header))
    return parser.sizeof(f"{name}_workspace")
