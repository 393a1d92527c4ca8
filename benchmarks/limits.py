"""Filters of plain limits on exact models: how safe they are, and how much they admit.

    python benchmarks/limits.py [MACHINE]... [--mode plain] [--mode auto] [--online] [--untouched] [--details]

"plain" states each limit with no rate, and "auto" with `rate = "auto"`; by default both stand side by side.

Each of ten runs starts at rest and lasts 10 s. Its reference holds a random input for 0.1 to 2 s at a time. It is
unsafe if the truth breaks a limit, at a sample or at one of three instants between. A state is admitted if a new
filter gives it a positive status. limit_oracle.py says which are savable. An admitted state that it calls lost is
tried again: it is savable after all if the filter's own run from there keeps the limits, or IPOPT's does when it
starts from that run.
"""

import argparse
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cbfgen
from cbfgen_runtime.filter import for_new_run
from cbfgen_runtime.manifest import has_online_step
from common import filter_of, header, row
from limit_machines import MACHINES, MODES
from limit_oracle import CACHE, Rescue, verdicts
from limit_untouched import UNTOUCHED

RUNS = 10
SECONDS = 10
# An input within this share of its range of the reference was left alone.
UNCHANGED = 1e-6
# A second try has finer inputs than the oracle's first.
FINE_INTERVALS = 100


class Runs(NamedTuple):
    """Each has the axes period and run first."""

    x: np.ndarray
    u: np.ndarray
    status: np.ndarray
    room: np.ndarray


class Trial(NamedTuple):
    runs: Runs
    left_alone: float
    admitted: np.ndarray
    """Of the oracle's states."""
    rescued: np.ndarray
    """Those that the oracle calls lost, and that the second try saved."""


def references(machine, seed):
    """Shape (periods, inputs)."""
    random, periods = np.random.default_rng(seed), round(SECONDS / machine.dt)
    holds = np.rint(random.uniform(0.1, 2, round(SECONDS / 0.1)) / machine.dt).astype(int)
    values = random.uniform(*machine.input_ranges, (len(holds), len(machine.inputs)))
    return np.repeat(values, holds, axis=0)[:periods]


def closed_loops(machine, safety_filter, starts, u_refs):
    """Side by side, from rows of `starts`. `u_refs` has the shape (periods, runs, inputs)."""
    steppers = [
        safety_filter.online() if has_online_step(safety_filter.manifest) else safety_filter for _ in starts
    ]
    x, rows = np.array(starts, dtype=float), []
    for wanted in u_refs:
        results = [one.step(*given) for one, *given in zip(steppers, x, wanted, strict=True)]
        u = np.array([result.u for result in results])
        following, room = machine.advance(x.T, u.T, machine.dt)
        rows.append((x, u, [result.status for result in results], room))
        x = following.T
    return Runs(*map(np.array, zip(*rows, strict=True)))


def second_try(machine, safety_filter, states):
    """Whether each state can be saved after all."""
    periods = round(machine.horizon / machine.dt)
    middle = np.tile(machine.input_ranges.mean(axis=0), (periods, len(states), 1))
    runs, rescue = closed_loops(machine, safety_filter, states, middle), Rescue(machine, FINE_INTERVALS)
    return [
        runs.room[:, run].min() >= 0 or rescue.least_room(runs.x[:, run], runs.u[:, run]) >= 0
        for run in range(len(states))
    ]


def trial(machine, safety_filter, oracle):
    u_refs = np.stack([references(machine, seed) for seed in range(RUNS)], axis=1)
    runs = closed_loops(machine, safety_filter, [machine.start] * RUNS, u_refs)
    left_alone = (np.abs(runs.u - u_refs) <= UNCHANGED * np.ptp(machine.input_ranges, axis=0)).all(axis=2)
    stepper, middle = for_new_run(safety_filter), machine.input_ranges.mean(axis=0)
    admitted = np.array([for_new_run(stepper).step(state, middle).status > 0 for state in oracle.states])
    rescued = admitted & ~oracle.savable
    if rescued.any():
        rescued[rescued] = second_try(machine, safety_filter, oracle.states[rescued])
    return Trial(runs, left_alone.mean(), admitted, rescued)


