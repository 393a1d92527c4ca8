"""What the Python references answer to some episodes, in the shape of `Rig.play`."""

from collections.abc import Sequence
from dataclasses import fields
from types import SimpleNamespace
from unittest import mock

import numpy as np

import cbfgen
from cbfgen.checking import online_reference, reference
from cbfgen.checking.look_ahead_reference import Answer, Case, LookAhead, answer
from cbfgen.checking.socp import Solution
from cbfgen.problem.variables import wrap
from cbfgen_runtime import Status
from steps.episodes import Episode

# Barriers whose scaled margins are this near have both decided a step.
_TIE = 1e-5


class _Remembering(Case):
    def solve(self, model, rows=()):
        """It is asked without rows, and with one set of them."""
        if len(rows) not in (found := vars(self).setdefault("found", {})):
            found[len(rows)] = super().solve(model, rows)
        return found[len(rows)]


class _Batched(LookAhead):
    """Rolls out for all steps at once: it notes what a first pass asks, and answers in a second."""

    def __init__(self, model):
        super().__init__(model)
        self._asked, self._found = [], None
        self.tied = set()
        """The barriers of the rows that are as tight as the tightest, in the last answer."""

    def answers(self, x, cases, past=None):
        if self._found is None:
            self._asked.append((x[0], cases[0], past))
            return [Answer(Solution(cases[0].u_ref, Status.NOT_CONVERGED, 0.0), None)]
        found, self._own, self.tied = next(self._found)
        return [found]

    def retreats(self, x, cases, past):
        own, first = (cases[0].u_ref,) * 2 if self._found is None else self._own
        return [SimpleNamespace(u=[own])], [0], [first]

    def catch_up(self):
        if not self._asked:
            return
        x, cases, pasts = zip(*self._asked, strict=True)
        past = pasts[0] and type(pasts[0])(
            *(np.concatenate([getattr(one, part.name) for one in pasts]) for part in fields(pasts[0]))
        )
        cases = [_Remembering(**vars(case)) for case in cases]
        retreats, best, first = found = super().retreats(np.array(x), cases, past)
        with mock.patch.object(self, "retreats", return_value=found):
            answers = super().answers(np.array(x), cases, past)
        owns = [(retreats[k].u[n], first[n]) for n, k in enumerate(best)]
        tied = [self._tightest(case, retreats[best[n]], n) for n, case in enumerate(cases)]
        self._found = zip(answers, owns, tied, strict=True)

    def _tightest(self, case, retreat, n):
        rows = retreat.cones(n)
        solution, place = case.solve(self.model, rows)
        places = [] if place is None else _tightest(self.model, case, solution.u, rows)
        return {self._barrier(case, one, retreat, n) for one in places}


def _tightest(model, case, u, rows=()):
    cones = case.cones[len(model.problem.goals) :]
    scales = np.append(np.resize(model.scales, len(cones)), np.ones(len(rows)))
    margins = np.array([cone.margin(u) for cone in (*cones, *rows)]) / scales
    return np.flatnonzero(margins <= margins.min() + _TIE).tolist()


def expected(model, episodes: Sequence[Episode]) -> dict[str, np.ndarray]:
    """All are of one step. `barrier` has for each call whether each barrier, and then none, may be named."""
    problem, is_online = model.problem, episodes[0].applied is not None
    stepper = cbfgen.Reference(model).online() if is_online else cbfgen.Reference(model)
    ahead = stepper._ahead = _Batched(model) if model.backup else None
    names, tied = [barrier.name for barrier in problem.barriers], set()

    def noting_ties(model, ahead, case, x, past=None):
        found = answer(model, ahead, case, x, past)
        near = ahead.tied if ahead else {k % len(names) for k in _tightest(model, case, found.solution.u)}
        tied.update(near if found.barrier in near else ())
        return found

    def results():
        for episode in episodes:
            if is_online:
                stepper.reset()
            for row, x in enumerate(episode.x):
                tied.clear()
                applied = [None if episode.is_null[row, 2] else episode.applied[row]] if is_online else []
                result = stepper.step(x, episode.u_ref[row], *applied)
                named = tied | {names.index(result.barrier) if result.barrier else len(names)}
                yield result, [index in named for index in range(len(names) + 1)]

    module = online_reference if is_online else reference
    with mock.patch.object(module, "answer", noting_ties), np.errstate(all="ignore"):
        if ahead:
            list(results())
            ahead.catch_up()
        found, barriers = zip(*results(), strict=True)
        regions = _regions(problem, found, episodes, is_online)
    keys = ["status", "u", "margin", "out_of_range"]
    keys += ["off_model", "predicted", *["estimate", "deviation"] * bool(problem.sensors)] * is_online
    columns = {key: np.array([getattr(result, key) for result in found]) for key in keys}
    if not problem.sensors or not is_online:
        periodic = np.concatenate([one.x for one in episodes])[:, [one.periodic for one in problem.variables]]
        columns["out_of_range"] |= ~np.isfinite(periodic).all(axis=1)
    return columns | {"region": np.array(regions), "barrier": np.array(barriers)}


def _regions(problem, results, episodes, is_online):
    if is_online:
        return [problem.regions.names.index(one.region) if one.region else -1 for one in results]
    # The plain reference names none where it has no answer.
    x = wrap(problem.variables, np.concatenate([episode.x for episode in episodes]))
    return np.where(np.isfinite(x).all(axis=1), problem.regions.first(x), -1)


def apart(model, found, wanted) -> dict[str, np.ndarray]:
    """For each field that differs beyond rounding and the solvers' tolerances, the calls in which it does."""
    low, high = model.problem.limits
    rows, spans = np.arange(len(found["u"])), np.array([one.span for one in model.problem.variables])
    sizes = {"u": 2e-5 * (high - low), "margin": 2e-5, "predicted": 1e-6 * spans}
    sizes |= dict.fromkeys(("estimate", "deviation"), 1e-6 * spans[: len(model.problem.states)])
    faults = {}
    for key, values in wanted.items():
        if key == "barrier" and values.ndim == 2:
            agrees = values[rows, found[key]]
        elif key in sizes:
            with np.errstate(all="ignore"):
                agrees = np.abs(found[key] - values) <= sizes[key] + 1e-6 * np.abs(values)
            # Without a finite state, nothing is predicted.
            agrees |= (key == "predicted") & ~np.isfinite(values).all(axis=-1, keepdims=True)
        else:
            agrees = found[key] == values
        if not agrees.all():
            faults[key] = np.flatnonzero(~agrees.reshape(len(rows), -1).all(axis=1))
    return faults
