"""A thousand closed-loop runs on random switching plants with sensor noise, as in docs/campaign.md.

python benchmarks/campaign.py [PLANTS]

Each plant is logged twice under the nominal filter, and learned once with default settings and no margin. Then both
filters meet ten new runs, whose controllers push against the barrier.
"""

import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import cbfgen
from cbfgen.learning.fit import fit_runs
from cbfgen.simulation.plant import Simulator
from common import driven, filter_of, header, row

RUNS = 10
# The learning defaults were chosen with plants below 1,100 in view, so those would flatter them.
FIRST_PLANT = 2000
DT = 0.02

# The nominal problems.
KINDS = {
    "speed limit": {
        "states": {"p": [0, 20], "v": [-1, 4]},
        "inputs": {"u": [-8, 8]},
        "dynamics": {"p": "v", "v": "u - 0.2*v"},
        "barriers": {"b": {"h": "2 - v", "rate": 3}},
    },
    "wall": {
        "states": {"p": [-4, 1], "v": [-4, 4]},
        "inputs": {"u": [-15, 15]},
        "dynamics": {"p": "v", "v": "u - 0.2*v"},
        "barriers": {"b": {"h": "-p", "rate": [3, 3]}},
    },
    "obstacle": {
        "states": {"p": [-4, 4], "q": [-3, 3]},
        "inputs": {"u": [-5, 5], "w": [-5, 5]},
        "dynamics": {"p": "u", "q": "w"},
        "barriers": {"b": {"h": "hypot(p, q) - 1", "rate": 3}},
    },
}


def random_plant(kind, random):
    """Two regions, each with its own gains (0.5 to 1.5 times the model's), bias, drag and ripple."""

    def truth(push, along):
        gain, bias, drag, ripple, wave = random.uniform([0.5, -0.8, 0, 0, 0.5], [1.5, 0.8, 0.4, 0.4, 2])
        return f"{gain}*{push} + {bias} - {drag}*{along} + {ripple}*sin({wave}*p)"

    border = {
        "speed limit": f"p > {random.uniform(2, 7)}",
        "wall": "v > 0",
        "obstacle": f"p > {random.uniform(-1.5, 0.5)}",
    }[kind]
    driven_states = {"p": "u", "q": "w"} if kind == "obstacle" else {"v": "u"}
    regions = {
        name: {"dynamics": {s: truth(push, s) for s, push in driven_states.items()}}
        for name in ("one", "other")
    }
    noise = 10 ** random.uniform(-3.5, -2.3)
    plant = {"duration": 6, "regions": regions, "noise": dict.fromkeys(KINDS[kind]["states"], noise)}
    return KINDS[kind] | {
        "name": "random",
        "dt": DT,
        "regions": {"one": border, "other": "else"},
        "plant": plant,
    }


def random_run(definition, kind, random):
    def wobble():
        return f"{random.uniform(0.3, 1.2)}*sin({random.uniform(2, 7)}*t + {random.uniform(0, 6)})"

    swing = f"sin({random.uniform(0.8, 2)}*t)"
    start, reference = {
        "speed limit": (
            {"p": 0, "v": random.uniform(0, 1.5)},
            {"u": f"2*({random.uniform(2.2, 3.2)} + {swing} - v) + {wobble()}"},
        ),
        "wall": (
            {"p": random.uniform(-3, -1), "v": 0},
            {"u": f"3*({random.uniform(0, 1)} + 1.5*{swing} - p) - 2*v + {wobble()}"},
        ),
        "obstacle": (
            {"p": -3, "q": random.uniform(-0.8, 0.8)},
            {"u": f"2*tanh(3 - p) + {wobble()}", "w": f"-q + {wobble()}"},
        ),
    }[kind]
    return cbfgen.load_problem(
        definition | {"plant": definition["plant"] | {"start": start, "reference": reference}}
    )


