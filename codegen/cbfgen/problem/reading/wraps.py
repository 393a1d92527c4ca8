"""A barrier on a periodic variable must not jump where that wraps."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Certificate, Flow
from cbfgen.problem.reading.document import Document
from cbfgen.problem.variables import Variable, sample, with_full_slots

_PROBES = 512
# h counts as jumping from this share of its largest size, which lets a range of [-3.14, 3.14] pass.
_WRAP_JUMP = 0.01


def check_wraps(document: Document, barriers: Sequence[Certificate], flow: Flow) -> None:
    """Refuse an h that jumps where a periodic variable wraps, unless the barriers keep the machine from there."""
    variables = flow.states + flow.signals
    for index, variable in enumerate(variables):
        if not variable.periodic:
            continue
        states = with_full_slots(variables, sample(variables, _PROBES))
        heights, sides = vectorised([b.levels[0] for b in barriers], [v.symbol for v in variables]), []
        for end in (variable.low, variable.high):
            x = states.copy()
            x[:, index] = end
            sides.append(heights(x))
        is_reached = (sides[0] >= 0).all(axis=1) | (sides[1] >= 0).all(axis=1)
        sizes = np.nanmax(np.abs(heights(states)), axis=0, initial=0)
        jumps = (np.abs(sides[0] - sides[1]) > _WRAP_JUMP * sizes)[is_reached].any(axis=0)
        for barrier in (barrier for barrier, jump in zip(barriers, jumps, strict=True) if jump):
            pieces = [b.levels[0] for b in barriers if b.stated_name == barrier.stated_name]
            raise document.error(
                ("barriers", barrier.table, "h"),
                f"h jumps where '{variable.name}' wraps from {variable.high:.4g} to {variable.low:.4g}, so the filter "
                f"would lose the limit there. {_cosine_form(pieces, variable)} For a limit on the number "
                f"of turns, take '{variable.name}' out of `periodic`.",
            )


def _cosine_form(pieces: Sequence[sp.Expr], variable: Variable) -> str:
    """The same safe arc without a jump, where h is of this angle alone and is safe on one arc."""
    name, scale = variable.name, 2 * math.pi / variable.span
    factor = "" if math.isclose(scale, 1) else f"{scale:.6g}*"
    if symbols_in(pieces) == {variable.symbol}:
        angles = np.linspace(variable.low - variable.span, variable.high + variable.span, 300_001)
        safe = angles[vectorised(pieces, [variable.symbol])(angles[:, None]).min(axis=1) >= 0]
        if len(safe) and 0 < np.ptp(safe) < variable.span:
            centre, half = (safe[0] + safe[-1]) / 2, (np.ptp(safe) + angles[1] - angles[0]) / 2
            shifted = f"{name} {'-' if centre >= 0 else '+'} {abs(centre):.4g}"
            angle = f"{factor}({shifted})" if factor else shifted
            return f'Write it with a cosine: h = "cos({angle}) - cos({scale * half:.4g})".'
    angle = f"{factor}({name} - centre)" if factor else f"{name} - centre"
    return f"Write it with a cosine: cos({angle}) - cos({factor}half_width) is safe on one arc."
