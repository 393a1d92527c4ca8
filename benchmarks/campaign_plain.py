"""The part of campaign.py for the step without memory: plants that stay as they were logged, and no margin."""

from collections import Counter
from functools import cache

import numpy as np

import cbfgen
from cbfgen.fitting.fit import fit_runs
from cbfgen.simulation.plant import Simulator
from common import driven, filter_of, header, row

RUNS = 10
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
        "learning": {"learn": "auto"},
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


@cache
def nominal_filter(kind):
    return filter_of(cbfgen.fit(KINDS[kind] | {"name": "random", "dt": DT}))


def trial(number):
    """One plant: logged twice under the nominal filter, learned once, and then met in new runs."""
    kind, random = list(KINDS)[number % len(KINDS)], np.random.default_rng(number)
    definition = random_plant(kind, random)
    nominal = nominal_filter(kind)
    logs = [driven(random_run(definition, kind, random), nominal, seed) for seed in range(2)]
    model = fit_runs(logs[0].problem, [log.as_run("log") for log in logs])
    h_range = float(np.ptp(np.concatenate([log["h"] for log in logs])))
    learned, results = filter_of(model), []
    for seed in range(100 * number + 2, 100 * number + 2 + RUNS):
        run = driven(random_run(definition, kind, random), learned, seed)
        after = run.outcome()
        violation, warned = after["first_violation"], after["first_negative_status"]
        is_silent = violation is not None and (warned is None or warned >= violation)
        results.append(
            {
                "kind": kind,
                "plant": number,
                "is_safe": after["safe"],
                "room": after["min_h"] / h_range,
                "infeasible": after["infeasible_steps"] / after["steps"],
                "silent_cause": cause(run, learned, round(violation / DT)) if is_silent else None,
                "fit_warned": bool(model.warnings),
            }
        )
    return results


def report(results):
    header(
        *("Plants", "Runs", "Unsafe", "With no negative status first"),
        *("Room", "Lowest h", "Infeasible steps"),
    )
    for kind in [*KINDS, "all"]:
        if own := [result for result in results if kind in (result["kind"], "all")]:
            rooms = [result["room"] for result in own]
            row(
                kind,
                len(own),
                sum(not result["is_safe"] for result in own),
                sum(result["silent_cause"] is not None for result in own),
                f"{100 * np.median(rooms):.1f} %",
                f"{100 * min(rooms):.1f} %",
                f"{100 * np.mean([result['infeasible'] for result in own]):.2f} %",
            )
    print()
    header("Largest cause of a silent failure", "Runs", "Plants", "Runs whose fit warned", "Lowest h")
    for why, count in Counter(filter(None, (result["silent_cause"] for result in results))).most_common():
        own = [result for result in results if result["silent_cause"] == why]
        row(
            why,
            count,
            len({result["plant"] for result in own}),
            sum(result["fit_warned"] for result in own),
            f"{100 * min(result['room'] for result in own):.2f} %",
        )
