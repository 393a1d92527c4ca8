"""What the C allows for its own rounding, when it forms a cone and when it bounds a margin without one."""

import math
from typing import NamedTuple

from cbfgen.emit.compact import blend_bounds
from cbfgen.emit.feature_tables import lanes
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64, Real
from cbfgen.emit.tables import Tables
from cbfgen.problem.problem import Problem

# In float32, the s of (b + r)^2 <= (1 + s) b^2 + (1 + 1/s) r^2, for a band b and the rounding r of a cone's mean.
MEAN_SPLIT = 0.02
# Factors on a bound's weights, for the rounding of the sums that they are in.
_SINGLE_ALLOWANCE, _DOUBLE_ALLOWANCE = 1.01, 1.0001
# Beside its additions, a term goes through fewer roundings than this: its products, and the cone's blend.
_OTHER_ROUNDOFFS = 8


class BoundAllowances(NamedTuple):
    """Of the bounds in templates/filter/gradient_form.c.j2, which says what each is."""

    sum_rounding: float
    state_sum_rounding: float
    band_per_error: float
    diagonal: float
    variance: float


def diagonal_rounding(problem: Problem, real: Real, tables: Tables) -> float:
    """The share of its diagonal that outweighs the rounding of every entry of a spread."""
    # A sum of products errs by a roundoff for each addition that one of its terms goes through.
    additions = (
        tables.most_rows // lanes(real) + lanes(real) + len(problem.channels) * problem.learning.shared
    )
    return (len(problem.inputs) + 1) * (additions + _OTHER_ROUNDOFFS) * real.roundoff


def bound_allowances(problem: Problem, options: Options, tables: Tables, states: int) -> BoundAllowances:
    """For gradients that run over this many states."""
    real, terms = options.type, len(problem.inputs) + 1
    rounding = (states + terms + _OTHER_ROUNDOFFS) * real.roundoff
    on_missed = 1 + 1 / blend_bounds(tables.has_kernels)[0] if options.posterior == "compact" else 1.0
    # In float32, `allow_for_rounding` in assemble.c.j2 adds the mean's error to the band, with this weight.
    weight = (1 + 1 / MEAN_SPLIT) * on_missed if tables.gps else 1 + MEAN_SPLIT
    return BoundAllowances(
        # Twice, to cover the rounding of the bound that is formed with it.
        sum_rounding=2 * rounding,
        state_sum_rounding=(states + 2) * real.roundoff,
        band_per_error=0.0 if real == FLOAT64 else math.sqrt(_SINGLE_ALLOWANCE * terms * weight),
        diagonal=4 * (diagonal_rounding(problem, real, tables) + terms * rounding),
        variance=_DOUBLE_ALLOWANCE if real == FLOAT64 else _SINGLE_ALLOWANCE + MEAN_SPLIT,
    )
