"""The paper's comparison, as the tables in docs/measurements.md.

python benchmarks/paper.py
"""

import numpy as np

import cbfgen
from cbfgen.emit.options import Options
from cbfgen.fitting.fit import fit_runs
from cbfgen.simulation.compare import run_controllers
from cbfgen.simulation.episodes import run_episodes
from cbfgen.simulation.plant import Simulator
from common import example, header, row

PATCHES = {"110 to 250 m": "acc", "15 to 25 m": "acc_short_patch"}
SEEDS = range(5)


def simulator(name, noise=0.0, **learning):
    """With noise, the learning settings that are not given here are the defaults. Without, they are the paper's."""
    definition = example(name)
    definition["learning"] = learning if noise else definition["learning"] | learning
    definition["plant"]["noise"] = {"v": noise}
    return Simulator(cbfgen.load_problem(definition))


def spread(values, form=".3g"):
    values = [value for value in values if value is not None]
    ends = dict.fromkeys(format(end, form) for end in (min(values), max(values))) if values else ["never"]
    return " to ".join(ends)


def show(setting, results):
    samples = spread([sum(result["samples"]) for result in results], ",")
    episodes = spread([result["training_runs"] + 1 for result in results])
    for name in results[0]["controllers"]:
        runs = [result["controllers"][name] for result in results]
        row(
            setting,
            name.replace("_gp", " GP"),
            f"{sum(run['safe'] for run in runs)} of {len(runs)}",
            spread([run["region_entry"]["ice"] for run in runs]),
            spread([run["first_violation"] for run in runs]),
            spread([run["min_h"] for run in runs], ".2g"),
            spread([run["rms_from_oracle"]["v"] for run in runs], ".2f"),
            spread([run["input_total_variation"]["u"] / 1000 for run in runs], ",.0f"),
            f"{samples}; {episodes}" if name.endswith("gp") else "",
        )
        setting = ""


def main():
    header(
        "Setting",
        "Controller",
        "Safe",
        "Enters ice, s",
        "Unsafe from, s",
        "Minimum h",
        "RMS from oracle, m/s",
        "Input variation, kN",
        "Samples; episodes",
    )
    for gp in ("paper", "auto"):
        for patch, name in PATCHES.items():
            show(f"`{gp}`, {patch}", [run_controllers(simulator(name, gp=gp), 0)[0]])
        noisy = simulator("acc", 0.002, gp=gp)
        show(f"`{gp}`, 110 to 250 m, noise", [run_controllers(noisy, seed)[0] for seed in SEEDS])

    print()
    header("Rule, norm_bound = 2", "Beta of the barrier, ice and dry")
    nominal = run_episodes(simulator("acc"), Options(), seed=0, most=1)[0].trajectory.as_run("nominal")
    for rule in ("calibrated", "rkhs", "srinivas"):
        learning = example("acc")["learning"] | {"beta": rule, "norm_bound": 2}
        model = fit_runs(cbfgen.load_problem(example("acc") | {"learning": learning}), [nominal])
        row(rule, np.round([region.processes[-1].beta for region in model.regions], 1))


if __name__ == "__main__":
    main()
