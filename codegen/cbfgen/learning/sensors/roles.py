"""Which of the model's equations logs can test, when they do not hold every state.

Where only x is logged, dx = v cannot be wrong: it says what v is. Nor can the derivative of a hidden state that dies
away and is seen only beside an input, such as a cell's inner voltage: that state is what its equation makes of it, and
the output's error takes the rest. Such equations are exact. All others are left open, and their errors are learned.
"""

from collections.abc import Collection
from typing import NamedTuple

from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.problem import Problem


class Roles(NamedTuple):
    exact: frozenset[str]
    """The states whose derivatives, and the outputs whose formulas, define a hidden state."""
    modelled: frozenset[str]
    """Those of the exact states that are hidden themselves, and follow from their own equations."""
    needs_outputs: bool
    """Whether a hidden state is left that only the outputs with errors of their own can place."""


def roles_of(problem: Problem, logged: Collection[str]) -> Roles:
    states, inputs = [state.name for state in problem.states], {u.name for u in problem.inputs}
    equations = dict(zip(states, problem.derivatives, strict=True))
    equations |= {output.name: output.nominal for output in problem.outputs.listed}
    used = {name: {symbol.name for symbol in symbols_in([value])} for name, value in equations.items()}
    known, exact = set(logged), set[str]()
    while revealing := [
        (len(hidden), name, hidden)
        for name in equations
        if name in known - exact and not used[name] & inputs
        if (hidden := [state for state in states if state in used[name] - known])
    ]:
        _, name, hidden = min(revealing, key=lambda one: one[0])
        exact.add(name)
        known.add(hidden[0])
    modelled = set(problem.revealing.fading()) - known
    return Roles(frozenset(exact | modelled), frozenset(modelled), not known.issuperset(states))
