"""Dry friction on a driven state: a force against its motion that keeps its size down to the lowest speeds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.equations import SIGN, Equations, driven_quantities
from cbfgen.learning.identification.forward_fit import quiet_windows
from cbfgen.learning.identification.gains import told_gains
from cbfgen.learning.identification.prediction import (
    BLOCKS,
    STEPS_AHEAD,
    Equation,
    apart_from,
    is_better,
    mean_ahead,
)
from cbfgen.learning.labels.held_out import MATERIAL
from cbfgen.learning.labels.labels import rms
from cbfgen.logs.run import Run
from cbfgen.problem.calibration import FRICTION_WIDTH, Calibration, Friction
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable

# Friction is measured only where the machine slides for this share of the time.
_LEAST_SLIDING = 0.25


class Frictions(NamedTuple):
    found: dict[str, Friction]
    is_stuck: bool
    """Whether friction held the machine nearly all the time, so that the logs tell neither its size nor any gain."""


def find_frictions(problem: Problem, runs: Sequence[Run]) -> Frictions:
    """`runs` hold the acting inputs. Where friction turns, a jump of the input moves nothing: that is left out."""
    quantities, states = driven_quantities(problem), {state.name: state for state in problem.states}
    everywhere = Equations(problem, runs, quantities)
    steps, found, is_stuck = everywhere.steps, {}, False
    if len(steps.labels) < BLOCKS:
        return Frictions({}, False)
    window = max(
        quiet_windows(problem, steps, steps.labels.residual + steps.labels.nominal).shape[1], STEPS_AHEAD
    )
    for index, state in enumerate(states[quantity.name] for quantity in quantities):
        if state.periodic or not state.low < 0 < state.high:
            continue
        guess = Friction(
            size=0, width=friction_width(state, float(rms(steps.labels.nominal[:, index])), problem.dt)
        )
        sliding = Equations(
            with_turns_left_out(problem, {state.name: guess}), runs, quantities[index : index + 1]
        )
        if len(sliding.steps.labels) < _LEAST_SLIDING * len(steps.labels):
            is_stuck |= _size(everywhere, index, window) > 0
        elif (size := _size(sliding, 0, window)) > 0:
            found[state.name] = Friction(size=size, width=friction_width(state, size, problem.dt))
    return Frictions(found, is_stuck)


def with_turns_left_out(problem: Problem, frictions: dict[str, Friction]) -> Problem:
    """Its dynamics stay as they are, and only its labels go by these frictions."""
    return replace(problem, calibration=Calibration(frictions=frictions)) if frictions else problem


def friction_width(speed: Variable, deceleration: float, dt: float) -> float:
    """No less than what the friction takes from the speed in one period, or a step of the model would overshoot."""
    return max(FRICTION_WIDTH * speed.span, deceleration * dt)


def _reverses(equation: Equation, window: int) -> bool:
    """Within one region, and for long enough to be held out. Regions by direction have their friction already."""
    signs = equation.drift[:, SIGN]
    return bool(min((signs > 0).sum(), (signs < 0).sum()) > max(BLOCKS * window, len(signs) / BLOCKS))


def _size(source: Equations, index: int, window: int) -> float:
    """Zero, unless friction predicts each block of the logs materially better from the others."""
    each = (source.of(region, index) for region in range(len(source.problem.regions.names)))
    if not (equations := [one for one in each if one and _reverses(one, window)]):
        return 0.0
    signs, errors = np.vstack([_own_parts(one, window) for one in equations]).T
    blocks = np.arange(len(signs)) * BLOCKS // len(signs)
    products, squares = np.bincount(blocks, signs * errors), np.bincount(blocks, signs**2)
    left = (
        errors
        - signs * ((products.sum() - products) / (squares.sum() - squares + np.finfo(float).tiny))[blocks]
    )
    floor = IMMATERIAL * max(rms(one.pushes.sum(axis=1)) for one in equations)
    is_material = np.mean(errors**2) - np.mean(left**2) > MATERIAL * (np.mean(errors**2) + floor**2)
    if not (is_material and is_better(left[::window], errors[::window])):
        return 0.0
    # Least squares may have the gains wrong, and the friction with them.
    settled = [
        replace(
            one,
            residual=one.residual - one.pushes @ told_gains(one, window, STEPS_AHEAD).errors,
            pushes=0 * one.pushes,
        )
        for one in equations
    ]
    signs, errors = np.vstack([_own_parts(one, window) for one in settled]).T
    return float(-signs @ errors / (signs @ signs))


def _own_parts(equation: Equation, window: int) -> Array:
    """The state's sign and the residual, over windows, without what the inputs and the smooth features explain."""
    smooth = replace(equation, drift=np.delete(equation.drift, SIGN, axis=1)).design
    sides = np.column_stack([equation.drift[:, SIGN], equation.residual])
    return apart_from(mean_ahead(smooth, window), mean_ahead(sides, window))
