"""What keeps the input quiet while the machine rests at a plain barrier, with the sensors' noise in the loop.

A step uses a share of what a row has to spare, so noise moves the input by that share of the row's noise over its
reach. The first rows have next to no reach. So a reserve grows along the rollout, which makes a later row the one
that binds, and the share is chosen for that one.
"""

from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.backup.trials import Trials
from cbfgen.design.margins import NOISE_DEVIATIONS
from cbfgen.design.quiet import DEVIATIONS_PER_MEDIAN, QUIET
from cbfgen.dynamics.rollout import Past
from cbfgen.learning.backup_record import Backup

# What a row has to spare lasts for between these periods. More makes the input calmer, and the approach slower.
_QUICKEST, _SLOWEST = 3.0, 60.0
# The rows of this many periods after the actuators' response count as the first.
_EARLY_PERIODS = 4
# A loop round an unstable machine amplifies noise by about this much. A mode is unstable from this, over the pace.
_AMPLIFIED, _UNSTABLE = 4, 0.1
_STARTS = 128


def with_calm(trials: Trials, backup: Backup) -> Backup:
    actuators, dt, noise = trials.rollouts.stride.actuators, trials.problem.dt, trials.noise
    # Logs tell a dead time from a lag only roughly. A loop that is quicker than their sum rings if they are wrong.
    response = float(np.max(np.array(actuators.periods) + np.array(actuators.lags) / dt))
    periods, growths = _QUICKEST + response, np.zeros(len(trials.problem.plain_barriers))
    if noise.any():
        x = trials.nearly_at_rest(_STARTS)
        rooms, reaches = _rows(trials, backup, x)
        jolted = _rows(trials, backup, x + noise * np.random.default_rng(0).standard_normal(x.shape))[0]
        with np.errstate(all="ignore"):
            shifts, furthest = np.abs(jolted - rooms), reaches.argmax(axis=0)[None]
            swings = np.take_along_axis(shifts / reaches, furthest, axis=0)[0]
        early = min(
            int(np.searchsorted(np.cumsum(backup.strides), response + _EARLY_PERIODS)), len(shifts) - 1
        )
        is_unstable = np.linalg.eigvals(trials.machine.a).real.max() * trials.machine.pace > _UNSTABLE
        swing = _deviations(swings).max(initial=0) * (_AMPLIFIED if is_unstable else 1)
        periods = max(periods, min(swing / QUIET, _SLOWEST))
        growths = trials.by_table(NOISE_DEVIATIONS * _deviations(shifts[early]))
    return replace(backup, spare_share=1 / periods, reserve_growths=growths)


def _rows(trials: Trials, backup: Backup, x: Array) -> tuple[Array, Array]:
    """Each barrier's room in each stride, and how far the inputs' ranges move it. Shape (strides, N, barriers)."""
    u, still = np.tile(backup.anchor.u, (len(x), 1)), np.zeros((len(x), len(trials.problem.states)))
    past = Past(
        u, u, np.repeat(u[:, None], max(trials.rollouts.stride.actuators.periods), axis=1), still, still
    )
    rows = list(trials.limits.rows(backup, x, trials.rollouts.knots(backup, backup.laws[0], x, u, past)))
    count = len(trials.limits.scales)
    reaches = [np.abs(np.nan_to_num(one.slope[:, :count])) @ backup.anchor.sizes for one in rows]
    return np.array([one.room[:, :count] for one in rows]), np.array(reaches)


def _deviations(sizes: Array) -> Array:
    """Of each column, from the sizes that are finite."""
    return DEVIATIONS_PER_MEDIAN * np.array(
        [np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else 0.0 for own in sizes.T]
    )
