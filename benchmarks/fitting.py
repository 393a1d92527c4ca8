"""Wall time and peak memory of whole commands, imports included, beside a plain GPyTorch fit.

python benchmarks/fitting.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CBFGEN = [sys.executable, "-m", "cbfgen"]
PROBLEMS = Path(__file__).parent.parent / "examples"


def measure(*command):
    """Seconds and megabytes. This process stays small, since a child's peak starts from its parent's."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def write_log(path, rows):
    """The cruise control's true plant under random held forces, with noise on long logs."""
    import numpy as np
    import pandas as pd

    random, rows = np.random.default_rng(0), int(rows)
    p, v, u = (
        np.zeros(rows),
        np.full(rows, 14.0),
        np.repeat(random.uniform(-4000, 4000, rows // 25 + 1), 25)[:rows],
    )
    for k in range(rows - 1):
        u[k] += 600 * (15 - v[k])
        f0, f1, f2, c = (1, 50, 4.5, 0.5) if 110 <= p[k] <= 250 else (0.2, 10, 0.5, 1)
        v[k + 1] = v[k] + 0.02 * (c * u[k] - f0 - f1 * v[k] - f2 * v[k] ** 2) / 3300
        p[k + 1] = (p[k] + 0.01 * (v[k] + v[k + 1])) % 700
    lap = np.cumsum(np.diff(p, prepend=0) < 0)
    time_ = 0.02 * np.arange(rows)
    z = 140 + 10 * (time_ - time_[np.searchsorted(lap, lap)]) - p
    noise = 0.002 * random.normal(size=rows) * (rows > 2000)
    pd.DataFrame({"time": time_ + 5 * lap, "p": p, "v": v + noise, "z": z, "u": u}).to_csv(path, index=False)


def plain_gpytorch():
    """Two GPs with the same kernel on all 1,000 labels, for as many gradient steps as cbfgen takes."""
    import gpytorch
    import torch

    from cbfgen.learning.gp.training import STEPS, BatchGP

    torch.manual_seed(0)
    model = BatchGP(torch.randn(2, 1000, 4).double(), torch.randn(2, 1000).double(), coordinates=2, terms=2)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (-likelihood(model(*model.train_inputs), model.train_targets).sum()).backward()
        optimiser.step()


def main(folder):
    acc, default = PROBLEMS / "acc" / "problem.toml", folder / "default.toml"
    text = acc.read_text()
    default.write_text(text[: text.index("[learning]")])
    peer = measure(sys.executable, __file__, "plain_gpytorch")
    results = {"GPyTorch on all of 1,000 labels": peer}
    for rows, problem in ((1003, acc), (100_000, default), (1_000_000, default)):
        measure(sys.executable, __file__, "write_log", log := folder / f"{rows}.csv", rows)
        results[f"`fit`, {round(rows, -2):,} rows"] = measure(
            *CBFGEN, "fit", problem, log, "-o", folder / "model.npz"
        )
    os.environ["CBFGEN_CACHE"] = str(folder / "cache")
    results["`demo`"] = measure(*CBFGEN, "demo", "-o", folder / "demo")
    results["`compare` on the cruise control"] = measure(*CBFGEN, "compare", acc, "-o", folder / "compare")
    results["`--help`"] = measure(*CBFGEN, "--help")
    print(
        "| Command | Seconds | Peak MB | Time over GPyTorch's | Memory over GPyTorch's |\n" + "|---" * 5 + "|"
    )
    for name, (seconds, memory) in results.items():
        print(
            f"| {name} | {seconds:.3g} | {memory:,.0f} | {seconds / peer[0]:.2f} | {memory / peer[1]:.2f} |"
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        {"write_log": write_log, "plain_gpytorch": plain_gpytorch}[sys.argv[1]](*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
