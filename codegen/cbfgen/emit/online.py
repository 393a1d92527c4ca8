"""What the templates of the online step need, from the settings that the model holds."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

from cbfgen.design.observer import (
    GATE_PER_PEAK,
    LARGEST_GAIN,
    PEAK_FADING,
    REFRESH_PERIODS,
    alarm_of,
    observer_of,
)
from cbfgen.emit.real import Real
from cbfgen.emit.screening import is_screened
from cbfgen.learning.actuator import describe_actuator, lag_factors, whole_periods
from cbfgen.learning.model import Model
from cbfgen.learning.online_record import OnlineSettings
from cbfgen.problem.moving_signals import moving_signals

_CONSTANTS = (
    ("GATE_PER_PEAK", GATE_PER_PEAK, "an innovation is believed up to this many times the earlier ones"),
    ("PEAK_FADING", PEAK_FADING, "of the largest recent innovation, in each period"),
    ("LARGEST_GAIN", LARGEST_GAIN, "of the estimated relative change of the inputs' effect"),
)


class Row(NamedTuple):
    """One entry of a table of structs, as C literals by the fields' names."""

    title: str
    fields: dict[str, str]


def online_context(model: Model, real: Real) -> dict[str, Any] | None:
    """None for a problem without [online]."""
    problem = model.problem
    if problem.online is None:
        return None
    settings: OnlineSettings = model.summary["online"]
    inputs = [_input(model, real, index, slew) for index, slew in enumerate(problem.online.slew)]
    states, barriers = settings["states"].values(), settings["barriers"].values()
    is_curved = any(barrier["curvature_weight"] for barrier in barriers)
    has_lag = any(state["lag"] for state in states)
    moving = list(moving_signals(problem)) if any(settings["signal_leads"].values()) else []
    is_slow = has_lag or settings["strides"] > 0
    names = [state.name for state in problem.states]
    return {
        "constants": [
            {"name": name, "value": value, "meaning": text}
            for name, value, text in (() if model.estimator else _CONSTANTS)
        ],
        "given": "MEASURED" if model.estimator else "NX",
        "inputs": inputs,
        "states": [_state(model, real, index) for index in range(len(names))],
        "queue": max(int(one.fields["periods"]) for one in inputs) + 1,
        "refresh_periods": REFRESH_PERIODS,
        "strides": settings["strides"],
        "has_lag": has_lag,
        "is_slow": is_slow,
        "is_prompt": not (is_slow or moving) and is_screened(problem, learned=bool(model.regions)),
        "has_slew": any(map(math.isfinite, problem.online.slew)),
        "has_stand_in": any(settings["stand_ins"].values()),
        "is_curved": is_curved,
        "has_probe": is_curved
        and (bool(moving) or any(not (state["periods"] or state["lag"]) for state in states)),
        "moving": moving,
        "signal_leads": list(settings["signal_leads"].values()),
        "learned_states": [names.index(channel.name) for channel in problem.channels if model.regions],
        "reserves": [barrier["reserve"] for barrier in barriers],
        "curvature_weights": [barrier["curvature_weight"] for barrier in barriers],
        "top_indices": [end - 1 for end in accumulate(len(barrier.levels) for barrier in problem.barriers)],
    }


def _input(model: Model, real: Real, index: int, slew: float) -> Row:
    variable, dt = model.problem.inputs[index], model.problem.dt
    actuator, settings = model.summary["actuators"][variable.name], model.summary["online"]
    periods, lag = whole_periods(actuator, dt)
    horizon, shared_lag = settings["input_periods"][variable.name], settings["input_lags"][variable.name]
    lower, upper = real.inward(variable.low, variable.high)
    lower, upper = (lower, upper) if lower <= upper else (variable.low, variable.low)
    left_after, left_on_average = lag_factors(lag, dt)
    reals = {
        "lower": lower,
        "upper": upper,
        "slew": slew * dt if math.isfinite(slew) else 0.0,
        "left_after": left_after,
        "left_on_average": left_on_average,
        "recent_rate": 1 - lag_factors(horizon * dt + shared_lag, dt)[0],
        "own_share": lag / shared_lag if shared_lag else 1.0,
        "stand_in": settings["stand_ins"][variable.name],
    }
    title = f"{variable.name}: {describe_actuator(actuator) or 'acts at once'}"
    return labelled_row(title, real, reals, periods=periods, horizon=horizon)


def _state(model: Model, real: Real, index: int) -> Row:
    variable = model.problem.states[index]
    settings = model.summary["online"]["states"][variable.name]
    reals = {"weight": settings["weight"], "lag": settings["lag"]}
    if model.estimator:
        reals |= alarm_of(settings, model.problem.dt)._asdict()
    else:
        reals |= observer_of(settings, variable.span, model.problem.dt)._asdict()
        reals["span"] = variable.span if variable.periodic else 0.0
    title = (
        f"{variable.name}: bandwidth {settings['bandwidth']:g} rad/s, sensor noise {settings['noise']:.2g}"
    )
    return labelled_row(title, real, reals, horizon=settings["periods"])


def labelled_row(title: str, real: Real, reals: dict[str, float], **counts: int) -> Row:
    literals = {field: real.literal(value) for field, value in reals.items()}
    return Row(title, literals | {field: str(count) for field, count in counts.items()})
