"""Borders that show by a jump: thresholds at which the state is kicked each time that it passes through."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.learning.borders.jolts import Jolts
from cbfgen.learning.borders.placing import DOUBTED
from cbfgen.learning.borders.survey import border_places
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.variables import Variable, wrap

# Once is a push. A border kicks at least this often, and in this share of the passages in one direction.
_FEWEST_KICKS, _MOST_PASSAGES = 2, 0.7
_MOST_SPIKES, _MOST_KICKS = 600, 4
# The chance that a spike has another cause, and the least noise as a share of a step's move.
_STRAY, _LEAST_NOISE = 1e-3, 0.02
_GRID = 801
NOISE_DEVIATIONS = 3.0


class Kick(NamedTuple):
    variable: Variable
    level: float
    doubt: float
    crossings: int
    """Of the jumps that the logs show there."""
    state: Variable
    """The one that jumps the most."""


class _Stab(NamedTuple):
    """A level, with the spikes in whose steps a variable passes it in one direction."""

    hits: int
    is_steady: bool
    """Whether that variable does not jump itself. One that does passes many levels."""
    share: float
    place: int
    is_hit: Mask


def find_kicks(jolts: Jolts, spikes: Indices) -> list[Kick]:
    """The borders that explain the most of the `spikes`."""
    problem, found = jolts.problem, list[Kick]()
    spikes = spikes[evenly(len(spikes), _MOST_SPIKES)]
    while len(spikes) >= _FEWEST_KICKS and len(found) < _MOST_KICKS:
        stabs = [stab for place in border_places(problem) for stab in _stabs(jolts, spikes, place)]
        if not stabs:
            break
        best = max(stabs, key=lambda stab: stab[:3])
        ends, noise = _ends(jolts, spikes, best.place), jolts.noise[best.place]
        # Those on the way back place it too.
        is_hit = (
            _holds(ends, np.mean(allowed_levels(ends[best.is_hit], noise), keepdims=True), noise)[0]
            | best.is_hit
        )
        low, high = allowed_levels(ends[is_hit], noise)
        sizes = np.abs(jolts.sizes[spikes[is_hit]]).mean(axis=0) / [state.span for state in problem.states]
        variable, state = problem.variables[best.place], problem.states[int(sizes.argmax())]
        found.append(Kick(variable, (low + high) / 2, (high - low) / 2, int(is_hit.sum()), state))
        spikes = spikes[~is_hit]
    return found


def allowed_levels(ends: Array, noise: float) -> tuple[float, float]:
    """The lowest and highest level that steps with these two `ends` may all have passed."""
    low, high = np.sort(ends, axis=1).T
    noise = max(noise, _LEAST_NOISE * float(np.median(high - low)), 1e-300)
    levels = np.linspace(
        np.median(low) - 2 * NOISE_DEVIATIONS * noise, np.median(high) + 2 * NOISE_DEVIATIONS * noise, _GRID
    )
    chances = ndtr((levels[:, None] - low) / noise) * ndtr((high - levels[:, None]) / noise)
    evidence = np.log(chances + _STRAY).sum(axis=1)
    allowed, step = levels[evidence >= evidence.max() - DOUBTED], levels[1] - levels[0]
    return float(allowed[0] - step), float(allowed[-1] + step)


def step_ends(jolts: Jolts, rows: Indices) -> tuple[Array, Array]:
    """The x before each of these jumps, and where it would be after without the jump."""
    count = len(jolts.problem.states)
    before, after = jolts.x[rows + 1 - jolts.half], jolts.x[rows + jolts.half]
    after[:, :count] = np.where(
        jolts.stands_out(rows), before[:, :count] + jolts.glides(rows), after[:, :count]
    )
    # A signal is held over its step, so its change may be logged before the jump or after.
    before[:, count:] = jolts.x[rows - jolts.half, count:]
    wrapped = wrap(jolts.problem.variables, before)
    return wrapped, wrapped + after - before


def _ends(jolts: Jolts, spikes: Indices, place: int) -> Array:
    return np.column_stack([end[:, place] for end in step_ends(jolts, spikes)])


def _holds(ends: Array, levels: Array, noise: float) -> Mask:
    """By level and step."""
    slack = NOISE_DEVIATIONS * noise
    return np.asarray(
        (ends.min(axis=1) - slack <= levels[:, None]) & (levels[:, None] <= ends.max(axis=1) + slack)
    )


def _stabs(jolts: Jolts, spikes: Indices, place: int) -> Iterator[_Stab]:
    variable, ends, noise = jolts.problem.variables[place], _ends(jolts, spikes, place), jolts.noise[place]
    z, is_state, slack = jolts.x[:, place], place < len(jolts.problem.states), NOISE_DEVIATIONS * noise
    for sign in (1, -1):
        moves = sign * (ends[:, 1] - ends[:, 0])
        hits = _holds(ends, np.concatenate([ends.mean(axis=1), *ends.T]), noise) & (moves > 0)
        is_hit = hits[hits.sum(axis=1).argmax()]
        if is_hit.sum() < _FEWEST_KICKS:
            continue
        # At a stop the state turns back or stays. That is an impact, and no border.
        further = sign * (z[spikes + jolts.half + jolts.side] - z[spikes + 1 - jolts.half]) - moves
        if is_state and np.median((further - np.maximum(moves / (2 * jolts.half - 1), slack))[is_hit]) <= 0:
            continue
        beyond = z - np.mean(allowed_levels(ends[is_hit], noise))
        if variable.periodic:
            beyond = np.sin(2 * np.pi / variable.span * beyond) * variable.span / (2 * np.pi)
        passages = max(int(jolts.is_known[jolts.passages(sign * beyond, slack)[0]].sum()), 1)
        if (share := is_hit.sum() * max(len(jolts.spikes) / _MOST_SPIKES, 1) / passages) >= _MOST_PASSAGES:
            is_steady = not (is_state and jolts.stands_out(spikes[is_hit])[:, place].any())
            yield _Stab(int(is_hit.sum()), is_steady, min(share, 1), place, is_hit)
