"""The actuators: each input's dead time and first-order lag, and the input that acts on the machine after them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple, TypedDict

import numpy as np
import scipy  # It loads scipy.signal, which takes a second, at the first use.

from cbfgen.arrays import Array, Mask
from cbfgen.findings import Finding, Severity
from cbfgen.learning.labels.labels import wild_rows
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import Variable

# After this many time constants, 86 % of an unknown earlier input has left the actuator.
SETTLING_LAGS = 2
# However slow the actuator, at most this share of a stretch of log is given up for it to settle.
MOST_SETTLING_SHARE = 0.25


class Actuator(TypedDict):
    """In seconds."""

    delay: float
    lag: float


class Source(StrEnum):
    """What an input's column holds."""

    HELD = "held"
    """The command, which was held until the next sample."""
    MEASURED = "measured"
    """That with white noise, which labels average away."""
    SAMPLED = "sampled"
    """Samples of an input that moved on between them."""
    UNLIMITED = "unlimited"
    """The command before the drive kept it to the stated slew."""


class Response(NamedTuple):
    """How a logged command turns into the acting input."""

    delay: float
    lag: float
    starts_at_zero: bool = False
    """Whether the input was zero before each log, rather than settled at its first value."""
    source: Source = Source.HELD


def stated_actuators(problem: Problem) -> dict[str, Actuator]:
    """What the problem file says: [online], then [log] input_delay, then none."""
    unstated = (None,) * len(problem.inputs)
    delays, lags = (problem.online.delay, problem.online.lag) if problem.online else (unstated, unstated)
    return {
        u.name: Actuator(delay=problem.log.input_delay if delay is None else delay, lag=lag or 0.0)
        for u, delay, lag in zip(problem.inputs, delays, lags, strict=True)
    }


def stated_responses(problem: Problem) -> list[Response]:
    return [Response(one["delay"], one["lag"]) for one in stated_actuators(problem).values()]


def whole_periods(actuator: Actuator, dt: float) -> tuple[int, float]:
    """The dead time in whole periods, and the lag with what is left of the dead time added."""
    periods = math.floor(actuator["delay"] / dt + 1e-6)
    rest = actuator["delay"] - periods * dt
    return periods, actuator["lag"] + (rest if rest > 1e-6 * dt else 0.0)


def lag_factors(lag: float, period: float) -> tuple[float, float]:
    """The share of a step in the command that has not yet acted: after one period, and on average over it."""
    if lag == 0:
        return 0.0, 0.0
    return math.exp(-period / lag), -math.expm1(-period / lag) * lag / period


def sample_period(run: Run) -> float:
    return float(np.median(np.diff(run.time))) if len(run.time) > 1 else 1.0


def commands(run: Run, index: int, variable: Variable) -> Array:
    """An input's column without its wild values, which a lag would spread over the samples that follow."""
    u = run.u[:, index]
    return np.where(_is_wild(u, variable), np.median(u), u)


def read_as(source: Source, problem: Problem, run: Run, index: int) -> Array:
    """The command that, held over each step, does what the input did."""
    u = commands(run, index, problem.inputs[index])
    if source == Source.SAMPLED:
        return u + np.append(np.diff(u) * run.connected, 0) / 2
    if source == Source.UNLIMITED and problem.online and np.isfinite(slew := problem.online.slew[index]):
        limited = u.tolist()
        for k, most in enumerate(np.where(run.connected, slew * np.diff(run.time), np.inf).tolist()):
            limited[k + 1] = min(max(limited[k + 1], limited[k] - most), limited[k] + most)
        return np.array(limited)
    return u


def held_runs(problem: Problem, runs: Sequence[Run], sources: Mapping[str, str]) -> list[Run]:
    """The runs with each input read as its source says. Wild values stay, to be left out."""

    def column(run: Run, index: int, variable: Variable) -> Array:
        held = read_as(Source(sources.get(variable.name, Source.HELD)), problem, run, index)
        return np.where(_is_wild(run.u[:, index], variable), run.u[:, index], held)

    if not sources:
        return list(runs)
    return [
        replace(run, u=np.column_stack([column(run, *one) for one in enumerate(problem.inputs)]))
        for run in runs
    ]


