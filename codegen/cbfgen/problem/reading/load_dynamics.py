"""The [dynamics] and [mass_matrix] tables."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.problem.algebra.graph import atoms_of, column, kinds_in
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.algebra.zero_gains import is_disguised_zero
from cbfgen.problem.barriers.certificates import Affine, split_affine
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.variables import Variable, describe, sample


def load_dynamics(
    scope: Scope,
    file: ProblemFile,
    variables: Sequence[Variable],
    inputs: Sequence[Variable],
    given: Mapping[str, Affine],
) -> tuple[tuple[Affine, ...], tuple[sp.Expr, ...]]:
    """Each state's derivative: its affine part, and `Problem.remainders`.

    `scope` holds the `variables`, and `given` the derivatives that a robot brings.
    """
    scope.check_names(file.dynamics, file.states, "a state", "dynamics")
    rows, remainders = dict(given), dict.fromkeys(file.states, sp.S.Zero)
    needs_affine = bool(file.goals) or not all(barrier.is_plain for barrier in file.barriers.values())
    for name in (name for name in file.states if name not in given):
        if name not in file.dynamics:
            raise scope.document.error(
                ("dynamics",), f"the state '{name}' has no derivative. Add {name} = \"...\"."
            )
        derivative = scope.including(inputs).expression(file.dynamics[name], "dynamics", name)
        try:
            drift, *gains = split_affine(derivative, [u.symbol for u in inputs])
        except ExpressionError as error:
            if needs_affine:
                cure = "Only a goal or a barrier with a rate needs that, so you can also do without them."
                raise scope.document.error(("dynamics", name), f"{error} {cure}") from None
            drift, *gains = _secant(derivative, inputs)
            line = drift + sum(gain * u.symbol for gain, u in zip(gains, inputs, strict=True))
            remainders[name] = derivative - line
        if not scope.document.is_format_1:
            gains = [sp.S.Zero if is_disguised_zero(gain, variables) else gain for gain in gains]
        rows[name] = (drift, *gains)
    rows |= through_mass_matrix(scope, file, variables, rows)
    if all(remainder == 0 for remainder in remainders.values()):
        return tuple(rows[name] for name in file.states), ()
    solved = through_mass_matrix(scope, file, variables, {name: (one,) for name, one in remainders.items()})
    remainders |= {name: one for name, (one,) in solved.items()}
    return tuple(rows[name] for name in file.states), tuple(remainders.values())


def _secant(derivative: sp.Expr, inputs: Sequence[Variable]) -> Affine:
    """An affine stand-in, by which the fit sees what each input does. The rollout adds the remainder back.

    Each gain is a chord from the input's rest towards its further limit, so that of a square is not zero.
    """
    rest = {u.symbol: sp.Float(u.rest) for u in inputs}
    # A product of two inputs does nothing while one of them is zero.
    ends = {u.symbol: u.high if u.high - rest[u.symbol] >= rest[u.symbol] - u.low else u.low for u in inputs}
    ways = {
        u: (sp.Float(end) - rest[u]) / 2 if np.isfinite(end) else sp.Float(np.sign(end))
        for u, end in ends.items()
    }
    halfway = {u: rest[u] + way for u, way in ways.items()}
    there = derivative.xreplace(halfway)
    gains = [
        (there - derivative.xreplace(halfway | {u: rest[u]})) / way if derivative.has(u) else sp.S.Zero
        for u, way in ways.items()
    ]
    drift = derivative.xreplace(rest) - sum(gain * rest[u] for gain, u in zip(gains, rest, strict=True))
    return (drift, *gains)


def through_mass_matrix(
    scope: Scope, file: ProblemFile, variables: Sequence[Variable], sides: Mapping[str, Affine]
) -> dict[str, Affine]:
    """For the states of [mass_matrix], the solution of M dx/dt = their right-hand `sides`, by a numerical solve."""
    names = list(file.mass_matrix)
    if not names:
        return {}
    scope.check_names(file.mass_matrix, file.dynamics, "a state under [dynamics]", "mass_matrix")
    entries = []
    for name, row in file.mass_matrix.items():
        if len(row) != len(names):
            raise scope.document.error(
                ("mass_matrix", name),
                f"a row needs {len(names)} entries: one for each of {', '.join(names)}.",
            )
        entries += [scope.expression(value, "mass_matrix", name) for value in row]
    _check_definite(scope, names, entries, variables)
    right = [term for name in names for term in sides[name]]
    matrix = ca.triu2symm(ca.triu(ca.reshape(column(entries), len(names), len(names))))
    factors = ca.ldl(ca.sparsify(matrix), False)
    solved = ca.ldl_solve(ca.reshape(column(right), -1, len(names)).T, *factors)
    terms = atoms_of(solved, kinds_in([*entries, *right]))
    return {name: terms[index :: len(names)] for index, name in enumerate(names)}


def _check_definite(
    scope: Scope, names: Sequence[str], entries: Sequence[sp.Expr], variables: Sequence[Variable]
) -> None:
    """The factors need no pivoting, and are stable, because the matrix is symmetric and positive definite."""
    x = sample(variables, 256)
    matrices = vectorised(entries, [variable.symbol for variable in variables])(x).reshape(
        len(x), len(names), -1
    )
    is_defined = np.isfinite(matrices).all(axis=(1, 2))
    x, matrices = x[is_defined], matrices[is_defined]
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)
    for _, row, entry in np.argwhere(np.abs(matrices - matrices.transpose(0, 2, 1)) > 1e-9 * sizes):
        raise scope.document.error(
            ("mass_matrix", names[row]),
            f"entry {entry + 1} differs from entry {row + 1} of the row of '{names[entry]}', and a mass matrix is "
            "symmetric. Correct it, or scale the equations so that it is.",
        )
    for index in np.flatnonzero(np.linalg.eigvalsh(matrices)[:, 0] <= 0):
        raise scope.document.error(
            ("mass_matrix",),
            f"it is not positive definite at {describe(variables, x[index])}. Check its signs, or narrow the ranges.",
        )
