"""Which states within a machine's limits can be kept within them. Nothing here uses cbfgen.

    python benchmarks/limit_oracle.py [MACHINE]... [--cache FOLDER]

Two methods judge the same seeded states. `hj-reachability` solves for the safe set on a grid, up to four states.
IPOPT looks for inputs that keep the limits, and a finer simulation checks them. A grid is inexact near the set's
border, so a state is savable if IPOPT saves it, or if the grid has it well inside. The answers are kept in the cache
folder, by a hash of the machine and the settings. All machines take about ten minutes.
"""

import argparse
import hashlib
import itertools
import os
import time
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np

from common import header, row
from limit_machines import MACHINES, runge_kutta
from limit_untouched import UNTOUCHED

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cbfgen-benchmarks"
STATES = 200
# Nodes along each axis, by the number of states. The work grows with their number to the power of the states plus one.
NODES = {2: 101, 3: 41, 4: 17}
# The grid reaches this share beyond the ranges, since the way back to safety may leave them.
OVERHANG = 0.1
# About how far a value on the coarsest grid is off near the border. Under this, IPOPT decides.
GRID_DOUBT = 0.1
# An unstable machine's value falls without bound where it is lost, so it is cut off here.
LOWEST = -3.0
# IPOPT's inputs are held over this many intervals, the early ones shortest.
INTERVALS = 50
# IPOPT stops raising the least room here. What is above zero covers the dips between its nodes.
ENOUGH_ROOM = 0.02


class Verdicts(NamedTuple):
    states: np.ndarray
    """Shape (STATES, n)."""
    by_grid: np.ndarray
    """The least room under the best inputs; NaN without a grid."""
    by_ipopt: np.ndarray
    """The least room under the inputs that IPOPT found."""

    @property
    def savable(self):
        return (self.by_grid >= GRID_DOUBT) | (self.by_ipopt >= 0)


def states_within_limits(machine):
    drawn = np.random.default_rng(0).uniform(*machine.ranges, (50 * STATES, len(machine.states)))
    return drawn[machine.least_room(drawn.T) > 0][:STATES]


def grid_values(machine):
    """The Hamilton-Jacobi value, as a function of rows of states."""
    import hj_reachability as hj
    import jax
    import jax.numpy as jnp

    # The best input of an affine machine is at a corner of its limits.
    levels = np.linspace(*machine.input_ranges, 2 if machine.is_affine else 9).T
    inputs = jnp.array(list(itertools.product(*levels)))

    class Dynamics(hj.Dynamics):
        def __call__(self, state, control, disturbance=None, time=None):
            return jnp.stack(machine.slope(state, control, jnp))

        def optimal_control_and_disturbance(self, state, time, grad_value):
            return inputs[jnp.argmax(jnp.stack([self(state, u) @ grad_value for u in inputs]))], None

        def hamiltonian(self, state, time, value, grad_value):
            return jnp.max(jnp.stack([jnp.sum(self(state, u) * grad_value) for u in inputs]))

        def partial_max_magnitudes(self, state, time, value, grad_value_box):
            return jnp.max(jnp.stack([jnp.abs(self(state, u)) for u in inputs]), axis=0)

    (low, high), count = machine.ranges, len(machine.states)
    wraps = np.array([name in machine.periodic for name in machine.states])
    beyond = OVERHANG * (high - low) / 2 * ~wraps
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(low - beyond, high + beyond),
        (NODES[count],) * count,
        periodic_dims=tuple(np.flatnonzero(wraps).tolist()),
    )
    room = jnp.array(machine.least_room(np.moveaxis(np.array(grid.states), -1, 0)))
    settings = hj.SolverSettings.with_accuracy(
        "very_high", value_postprocessor=lambda _, values: jnp.maximum(jnp.minimum(values, room), LOWEST)
    )
    dynamics = Dynamics("max", "min", None, None)
    values = hj.step(settings, dynamics, grid, 0.0, room, -float(machine.horizon), progress_bar=False)
    return lambda states: np.array(jax.vmap(lambda x: grid.interpolate(values, x))(jnp.array(states)))


