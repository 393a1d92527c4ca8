"""The compiled steps of a filter that looks ahead, against the reference's rollouts and answers."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.look_ahead_reference import Case, LookAhead
from cbfgen.dynamics.motion_graph import has_kernels
from cbfgen.dynamics.rollout import Past
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.problem.variables import describe, wrap
from cbfgen_runtime import OnlineResult, Result, Status

# On a row, over its scale: in float64, in float32, and where a compact kernel stands in for the exact one.
_EXACT, _SINGLE, _COMPACT = 1e-6, 3e-3, 2e-2
# On an answer, as a share of the inputs' ranges, in float64 and in float32.
_EXACT_INPUT, _SINGLE_INPUT = 1e-4, 2e-2
# A rollout switches at borders and saturations, and two rows may tie, so rounding can send a few steps another way.
# This share of them may differ; but none that is admitted may have a row below this, by the reference.
_MOST_APART, _WORST_ROW = 0.03, -0.05
# This many steps are also solved by Clarabel. Rollouts are taken in batches of about this many rows.
_SOLVED, _BATCH_ROWS = 100, 2_000_000


class LookedAhead(NamedTuple):
    x: Array
    """Where the rollouts start."""
    case: Case
    result: Result | OnlineResult
    past: Past | None = None


def look_ahead_faults(model: Model, options: Options, steps: Sequence[LookedAhead]) -> Iterator[str]:
    """Every positive status must have a safe rollout, and nearly every answer must be the reference's."""
    ahead, problem = LookAhead(model), model.problem
    is_compact, is_single = options.posterior == "compact" and has_kernels(model), options.type != FLOAT64
    on_row = _COMPACT if is_compact else _SINGLE if is_single else _EXACT

    def said(step: LookedAhead) -> str:
        place = describe(problem.variables, step.x)
        return f"at {place}, u_ref = {step.case.u_ref}: {step.result.status.name} with u = {step.result.u}"

    kept = [step for step in steps if step.result.status != Status.INFEASIBLE]
    apart = []
    for batch in _batches(ahead, kept):
        x, past = _starts(model, batch)
        leasts = ahead.least(x, np.array([step.result.u for step in batch]), past)
        for step, least in zip(batch, leasts.max(axis=0), strict=True):
            if least < _WORST_ROW or step.result.margin < -options.type.tolerance:
                yield f"{said(step)}, whose rollout has a row of {least:.3g} of its scale"
            elif step.result.margin > least + on_row * (1 + abs(least)):
                apart.append(
                    f"{said(step)} reports a margin of {step.result.margin:.6g}, and has {least:.6g}"
                )
    yield from _if_many(apart, len(kept))
    if is_compact:
        # A compact band is wider than the exact one, so its answers are more careful.
        return
    solved, apart = [steps[k] for k in evenly(len(steps), _SOLVED)], []
    on_input = (_SINGLE_INPUT if is_single else _EXACT_INPUT) * ahead.backup.anchor.sizes
    for batch in _batches(ahead, solved):
        x, past = _starts(model, batch)
        for step, (expected, _) in zip(batch, ahead.answers(x, [s.case for s in batch], past), strict=True):
            # Where neither is safe, the two inputs that are tried may be about as bad.
            is_refused = step.result.status == Status.INFEASIBLE
            if expected.status > 0 and (
                expected.margin > on_row
                if is_refused
                else (np.abs(step.result.u - expected.u) > on_input).any()
            ):
                apart.append(
                    f"{said(step)}, and the reference has {expected.status.name} with u = {expected.u}"
                )
    yield from _if_many(apart, len(solved))


def _if_many(faults: list[str], steps: int) -> list[str]:
    return faults if len(faults) > max(_MOST_APART * steps, 1) else []


def _batches(ahead: LookAhead, steps: Sequence[LookedAhead]) -> Iterator[Sequence[LookedAhead]]:
    rows = len(ahead.backup.strides) * len(ahead.limits.scales) * (len(ahead.model.problem.inputs) + 3)
    size = max(_BATCH_ROWS // rows, 1)
    return (steps[first : first + size] for first in range(0, len(steps), size))


def _starts(model: Model, steps: Sequence[LookedAhead]) -> tuple[Array, Past | None]:
    x, pasts = (
        wrap(model.problem.variables, np.array([step.x for step in steps])),
        [s.past for s in steps if s.past],
    )
    if not pasts:
        return x, None
    return x, type(pasts[0])(
        *(np.concatenate([getattr(past, part.name) for past in pasts]) for part in fields(pasts[0]))
    )
