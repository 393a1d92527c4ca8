"""What a problem file asks of the inputs: their cost and fallback, their limits where those move, and [constraints]."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.findings import Finding, Severity
from cbfgen.problem.algebra.conditions import Condition, Positive
from cbfgen.problem.algebra.numeric import Evaluator, vectorised
from cbfgen.problem.barriers.certificates import Affine
from cbfgen.problem.constraints import Constraint, Constraints
from cbfgen.problem.convex import MAX_CONSTRAINTS, Splitter
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable, describe, sample

# States at which a constraint's size, or a moving limit's extreme, is looked for.
_SAMPLES = 1024
# A limit in up to this many variables is also tried at every corner of their ranges, and halfway between.
_MOST_GRID_VARIABLES = 6
# At a unit diagonal, a cost matrix with a smaller eigenvalue is singular in float32.
_LEAST_EIGENVALUE = 1e-6
# A fallback that misses a constraint by less than this share of its scale is on its border.
_ON_BORDER = 1e-9


class Rule(NamedTuple):
    place: tuple[str, ...]
    name: str
    text: str
    condition: Condition
    regions: tuple[int, ...] = ()
    barrier: int | None = None


def load_cost(scope: Scope, file: ProblemFile) -> Array:
    """The matrix C of the cost (u - u_ref)' C (u - u_ref)."""
    names, error = list(file.inputs), scope.document.error
    if isinstance(file.cost, dict):
        scope.check_names(file.cost, names, "an input", "cost")
        return np.diag([scope.positive(file.cost.get(name, 1.0), "cost", name) for name in names])
    if [len(row) for row in file.cost] != [len(names)] * len(names):
        raise error(
            ("cost",), f"expected a row and a column for each input, in this order: {', '.join(names)}."
        )
    matrix = np.array([[scope.constant(entry, "cost") for entry in row] for row in file.cost])
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-9 * np.outer(sizes, sizes))[:1]:
        raise error(
            ("cost",),
            f"it must be symmetric, but has {matrix[i, j]:g} and {matrix[j, i]:g} for {names[i]} with {names[j]}. "
            "Put their average in both places.",
        )
    matrix = (matrix + matrix.T) / 2
    if (np.diag(matrix) <= 0).any() or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[
        0
    ] < _LEAST_EIGENVALUE:
        raise error(
            ("cost",),
            "it must be positive definite, so that every change of the input costs something. Raise its diagonal.",
        )
    return matrix


def load_fallback(
    scope: Scope,
    file: ProblemFile,
    variables: Sequence[Variable],
    inputs: Sequence[Variable],
    holding: Sequence[sp.Expr],
) -> tuple[tuple[float, ...], tuple[sp.Expr, ...]]:
    """The fallback in the middle of the operating range; and its expressions, if any depends on the `variables`.

    `holding` has that of the first inputs, which are servos' commands.
    """
    scope.check_names(file.fallback, file.inputs, "an input", "fallback")
    for u in (u for u in inputs[: len(holding)] if u.name in file.fallback):
        raise scope.document.error(
            ("fallback", u.name), "a servo falls back to holding its place. Remove it."
        )
    given = [
        *holding,
        *(
            scope.expression(file.fallback.get(u.name, 0.0), "fallback", u.name)
            for u in inputs[len(holding) :]
        ),
    ]
    middle = vectorised(given, [one.symbol for one in variables])(np.array([one.middle for one in variables]))
    for u, value in zip(inputs, middle, strict=True):
        if not np.isfinite(value):
            raise scope.document.error(
                ("fallback", u.name),
                "it is undefined in the middle of the operating range, whose value is given where a state is not "
                "finite. Keep it finite there, as max(v, 0.1) does for a divisor.",
            )
    constant = tuple(min(max(float(value), u.low), u.high) for value, u in zip(middle, inputs, strict=True))
    return constant, () if all(value.is_number for value in given) else tuple(given)


def input_limit(
    scope: Scope, variables: Sequence[Variable], text: str, name: str, *, is_upper: bool
) -> float:
    """A limit's value. For one that moves with the states or signals, its widest in their operating range."""
    limit = scope.including(variables).expression(text, "inputs", name)
    if limit.is_number:
        return float(limit)
    used = [variable for variable in variables if limit.has(variable.symbol)]
    points = sample(used, _SAMPLES)
    if len(used) <= _MOST_GRID_VARIABLES:
        marks = [(v.low, min(max(0.0, v.low), v.high), (v.low + v.high) / 2, v.high) for v in used]
        points = np.vstack([points, list(itertools.product(*marks))])
    values = vectorised([limit], [variable.symbol for variable in used])(points)
    if np.isnan(values).all():
        raise scope.document.error(("inputs", name), f"'{text}' is undefined in the operating range.")
    return float(np.nanmax(values) if is_upper else np.nanmin(values))


