"""Sensors, as the problem file states them and as [plant] has them; and which states a set of sensors reveals."""

from collections.abc import Collection
from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp
from scipy.linalg import null_space

from cbfgen.arrays import Array
from cbfgen.problem.algebra.graph import column, forward_jacobian
from cbfgen.problem.algebra.numeric import batched
from cbfgen.problem.outputs import Outputs, sample_with_inputs
from cbfgen.problem.variables import Variable

_PROBES = 24
# With each state over its range: an effect below this share of the largest is none, and a state is part of an unseen
# motion from this share of it.
_NO_EFFECT, _PART = 1e-9, 1e-4


@dataclass(frozen=True)
class Sensor:
    """An entry of [sensors]. A value of None is found in the logs."""

    variable: Variable
    """A state, or an output."""
    noise: float | None = None
    resolution: float | None = None
    delay: float | None = None
    period: float | None = None
    timeout: float | None = None

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True)
class SimulatedSensor:
    """Times are in seconds. A slow sensor holds its value between samples."""

    noise: float = 0.0
    resolution: float = 0.0
    delay: float = 0.0
    period: float = 0.0
    stray: float = 0.0
    """The share of samples that are anywhere in the range."""
    silent: tuple[float, float] | None = None
    frozen: tuple[float, float] | None = None
    reset: float | None = None
    """When it starts again from zero."""

    def without_faults(self) -> "SimulatedSensor":
        return SimulatedSensor(self.noise, self.resolution, self.delay, self.period)


class Revealing:
    """What measurements show of the states, by the nominal model's linearisations over the operating range."""

    def __init__(self, derivatives: list[sp.Expr], outputs: Outputs) -> None:
        variables, self._count = outputs.regions.variables, len(derivatives)
        self._states, self._outputs = variables[: self._count], outputs
        symbols = column([one.symbol for one in variables + outputs.inputs])
        values = column([*derivatives, *(output.nominal for output in outputs.listed)], keep_nan=False)
        evaluate = batched(symbols, ca.vec(forward_jacobian(values, symbols[: self._count]).T))
        slopes = evaluate(sample_with_inputs(variables, outputs.inputs, _PROBES)).reshape(
            _PROBES, -1, self._count
        )
        spans = np.array([one.span for one in self._states + outputs.variables])
        self._slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * spans[: self._count] / spans[:, None]

    def unseen(self, measured: Collection[str], *, or_fading: bool = False) -> list[str]:
        """The states that can be wrong with no sign of it in any of `measured`.

        With `or_fading`, only those whose error does not die away by itself either.
        """
        is_unseen = np.ones(self._count, dtype=bool)
        for slopes in self._slopes:
            a = slopes[: self._count]
            rows = np.vstack([np.eye(self._count), slopes[self._count :]])
            unseen = _unseen_motions(
                a, rows[[one.name in measured for one in self._states + self._outputs.variables]]
            )
            rates = np.linalg.eigvals(unseen.T @ a @ unseen).real
            fades = or_fading and (rates < -_NO_EFFECT * np.abs(a).max()).all()
            is_unseen &= (np.linalg.norm(unseen, axis=1) > _PART) & (not fades)
        return [state.name for state, own in zip(self._states, is_unseen, strict=True) if own]

    def fading(self) -> list[str]:
        """The states whose own term pulls them back, all over the operating range."""
        own = np.diagonal(self._slopes[:, : self._count], axis1=1, axis2=2)
        return [state.name for state, fades in zip(self._states, own.max(axis=0) < 0, strict=True) if fades]


def _unseen_motions(a: Array, c: Array) -> Array:
    """An orthonormal basis of the largest subspace that `a` keeps, and `c` does not see."""
    basis = null_space(c, rcond=_NO_EFFECT) if c.any() else np.eye(len(a))
    while basis.size:
        leaving = a @ basis - basis @ (basis.T @ a @ basis)
        _, sizes, directions = np.linalg.svd(leaving, full_matrices=False)
        stays = sizes <= _NO_EFFECT * np.abs(a).max()
        if stays.all():
            break
        basis = basis @ directions[stays].T
    return basis
