"""regions = "auto" on the cruise control, on a cart that is kicked before a wall, and on measured logs.

    python benchmarks/regions_examples.py ice | kick | measured

The last reads the pendulum's and the model car's logs from $CBFGEN_DATA; docs/measurements.md says whose they are.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from cbfgen.fitting.prepared import prepared_as_before
from cbfgen.learning.labels.labels import rms, state_steps, window_weights
from cbfgen.logs.reading import read_runs
from cbfgen.problem.jumps import faces_of
from common import ROOT, example, filter_of, header, row
from real_logs import first_seconds

sys.path.insert(0, str(ROOT / "tests"))
from regions.rigs import CART, WALL, Cart

SEEDS = range(200, 205)


def ice():
    header("GP", "Noise in v", "Borders", "Episodes", "Lowest h", "With the stated regions")
    for gp, noise in (("paper", 0), ("auto", 0), ("auto", 0.002)):
        stated = example("acc")
        stated["learning"] = stated["learning"] if gp == "paper" else {}
        stated["plant"]["noise"] = {"v": noise}
        truth = {
            name: own | {"where": stated["regions"][name]} for name, own in stated["plant"]["regions"].items()
        }
        found = stated | {"regions": "auto", "plant": stated["plant"] | {"regions": truth}}
        with tempfile.TemporaryDirectory() as folder:
            known, episodes = (
                cbfgen.learn(own, folder, seed=SEEDS[0])["episodes"] for own in (stated, found)
            )
            faces = faces_of(cbfgen.load_model(folder).problem.regions)
        borders = ", ".join(f"{face.variable.name} = {face.mark:g}" for face in faces)
        row(gp, noise, borders, len(episodes), *(f"{own[-1]['min_h']:.3g}" for own in (episodes, known)))


def kick():
    header("Regions", "Runs", "Unsafe", "Least room", "Most room")
    cart = Cart(kick=0.9)
    for title, tables in (("found", {"regions": "auto"}), ("none", {})):
        rooms = []
        for seed in SEEDS:
            step = filter_of(cbfgen.fit(CART | tables, cart.log(seed=seed))).step
            rooms += [WALL - cart.charge(step, start, seed)[0].max() for start in (-4.5, -3, -1.5, -0.5)]
        row(title, len(rooms), np.less(rooms, 0).sum(), f"{min(rooms):.3f}", f"{max(rooms):.3f}")


def held_out_error(model, plain, logs, window, until):
    """In the last state's derivative. The windows are those of the `plain` problem, and may straddle any border."""
    runs = [first_seconds(run, until) for run in read_runs(plain, logs)]
    steps = state_steps(plain, prepared_as_before(model, runs))
    own = steps.labels
    errors = own.residual + own.nominal - Dynamics(model).mean(own.x, own.u)
    return rms(window_weights(steps, window) @ errors)[-1]


def measured():
    data = Path(os.environ["CBFGEN_DATA"])
    swings = [
        data / "pendulum" / f"{name}_measured.csv" for name in ("ddp", "dircol", "sac", "energy_shaping")
    ]
    drives = sorted((data / "model_car").glob("*.csv"))
    header("Case", "Error with the stated regions", "With found ones", "With none", "Found")
    for title, name, train, test, window, until in [
        ("Pendulum", "pendulum", swings[:2], swings[2:], 0.2, 4),
        ("Car, even runs", "model_car", drives[::2], drives[1::2], 0.4, np.inf),
        ("Car, odd runs", "model_car", drives[1::2], drives[::2], 0.4, np.inf),
        ("Car, larger throttle", "model_car", drives[:12], drives[12:], 0.4, np.inf),
    ]:
        stated = {key: value for key, value in example(name).items() if key != "plant"}
        plain = cbfgen.load_problem(stated | {"regions": {}})
        models = [cbfgen.fit(own, train) for own in (stated, stated | {"regions": "auto"}, plain)]
        errors = (f"{held_out_error(model, plain, test, window, until):.3f}" for model in models)
        found = [
            *models[1].problem.regions.texts[:-1],
            *["dry friction"] * bool(models[1].problem.calibration),
        ]
        row(title, *errors, "; ".join(found) or "one region")


if __name__ == "__main__":
    parts = {own.__name__: own for own in (ice, kick, measured)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