class Rescue:
    """Raises the least room over a machine's horizon, by multiple shooting, with inputs that change only at samples."""

    def __init__(self, machine, intervals=INTERVALS):
        periods = round(machine.horizon / machine.dt)
        edges = np.arange(intervals + 1) + max(periods - intervals, 0) * np.linspace(0, 1, intervals + 1) ** 2
        self.machine, self.edges = machine, np.rint(edges).astype(int)

    @cached_property
    def _program(self):
        """The solver, the bounds of its constraints, and the finer simulation of one period."""
        machine, count = self.machine, len(self.edges) - 1
        x, u, span = (
            ca.SX.sym("x", len(machine.states)),
            ca.SX.sym("u", len(machine.inputs)),
            ca.SX.sym("span"),
        )

        def moved(parts):
            """The state after `span`, and the room after each part of it."""
            at, rooms = x, []
            for _ in range(parts):
                at = runge_kutta(
                    lambda y: ca.vertcat(*machine.slope(ca.vertsplit(y), ca.vertsplit(u), ca)),
                    at,
                    span / parts,
                )
                rooms += machine.room(ca.vertsplit(at), ca)
            return ca.Function("moved", [x, u, span], [at, ca.vertcat(*rooms)]).map(count)

        xs, us, least = (
            ca.MX.sym("xs", x.numel(), count + 1),
            ca.MX.sym("us", u.numel(), count),
            ca.MX.sym("t"),
        )
        spans = machine.dt * np.diff(self.edges)[None]
        ends, rooms = moved(2)(xs[:, :-1], us, spans)
        rules = ca.veccat(ends - xs[:, 1:], rooms - least)
        quiet = {"print_level": 0, "sb": "yes", "max_iter": 60, "tol": 1e-6, "mu_strategy": "adaptive"}
        solver = ca.nlpsol(
            "rescue",
            "ipopt",
            {"x": ca.veccat(xs, us, least), "f": -least, "g": rules},
            {"ipopt": quiet, "expand": True, "print_time": False, "show_eval_warnings": False},
        )
        upper = np.append(np.zeros(ends.numel()), np.full(rooms.numel(), np.inf))
        finer_ends, finer_rooms = moved(16)(xs[:, :-1], us, spans)
        check = ca.Function(
            "check", [xs, us], [ca.mmax(ca.fabs(finer_ends - xs[:, 1:])), ca.mmin(finer_rooms)]
        )
        return solver, upper, check

    def least_room(self, states, inputs):
        """From `states[0]`. The first guess has a row of `states` and of `inputs` for each period, or one for all."""
        (solver, upper, check), count = self._program, len(self.edges) - 1
        xs, us = (guess[np.minimum(self.edges, len(guess) - 1)] for guess in (states, inputs))
        free = np.full(xs[1:].size, np.inf)
        low, high = (np.tile(end, count) for end in self.machine.input_ranges)
        found = solver(
            x0=np.concatenate([xs.ravel(), us[:-1].ravel(), [-0.1]]),
            lbx=np.concatenate([xs[0], -free, low, [-np.inf]]),
            ubx=np.concatenate([xs[0], free, high, [ENOUGH_ROOM]]),
            lbg=0,
            ubg=upper,
        )["x"].full()
        xs, us = found[: xs.size].reshape(xs.shape), found[xs.size : -1].reshape(count, -1)
        # Interval by interval, since an unstable machine would leave any open-loop plan in the end.
        gap, room = map(float, check(xs.T, us.T))
        return room if gap < 0.01 else -np.inf

    def from_rest(self, state):
        """Starts from a straight line to the machine's own start. One that steers also tries both full turns."""
        machine = self.machine
        line = np.linspace(state, machine.start, self.edges[-1] // 2)
        best = self.least_room(line, machine.input_ranges.mean(axis=0)[None])
        if best < 0 and machine.periodic:
            for u in machine.input_ranges:
                path = [state]
                for _ in range(self.edges[-1]):
                    path.append(machine.advance(path[-1], u, machine.dt, substeps=1)[0])
                best = max(best, self.least_room(np.array(path), u[None]))
        return best


def verdicts(machine, cache=CACHE):
    settings = (machine.text(), machine.horizon, STATES, NODES, OVERHANG, INTERVALS, ENOUGH_ROOM)
    path = cache / f"{machine.name}-{hashlib.sha256(repr(settings).encode()).hexdigest()[:12]}.npz"
    if not path.is_file():
        states, rescue = states_within_limits(machine), Rescue(machine)
        by_grid = grid_values(machine)(states) if len(machine.states) in NODES else np.full(STATES, np.nan)
        found = Verdicts(states, by_grid, np.array([rescue.from_rest(state) for state in states]))
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **found._asdict())
    with np.load(path) as stored:
        return Verdicts(**stored)


def check_on_double_integrator(cache):
    """A state is savable exactly if full braking stops it within the limits."""
    machine = MACHINES["double_integrator"]
    found = verdicts(machine, cache)
    x, v = found.states.T
    wrong = (found.savable != (np.abs(x + v * np.abs(v) / 2) <= 1)).sum()
    low, high = machine.ranges
    cells = np.stack(np.meshgrid(*(low + (high - low) * (np.arange(600)[:, None] + 0.5) / 600).T), axis=-1)
    area = np.mean(grid_values(machine)(cells.reshape(-1, 2)) >= 0) * np.prod(high - low)
    print(
        f"\nThe double integrator's safe set has the area {area:.3f} on the grid, and {16 / 3:.3f} in truth."
    )
    print(f"The oracle is wrong on {wrong} of its {STATES} states.")


def main():
    machines = MACHINES | UNTOUCHED
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("machines", nargs="*", help=f"of {', '.join(machines)}; by default all")
    parser.add_argument("--cache", type=Path, default=CACHE)
    given = parser.parse_args()
    if unknown := set(given.machines) - set(machines):
        parser.error(f"there is no machine '{unknown.pop()}'")
    header("Machine", f"Savable of {STATES}", "Of those, not by IPOPT", "The grid disagrees on", "CPU, s")
    for name in (names := given.machines or machines):
        start, found = time.process_time(), verdicts(machines[name], given.cache)
        missed = (found.savable & (found.by_ipopt < 0)).sum()
        differs = (
            "no grid" if np.isnan(found.by_grid).all() else (found.savable != (found.by_grid >= 0)).sum()
        )
        row(name, found.savable.sum(), missed, differs, f"{time.process_time() - start:.0f}")
    if "double_integrator" in names:
        check_on_double_integrator(given.cache)


if __name__ == "__main__":
    main()
