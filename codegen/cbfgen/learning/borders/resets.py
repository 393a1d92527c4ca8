"""The jumps at the regions' borders: a test in each direction, and each jump's size with a band."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.ndimage import maximum_filter1d
from scipy.special import stdtrit

from cbfgen.arrays import Array, Indices
from cbfgen.learning.borders.jolts import Jolts, blurred_steps
from cbfgen.learning.borders.kicks import NOISE_DEVIATIONS, allowed_levels, step_ends
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.error_bounds import radius
from cbfgen.problem.jumps import Jump, LearnedJump, Passage, faces_of, passage_of
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import sample, wrap

_MOST_CROSSINGS, _PROBES = 400, 1024
# A state jumps if it stands out in this share of the crossings, or if its mean is that many standard errors from zero.
_OFTEN, _CLEAR_ERRORS = 0.4, 6.0
# Before any crossing, a jump is taken to scatter by this share of its size, as if that many crossings had shown it.
_SCATTER, _PRIOR_CROSSINGS = 0.05, 2
# A stated jump that the logs never show may be off by this share, as a term of the nominal model may.
_UNSEEN = 0.5
# Another variable joins a jump's model if there are this many crossings, and it leaves that share of the squared error.
_ENOUGH_FOR_MORE, _CLEARLY_LESS = 6, 0.4


class Learned(NamedTuple):
    jumps: list[LearnedJump]
    rows: Indices
    """The steps in which they happened."""


class _Reset(NamedTuple):
    error: str
    band: str
    mean_band: float


def learn_jumps(problem: Problem, jolts: Jolts) -> Learned:
    """Those that the problem states, and those that the logs show at its borders."""
    stated, found, explained = {jump.passage: jump for jump in problem.jumps}, [], [np.arange(0)]
    for passage, rows in _crossings(problem, jolts):
        if learned := _learned(problem, jolts, passage, rows, stated.get(passage)):
            found.append(learned)
            explained.append(rows)
            stated.pop(passage, None)
    found += [unseen_jump(problem, jump, jolts.noise, _UNSEEN) for jump in stated.values()]
    return Learned(found, np.concatenate(explained))


def measured_jumps(problem: Problem, jolts: Jolts) -> Iterator[tuple[Jump, Indices, Array]]:
    """Each of the problem's jumps that the logs cross, with the steps of its crossings and the x in those."""
    known = {jump.passage: jump for jump in problem.jumps}
    for passage, rows in _crossings(problem, jolts):
        if passage in known:
            before, after = step_ends(jolts, rows)
            yield known[passage], rows, (before + after) / 2


def unseen_jump(problem: Problem, jump: Jump, noise: Array, share: float) -> LearnedJump:
    """As it is stated, within a `share` of its size along the border. `noise` is that of each variable."""
    x = border_states(problem, jump.passage)
    changes = np.nan_to_num(problem.evaluator(jump.change)(x), posinf=0, neginf=0)
    moved = {state.name: own for state, own in zip(problem.states, changes.T, strict=True) if own.any()}
    bands = {name: share * float(rms(own)) for name, own in moved.items()}
    width = sum(
        _radius(problem, jump.passage.level, x, own) for own in (_guards(problem), NOISE_DEVIATIONS * noise)
    )
    return _record(
        problem,
        jump.passage,
        width,
        0,
        {name: _Reset("0", repr(band), band) for name, band in bands.items()},
        {name: float(own.mean()) for name, own in moved.items()},
    )


def border_states(problem: Problem, passage: Passage) -> Array:
    """States of the operating range on a passage's part of the border."""
    x = problem.regions.border(passage.level, sample(problem.variables, _PROBES))[1]
    is_open = problem.evaluator([passage.gate])(x)[:, 0] > 0
    return x[is_open] if is_open.any() else x