def load_constraints(
    scope: Scope,
    file: ProblemFile,
    inputs: Sequence[Variable],
    regions: Regions,
    cost: Array,
    further: Sequence[Rule],
) -> Constraints:
    """The limits that move, then [constraints], and then the `further` rules. `scope` holds the states and signals."""
    splitter, rules = Splitter([u.symbol for u in inputs], regions.variables), []
    for u in inputs:
        for end, side, sign in zip(file.inputs[u.name], ("lower", "upper"), (1, -1), strict=True):
            if isinstance(end, str) and not is_infinity(end):
                limit = scope.expression(end, "inputs", u.name)
                if not limit.is_number:
                    text = f"{u.name} {'>=' if sign > 0 else '<='} {end}"
                    rule = Positive(sign * (u.symbol - limit), False)
                    rules.append(Rule(("inputs", u.name), f"{u.name}:{side}", text, rule))
    for name, table in file.constraints.items():
        keys = ("constraints", name)
        scope.check_names(table.region, regions.names, "a region", *keys, "region")
        condition = scope.including(inputs).condition(table.rule, *keys, "rule")
        rules.append(
            Rule((*keys, "rule"), name, table.rule, condition, tuple(map(regions.names.index, table.region)))
        )
    typical = [_typical(u, weight) for u, weight in zip(inputs, np.diag(cost), strict=True)]
    listed = []
    for place, name, text, condition, applies, barrier in [*rules, *further]:
        with scope.document.at(*place):
            cones = splitter.cones(condition)
        for number, (mean, spread) in enumerate(cones, 1):
            scale = _scale(regions.variables, mean, spread, typical)
            if scale is None:
                raise scope.document.error(place, "it is undefined in the whole operating range.")
            scaled = tuple(tuple(entry / scale**2 for entry in row) for row in spread)
            own = f"{name}:{number}" if len(cones) > 1 else name
            listed.append(
                Constraint(own, text, tuple(entry / scale for entry in mean), scaled, scale, applies, barrier)
            )
    if len(listed) > MAX_CONSTRAINTS:
        raise scope.document.error(
            ("constraints",),
            f"they make {len(listed)} inequalities, and the limit is {MAX_CONSTRAINTS}. Use fewer.",
        )
    return Constraints(tuple(listed), regions, len(inputs))


def fallback_warnings(constraints: Constraints, fallback: Evaluator) -> list[Finding]:
    """The fallback is given where no constraint can be evaluated, so nothing but the user keeps it within them."""
    if not constraints:
        return []
    variables = constraints.regions.variables
    x = sample(variables, _SAMPLES)
    broken = constraints.margins(x, fallback(x)) < -_ON_BORDER
    return [
        Finding(
            f"the fallback input breaks the constraint '{constraints.listed[index].text}' at "
            f"{describe(variables, x[row])}. It is given unchecked on BAD_INPUT, NO_REGION and NOT_CONVERGED.",
            "Under [fallback], choose an input that keeps the constraint, or handle those statuses in the caller.",
            "fallback",
            Severity.UNSAFE,
        )
        for row, index in np.argwhere(broken)[:1]
    ]


def is_infinity(text: str) -> bool:
    return text.strip().lower() in ("inf", "+inf", "-inf")


def _typical(u: Variable, weight: float) -> float:
    return max((abs(end) for end in (u.low, u.high) if math.isfinite(end)), default=0.0) or weight**-0.5


def _scale(
    variables: Sequence[Variable], mean: Affine, spread: Sequence[Affine], typical: Sequence[float]
) -> float | None:
    """The usual size of a cone's constant terms, or without any, of its others at typical inputs.

    It is a power of two, so that dividing by it adds no rounding.
    """
    entries = [*mean, *(sp.sqrt(row[i]) for i, row in enumerate(spread))]
    values = np.abs(vectorised(entries, [v.symbol for v in variables])(sample(variables, _SAMPLES)))
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return None
    sizes = np.median(values[:, : len(mean)] + values[:, len(mean) :], axis=0)
    return 2.0 ** round(math.log2(sizes[0] or sizes[1:] @ typical or 1.0))
