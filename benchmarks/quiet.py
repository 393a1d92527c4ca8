"""Each example's trial, and how much its input varies while its own [plant] is held at a barrier.

python benchmarks/quiet.py [EXAMPLE...]
"""

import sys
import tempfile

import numpy as np

import cbfgen
from cbfgen.simulation.closed_loop import Trajectory, compiled, drive
from cbfgen.simulation.plant import Simulator
from cbfgen_runtime import load
from common import ROOT, example, header, row

JOINTS = {
    "shoulder": (150, 25, 1.1),
    "elbow": (80, 12, 0),
    "twist": (20, 2, 0),
    "bend": (20, 2, 0.3),
    "turn": (8, 0.8, 0),
}
# For each example: how long it runs, and a controller whose set-point lies beyond a barrier.
HELD = {
    "acc": (30, {"u": "0"}),
    "acc_short_patch": (30, {"u": "0"}),
    "arm": (6, {"tau1": "40*(1.3 - q1) - 16*w1", "tau2": "20*(1 - q2) - 6*w2"}),
    "cart": (12, {"force": "14*(5 - position) - 8*speed"}),
    "cartpole": (30, {"F": "3*(x - 1.5) + 4*v + 40*th + 9*w"}),
    "crane": (40, {"a": "1.5*(0.7*tanh(4 - x) - v) + 2*w"}),
    "manipulator": (
        4,
        {"waist_cmd": "150*(-0.7 - waist) - 25*waist_vel"}
        | {f"{j}_cmd": f"{j}_gravity + {p}*({aim} - {j}) - {d}*{j}_vel" for j, (p, d, aim) in JOINTS.items()},
    ),
    "model_car": (30, {"u": "0.5"}),
    "pendulum": (4, {"torque": "5.5"}),
    "quadrotor": (10, {"ax": "-4*x - 3*vx", "ay": "-4*y - 3*vy", "az": "-4*z - 3*vz"}),
    "robot": (10, {"fx": "3*(1 - vx)", "fy": "30*(0.4 - py) - 12*vy"}),
}


def main():
    header(
        "Example",
        "Trial: unsafe runs",
        "Its `chatter`",
        "On the plant: `h`",
        "Steps filtered",
        "The input's deviation",
    )
    for name in sys.argv[1:] or HELD:
        problem, (duration, reference) = example(name), HELD[name]
        if "robot" in problem:
            problem["robot"]["urdf"] = str(ROOT / "examples" / name / problem["robot"]["urdf"])
        with tempfile.TemporaryDirectory() as folder:
            trial, bundle = cbfgen.learn(problem, folder)["trial"], load(folder)
        held = cbfgen.load_problem(
            problem | {"plant": problem["plant"] | {"duration": duration, "reference": reference}}
        )
        run = Trajectory(held, list(drive(Simulator(held), compiled(bundle), seed=1)))
        late, (low, high) = slice(-len(run.samples) // 5, None), held.limits
        ranges = np.where(np.isfinite(high - low), high - low, np.ptp(run["u"], axis=0))
        # Against a moving mean over a tenth of those steps, since the pendulum's input must follow gravity round.
        u, width = run["u"][late], len(run.samples) // 50
        trend = np.column_stack([np.convolve(one, np.ones(width | 1) / (width | 1), "valid") for one in u.T])
        deviation = ((u[width // 2 :][: len(trend)] - trend).std(axis=0) / ranges).max()
        row(
            f"`{name}`",
            f"{trial['unsafe']} of {trial['runs']}" + f", {trial['cause']}" * bool(trial["cause"]),
            f"{100 * trial['chatter']:.1f} %" if trial["room"] else "no rest",
            f"{run['h'][late].min():.2g}",
            f"{100 * (run['status'][late] == 2).mean():.0f} %",
            f"{100 * deviation:.1f} %",
        )


if __name__ == "__main__":
    main()
