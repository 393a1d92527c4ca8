"""Accuracy on measured runs that were left out of training, with the default learning settings.

    python benchmarks/real_logs.py [DATA]

DATA (default $CBFGEN_DATA) holds the folders `pendulum` and `model_car`; docs/report.md says whose they are.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen.learning.labels import one_step, windowed
from cbfgen.logs.reading import read_runs
from cbfgen.reporting.accuracy import accuracy, new_errors

EXAMPLES = Path(__file__).parent.parent / "examples"


def row(title: str, example: str, train: list[Path], test: list[Path], window: float, until: float) -> str:
    model = cbfgen.fit(EXAMPLES / example / "problem.toml", train)
    problem, runs = model.problem, []
    for run in read_runs(problem, test):
        n = int((run.time <= until).sum())
        runs.append(
            replace(run, time=run.time[:n], x=run.x[:n], u=run.u[:n], connected=run.connected[: n - 1])
        )
    regions = new_errors(model, windowed(problem, one_step(problem, runs, problem.channels), window))
    found = accuracy(regions, 0)
    return (
        f"| {title} | {model.summary['window']:.2g} s | {window:g} s | {sum(len(r.labels) for r in regions)} "
        f"| {found['error_after'] / found['error_before']:.2f} | {100 * found['coverage']:.1f} % "
        f"| {found['band']:.3g} | {found['narrowest_band']:.3g} |"
    )


def main(data: Path) -> None:
    swings = [
        data / "pendulum" / f"{name}_measured.csv" for name in ("ddp", "dircol", "sac", "energy_shaping")
    ]
    drives = sorted((data / "model_car").glob("*.csv"))
    print(
        "| Case | Window learned | Window judged | Labels | Error / nominal | Coverage | Band | Narrowest |"
    )
    print("|---|---|---|---|---|---|---|---|")
    print(row("pendulum", "pendulum", swings[:2], swings[2:], 0.2, 4))
    print(row("model car, alternate runs", "model_car", drives[::2], drives[1::2], 0.4, np.inf))
    print(row("model car, larger throttle", "model_car", drives[:12], drives[12:], 0.4, np.inf))


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("CBFGEN_DATA")
    if not folder:
        sys.exit(__doc__)
    main(Path(folder))
