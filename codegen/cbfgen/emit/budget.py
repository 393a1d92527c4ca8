"""When a step ends early, with the best input so far. docs/solvers.md gives the rules."""

from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.emit.solver import Budget
from cbfgen.errors import CbfgenError
from cbfgen.problem.problem import Problem

# Enough for two rounds of a working set. With two for each input, the worst answers were over twice as far off.
_INFEASIBLE_PER_INPUT = 3


def budget_of(problem: Problem, options: Options) -> Budget | None:
    """float32 is for chips, so there an infeasible step always has one."""
    if obstacle := why_unbudgeted(problem, options):
        if options.max_iterations is not None:
            raise CbfgenError(f"--max-iterations: {obstacle}. Leave it out.")
        return None
    if options.max_iterations is None and options.type == FLOAT64:
        return None
    return Budget(options.max_iterations, _INFEASIBLE_PER_INPUT * len(problem.inputs))


def why_unbudgeted(problem: Problem, options: Options) -> str | None:
    if options.solver != "direct":
        return "only the direct solver can stop early"
    if len(problem.inputs) == 1:
        return "with one input the answer is in closed form, or nearly"
    if problem.looks_ahead:
        return "with plain limits a step's time goes to its rollouts, and not to iterations"
    return None
