"""The [dynamics] and [mass_matrix] tables."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
import sympy as sp

from cbfgen.problem.algebra.graph import atoms_of, column, kinds_in
from cbfgen.problem.algebra.numeric import vectorised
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
) -> tuple[Affine, ...]:
    """Each state's derivative. `scope` holds the `variables`, and `given` the derivatives that a robot brings."""
    scope.check_names(file.dynamics, file.states, "a state", "dynamics")
    rows = dict(given)
    for name in (name for name in file.states if name not in given):
        if name not in file.dynamics:
            raise scope.document.error(
                ("dynamics",), f"the state '{name}' has no derivative. Add {name} = \"...\"."
            )
        derivative = scope.including(inputs).expression(file.dynamics[name], "dynamics", name)
        with scope.document.at("dynamics", name):
            drift, *gains = split_affine(derivative, [u.symbol for u in inputs])
        if not scope.document.is_format_1:
            gains = [sp.S.Zero if is_disguised_zero(gain, variables) else gain for gain in gains]
        rows[name] = (drift, *gains)
    rows |= through_mass_matrix(scope, file, variables, rows)
    return tuple(rows[name] for name in file.states)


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
