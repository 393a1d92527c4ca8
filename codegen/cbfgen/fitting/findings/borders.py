"""Borders that the problem lacks, and jumps that the filter cannot keep a barrier through."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbfgen.arrays import Indices
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.findings import Finding, Severity
from cbfgen.learning.borders.jolts import Jolts
from cbfgen.learning.borders.regions import Border
from cbfgen.learning.borders.resets import border_states
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.jumps import Jump, describe_passage
from cbfgen.problem.moving_signals import moving_signals
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import describe, wrap

# Two jumps at one place may be chance, and so draw no warning.
_FEWEST_KICKS = 3


def border_findings(problem: Problem, borders: Sequence[Border]) -> Iterator[Finding]:
    def place(border: Border) -> str:
        inside = f" in region '{problem.regions.names[border.region]}'" * (len(problem.regions.names) > 1)
        others = f", or else at {_alike(border)}" * bool(border.alike)
        return f"{border.variable.name} = {border.level:.12g} (within {border.guard:g}{others}){inside}"

    automatic = 'set regions = "auto" at the top of the file' + " in place of that table" * (
        len(problem.regions.names) > 1
    )
    cure = "State the borders under [regions]" + f", or {automatic}" * (not problem.finds_regions)
    for border in borders:
        if border.jumping and border.crossings >= _FEWEST_KICKS:
            yield Finding(
                f"the logs show '{border.jumping.name}' to jump {border.crossings} times at {place(border)}, where the "
                "problem has no border, so the filter does not expect it.",
                f"{cure}.",
                "regions",
                Severity.UNSAFE,
            )
    if steps := [border for border in borders if not border.jumping]:
        is_once = all(border.crossings <= 1 for border in steps)
        yield Finding(
            "the logs show a border that the problem lacks: the model's error steps at "
            f"{', and at '.join(map(place, steps))}.",
            f"{cure}."
            + " The logs pass there just once, so log another run to rule out a change in time." * is_once,
            "regions",
            Severity.DOUBTFUL,
        )


def guess_findings(borders: Sequence[Border]) -> Iterator[Finding]:
    if borders:
        places = (f"{one.variable.name} = {one.level:.12g} from one at {_alike(one)}" for one in borders)
        others = " or ".join(
            dict.fromkeys(f"'{variable.name}'" for one in borders for variable, _ in one.alike)
        )
        yield Finding(
            f"the logs cannot tell the border at {', nor that at '.join(places)}, since these variables move "
            "together. The first is a guess.",
            f"Log a run that crosses there at another {others}. If the guess is right, state the printed [regions].",
            "regions",
            Severity.DOUBTFUL,
        )


def _alike(border: Border) -> str:
    return " or ".join(f"{variable.name} = {level:.4g}" for variable, level in border.alike)


def lone_kick_findings(jolts: Jolts, runs: Sequence[Run], spikes: Indices) -> Iterator[Finding]:
    states = jolts.problem.states
    for spike in spikes:
        run, j = (
            runs[jolts.run[spike]],
            int((np.abs(jolts.sizes[spike]) / [one.span for one in states]).argmax()),
        )
        place = describe(states, wrap(states, jolts.x[spike, : len(states)]), digits=3)
        yield Finding(
            f"{run.source}: '{states[j].name}' jumps by {jolts.sizes[spike, j]:+.2g} after "
            f"{jolts.time[spike] - run.time[0]:.4g} s, at {place}. Once places no border, so that step is left out, "
            "and the filter does not expect it again.",
            "Unless the machine was pushed, log more runs through that place.",
            "regions",
            Severity.DOUBTFUL,
        )


def jump_findings(model: Model) -> Iterator[Finding]:
    problem = model.problem
    foreseen = {problem.variables[k].symbol for k in (*range(len(problem.states)), *moving_signals(problem))}
    for jump in problem.jumps:
        way, place = (
            describe_passage(problem.regions, jump.passage),
            f"jumps.{jump.name}" if jump.name else "regions",
        )
        if model.regions and not jump.crossings:
            yield Finding(
                f"no log shows the jump '{jump.name}' {way}, so it is taken to be off by up to half its size.",
                "Log a few runs through that border.",
                place,
                Severity.DOUBTFUL,
            )
        if not symbols_in([jump.passage.level]) & foreseen:
            yield Finding(
                f"the state jumps {way}. Only signals without a rate decide that, so the filter cannot see it coming.",
                "Give each barrier a margin as large as what the jump takes from it, or state the signal's rate under "
                "[rates].",
                place,
                Severity.UNSAFE,
            )
        else:
            yield from _broken_rates(model, jump, way)


def _broken_rates(model: Model, jump: Jump, way: str) -> Iterator[Finding]:
    """A rate keeps each level of its barrier from falling quickly, and knows nothing of a jump."""
    problem, count = model.problem, len(model.problem.states)
    if not problem.rated_barriers:
        return
    x = border_states(problem, jump.passage)
    level, dynamics = problem.evaluator([jump.passage.level]), Dynamics(problem)
    later = [x + problem.dt * dynamics.mean(x, np.tile(u, (len(x), 1))) for u in input_ranges(problem, x)]
    can_cross = np.any([level(own) > level(x) for own in later], axis=0)[:, 0]
    x = x[can_cross & (problem.evaluator(problem.levels)(x) >= 0).all(axis=1)]
    change, band = (
        np.pad(problem.evaluator(own)(x), ((0, 0), (0, x.shape[1] - count)))
        for own in (jump.change, jump.band)
    )
    told = set()
    for barrier in problem.rated_barriers:
        levels = problem.evaluator(barrier.levels)
        lowest = np.min(
            [levels(wrap(problem.variables, x + change + sign * band)) for sign in (1, -1)],
            axis=(0, 2),
            initial=0,
        )
        if barrier.table not in told and (lowest < 0).any():
            told.add(barrier.table)
            shown = describe(problem.states, x[lowest.argmin(), :count], digits=3)
            yield Finding(
                f"the jump {way}, can break barrier '{barrier.table}', whose rate does not see it coming: "
                f"as from {shown}.",
                "Remove that barrier's rate or alpha, and the filter looks ahead through the jump.",
                f"barriers.{barrier.table}",
                Severity.UNSAFE,
            )