def acting_input(command: Array, period: float, response: Response) -> Array:
    """The mean over each sample period of the input that acts, for commands that are held for `period`."""
    earlier = 0.0 if response.starts_at_zero else command[0]
    samples = np.arange(-1, len(command))
    delayed = np.interp(samples[1:] - response.delay / period, samples, np.append(earlier, command))
    left_after, left_on_average = lag_factors(response.lag, period)
    at_end, _ = scipy.signal.lfilter([1 - left_after], [1, -left_after], delayed, zi=[left_after * earlier])
    return delayed + left_on_average * (np.append(earlier, at_end[:-1]) - delayed)


def acting_runs(problem: Problem, runs: Sequence[Run], actuators: Mapping[str, Actuator]) -> list[Run]:
    """The runs with the acting inputs in place of the commands. Without [online] they stay as they are."""
    if problem.online is None:
        return list(runs)
    return [acting_run(problem, run, actuators) for run in runs]


def acting_run(problem: Problem, run: Run, actuators: Mapping[str, Actuator]) -> Run:
    u, responses = run.u.copy(), []
    for index, variable in enumerate(problem.inputs):
        actuator = actuators[variable.name]
        responses.append(response := Response(actuator["delay"] - run.input_delay, actuator["lag"]))
        if response.delay or response.lag:
            acting = acting_input(commands(run, index, variable), sample_period(run), response)
            u[:, index] = np.where(_is_wild(u[:, index], variable), u[:, index], acting)
    return with_acting_inputs(run, u, responses)


def with_acting_inputs(run: Run, u: Array, responses: Iterable[Response]) -> Run:
    """The run with the inputs `u` that the responses give, and without the steps in which those are not known."""
    settling = max(0.0, *(response.delay + SETTLING_LAGS * response.lag for response in responses))
    return replace(run, u=u, connected=run.connected & is_settled(run, settling))


def is_settled(run: Run, seconds: float) -> Mask:
    """False for the first steps after the start and after each gap, where commands that were not logged still act."""
    found = np.ones(len(run.connected), dtype=bool)
    starts, settling = np.append(0, np.flatnonzero(~run.connected) + 1), round(seconds / sample_period(run))
    for start, length in zip(starts, np.diff(starts, append=len(run.time)), strict=True):
        steps = min(settling, int(MOST_SETTLING_SHARE * length))
        found[start : start + steps] = False
    return found


def _is_wild(u: Array, variable: Variable) -> Mask:
    return wild_rows([variable], u[:, None])


def describe_actuator(actuator: Actuator) -> str:
    """Such as "0.04 s of dead time and a lag of 0.07 s"; empty for an actuator that acts at once."""
    parts = []
    if actuator["delay"]:
        parts.append(f"{actuator['delay']:.3g} s of dead time")
    if actuator["lag"]:
        parts.append(f"a lag of {actuator['lag']:.3g} s")
    return " and ".join(parts)


def actuator_warnings(problem: Problem, actuators: Mapping[str, Actuator]) -> Iterator[Finding]:
    """The step without memory cannot allow for a slow actuator, whether found or declared."""
    if problem.online is not None:
        return
    slow = _listed(actuators)
    source = "the logs or [log] input_delay show"
    if not slow and problem.plant is not None:
        simulated = zip(problem.inputs, problem.plant.delay, problem.plant.lag, strict=True)
        slow = _listed({u.name: Actuator(delay=delay, lag=lag) for u, delay, lag in simulated})
        source = "[plant] has"
    if slow:
        yield Finding(
            f"{source} a slow actuator: {slow}. This filter takes every input to act at once, so h can fall "
            "below zero under a positive status.",
            "Add an empty [online] table to the problem file, and call the online step, which predicts over "
            "the delay and the lag.",
            "online",
            Severity.UNSAFE,
        )


def _listed(actuators: Mapping[str, Actuator]) -> str:
    described = {name: describe_actuator(actuator) for name, actuator in actuators.items()}
    return "; ".join(f"'{name}' has {text}" for name, text in described.items() if text)
