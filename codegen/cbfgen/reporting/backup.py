"""The report's part on looking ahead: the admitted states, and one rollout from their edge."""

from typing import TypedDict

import numpy as np
from matplotlib.figure import Figure

from cbfgen.arrays import Array
from cbfgen.checking.feasible_map import draw_map, state_at
from cbfgen.checking.look_ahead_reference import LookAhead
from cbfgen.learning.model import Model
from cbfgen.problem.variables import describe, sample
from cbfgen.reporting.charts import CHART_SIZE, embedded
from cbfgen_runtime import Filter

# The rollout is that of the admitted state, of this many, from which a barrier falls furthest.
_DRAWN, _ROLLED = 2000, 64
_MOST_BARRIERS = 4


class BackupSection(TypedDict):
    map: str
    rollout: str | None
    """None where no state was admitted."""
    start: str


def backup_section(model: Model, compiled: Filter) -> BackupSection | None:
    if model.backup is None:
        return None
    problem = model.problem
    x = sample(problem.variables, _DRAWN)
    batch = compiled.step_many(x)
    x, u = (part[batch.status > 0][:_ROLLED] for part in (x, batch.u))
    figure, through = Figure(figsize=CHART_SIZE, layout="constrained"), state_at(model, {})
    if compiled.step(model.backup.anchor.x).status > 0:
        through = model.backup.anchor.x
    draw_map(figure.subplots(), model, compiled, through, _phase_plane(model), np.empty((0, len(through))))
    section = BackupSection(map=embedded(figure), rollout=None, start="")
    if len(x):
        section["rollout"], start = _rollout_chart(LookAhead(model), x, u)
        section["start"] = describe(problem.states, start[: len(problem.states)], digits=3)
    return section


def _phase_plane(model: Model) -> list[str]:
    """The state that the most barriers depend on, and one that its derivative follows. Empty if there is none."""
    problem = model.problem
    uses = [sum(barrier.top.has(state.symbol) for barrier in problem.barriers) for state in problem.states]
    first = int(np.argmax(uses))
    follows = [state for state in problem.states if problem.dynamics[first][0].has(state.symbol)]
    others = [state.name for state in follows if state != problem.states[first]]
    return [problem.states[first].name, others[0]] if others else []


def _rollout_chart(ahead: LookAhead, x: Array, u: Array) -> tuple[str, Array]:
    problem, backup, scales = ahead.model.problem, ahead.backup, ahead.limits.scales
    laws = backup.laws[ahead.least(x, u).argmax(axis=0)]
    found = list(ahead.limits.rows(backup, x, ahead.rollouts.knots(backup, laws, x, u)))
    first = ahead.limits.at(x).level
    rooms = np.array([first, *(rows.room[:, : len(scales)] for rows in found)])
    bands = np.array([0 * first, *(rows.band[:, : len(scales)] for rows in found)])
    least = rooms.min(axis=0) / scales
    n = int((np.minimum(first / scales, 1) - 2 * least).max(axis=1).argmax())
    figure, time = (
        Figure(figsize=CHART_SIZE, layout="constrained"),
        problem.dt * np.cumsum([0, *backup.strides]),
    )
    axes = figure.subplots()
    for b in np.argsort(least[n])[:_MOST_BARRIERS]:
        room, level = rooms[:, n, b] / scales[b], (rooms + bands)[:, n, b] / scales[b]
        name = problem.barriers[problem.plain_barriers[b]].name.replace("$", r"\$")
        (line,) = axes.plot(time, level, ".-", lw=1.2, ms=4, label=name)
        axes.fill_between(time, room, level, color=line.get_color(), alpha=0.25, lw=0)
    axes.axhline(0, color="0.2", lw=1)
    axes.set(xlabel="time ahead, s", ylabel="h, over its usual size")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=_MOST_BARRIERS, frameon=False)
    return embedded(figure), x[n]
