"""What the C computes from the problem's expressions: regions, nominal cones, levels and the GPs' points."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import sympy as sp

from cbfgen.emit.constraints import constraint_sections
from cbfgen.emit.feature_tables import point_groups
from cbfgen.emit.real import Real
from cbfgen.emit.robot_loops import RobotLoops
from cbfgen.emit.screening import ScreenedTerms, is_screened, screened_states, title_of
from cbfgen.emit.sections import Leaf, Section, print_sections
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem


def terms_context(problem: Problem, real: Real, robot: RobotLoops, *, learned: bool) -> dict[str, Any]:
    """The bodies of the functions in templates/filter/terms.c.j2, but for the rollout's."""
    context: dict[str, Any] = {"helpers": set(), "group_tables": {}, "point_blocks": []}

    def add(key: str, sections: Iterable[Section], leaves: Mapping[sp.Symbol, Leaf] | None = None) -> None:
        context[key], helpers = print_sections(
            problem, real, robot.prepared(sections), {**robot.leaves, **(leaves or {})}
        )
        context["helpers"] |= helpers

    regions, points = list(region_sections(problem)), _point_sections(problem, real, robot) if learned else []
    for key in ("blocks", "place_blocks") if problem.online else ("blocks",):
        only_levels = key == "place_blocks"
        if is_screened(problem, learned=learned):
            screened = ScreenedTerms(
                problem, real, screened_states(problem, learned=learned), robot, only_levels=only_levels
            )
            add(key, regions + screened.sections + ([] if only_levels else points), screened.leaves)
            context["group_tables"] = context["group_tables"] or screened.table_sizes
        else:
            add(key, [*regions, *_certificates(problem, learned, only_levels), *points])
    if points and (problem.looks_ahead or (problem.online and is_screened(problem, learned=learned))):
        add("point_blocks", points)
    if problem.online:
        add("motion_blocks", _motion(problem))
        rates = [(f"rate[{n}]", rate) for n, rate in enumerate(moving_signals(problem).values())]
        add("rate_blocks", [Section("Signals' rates", unbounded=rates)])
        remainders = [(f"remainder[{j}]", value) for j, value in enumerate(problem.remainders)]
        inputs = {u.symbol: Leaf(f"u[{i}]", sp.S.Zero) for i, u in enumerate(problem.inputs)}
        add("remainder_blocks", [Section("What is not affine in the inputs", unbounded=remainders)], inputs)
    fallback = [(f"u[{i}]", value) for i, value in enumerate(problem.fallback_law)]
    add("fallback_blocks", [Section("[fallback]", unbounded=fallback)])
    if problem.constraints:
        add("constraint_blocks", constraint_sections(problem))
    return context


def _point_sections(problem: Problem, real: Real, robot: RobotLoops) -> list[Section]:
    return [
        Section(title, unbounded=[(f"terms->{target}", value) for target, value in values])
        for title, values in point_groups(problem, real, robot)
    ]


def region_sections(problem: Problem) -> Iterator[Section]:
    regions = problem.regions
    conditions = {"holds": regions.conditions} | ({"near_to": regions.guarded} if regions.guard else {})
    for index, (name, text) in enumerate(zip(regions.names, regions.texts, strict=True)):
        tests = [(f"terms->{key}[{index}]", listed[index]) for key, listed in conditions.items()]
        yield Section(f"Region {name}: {text}", conditions=tests)


def _certificates(problem: Problem, learned: bool, only_levels: bool) -> Iterator[Section]:
    """Each certificate's nominal cone in full."""
    states, level = [state.name for state in problem.states], 0
    for k, certificate in enumerate(problem.certificates):
        rows = {} if only_levels else {"mean": certificate.nominal}
        if learned and problem.learning.shared and not only_levels:
            rows["slope"] = tuple(certificate.gradient[states.index(c.name)] for c in problem.channels)
        values = [
            (f"terms->{key}[{k}][{i}]", value) for key, row in rows.items() for i, value in enumerate(row)
        ]
        if certificate.weight is None:
            values += [(f"terms->level[{level + i}]", value) for i, value in enumerate(certificate.levels)]
            level += len(certificate.levels)
        if values:
            yield Section(title_of(certificate), values)
    for k, barrier in enumerate(
        problem.barriers if problem.online and not only_levels else (), len(problem.goals)
    ):
        slopes = [(f"terms->gradient[{j}][{k}]", slope) for j, slope in enumerate(barrier.gradient)]
        yield Section(f"The gradient of the last level of {barrier.name}", unbounded=slopes)


def _motion(problem: Problem) -> Iterator[Section]:
    for j, (state, row) in enumerate(zip(problem.states, problem.dynamics, strict=True)):
        terms = [(f"motion[{j}][{i}]", term) for i, term in enumerate(row)]
        yield Section(f"The derivative of {state.name}", unbounded=terms)
