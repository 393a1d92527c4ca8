"""When a barrier's cone admits an input, and why a step is infeasible.

The three conditions are the paper's, for one cone and inputs without limits. Write y' spread y = |w|^2 + s^2 with
w affine in u, and mean . y = d + gamma . w. The best margin is then d - s sqrt(1 - |gamma|^2), or unbounded.
"""

import math
from collections.abc import Callable, Collection
from typing import Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from cbfgen.arrays import Array
from cbfgen.checking.look_ahead_reference import LookAhead, without_band
from cbfgen.checking.socp import ConeProgram
from cbfgen.dynamics.rollout import exact_residuals
from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import load_model
from cbfgen_runtime import Cone, Filter, Status
from cbfgen_runtime.manifest import Manifest

Cause = Literal[
    "data",
    "actuator",
    "conflict",
    "constraint",
    "constraints",
    "late",
    "noise",
    "lag",
    "slew",
    "model",
    "period",
    "horizon",
    "sensors",
]
"""The last seven show only in a closed loop."""

# With the inputs scaled to unit variance, a direction whose variance is below this has no uncertainty.
_NO_VARIANCE = 1e-13
# A gain below this share of all the gains is rounding.
_NO_GAIN = 1e-9
_CURES: dict[Cause, str] = {
    "data": "too little data here: the learned mean allows a safe input, but not with its uncertainty. "
    "Log runs near this state with varied inputs.",
    "actuator": "the actuator is too weak: no input within the limits has enough effect, even with no uncertainty. "
    "Lower the barrier's rate so that it acts earlier, or raise the limits.",
    "conflict": "barriers in conflict: each can be kept alone, but no input keeps them together. "
    "Move them further apart.",
    "constraint": "the constraints on the inputs rule out every safe input, though the limits alone would allow one. "
    "Lower the barrier's rate so that it acts earlier, or loosen the constraint.",
    "constraints": "constraints in conflict: no input within the limits keeps them together. Loosen one.",
    "late": "too late: from here the backup controller cannot keep it, even with no uncertainty. The filter keeps the "
    "machine away from such states, so start it where the status is positive. If it came here under the filter, "
    "the model is wrong: log such runs, or add [online].",
}


class Explanation(TypedDict):
    feasible: bool
    cause: Cause | None
    barriers: list[str]
    constraints: list[str]
    """With `barriers`, a set that cannot hold together, and from which none can be left out."""
    message: str
    """The cause and its cure, in words."""


def exact_condition(cone: Cone) -> bool:
    """Whether some u has mean . y >= 0 and y' (spread - mean mean') y <= 0, where y = [1, *u].

    Args:
        cone: one barrier's cone, from `cones`.

    Returns:
        True exactly when an input without limits satisfies the cone.
    """
    gamma, level, floor = _reduced(cone)
    if gamma >= 1:
        return gamma > 1 or level > 0 or (level == 0 and floor == 0)
    return level >= floor * math.sqrt(1 - gamma**2)


def necessary_condition(cone: Cone) -> bool:
    """Whether mean spread^-1 mean' >= 1, where the mean includes alpha(h).

    Args:
        cone: one barrier's cone, from `cones`.

    Returns:
        False only if no input satisfies the cone.
    """
    gamma, level, floor = _reduced(cone)
    return gamma >= 1 or level**2 >= floor**2 * (1 - gamma**2)


def sufficient_condition(cone: Cone) -> bool:
    """Whether the input block of spread - mean mean' has a negative eigenvalue.

    The paper asks that the block be negative definite, which it cannot be with two or more inputs.

    Args:
        cone: one barrier's cone, from `cones`.

    Returns:
        True only if a large enough input satisfies the cone.
    """
    return _reduced(cone)[0] > 1


def _reduced(cone: Cone) -> tuple[float, float, float]:
    """|gamma|, d and s. |gamma| is infinite where an input acts with no uncertainty."""
    mean, spread = np.asarray(cone.mean, dtype=float), np.asarray(cone.spread, dtype=float)
    units = np.sqrt(np.maximum(np.diag(spread)[1:], 0))
    units = np.where(units > 0, units, np.where(mean[1:] != 0, np.abs(mean[1:]), 1.0))
    values, vectors = np.linalg.eigh(spread[1:, 1:] / np.outer(units, units))
    gains, coupling = (mean[1:] / units) @ vectors, (spread[0, 1:] / units) @ vectors
    uncertain = values > _NO_VARIANCE
    if (np.abs(gains[~uncertain]) > _NO_GAIN * np.linalg.norm(gains)).any():
        return math.inf, 0.0, 0.0
    gamma, shift = (part[uncertain] / np.sqrt(values[uncertain]) for part in (gains, coupling))
    return (
        float(np.linalg.norm(gamma)),
        float(mean[0] - gamma @ shift),
        math.sqrt(max(spread[0, 0] - shift @ shift, 0)),
    )


