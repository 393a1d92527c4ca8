"""From channels, each at its own times, to the rows of a run."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from cbfgen.arrays import Array, Mask
from cbfgen.errors import LogError
from cbfgen.logs.catalogue import Catalogue
from cbfgen.logs.channel import Channel
from cbfgen.logs.keep import NOT_KEPT, keep_condition, meets, names_in
from cbfgen.logs.recording import counted
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem
from cbfgen.problem.variables import wrap

_DELAYED = "before the first delayed input"
_PAUSE_STEPS = 10
"""A step this many times both dt and the median step is a gap, however many such steps there are."""
_USUAL_PERIODS = (1 / 8, 4)
"""In units of dt. Outside these, the unit of the time is probably wrong."""
_SLOWER = 1.5
"""A sensor whose period is this many times the rows' is not interpolated."""
_SLOW_STATE = 2.5
"""Interpolating a state that is logged this many times less often hides its dynamics."""


def align(problem: Problem, channels: Mapping[str, Channel | float], catalogue: Catalogue) -> Run:
    """The rows are the samples of the state that has most. Other states are interpolated, the rest held.

    With [sensors] an input may give the rows too, and a row needs no sensor's sample.
    """
    source = catalogue.source
    logged = {name: channel for name, channel in channels.items() if isinstance(channel, Channel)}
    read = [one.name for one in problem.outputs.variables + (problem.states if problem.sensors else ())]
    states = {
        one.name: logged[one.name]
        for one in problem.measured[: len(problem.sensors or problem.states)]
        if one.name in logged
    }
    if not states:
        raise LogError(f"{source}: every state is a constant under [log.columns]. Map them to columns.")
    recordings = list({id(recording): recording for recording in catalogue.used.values()}.values())
    if len(recordings) > 1 and (reset := next((r for r in recordings if len(r.resets)), None)):
        raise LogError(
            f"{reset.table.source}: its clock goes back, so its rows cannot be matched with those on another "
            "clock. Split the log where the clock restarts."
        )
    inputs = [logged[u.name] for u in problem.inputs if problem.sensors and u.name in logged]
    grid = max([*states.values(), *inputs], key=lambda channel: len(channel.time))
    time, is_gap = grid.time, _gaps(grid, problem.dt)

    dropped = sum((recording.dropped for recording in recordings), Counter[str]())
    dropped["a repeated time stamp"] = max(r.repeats(entry.column) for entry, r in catalogue.used.items())
    needed = [one.name for one in problem.variables + problem.inputs if one.name not in read]
    columns, is_kept, lacking = _resampled(problem, {name: channels[name] for name in needed}, time)
    is_wanted = _is_wanted(problem, channels, time)
    dropped += lacking + Counter({NOT_KEPT: int(np.count_nonzero(is_kept & ~is_wanted))})
    rows = np.flatnonzero(is_kept & is_wanted)
    if len(rows) < 2 <= np.count_nonzero(is_kept):
        raise LogError(
            f'{source}: fewer than two rows meet [log] keep = "{problem.log.keep}". Correct that condition, or '
            "leave this log out."
        )
    if len(rows) < 2:
        reasons = f" ({_reasons(dropped)})" if dropped else ""
        cure = "Check that the files share one clock." if len(recordings) > 1 else "Record a longer log."
        raise LogError(f"{source}: fewer than two rows have every state and input{reasons}. {cure}")

    unknown = [np.full(len(time), np.nan)] * len(problem.states) if problem.sensors else []
    table = wrap(problem.states, np.column_stack([values[rows] for values in unknown + columns]))
    warnings = [*catalogue.warnings, *(warning for recording in recordings for warning in recording.warnings)]
    warnings += _warnings(problem, source, grid, is_gap, {} if problem.sensors else states, dropped)
    return Run(
        source=source,
        time=time[rows] - time[rows[0]],
        x=table[:, : len(problem.variables)],
        u=table[:, len(problem.variables) :],
        connected=(np.diff(rows) == 1) & (grid.connected & ~is_gap)[rows[:-1]],
        dropped=dict(dropped),
        warnings=tuple(dict.fromkeys(warnings)),
        input_delay=problem.log.input_delay,
        readings={name: _samples(channels[name], grid)[rows] for name in read if name in channels},
    )


