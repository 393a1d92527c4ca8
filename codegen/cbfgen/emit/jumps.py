"""What the templates need of the jumps."""

from typing import Any

import casadi as ca

from cbfgen.dynamics.jumps import Jumps
from cbfgen.emit.real import Real
from cbfgen.emit.sections import Assignments, Section, print_sections
from cbfgen.problem.algebra.graph import atoms_of
from cbfgen.problem.jumps import describe_passage
from cbfgen.problem.problem import Problem


def jumps_context(problem: Problem, real: Real) -> dict[str, Any] | None:
    """None unless a rollout or the estimator meets a jump. Each value but "helpers" holds the bodies of functions."""
    if not (problem.jumps and (problem.looks_ahead or problem.sensors)):
        return None
    jumps, triggers, resets = Jumps(problem), [], []
    for t, (group, reset) in enumerate(zip(jumps.groups, jumps.resets, strict=True)):
        title = "; ".join(describe_passage(problem.regions, jump.passage) for jump in group)
        scalars = zip(jumps.triggers._fields[:-1], jumps.triggers, strict=False)
        own = [(f"triggers[{t}].{key}", atoms_of(ca.densify(part[t]))[0]) for key, part in scalars]
        own += _entries(f"triggers[{t}].normal", jumps.triggers.normal[t, :])
        triggers.append(Section(f"The jump {title}", unbounded=own))
        own = _entries("reset->change", reset.change) + _entries("reset->band", reset.band)
        for j in range(len(problem.states)):
            own += _entries(f"reset->slope[{j}]", reset.slope[j, :])
        resets.append([Section(f"The jump {title}", unbounded=own)])
    printed = [print_sections(problem, real, sections) for sections in (triggers, *resets)]
    return {
        "triggers": printed[0][0],
        "resets": [blocks for blocks, _ in printed[1:]],
        "helpers": set().union(*(helpers for _, helpers in printed)),
    }


def _entries(name: str, vector: ca.SX) -> Assignments:
    return [(f"{name}[{k}]", value) for k, value in enumerate(atoms_of(ca.densify(vector)))]
