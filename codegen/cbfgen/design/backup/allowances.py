"""What a rollout allows for beside the band: its own integration error, the sensors' noise, and sudden changes."""

from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.backup.long_runs import LongRuns
from cbfgen.design.backup.trials import Starts, Trials
from cbfgen.design.expected import expected_doubt
from cbfgen.design.margins import MOST_ROOM, NOISE_DEVIATIONS, SUDDEN_CHANGE
from cbfgen.design.observer import reaction_time
from cbfgen.design.quiet import DEVIATIONS_PER_MEDIAN
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.model import Model

INTEGRATIONS = (0.05, 0.1, 0.2, 0.4, 0.8)
# Over a barrier's scale: a rollout is held against the long run where that comes this near, and to this tolerance.
_NEAR, _TOLERANCE = 0.1, 1e-3
# Even an exact machine keeps this share of each scale, so that rounding cannot take it across.
LEAST_RESERVE = 1e-3
# Online, the filter plans to stop with this share of its way to spare, since the brakes may fail by that much.
CAUTION = 0.3
# A reserve is measured on the starts whose room is below this share of the scale.
_CLOSE = 0.2


def with_integration(trials: Trials, backup: Backup, starts: Starts, runs: LongRuns) -> Backup:
    """With the least allowance at which no admitted rollout promises more room than its long run has."""
    for integration in INTEGRATIONS:
        backup = replace(backup, integration=integration)
        rooms = trials.rooms(backup, backup.laws, starts).reshape(len(runs.least), -1)
        is_admitted = (rooms >= 0).all(axis=1)
        within = runs.lowest[runs.time <= backup.strides.sum() * trials.problem.dt].min(axis=0)
        if not (within < np.minimum(rooms[:, :-1], _NEAR) - _TOLERANCE)[is_admitted].any():
            break
    return backup


def with_reserves(model: Model, trials: Trials, backup: Backup, starts: Starts) -> Backup:
    problem, random = model.problem, np.random.default_rng(0)
    rooms = trials.rooms(backup, backup.laws, starts)
    best = (rooms.min(axis=2).argmax(axis=0), np.arange(len(starts)))
    rooms = rooms[best][:, :-1]
    is_close = rooms <= np.maximum(_CLOSE, rooms.min(axis=0, initial=np.inf))

    def shift(sizes: Array) -> Array:
        """The deviation of each barrier's room, over its scale, when each state is off by its own size."""
        if not (sizes.any() and len(starts)):
            return np.zeros(len(trials.limits.scales))
        jolts = random.standard_normal(starts.x.shape) * np.pad(
            sizes, (0, len(problem.variables) - len(sizes))
        )
        moved = trials.rooms(backup, backup.laws, replace(starts, x=starts.x + jolts))[best][:, :-1]
        changes = np.fmin(np.abs(moved - rooms), 1)
        medians = [np.median(own[rows]) for own, rows in zip(changes.T, is_close.T, strict=True)]
        return DEVIATIONS_PER_MEDIAN * np.array(medians)

    # This is of a scale, and so about half of what a barrier with a rate gives. CAUTION and the band do the rest.
    sudden = np.minimum(shift(_sudden_change(model, trials)), MOST_ROOM)
    shares = np.maximum(np.hypot(NOISE_DEVIATIONS * shift(expected_doubt(model)), sudden), LEAST_RESERVE)
    reserves, stated = (
        trials.by_table(shares * trials.limits.scales),
        problem.online.margins if problem.online else {},
    )
    least = trials.by_table(LEAST_RESERVE * trials.limits.scales)
    for place, index in enumerate(problem.plain_barriers):
        if (table := problem.barriers[index].table) in stated:
            reserves[place] = max(stated[table], least[place])
    return replace(backup, reserves=reserves, caution=CAUTION if problem.online else 0.0)


def _sudden_change(model: Model, trials: Trials) -> Array:
    """How far a sudden change takes each driven state before the online step has answered it."""
    problem = model.problem
    if model.online is None:
        return np.zeros(len(problem.states))
    dips = [
        own["effect"]
        * (own["periods"] * problem.dt + own["lag"] + reaction_time(own["bandwidth"], problem.dt))
        for own in model.online["states"].values()
    ]
    return np.asarray(SUDDEN_CHANGE * np.array(dips) * trials.machine.is_driven)
