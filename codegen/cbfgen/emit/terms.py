"""What the C computes from the problem's expressions: regions, nominal cones, levels and the GPs' points."""

from collections.abc import Iterator
from typing import Any

from cbfgen.emit.constraints import constraint_sections
from cbfgen.emit.feature_tables import point_groups
from cbfgen.emit.real import Real
from cbfgen.emit.screening import ScreenedTerms, is_screened, screened_states, title_of
from cbfgen.emit.sections import Section, print_sections
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem


def terms_context(problem: Problem, real: Real, *, learned: bool) -> dict[str, Any]:
    """The bodies of NAME_find_terms, and for the online step those of NAME_find_place and NAME_find_motion."""
    context: dict[str, Any] = {"helpers": set(), "group_tables": []}
    regions, points = list(region_sections(problem)), point_sections(problem, real) if learned else []
    for key in ("blocks", "place_blocks") if problem.online else ("blocks",):
        only_levels = key == "place_blocks"
        if is_screened(problem, learned=learned):
            screened = ScreenedTerms(
                problem, real, screened_states(problem, learned=learned), only_levels=only_levels
            )
            certificates, leaves = screened.sections, screened.leaves
            context["group_tables"] = context["group_tables"] or screened.table_sizes
        else:
            certificates, leaves = list(_certificates(problem, learned, only_levels)), {}
        context[key], helpers = print_sections(problem, real, regions + certificates + points, leaves)
        context["helpers"] |= helpers
    if problem.online:
        context["motion_blocks"], helpers = print_sections(problem, real, list(_motion(problem)))
        context["helpers"] |= helpers
        rates = [(f"rate[{n}]", rate) for n, rate in enumerate(moving_signals(problem).values())]
        context["rate_blocks"], helpers = print_sections(
            problem, real, [Section("Signals' rates", unbounded=rates)]
        )
        context["helpers"] |= helpers
    if problem.constraints:
        context["constraint_blocks"], helpers = print_sections(
            problem, real, list(constraint_sections(problem))
        )
        context["helpers"] |= helpers
    return context


def point_sections(problem: Problem, real: Real) -> list[Section]:
    return [
        Section(title, unbounded=[(f"terms->{target}", value) for target, value in values])
        for title, values in point_groups(problem, real)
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
