"""From logs as they were read to prepared ones, for a problem with the regions and jumps that they show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Indices, Mask
from cbfgen.findings import Finding
from cbfgen.fitting.findings.borders import border_findings, guess_findings, lone_kick_findings
from cbfgen.fitting.prepared import Prepared, prepared
from cbfgen.learning.actuator import SETTLING_LAGS, acting_run, is_settled
from cbfgen.learning.borders.jolts import Jolts
from cbfgen.learning.borders.regions import Border, found_regions, unstated_borders
from cbfgen.learning.borders.resets import learn_jumps, unseen_jump, without_jumps
from cbfgen.logs.run import Run
from cbfgen.problem.calibration import Calibration
from cbfgen.problem.jumps import Found
from cbfgen.problem.load import with_calibration, with_found
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress

# More that fit no border are how the machine behaves, and the band must cover them.
_MOST_LONE_KICKS = 3
# No other crossing bears a lone kick out, so it must be this many times what a change of the derivative could give.
_LONE_FACTOR = 3.0


def prepared_with_borders(problem: Problem, runs: Sequence[Run]) -> tuple[Prepared, list[Finding]]:
    """Also says where the logs show a border that the problem lacks."""
    problem = with_found(with_calibration(problem, Calibration()), Found())
    if not runs:
        return prepared(_trusting_jumps(problem), runs), []
    logs = prepared(problem, runs)
    # The search is on the calibrated problem: what that explains, as dry friction at zero speed, needs no border.
    jolts = Jolts(logs.problem, _unbroken(logs, runs))
    if not jolts.is_known.any() and not problem.jumps:
        return logs, []
    guessed: list[Border] = []
    if problem.finds_regions:
        progress("looking for regions")
        found, guessed = found_regions(logs.problem, _acting(logs, runs), jolts)
        if found:
            problem = with_found(problem, found)
            jolts = Jolts(replace(logs.problem, regions=problem.regions), _unbroken(logs, runs))
    jumps, explained = learn_jumps(problem, jolts)
    if jumps:
        problem = with_found(problem, problem.found | Found(jumps=jumps))
    lone = _lone_kicks(jolts, logs.runs, explained) if problem.finds_regions else explained[:0]
    if problem.found or len(lone):
        logs = prepared(problem, jolts.broken(without_jumps(problem, runs, logs.runs), lone))
    borders = list(unstated_borders(logs.problem, _acting(logs, runs), jolts, explained))
    return logs, [
        *border_findings(problem, borders),
        *guess_findings(guessed),
        *lone_kick_findings(jolts, runs, lone),
    ]


def _lone_kicks(jolts: Jolts, runs: Sequence[Run], explained: Indices) -> Indices:
    """Too few to place a border, and not yet left out. In the labels they would keep the filter from coming again."""
    spikes = np.setdiff1d(jolts.spikes, explained)
    if not 0 < len(spikes) <= _MOST_LONE_KICKS:
        return spikes[:0]
    spikes = spikes[(np.abs(jolts.sizes[spikes]) > _LONE_FACTOR * jolts.least(spikes)).any(axis=1)]
    owners = (runs[index] for index in jolts.run[spikes])
    return spikes[
        [run.connected[jolts.rows_in(run, spike)] for run, spike in zip(owners, spikes, strict=True)]
    ]


def _acting(logs: Prepared, runs: Sequence[Run]) -> list[Run]:
    """With the acting inputs even where the filter will not allow for its actuators. Their lag would hide a border."""
    problem = logs.problem
    acting = logs.runs if problem.online else [acting_run(problem, own, logs.actuators) for own in logs.runs]
    return [
        replace(own, connected=own.connected & _is_clear(logs, run))
        for own, run in zip(acting, runs, strict=True)
    ]


def _unbroken(logs: Prepared, runs: Sequence[Run]) -> list[Run]:
    """Without the gaps that the sensors' smoother makes at an impact, since a jump may pass for one."""
    return [
        replace(own, connected=_is_clear(logs, run) & np.isfinite(own.x[1:] + own.x[:-1]).all(axis=1))
        for own, run in zip(_acting(logs, runs), runs, strict=True)
    ]


def _is_clear(logs: Prepared, run: Run) -> Mask:
    """Of the actuators' unknown start. Runs often begin at one place, where a trace of it would pass for a border."""
    seconds = max(
        one["delay"] - run.input_delay + 2 * SETTLING_LAGS * one["lag"] for one in logs.actuators.values()
    )
    return run.connected & is_settled(run, max(seconds, 0.0))


def _trusting_jumps(problem: Problem) -> Problem:
    """Without logs a jump is as it is stated. Only the guard and the plant's noise blur its border."""
    if not problem.jumps:
        return problem
    count = len(problem.variables)
    noise = np.array(problem.plant.noise[:count]) if problem.plant else np.zeros(count)
    return with_found(
        problem, Found(jumps=[unseen_jump(problem, jump, noise, 0.0) for jump in problem.jumps])
    )
