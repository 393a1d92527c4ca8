"""What a rollout allows for beside the band: its own integration error, the sensors' noise, and sudden changes."""

from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.backup.long_runs import LongRuns
from cbfgen.design.backup.trials import Starts, Trials
from cbfgen.design.margins import MOST_ROOM, NOISE_DEVIATIONS, SUDDEN_CHANGE
from cbfgen.design.observer import reaction_time
from cbfgen.dynamics.demands import QUICKEST_APPROACH
from cbfgen.dynamics.stride import Actuators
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
# A scale is the median of h, which ranges about twice as far.
_SCALES_PER_RANGE = 2
_DEVIATIONS_PER_MEDIAN = 1.48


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


def with_reserves(model: Model, trials: Trials, backup: Backup, starts: Starts, noise: Array) -> Backup:
    """`noise` is the deviation of each state's sensor."""
    problem, random = model.problem, np.random.default_rng(0)
    rooms = trials.rooms(backup, backup.laws, starts)
    best = (rooms.min(axis=2).argmax(axis=0), np.arange(len(starts)))
    rooms = rooms[best][:, :-1]
    is_close = rooms <= np.maximum(_CLOSE, rooms.min(axis=0, initial=np.inf))

    def shift(sizes: Array) -> Array:
        """The deviation of each barrier's room, over its scale, when each state is off by its own size."""
        if not (sizes.any() and len(starts)):
            return np.zeros(len(trials.limits.scales))
        jolts = random.standard_normal(starts.x.shape) * np.pad(sizes, (0, len(problem.signals)))
        moved = trials.rooms(backup, backup.laws, replace(starts, x=starts.x + jolts))[best][:, :-1]
        changes = np.fmin(np.abs(moved - rooms), 1)
        medians = [np.median(own[rows]) for own, rows in zip(changes.T, is_close.T, strict=True)]
        return _DEVIATIONS_PER_MEDIAN * np.array(medians)

    sudden = np.minimum(shift(_sudden_change(model, trials)), _SCALES_PER_RANGE * MOST_ROOM)
    shares = np.maximum(np.hypot(NOISE_DEVIATIONS * shift(noise), sudden), LEAST_RESERVE)
    # The members of a family share the largest of theirs, since the trials leave most slots empty.
    names = [problem.barriers[index].table for index in problem.plain_barriers]
    found = dict.fromkeys(names, 0.0)
    for place, reserve in zip(trials.limits.live, shares * trials.limits.scales, strict=True):
        found[names[place]] = max(found[names[place]], float(reserve))
    stated = problem.online.margins if problem.online else {}
    for place, scale in zip(trials.limits.live, trials.limits.scales, strict=True):
        if names[place] in stated:
            found[names[place]] = max(stated[names[place]], LEAST_RESERVE * float(scale))
    return replace(
        backup,
        reserves=np.array([found[name] for name in names]),
        caution=CAUTION if problem.online else 0.0,
        spare_share=_spare_share(model),
    )


def _spare_share(model: Model) -> float:
    """Logs tell a dead time from a lag only roughly. A loop that is quicker than their sum rings if they are wrong."""
    actuators = Actuators(model)
    response = np.max(np.array(actuators.periods) + np.array(actuators.lags) / model.problem.dt)
    return 1 / (QUICKEST_APPROACH + float(response))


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
