"""From a learned model to its backup. docs/limits.md gives the steps. All is seeded."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.design.backup.allowances import INTEGRATIONS, with_integration, with_reserves
from cbfgen.design.backup.anchor import candidates, linearised
from cbfgen.design.backup.calm import with_calm
from cbfgen.design.backup.horizon import SLIGHT_FALL, needed_horizon, with_ending
from cbfgen.design.backup.long_runs import LongRuns, long_runs
from cbfgen.design.backup.strides import longest_run, with_horizon
from cbfgen.design.backup.trials import Starts, Trials, slot_counts, states_inside
from cbfgen.design.backup.tuning import merit, tuned
from cbfgen.dynamics.rows import Limits
from cbfgen.errors import ProblemError
from cbfgen.findings import Finding, Severity
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.model import Model, with_findings
from cbfgen.problem.variables import describe
from cbfgen.progress import progress

# The starts on which all candidates are tried, on which the best are tuned, and on which the result is confirmed.
_SCREENED, _TUNED, _EDGE = 64, 192, 256
_LENGTHENING, _MOST_LENGTHENINGS = 1.3, 5
# A long run lasts this many times the machine's pace. If that shows no end, it is tried this much longer, so often.
_PACES, _LONGER, _MOST_LONGER = 8, 4, 3
# A machine that uses something up, such as its fuel, cannot be held for long. It is tried for these shares of that.
_SHORTER = (1 / 8, 1 / 64)
# A run shows its end if the horizon that it asks for is below this share of it.
_ENDED = 0.6
_FINALISTS = 3
# A further controller costs two more rollouts a step, so it must admit this share of the starts more.
_CLEARLY_MORE, MOST_CONTROLLERS = 0.05, 3
# One that stops anywhere disturbs the user's controller least, and is worth this share.
_STOPPING_BONUS = 0.03
# Beyond this many, each stride of a rollout must admit this share of the starts more.
_FREE_STRIDES, _STRIDE_PRICE = 26, 0.002
_TUNINGS = 2
# Tuning sees only the horizon. It is undone unless more than this share of the long runs that were safe still are.
_LEAST_KEPT = 0.5
# A band that leaves less than this share of what the mean admits draws a warning.
_LEAST_LEFT = 0.25
_NOMINAL = Finding(
    "no backup controller keeps the barriers on the learned model, so the nominal model's is used, and the filter may "
    "be infeasible.",
    "Log more runs, over more of the operating range. If that does not help, the inputs are too weak.",
    "backup",
    Severity.DOUBTFUL,
)
_UNCONFIRMED = Finding(
    "from some states that the filter admits, the backup controller breaks a barrier after the horizon, even on the "
    "model.",
    "State a controller under [backup] that brings the machine to rest, or give the barriers a rate.",
    "backup",
    Severity.UNSAFE,
)


def with_backup(model: Model) -> Model:
    if not model.problem.looks_ahead:
        return replace(model, backup=None)
    progress("deriving the backup controller")
    try:
        return _derived(model)
    except _NoBackupError:
        if not model.regions:
            raise
    # Scant logs can leave a learned model that nothing holds. The step still checks every rollout on it.
    return with_findings(replace(model, backup=_derived(replace(model, regions=())).backup), [_NOMINAL])


class _NoBackupError(ProblemError):
    """No controller that was tried keeps the barriers from any start."""


def _derived(model: Model) -> Model:
    problem = model.problem
    limits = Limits(model, {problem.variables[k].symbol: count for k, count in slot_counts(problem).items()})
    inside = states_inside(limits)
    machine = linearised(model, inside)
    laws = candidates(machine)[: 1 if problem.backup.inputs else None]
    trials = Trials(model, limits, machine, inside, laws)
    empty = Backup(machine.anchor, laws, np.ones(1), machine.anchor.slopes, 0.0, INTEGRATIONS[0], np.zeros(0))

    teams, seconds = _screened(trials, empty)
    finalists = [_ended(trials, replace(empty, laws=team), seconds) for team in teams]
    starts = trials.starts[:_TUNED]
    backup, runs = max(
        finalists, key=lambda one: _worth(trials, one[0].laws, trials.least(one[0], starts)) - _effort(one[0])
    )
    if not runs.is_safe.any():
        raise _none_found(trials)
    for _ in range(_TUNINGS):
        better, its_runs = _ended(trials, tuned(trials, backup, starts), seconds)
        if its_runs.is_safe.mean() <= _LEAST_KEPT * runs.is_safe.mean():
            break
        backup, runs = better, its_runs
    backup, edge, is_confirmed = _confirmed(trials, backup, runs, seconds)
    backup = with_calm(trials, with_reserves(model, trials, backup, edge))

    admitted = float((trials.least(backup, trials.starts[::2]) >= 0).mean())
    on_the_mean = float(runs.is_safe.reshape(len(backup.laws), -1)[:, ::2].any(axis=0).mean())
    model = replace(model, backup=replace(backup, admitted=admitted))
    found = [*_few_admitted(model, admitted, on_the_mean), *([] if is_confirmed else [_UNCONFIRMED])]
    return with_findings(model, found)


def _confirmed(trials: Trials, backup: Backup, runs: LongRuns, seconds: float) -> tuple[Backup, Starts, bool]:
    """Lengthens the horizon, or tightens its end, until the backup stays safe from the edge of what is admitted."""
    for _ in range(_MOST_LENGTHENINGS):
        edge = trials.edge(backup, _EDGE)
        if not len(edge):
            return backup, trials.starts[:_EDGE], True
        further = long_runs(trials, backup, edge, seconds)
        backup = with_integration(trials, backup, edge, further)
        is_admitted = (trials.rooms(backup, backup.laws, edge) >= 0).all(axis=2).ravel()
        if further.least[is_admitted].min(initial=0) >= -SLIGHT_FALL:
            return backup, edge, True
        if trials.problem.backup.horizon:
            backup = replace(backup, rest=backup.rest / 2)
        else:
            longer = _LENGTHENING * float(backup.strides.sum()) * trials.problem.dt
            backup = with_ending(trials, backup, runs, longer, coasts=backup.coasting > 0)
    return backup, edge, False


def _screened(trials: Trials, every: Backup) -> tuple[list[Array], float]:
    """The best few sets of laws, by long runs; and a length of run that shows their end."""
    starts = trials.starts[:_SCREENED]
    longest = min(longest_run(trials, every.laws[:1]), _PACES * trials.machine.pace * _LONGER**_MOST_LONGER)
    lengths = np.minimum(_PACES * trials.machine.pace * _LONGER ** np.arange(_MOST_LONGER + 1.0), longest)
    for seconds in dict.fromkeys([*lengths.tolist(), *(float(lengths[0]) * share for share in _SHORTER)]):
        runs = long_runs(trials, every, starts, seconds, stiffest=every.laws[:1])
        is_safe = runs.is_safe.reshape(len(every.laws), -1)
        stays = is_safe & ~runs.has_left.reshape(is_safe.shape)
        # A run that leaves the operating range counts by half.
        leasts = np.hstack(
            [np.where(kept, runs.least.min(axis=1).reshape(kept.shape), -np.inf) for kept in (is_safe, stays)]
        )
        worths = np.array(
            [_worth(trials, law[None], least) for law, least in zip(every.laws, leasts, strict=True)]
        )
        if not is_safe.any():
            continue
        best = int(np.where(is_safe.any(axis=1), worths, -np.inf).argmax())
        horizon, _ = needed_horizon(trials, runs.of(slice(best * len(starts), (best + 1) * len(starts))))
        if horizon < _ENDED * seconds or seconds == longest:
            efforts = np.array(
                [_effort(with_horizon(trials, replace(every, laws=law[None]), horizon)) for law in every.laws]
            )
            ranks = [k for k in np.argsort(efforts - worths, kind="stable").tolist() if is_safe[k].any()]
            teams = (
                _team(stays & (efforts <= efforts[k] + _CLEARLY_MORE / 4)[:, None], k)
                for k in ranks[:_FINALISTS]
            )
            return [
                every.laws[list(team)] for team in dict.fromkeys(map(tuple, map(sorted, [ranks[:1], *teams])))
            ], seconds
    raise _none_found(trials)


def _team(is_safe: Mask, first: int) -> list[int]:
    """The laws that each keep clearly more starts safe than those before them."""
    team = [first]
    while len(team) < MOST_CONTROLLERS:
        gains = (is_safe & ~is_safe[team].any(axis=0)).mean(axis=1)
        if gains.max() <= _CLEARLY_MORE:
            break
        team.append(int(gains.argmax()))
    return team


def _worth(trials: Trials, laws: Array, least: Array) -> float:
    stops = any(map(trials.machine.stops_anywhere, laws))
    price = _CLEARLY_MORE * (len(laws) - 1) + float(trials.price_of_noise(laws).max())
    return float(merit(least)) + _STOPPING_BONUS * stops - price


def _effort(backup: Backup) -> float:
    """A fast law needs short strides, and so more of them."""
    return _STRIDE_PRICE * max(len(backup.strides) - _FREE_STRIDES, 0)


def _ended(trials: Trials, backup: Backup, seconds: float) -> tuple[Backup, LongRuns]:
    """With the horizon and the end that its long runs call for."""
    stated = trials.problem.backup.horizon
    runs = long_runs(trials, backup, trials.starts[:_TUNED], max(seconds, (stated or 0) / _ENDED))
    if not runs.is_safe.any():
        return backup, runs
    needed, coasts = needed_horizon(trials, runs)
    # A shorter horizon than is needed must still end as the runs do once they are safe for good.
    ending = with_ending(trials, backup, runs, max(needed, stated or 0), coasts=coasts)
    return (with_horizon(trials, ending, stated) if stated else ending), runs


def _none_found(trials: Trials) -> _NoBackupError:
    problem, x = trials.problem, trials.starts.x[:_SCREENED]
    roomiest = x[(trials.limits.at(x).level / trials.limits.scales).min(axis=1).argmax()]
    shown = [k for k, variable in enumerate(problem.variables) if variable.slot is None]
    state = describe([problem.variables[k] for k in shown], roomiest[shown], digits=3)
    if problem.backup.inputs:
        return _NoBackupError(
            f"{problem.source}: [backup] inputs: they keep the barriers from no state that was tried, not even from "
            f"{state}. Check their signs, and that they bring the machine to rest at every value of the signals. "
            "Or remove them, and cbfgen derives its own."
        )
    return _NoBackupError(
        f"{problem.source}: [barriers]: no backup controller was found that keeps them, not even from {state}. "
        "Check that the inputs' limits can hold the machine somewhere within the barriers. If they can, state a "
        "controller that does under [backup], or give the barriers a rate."
    )


def _few_admitted(model: Model, admitted: float, on_the_mean: float) -> Iterator[Finding]:
    if admitted >= _LEAST_LEFT * on_the_mean:
        return
    finding = (
        f"the filter admits only {100 * admitted:.0f} % of the states within the limits, though the backup "
        f"controller keeps {100 * on_the_mean:.0f} % on the model's mean."
    )
    if model.problem.backup.horizon:
        cure = "Remove [backup] horizon, and cbfgen chooses one that lets the machine come to rest."
    elif model.regions:
        cure = "The band is too wide for that long a look. Log more runs, with larger and more varied inputs."
    else:
        cure = "Its fastest mode is too fast for its slowest. Leave the fast states out of [dynamics]."
    yield Finding(finding, cure, "backup", Severity.COSTLY)
