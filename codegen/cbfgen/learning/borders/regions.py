"""The regions that the logs support, and the borders that they show inside stated ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices
from cbfgen.learning.borders.cells import cells_of, grouped_cells, region_texts, rounded
from cbfgen.learning.borders.cuts import Cut, Layout
from cbfgen.learning.borders.jolts import Jolts
from cbfgen.learning.borders.kicks import NOISE_DEVIATIONS, Kick, find_kicks
from cbfgen.learning.borders.search import STRONG, Support, searched
from cbfgen.learning.borders.survey import excerpts, survey_of
from cbfgen.learning.identification.friction import with_turns_left_out
from cbfgen.learning.labels.labels import Steps, state_steps
from cbfgen.logs.run import Run
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.calibration import FRICTION_WIDTH, Friction
from cbfgen.problem.jumps import Found
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable, wrap

# A border that is taken costs a few labels. One that is only warned of costs the user's time, and needs more.
_TO_TAKE, _TO_WARN = Support(10.0, STRONG), Support(40.0, 12.0)
# A guard holds less than this share of the steps on either side. A switch has no values between its positions, and
# that must not cost it all its labels.
_MOST_GUARDED = 1 / 3


class Border(NamedTuple):
    """One that the problem does not state."""

    variable: Variable
    level: float
    guard: float
    region: int
    """The one in which it lies."""
    crossings: int
    jumping: Variable | None = None
    """The state that jumps there, if any."""
    alike: tuple[tuple[Variable, float], ...] = ()
    """Other variables, each with a level, that explain the logs as well."""


def found_regions(problem: Problem, runs: Sequence[Run], jolts: Jolts) -> tuple[Found, list[Border]]:
    """Of a problem with one region; empty where the logs support no more. And the borders whose variable is a guess."""
    kicks = find_kicks(jolts, jolts.spikes)
    survey = survey_of(problem, _calm_steps(problem, runs, jolts), 0)
    variables = list(
        dict.fromkeys([*(survey.variables if survey else ()), *(kick.variable for kick in kicks)])
    )
    given = [
        Cut(variables.index(kick.variable), kick.level, doubt=kick.doubt, is_kick=True) for kick in kicks
    ]
    if survey and len(variables) == len(survey.variables):
        layout = searched(survey, given, _TO_TAKE, is_thorough=True)
        cuts, groups = layout.cuts, grouped_cells(layout)
        guessed = [_border_at(jolts, layout, number, 0) for number, cut in cuts.items() if cut.alike]
    else:
        cuts, guessed = dict(enumerate(given)), []
        groups = [[cell] for cell in cells_of(cuts)]
    if len(groups) < 2:
        return Found(), []
    guard: dict[str, float] = {}
    stated = {}
    for number, cut in cuts.items():
        variable = variables[cut.variable]
        level, width = _stated(jolts, variable, cut.level, cut.doubt)
        stated[number], guard[variable.name] = (
            replace(cut, level=level),
            max(width, guard.get(variable.name, 0.0)),
        )
    return Found(regions=region_texts(variables, stated, groups), guard=guard), guessed


def unstated_borders(
    problem: Problem, runs: Sequence[Run], jolts: Jolts, explained: Indices
) -> Iterator[Border]:
    """`explained` are the steps of the jumps at the problem's own borders."""
    for kick in find_kicks(jolts, np.setdiff1d(jolts.spikes, explained)):
        yield _border_of(problem, jolts, kick)
    if problem.finds_regions:
        return
    steps = _calm_steps(problem, runs, jolts)
    for region in range(len(problem.regions.names)):
        if survey := survey_of(problem, steps, region):
            layout = searched(survey, [], _TO_WARN, is_thorough=False)
            for number in (number for number in layout.cuts if number == min(layout.twins(number))):
                yield _border_at(jolts, layout, number, region)


def _border_of(problem: Problem, jolts: Jolts, kick: Kick) -> Border:
    x = wrap(problem.variables, jolts.x[jolts.spikes])
    nearest = np.abs(x[:, problem.variables.index(kick.variable)] - kick.level).argmin()
    region = int(problem.regions.first(x[[nearest]])[0])
    return Border(
        kick.variable,
        *_stated(jolts, kick.variable, kick.level, kick.doubt),
        region,
        kick.crossings,
        kick.state,
    )


def _border_at(jolts: Jolts, layout: Layout, number: int, region: int) -> Border:
    cut = layout.cuts[number]
    variable = layout.survey.variables[cut.variable]
    level, guard = _stated(jolts, variable, cut.level, cut.doubt)
    crossings = sum(
        len(jolts.passages(sign * (_values(jolts, variable) - level), guard)[0]) for sign in (1, -1)
    )
    alike = tuple((layout.survey.variables[k], own) for k, own in cut.alike)
    return Border(variable, level, guard, region, crossings, alike=alike)


def _values(jolts: Jolts, variable: Variable) -> Array:
    return wrap([variable], jolts.x[:, [jolts.problem.variables.index(variable)]])[:, 0]


def _stated(jolts: Jolts, variable: Variable, level: float, doubt: float) -> tuple[float, float]:
    """The level and its guard as a file would state them. The guard covers the sensor's noise too."""
    noise = jolts.noise[jolts.problem.variables.index(variable)]
    apart = _values(jolts, variable) - level
    sides = [own for own in (apart[apart > 0], -apart[apart < 0]) if len(own)]
    most = min(float(np.quantile(own, _MOST_GUARDED)) for own in sides)
    # Rounding adds up to a quarter, and then up to a tenth.
    return rounded(level, min(float(np.hypot(doubt, NOISE_DEVIATIONS * noise)), most / 1.4))


def _calm_steps(problem: Problem, runs: Sequence[Run], jolts: Jolts) -> Steps:
    """Without those about any spike, whatever its cause."""
    return state_steps(_without_turns(problem), excerpts(jolts.broken(runs, jolts.spikes)))


def _without_turns(problem: Problem) -> Problem:
    """Where a robot's joint turns, its friction steps the error of every joint. That is the drive's, and no border."""
    if not problem.has_torques:
        return problem
    speeds = [one for one in problem.states if one.name in driven_states(problem.flow)]
    return with_turns_left_out(
        problem, {one.name: Friction(size=0, width=FRICTION_WIDTH * one.span) for one in speeds}
    )
