"""A graph at many points at once: each operation is taken for all points before the next.

CasADi interprets the whole graph anew for each point, which for thousands of points is three times slower.
The values are equal to the last bit: NumPy takes only the operations whose result IEEE 754 fixes.
"""

import operator
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from cbfgen.arrays import Array

# Points are taken so many at a time, which keeps the registers in the processor's cache.
_BLOCK = 4096
_EXACT: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_FABS: np.abs,
    ca.OP_SQRT: np.sqrt,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_LT: lambda a, b: (a < b).astype(float),
    ca.OP_LE: lambda a, b: (a <= b).astype(float),
    ca.OP_EQ: lambda a, b: (a == b).astype(float),
    ca.OP_NE: lambda a, b: (a != b).astype(float),
    ca.OP_NOT: lambda a: (a == 0).astype(float),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: np.where(condition != 0, a, 0.0),
}


class Sweep:
    """Of a function from one column to one dense column, which calls no other function."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs, self._outputs = function.nnz_in(0), function.nnz_out(0)
        # The slots are the inputs, CasADi's registers, and the constants. A register that is loaded only names a slot.
        self._further: list[Array | None] = [None] * function.sz_w()
        self._steps: list[tuple[int, Callable[..., Any] | None, int, int | None]] = []
        slots: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                self._steps.append((targets[1], None, slots[sources[0]], None))
            elif code == ca.OP_INPUT:
                slots[targets[0]] = sources[1]
            elif code == ca.OP_CONST:
                slots[targets[0]] = self._inputs + len(self._further)
                self._further.append(np.array(function.instruction_constant(k)))
            else:
                first, second = slots[sources[0]], slots[sources[1]] if len(sources) > 1 else None
                slots[targets[0]] = own = self._inputs + targets[0]
                self._steps.append((own, _EXACT.get(code) or partial(_by_casadi, code), first, second))

    def __call__(self, points: Array) -> Array:
        """From the shape (N, inputs) to (N, outputs)."""
        result = np.empty((len(points), self._outputs))
        with np.errstate(all="ignore"):
            for start in range(0, len(points), _BLOCK):
                result[start : start + _BLOCK] = self._block(points[start : start + _BLOCK].T.copy()).T
        return result

    def _block(self, columns: Array) -> Array:
        values, result = [*columns, *self._further], np.empty((self._outputs, columns.shape[1]))
        for own, operation, first, second in self._steps:
            if operation is None:
                result[own] = values[first]
            elif second is None:
                values[own] = operation(values[first])
            else:
                values[own] = operation(values[first], values[second])
        return result


def _by_casadi(code: int, *operands: Array) -> Array:
    """An operation such as the sine, which NumPy might round otherwise."""
    count = max(np.size(operand) for operand in operands)
    size = 1 << (count - 1).bit_length()
    padded, result = np.ones((len(operands), size)), np.empty(size)
    buffer, run = _elementwise(code, len(operands), size).buffer()
    for k, operand in enumerate(operands):
        padded[k, :count] = operand
        buffer.set_arg(k, padded[k].data)
    buffer.set_res(0, result.data)
    run()
    return result[:count]


@lru_cache(maxsize=256)
def _elementwise(code: int, operands: int, size: int) -> ca.Function:
    symbols = [ca.MX.sym(f"operand{k}", size) for k in range(operands)]
    return ca.Function(
        "elementwise", symbols, [(ca.MX.unary if operands == 1 else ca.MX.binary)(code, *symbols)]
    )