def explanation(compiled: Filter, x: ArrayLike) -> Explanation:
    """From this one step's cones. A filter that looks ahead needs its model, which is read from its bundle."""
    manifest = compiled.manifest
    try:
        cones = dict(list(compiled.cones(x).items())[len(manifest["goals"]) :])
    except ValueError as error:
        raise CbfgenError(f"{manifest['name']}: {error}.") from None
    result = Filter.step(compiled, x)
    if result.status != Status.INFEASIBLE:
        return {
            "feasible": True,
            "cause": None,
            "barriers": [],
            "constraints": [],
            "message": "an input satisfies every barrier here.",
        }
    cause, culprits, blamed = _blame(manifest, cones, compiled.constraints(x))
    if cause != "constraints" and result.barrier in manifest.get("plain_barriers", ()):
        model = load_model(compiled.folder) if compiled.folder else None
        cause = (
            "data" if model and _is_safe_on_the_mean(model, np.asarray(x, dtype=float), result.u) else "late"
        )
        culprits, blamed = [str(result.barrier)], []
    return {
        "feasible": False,
        "cause": cause,
        "barriers": list(culprits),
        "constraints": list(blamed),
        "message": f"{', '.join([*culprits, *blamed])}: {_CURES[cause]}",
    }


def _is_safe_on_the_mean(model: Model, x: Array, u: Array) -> bool:
    return bool(model.regions) and bool(
        LookAhead(model, without_band(exact_residuals(model))).least(x.reshape(1, -1), u[None]).max() >= 0
    )


def _blame(
    manifest: Manifest, cones: dict[str, Cone], rules: dict[str, Cone]
) -> tuple[Cause, Collection[str], Collection[str]]:
    """The cause, and the barriers' `cones` and the constraints' `rules` at fault.

    The uncertainty, the constraints and the limits are taken away in turn, until an input exists.
    """
    low, high = np.array(list(manifest["limits"].values()), dtype=float).T
    low, high, ones = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf), np.ones(len(low))
    limited, unlimited = (
        ConeProgram(low, high, ones, []),
        ConeProgram(-np.inf * ones, np.inf * ones, ones, []),
    )
    certain = {name: Cone(cone.mean, 0 * cone.spread) for name, cone in cones.items()}
    tolerance = manifest["tolerance"]

    def holds(program: ConeProgram, chosen: dict[str, Cone], kept: dict[str, Cone]) -> bool:
        scales = [manifest["scales"][name.partition("@")[0]] for name in chosen]
        return program.best_margin(list(chosen.values()), scales, list(kept.values()))[0] >= -tolerance

    def agree(kept: dict[str, Cone]) -> bool:
        return limited.best_margin(list(kept.values()), [1.0] * len(kept))[0] >= -tolerance

    if not agree(rules):
        return "constraints", {}, _fewest(rules, agree)
    if holds(limited, certain, rules):
        return "data", _fewest(cones, lambda some: holds(limited, some, rules)), {}
    if rules and holds(limited, certain, {}):
        culprits = _fewest(certain, lambda some: holds(limited, some, rules))
        return "constraint", culprits, _fewest(rules, lambda some: holds(limited, culprits, some))
    if holds(unlimited, certain, {}) or not all(exact_condition(cone) for cone in certain.values()):
        return "actuator", _fewest(certain, lambda some: holds(limited, some, {})), {}
    return "conflict", _fewest(certain, lambda some: holds(unlimited, some, {})), {}


def _fewest(cones: dict[str, Cone], holds: Callable[[dict[str, Cone]], bool]) -> dict[str, Cone]:
    """A part of the cones that still fails, and from which none can be left out. Tries halves, then quarters."""
    size = len(cones)
    while size > 1:
        size, names = (size + 1) // 2, list(cones)
        for first in range(0, len(names), size):
            others = {name: cone for name, cone in cones.items() if name not in names[first : first + size]}
            cones = others if others and not holds(others) else cones
    return cones