def _is_wanted(problem: Problem, channels: Mapping[str, Channel | float], time: Array) -> Mask:
    """Whether [log] keep holds at each time, by the latest sample of all that it names."""
    if (condition := keep_condition(problem)) is None:
        return np.ones(len(time), dtype=bool)
    variables, columns = {variable.name: variable for variable in problem.variables}, {}
    for name in names_in(condition):
        one = channels[name]
        values = one.held(time) if isinstance(one, Channel) else np.full(len(time), one)
        columns[name] = wrap([variables[name]], values[:, None])[:, 0] if name in variables else values
    return meets(condition, columns, len(time))


def _samples(channel: Channel | float, grid: Channel) -> Array:
    """At the grid's times. A sample of a slower channel goes to the nearest row, and the rows between are NaN."""
    if not isinstance(channel, Channel):
        return np.full(len(grid.time), channel)
    if channel.period < _SLOWER * grid.period:
        return channel.interpolated(grid.time)
    rows = np.searchsorted((grid.time[1:] + grid.time[:-1]) / 2, channel.time)
    is_near = np.abs(grid.time[rows] - channel.time) <= grid.period
    values = np.full(len(grid.time), np.nan)
    values[rows[is_near]] = channel.values[is_near]
    return values


def _gaps(grid: Channel, dt: float) -> Mask:
    """By step. A log of short bursts has so many pauses that its own usual step does not show them."""
    steps = np.diff(grid.time)
    usual = float(np.median(steps)) if len(steps) else 0.0
    return grid.is_gap | (grid.connected & (steps > _PAUSE_STEPS * max(usual, dt)))


def _resampled(
    problem: Problem, channels: Mapping[str, Channel | float], time: Array
) -> tuple[list[Array], Mask, Counter[str]]:
    """Each channel at `time`; which rows have every value; and the other rows, counted by what they lack first."""
    states, inputs = ({variable.name for variable in group} for group in (problem.states, problem.inputs))
    delay, lacking = problem.log.input_delay, Counter[str]()
    columns, is_kept = [], np.ones(len(time), dtype=bool)
    for name, channel in channels.items():
        if not isinstance(channel, Channel):
            values = np.full(len(time), channel)
        elif name in inputs:
            values = channel.shifted(delay).mean_over_steps(time)
            if delay:
                is_early = np.isnan(values) & (time < channel.time[0] + delay)
                is_early |= ~channel.same_stretch(time - delay, time)
                lacking[_DELAYED] += int(np.count_nonzero(is_kept & is_early))
                is_kept &= ~is_early
        else:
            values = channel.interpolated(time) if name in states else channel.held(time)
        lacking[f"no value for '{name}'"] += int(np.count_nonzero(is_kept & np.isnan(values)))
        is_kept &= ~np.isnan(values)
        columns.append(values)
    return columns, is_kept, lacking


def _reasons(dropped: Mapping[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())


def _warnings(
    problem: Problem,
    source: str,
    grid: Channel,
    is_gap: Mask,
    states: Mapping[str, Channel],
    dropped: Mapping[str, int],
) -> Iterator[str]:
    if lost := {reason: count for reason, count in dropped.items() if reason not in (_DELAYED, NOT_KEPT)}:
        yield (
            f"{source}: left out {counted(sum(lost.values()), 'row')} ({_reasons(lost)}). "
            "If that is more than you expect, check the logger."
        )
    if is_gap.any():
        steps = np.diff(grid.time)
        longest = int(steps.argmax())
        yield (
            f"{source}: {counted(int(is_gap.sum()), 'gap')} in time, the longest {steps[longest]:.3g} s "
            f"at {grid.time[longest] - grid.time[0]:.6g} s. Nothing is learned across a gap."
        )
    if not _USUAL_PERIODS[0] < grid.period / problem.dt < _USUAL_PERIODS[1]:
        yield (
            f"{source}: its sample period is {grid.period:.3g} s, but dt is {problem.dt:g} s. If the time's "
            "unit is wrong, set time_unit under [log]; otherwise log at about the control rate."
        )
    for name, channel in states.items():
        if channel.period > _SLOW_STATE * grid.period:
            yield (
                f"{source}: '{name}' is logged every {channel.period:.3g} s, and was interpolated to the "
                f"{grid.period:.3g} s of the fastest state. Log it faster, or lengthen [learning] window."
            )
