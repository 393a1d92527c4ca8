"""Accuracy on measured runs that were left out of training, with an empty [online] table and with the paper's GPs.

    python benchmarks/real_logs.py [DATA]

DATA (default $CBFGEN_DATA) holds the folders `pendulum`, `model_car` and `heater`.
docs/measurements.md says whose they are.
"""

import os
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen.fitting.prepared import prepared_as_before
from cbfgen.learning.labels.labels import one_step, rms, windowed
from cbfgen.logs.reading import read_runs
from cbfgen.problem.barriers.certificates import Channel
from common import header, row

EXAMPLES = Path(__file__).parent.parent / "examples"
HEATER = {
    "name": "heater",
    "dt": 1,
    "states": {"T1": [15, 80]},
    "inputs": {"Q1": [0, 100]},
    "dynamics": {"T1": "0.004*Q1 - (T1 - 22)/150"},
    "barriers": {"hot": {"h": "65 - T1", "rate": 0.2}},
}


def example(name):
    definition = tomllib.loads((EXAMPLES / name / "problem.toml").read_text())
    return {key: value for key, value in definition.items() if key not in ("online", "learning")}


def first_seconds(run, seconds):
    count = int((run.time <= seconds).sum())
    return replace(
        run, time=run.time[:count], x=run.x[:count], u=run.u[:count], connected=run.connected[: count - 1]
    )


def judged(model, test, window, until):
    """The barrier's derivative on the `test` logs. The error before learning is that of the model as it is stated."""
    problem, (barrier,) = model.problem, model.problem.barriers
    runs = [first_seconds(run, until) for run in read_runs(problem, test)]
    quantity = [Channel(barrier.name, barrier.top, barrier.derivative, ())]
    labels = windowed(problem, one_step(problem, prepared_as_before(model, runs), quantity), window)
    plain = cbfgen.fit(problem.definition).problem
    quantity = [Channel(barrier.name, barrier.top, plain.barriers[0].derivative, ())]
    stated = windowed(plain, one_step(plain, runs, quantity), window)
    nominal = problem.evaluator(barrier.nominal)(labels.x)
    cones = [found[barrier.name] for found in cbfgen.Reference(model).cones_at(labels.x)]
    learned = np.array([(cone.mean - own) @ y for cone, own, y in zip(cones, nominal, labels.y, strict=True)])
    bands = np.sqrt([y @ cone.spread @ y for cone, y in zip(cones, labels.y, strict=True)])
    errors = np.abs(labels.residual[:, 0] - learned)
    return (
        len(labels),
        f"{rms(errors) / rms(stated.residual[:, 0]):.2f}",
        f"{100 * np.mean(errors <= bands):.1f} %",
        f"{bands.mean():.3g}",
    )


def main(data):
    swings = [
        data / "pendulum" / f"{name}_measured.csv" for name in ("ddp", "dircol", "sac", "energy_shaping")
    ]
    drives = sorted((data / "model_car").glob("*.csv"))
    sine, step = (data / "heater" / f"tclab_{name}.csv" for name in ("sine_test_5min_period", "step_test"))
    cases = [
        ("Pendulum", example("pendulum"), swings[:2], swings[2:], 0.2, 4),
        ("Car, alternate runs", example("model_car"), drives[::2], drives[1::2], 0.4, np.inf),
        ("Car, larger throttle", example("model_car"), drives[:12], drives[12:], 0.4, np.inf),
        ("Heater", HEATER, [sine], [step], 20, np.inf),
    ]
    header("Case", "Settings", "Window", "Labels", "Error / nominal", "Coverage", "Band")
    for title, definition, train, test, window, until in cases:
        for settings, tables in (("`[online]`", {"online": {}}), ("none", {})):
            model = cbfgen.fit(definition | tables, train)
            row(title, settings, f"{window:g} s", *judged(model, test, window, until))


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("CBFGEN_DATA")
    if not folder:
        sys.exit(__doc__)
    main(Path(folder))