def without_jumps(problem: Problem, runs: Sequence[Run], whole: Sequence[Run]) -> list[Run]:
    """The runs, broken at each step that may hold a jump. `whole` are the same runs with every state known."""
    evaluate = problem.evaluator(
        [own for jump in problem.jumps for own in (jump.passage.level, jump.passage.gate)]
    )
    widths, found = np.array([jump.width for jump in problem.jumps]), []
    for run, own in zip(runs, whole, strict=True):
        if problem.jumps and len(run.time) > 1:
            values = evaluate(wrap(problem.variables, own.x))
            before, after, gate = (
                values[:-1, ::2],
                values[1:, ::2],
                np.maximum(values[:-1, 1::2], values[1:, 1::2]),
            )
            may_jump = ((before <= widths) & (after >= -widths) & (after > before) & (gate > 0)).any(axis=1)
            reach = blurred_steps(own.blur, float(np.median(np.diff(run.time))))
            run = replace(run, connected=run.connected & ~maximum_filter1d(may_jump, 2 * reach + 1))
        found.append(run)
    return found


def _crossings(problem: Problem, jolts: Jolts) -> Iterator[tuple[Passage, Indices]]:
    """Each passage that the logs take, with the step of each crossing in which a jump is the most likely."""
    x, regions = wrap(problem.variables, jolts.x), problem.regions
    for number, face in enumerate(faces_of(regions)):
        level = problem.evaluator([face.value])(x)[:, 0]
        nearest = x[np.argsort(np.abs(level))[:_MOST_CROSSINGS]]
        width = _radius(problem, face.value, nearest, _guards(problem) + NOISE_DEVIATIONS * jolts.noise)
        for rises, first, last in _clean_passages(jolts, level, width):
            ways = np.column_stack([regions.first(x[first]), regions.first(x[last])])
            for source, target in np.unique(
                ways[(ways[:, 0] != ways[:, 1]) & (ways >= 0).all(axis=1)], axis=0
            ).tolist():
                passage = passage_of(regions, source, target, number, rises=rises)
                is_open = problem.evaluator([passage.gate])(x[first])[:, 0] > 0
                own = np.flatnonzero((ways == (source, target)).all(axis=1) & is_open)
                own = own[evenly(len(own), _MOST_CROSSINGS)]
                spans = (slice(first[k], last[k] + 1) for k in own)
                rows = np.array(
                    [span.start + jolts.sharpness[span].argmax() for span in spans], dtype=np.intp
                )
                if len(rows := rows[jolts.is_known[rows]]):
                    yield passage, rows


def _clean_passages(jolts: Jolts, level: Array, width: float) -> Iterator[tuple[bool, Indices, Indices]]:
    """In each direction, those with no other among the steps that measure a jolt. A vibration crosses to and fro."""
    both = {rises: jolts.passages(level if rises else -level, width) for rises in (True, False)}
    for rises, (first, last) in both.items():
        back_first, back_last = both[not rises]
        reach = jolts.half + jolts.side
        is_clean = np.searchsorted(back_last, first - reach) == np.searchsorted(back_first, last + reach)
        yield rises, first[is_clean], last[is_clean]


def _learned(
    problem: Problem, jolts: Jolts, passage: Passage, rows: Indices, stated: Jump | None
) -> LearnedJump | None:
    before, after = step_ends(jolts, rows)
    sizes, stands_out = jolts.sizes[rows], jolts.stands_out(rows)
    clear = _CLEAR_ERRORS * np.maximum(sizes.std(axis=0), jolts.deviation) / np.sqrt(len(rows))
    jumps = (stands_out.mean(axis=0) >= _OFTEN) | (
        np.abs(sizes.mean(axis=0)) > np.maximum(clear, np.median(jolts.least(rows), axis=0))
    )
    nominal = np.zeros_like(sizes)
    if stated:
        jumps |= [change != 0 for change in stated.change]
        nominal = np.nan_to_num(problem.evaluator(stated.change)((before + after) / 2), posinf=0, neginf=0)
    if not jumps.any():
        return None
    resets = {
        problem.states[j].name: _reset(problem, j, before, sizes[:, j], nominal[:, j], jolts.deviation[j])
        for j in np.flatnonzero(jumps).tolist()
    }
    guard, noise = (_radius(problem, passage.level, before, own) for own in (_guards(problem), jolts.noise))
    if (is_seen := stands_out.any(axis=1)).any():
        # The jumps may place their border better than the guard, which all borders of a variable share.
        ends = np.hstack([problem.evaluator([passage.level])(end[is_seen]) for end in (before, after)])
        guard = min(guard, float(np.abs(allowed_levels(ends, noise)).max()))
    means = {name: float(sizes[:, j].mean()) for j, name in zip(np.flatnonzero(jumps), resets, strict=True)}
    return _record(problem, passage, guard + NOISE_DEVIATIONS * noise, len(rows), resets, means)