def figures(found, savable):
    """Unsafe runs, the share of savable states admitted, lost states admitted, and the share of steps left alone."""
    unsafe = (~(found.runs.room >= 0)).any(axis=0).sum()
    return unsafe, found.admitted[savable].mean(), (found.admitted & ~savable).sum(), found.left_alone


def cells(unsafe, admitted, lost, left_alone):
    return f"{unsafe:.0f}", f"{100 * admitted:.0f} %", f"{lost:.0f}", f"{100 * left_alone:.0f} %"


def details(machine, mode, found, oracle, savable):
    """Where to look for each failure."""
    title, runs = f"{machine.name}, {mode}", found.runs
    yield f"{title}: least room {runs.room.min():.4f}; {100 * np.mean(runs.status < 0):.1f} % of the statuses negative"
    for run in np.flatnonzero((runs.room < 0).any(axis=0)):
        step = np.argmax(runs.room[:, run] < 0)
        warned = np.flatnonzero(runs.status[: step + 1, run] < 0)
        warning = (
            f"the first negative status at {warned[0] * machine.dt:.2f} s" if len(warned) else "no warning"
        )
        yield f"{title}: run {run} is unsafe at {step * machine.dt:.2f} s, x = {runs.x[step, run].round(3)}; {warning}"
    for what, chosen in (
        ("lost, but admitted", found.admitted & ~savable),
        ("refused", savable & ~found.admitted),
    ):
        for state, room in zip(oracle.states[chosen], oracle.by_ipopt[chosen], strict=True):
            yield f"{title}: {what}: {state.round(3)}, where IPOPT keeps a room of {room:.3f}"


def arguments(machines):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("machines", nargs="*", help=f"by default {', '.join(MACHINES)}")
    parser.add_argument("--mode", action="append", choices=MODES)
    parser.add_argument("--online", action="store_true", help="with an empty [online], and its step")
    parser.add_argument("--untouched", action="store_true", help=f"also {', '.join(UNTOUCHED)}")
    parser.add_argument("--details", action="store_true", help="list unsafe runs and misjudged states")
    parser.add_argument("--cache", type=Path, default=CACHE, help="of the oracle")
    given = parser.parse_args()
    if unknown := set(given.machines) - set(machines):
        parser.error(f"there is no machine '{unknown.pop()}'")
    return given


def main():
    machines = MACHINES | UNTOUCHED
    given = arguments(machines)
    modes, notes = given.mode or list(MODES), []
    columns = ("Admits", "Lost, but admitted", "Left alone")
    header(
        "Machine", "Savable", *(cell for mode in modes for cell in (f"{mode}: unsafe of {RUNS}", *columns))
    )
    totals = {mode: [] for mode in modes}
    for name in dict.fromkeys([*(given.machines or MACHINES), *(UNTOUCHED if given.untouched else ())]):
        machine, trials = machines[name], {}
        oracle = verdicts(machine, given.cache)
        for mode in modes:
            try:
                safety_filter = filter_of(cbfgen.fit(tomllib.loads(machine.text(mode, online=given.online))))
            except cbfgen.CbfgenError as error:
                notes.append(f"{name}, {mode}: refused: {error}")
            else:
                trials[mode] = trial(machine, safety_filter, oracle)
        savable = np.any([oracle.savable, *(found.rescued for found in trials.values())], axis=0)
        shown = dict.fromkeys(modes, ("refused", "", "", ""))
        for mode, found in trials.items():
            totals[mode].append(figures(found, savable))
            shown[mode] = cells(*totals[mode][-1])
            notes += details(machine, mode, found, oracle, savable) if given.details else []
        row(name, savable.sum(), *(cell for own in shown.values() for cell in own))
    overall = []
    for own in totals.values():
        # Counts add up, and shares are averaged over the machines.
        overall += cells(*np.sum(own, axis=0) / [1, len(own), 1, len(own)]) if own else [""] * 4
    row("**all**", "", *overall)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
