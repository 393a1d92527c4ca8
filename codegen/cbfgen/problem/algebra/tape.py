"""A graph as a list of operations, each after its operands, for whatever must visit every node once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import sympy as sp

from cbfgen.problem.algebra.graph import symbol_of

OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
"""CasADi's codes, by which `Step.operation` is named: add, mul, sq, sin, if_else_zero, ..."""
CODES = {name: code for code, name in OPERATIONS.items()}
_COMMUTATIVE = ("add", "mul")


class Step(NamedTuple):
    operation: str
    """Or "input", or "const"."""
    operands: tuple[int, ...]
    """Indices of earlier steps."""
    leaf: Any = None
    """An input's symbol, or a constant's value."""


@dataclass(frozen=True)
class Tape:
    steps: list[Step]
    outputs: list[int]

    def depending_on(self, symbols: Collection[sp.Symbol]) -> list[bool]:
        """For each step, whether any of the symbols goes into it."""
        found: list[bool] = []
        for step in self.steps:
            is_symbol = step.operation == "input" and step.leaf in symbols
            found.append(is_symbol or any(found[operand] for operand in step.operands))
        return found

    def is_affine_in(self, symbols: Collection[sp.Symbol]) -> bool:
        """Whether every output is affine in the symbols by its form."""
        depends = self.depending_on(symbols)
        for step in self.steps:
            driven = [depends[operand] for operand in step.operands]
            is_linear = (
                step.operation in ("add", "sub", "neg", "twice")
                or (step.operation == "mul" and not all(driven))
                or (step.operation == "div" and not driven[1])
            )
            if any(driven) and not is_linear:
                return False
        return True


def tape_of(nodes: ca.SX, leaves: Sequence[Any] | None = None) -> Tape:
    """The steps that compute a column of nodes. Equal steps are merged.

    `leaves` stand for the symbols, in the order of `casadi.symvar`; by default, their SymPy symbols do.
    """
    symbols = ca.symvar(nodes)
    leaves = [symbol_of(symbol) for symbol in symbols] if leaves is None else leaves
    function = ca.Function("tape", [ca.vertcat(ca.SX(0, 1), *symbols)], [ca.densify(nodes)])
    indices: dict[Step, int] = {}
    registers: dict[int, int] = {}
    outputs = [0] * nodes.numel()
    for k in range(function.n_instructions()):
        operation = OPERATIONS[function.instruction_id(k)]
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == "output":
            outputs[targets[1]] = registers[sources[0]]
            continue
        if operation == "input":
            step = Step(operation, (), leaves[sources[1]])
        elif operation == "const":
            step = Step(operation, (), function.instruction_constant(k))
        else:
            operands = [registers[source] for source in sources]
            step = Step(operation, tuple(sorted(operands) if operation in _COMMUTATIVE else operands))
        registers[targets[0]] = indices.setdefault(step, len(indices))
    return Tape(list(indices), outputs)