def _reset(problem: Problem, state: int, x: Array, sizes: Array, nominal: Array, noise: float) -> _Reset:
    """Bayesian regression on the state itself, and on one more variable if the crossings call for it.

    Over half a variable's range, the error may change by as much as the jump is large. So the band grows at speeds
    at which the logs never cross.
    """
    errors, size, count = sizes - nominal, max(float(rms(sizes)), float(rms(nominal)), noise), len(x)

    def fitted(places: list[int]) -> tuple[Array, Array, float]:
        """The weights, their covariance, and the variance of a crossing."""
        design = np.column_stack([np.ones(count), x[:, places] - x[:, places].mean(axis=0)])
        precision = np.diag([0, *((problem.variables[k].span / 2 / size) ** 2 for k in places)])
        prior = variance = max(_SCATTER * size, noise) ** 2
        for _ in range(5):
            inverse = np.linalg.inv(design.T @ design + variance * precision)
            weights, used = inverse @ design.T @ errors, np.trace(inverse @ design.T @ design)
            squares = float(np.square(errors - design @ weights).sum())
            variance = (squares + _PRIOR_CROSSINGS * prior) / (count - used + _PRIOR_CROSSINGS)
        return weights, variance * inverse, variance

    plain = [k for k, one in enumerate(problem.variables) if not (one.periodic or one.slot)]
    places = [state] * (state in plain)
    if count >= _ENOUGH_FOR_MORE and (others := [[*places, k] for k in plain if k != state]):
        richer = min(others, key=lambda own: fitted(own)[2])
        places = richer if fitted(richer)[2] < _CLEARLY_LESS * fitted(places)[2] else places
    weights, covariance, variance = fitted(places)
    factor = stdtrit(max(count - len(weights), 0) + _PRIOR_CROSSINGS, (1 + problem.learning.confidence) / 2)
    terms = ["1", *(f"({problem.variables[k].name} - {x[:, k].mean():.9g})" for k in places)]

    def linear(row: Array) -> str:
        return " + ".join(f"{weight:.9g}*{term}" for weight, term in zip(row, terms, strict=True))

    squares = " + ".join(f"({linear(row)})**2" for row in np.linalg.cholesky(covariance).T)
    band = f"{factor:.6g}*sqrt({variance:.9g} + {squares})"
    return _Reset(linear(weights), band, float(factor * np.sqrt(variance + covariance[0, 0])))


def _record(
    problem: Problem,
    passage: Passage,
    width: float,
    crossings: int,
    resets: Mapping[str, _Reset],
    means: Mapping[str, float],
) -> LearnedJump:
    return LearnedJump(
        source=problem.regions.names[passage.source],
        target=problem.regions.names[passage.target],
        face=passage.face,
        rises=passage.rises,
        width=width,
        crossings=crossings,
        errors={name: reset.error for name, reset in resets.items()},
        bands={name: reset.band for name, reset in resets.items()},
        sizes={name: [means[name], reset.mean_band] for name, reset in resets.items()},
    )


def _guards(problem: Problem) -> Array:
    return np.array([problem.regions.guard.get(variable, 0.0) for variable in problem.variables])


def _radius(problem: Problem, level: sp.Expr, x: Array, widths: Array) -> float:
    """How far the level moves about these states, when each variable moves by up to its width."""
    radii = {
        one.symbol: sp.Float(width) for one, width in zip(problem.variables, widths, strict=True) if width > 0
    }
    moves = problem.evaluator([radius(level, radii)])(x)
    return float(np.median(moves[np.isfinite(moves)])) if np.isfinite(moves).any() else 0.0
