"""The learned cart-pole's step beside a predictive safety filter in CasADi with IPOPT, as in docs/measurements.md.

    python benchmarks/predictive_peer.py

Both filter the same states and wanted inputs: those of one run of the example. The peer is Wabersich and Zeilinger's
scheme on the plant's true model, with no uncertainty: the nearest input from which some plan keeps the limits and comes
to rest. It plans over the same horizon, in as many intervals. It runs at IPOPT's defaults, and tuned: with a looser
tolerance, an expanded graph and the last plan as its start. Both filters are called from Python.
"""

import tempfile
import time
from pathlib import Path

import casadi as ca
import numpy as np

import cbfgen
from cbfgen_runtime import load
from common import driven, example, header, row
from limit_machines import cart_and_pole, runge_kutta
from simulators import cpu_seconds

STATES, PASSES = 300, 20
QUIET = {"print_level": 0, "sb": "yes"}
TUNED = {"tol": 1e-4, "mu_strategy": "adaptive", "warm_start_init_point": "yes", "mu_init": 1e-3}


def peer(seconds, *, is_tuned):
    """(x, u_ref) -> (u, whether IPOPT succeeded). `seconds` are the lengths of its intervals."""
    free = cart_and_pole(1.15, 0.2, 0.6, 0.2 * 0.6**2, 9.81)
    opti = ca.Opti()
    xs, us, start, wanted = (
        opti.variable(4, len(seconds) + 1),
        opti.variable(len(seconds)),
        opti.parameter(4),
        opti.parameter(),
    )
    x, u, span = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("span")

    def slope(at):
        friction = ca.vertcat(0, -0.2 * at[1], 0, 0.2 * at[1] * ca.cos(at[2]) / 0.6)
        return ca.vertcat(*free(ca.vertsplit(at), [u], ca)) + friction

    move = ca.Function("move", [x, u, span], [runge_kutta(slope, x, span)]).map(len(seconds))
    opti.minimize((us[0] - wanted) ** 2 + 1e-4 * ca.sumsqr(us))
    opti.subject_to([xs[:, 0] == start, xs[:, 1:] == move(xs[:, :-1], us.T, seconds[None]), xs[1:, -1] == 0])
    opti.subject_to(
        [opti.bounded(-1.2, xs[0, 1:], 1.2), opti.bounded(-0.25, xs[2, 1:], 0.25), opti.bounded(-12, us, 12)]
    )
    opti.solver("ipopt", {"print_time": False, "expand": is_tuned}, QUIET | (TUNED if is_tuned else {}))
    solve = opti.to_function("solve", [start, wanted, opti.x, opti.lam_g], [us[0], opti.x, opti.lam_g])
    guess = [np.zeros(opti.nx), np.zeros(opti.ng)]

    def step(state, u_ref):
        answer, *plan = solve(state, u_ref, *guess)
        guess[:] = plan if is_tuned else guess
        return float(answer), solve.stats()["success"]

    return step


def timed(step, x, u_refs, passes):
    """Each state's best time, in microseconds, and its last result."""
    times, results = np.empty((passes, len(x))), []
    for own in times:
        results = []
        for index, given in enumerate(zip(x, u_refs, strict=True)):
            begin = time.perf_counter()
            results.append(step(*given))
            own[index] = 1e6 * (time.perf_counter() - begin)
    return times.min(axis=0), results


def main():
    with tempfile.TemporaryDirectory() as folder:
        assert cbfgen.learn(example("cartpole"), folder)["passed"]
        model, safety_filter = cbfgen.load_model(folder), load(folder)
        run = driven(model.problem, safety_filter)
        run.write(log := Path(folder) / "run.csv")
        begin = cpu_seconds()
        assert cbfgen.build(example("cartpole"), log, Path(folder) / "again")["passed"]
        print(f"The build takes {cpu_seconds() - begin:.0f} s of CPU.\n")
    x, u_refs = run["measured"][-STATES:], np.clip(run["u_ref"][-STATES:], -12, 12)
    ours, results = timed(safety_filter.step, x, u_refs, PASSES)
    header("Filter", "Median step, us", "Slowest, us", "Times ours", "Solved", "Left alone")

    def show(title, times, answers):
        u, is_solved = np.array(answers, dtype=float).T
        shares = (is_solved.mean(), np.mean(np.abs(u - u_refs[:, 0]) < 0.05))
        figures = (
            f"{np.median(times):,.1f}",
            f"{times.max():,.1f}",
            f"{np.median(times) / np.median(ours):,.0f}",
        )
        row(title, *figures, *(f"{100 * share:.0f} %" for share in shares))

    show("cbfgen", ours, [(result.u[0], result.status > 0) for result in results])
    seconds = model.backup.strides * model.problem.dt
    for title, is_tuned in (("IPOPT, at its defaults", False), ("IPOPT, tuned", True)):
        show(title, *timed(peer(seconds, is_tuned=is_tuned), x, u_refs, 1))


if __name__ == "__main__":
    main()