def cause(run, safety_filter, step):
    """Why h went below zero at `step` under positive statuses, from the truth in the half second before.

    The true margin, d(top)/dt + decay, is the margin that the filter counted on, less what the band missed, less what
    the noisy state hid; and holding the input loses the rest. The largest loss is named.
    """
    problem, barrier = run.problem, run.problem.barriers[0]
    simulator, losses = Simulator(problem), Counter()
    terms = problem.evaluator([barrier.top, barrier.decay, *barrier.gradient])

    def true_margin(t, x, u):
        _, decay, *gradient = terms(x)
        return np.dot(gradient, simulator.derivative(t, x, u, simulator.region(x))) + decay

    first = max(0, step - round(0.5 / DT))
    for now, following in zip(run.samples[first:step], run.samples[first + 1 :], strict=False):
        counted = safety_filter.cones(now.measured)["b"].margin(now.u)
        at_measured, at_truth = (true_margin(now.time, x, now.u) for x in (now.measured, now.x))
        over_step = (terms(following.x)[0] - terms(now.x)[0]) / DT + terms(now.x)[1]
        losses["the truth lay outside the band"] += max(0, counted - at_measured)
        is_misplaced = simulator.region(now.measured) != now.region
        losses["noise put the state in the wrong region" if is_misplaced else "sensor noise"] += (
            max(0, at_measured - at_truth) if at_truth < 0 else 0
        )
        held = (
            "a border was crossed between samples"
            if now.region != following.region
            else "h sank between samples"
        )
        losses[held] += max(0, at_truth - over_step) if over_step < 0 else 0
    return losses.most_common(1)[0][0]


def with_advice(definition, kind, model, logs):
    """The same logs, with what the manual advises: `learn`, `guard`, and the margin that `build` suggests."""
    noise = max(definition["plant"]["noise"].values())
    barrier = definition["barriers"]["b"] | {
        "margin": 1.5 * model.summary["between_samples"]["b"] + 3 * noise
    }
    learning = {
        "learn": ["p", "q"] if kind == "obstacle" else ["v"],
        "guard": {"v" if kind == "wall" else "p": 0.05},
    }
    problem = logs[0].problem.definition | {"barriers": {"b": barrier}, "learning": learning}
    return fit_runs(cbfgen.load_problem(problem), [log.as_run("log") for log in logs])


def trial(number):
    kind, random = list(KINDS)[number % len(KINDS)], np.random.default_rng(number)
    definition = random_plant(kind, random)
    nominal = filter_of(cbfgen.fit(KINDS[kind] | {"name": "random", "dt": DT}))
    logs = [driven(random_run(definition, kind, random), nominal, seed) for seed in range(2)]
    model = fit_runs(logs[0].problem, [log.as_run("log") for log in logs])
    learned, advised, results = filter_of(model), None, []
    for seed in range(100 * number + 2, 100 * number + 2 + RUNS):
        problem = random_run(definition, kind, random)
        before, after = (
            driven(problem, nominal, seed).outcome(),
            (run := driven(problem, learned, seed)).outcome(),
        )
        warned = after["first_negative_status"]
        is_silent = not after["safe"] and (warned is None or warned >= after["first_violation"])
        why = cause(run, learned, round(after["first_violation"] / DT)) if is_silent else None
        results.append(
            {"kind": kind, "plant": number, "seed": seed, "before": before, "after": after, "why": why}
        )
        if why:
            advised = advised or filter_of(with_advice(definition, kind, model, logs))
            results[-1] |= {
                "advised": driven(problem, advised, seed).outcome(),
                "warned": bool(model.warnings),
            }
    return results


def main(plants):
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        results = [
            result for batch in pool.map(trial, range(FIRST_PLANT, FIRST_PLANT + plants)) for result in batch
        ]
    header(
        "Plants",
        "Runs",
        "Nominal unsafe",
        "Learned unsafe",
        "With no negative status before",
        "Lowest h, nominal",
        "Lowest h, learned",
        "Learned runs with an infeasible step",
    )
    for kind in [*KINDS, "all"]:
        own = [result for result in results if kind in (result["kind"], "all")]
        unsafe = [sum(not result[key]["safe"] for result in own) for key in ("before", "after")]
        lowest = [f"{min(result[key]['min_h'] for result in own):.2g}" for key in ("before", "after")]
        silent = sum(result["why"] is not None for result in own)
        row(
            kind,
            len(own),
            *unsafe,
            silent,
            *lowest,
            sum(result["after"]["infeasible_steps"] > 0 for result in own),
        )
    print()
    header(
        "Plant",
        "Seed",
        "Unsafe from, s",
        "Lowest h",
        "Largest cause",
        "The fit warned",
        "Lowest h with the advice",
    )
    for result in (result for result in results if result["why"]):
        after, plant = result["after"], f"{result['plant']}, {result['kind']}"
        lowest = [f"{result[key]['min_h']:.2g}" for key in ("after", "advised")]
        warned = "yes" if result["warned"] else "no"
        row(plant, result["seed"], after["first_violation"], lowest[0], result["why"], warned, lowest[1])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000 // RUNS)
