"""CPU time and peak memory of whole commands, imports included, beside a plain GPyTorch fit of the same GPs.

python benchmarks/fitting.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

CBFGEN = [sys.executable, "-m", "cbfgen"]
PROBLEMS = Path(__file__).parent.parent / "examples"


def measure(*command):
    """Seconds of CPU, and megabytes. This process stays small, since a child's peak starts from its parent's."""
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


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


def plain_gpytorch(path, most):
    """The four GPs of a model of the cruise control, on up to `most` of each region's labels, for as many steps."""
    import gpytorch
    import numpy as np
    import torch

    from cbfgen.learning.gp.training import STEPS, BatchGP

    stored = np.load(path)
    for region in "01":
        x, u, labels = (stored[f"{region}.{name}"] for name in ("x", "u", "residual"))
        rows = np.linspace(0, len(x) - 1, min(len(x), int(most))).astype(int)
        inputs = np.column_stack(
            [(x[:, :2] - x[:, :2].mean(0)) / x[:, :2].std(0), np.ones(len(x)), u / u.std()]
        )
        inputs, labels = (
            torch.tensor(np.stack([inputs[rows]] * 2)),
            torch.tensor((labels / labels.std(0))[rows].T),
        )
        model = BatchGP(inputs, labels, coordinates=2, terms=2)
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(STEPS):
            optimiser.zero_grad()
            (-likelihood(model(*model.train_inputs), model.train_targets).sum()).backward()
            optimiser.step()


def main(folder):
    def show(command, gp, figures):
        print(f"| {command} | {gp} | {figures[0]:.3g} | {figures[1]:,.0f} |", flush=True)

    acc, problem, model = PROBLEMS / "acc" / "problem.toml", folder / "problem.toml", folder / "model.npz"
    text = acc.read_text()
    print("| Command | GP | Seconds of CPU | Peak MB |\n|---|---|---|---|")
    for rows, kinds in ((1003, ("paper", "auto")), (100_000, ("paper", "auto")), (1_000_000, ("auto",))):
        measure(sys.executable, __file__, "write_log", log := folder / f"{rows}.csv", rows)
        for gp in kinds:
            is_short = rows < 2000
            settings = text if is_short else text[: text.index("[learning]")] + '[learning]\ngp = "paper"\n'
            problem.write_text(settings.replace('gp = "paper"', f'gp = "{gp}"'))
            show(f"`fit`, {round(rows, -2):,} rows", gp, measure(*CBFGEN, "fit", problem, log, "-o", model))
            if is_short and gp == "paper":
                for labels, most in (("250 labels of each region", 250), ("all labels", rows)):
                    peer = measure(sys.executable, __file__, "plain_gpytorch", model, most)
                    show(f"GPyTorch alone, on {labels}", gp, peer)
    os.environ["CBFGEN_CACHE"] = str(folder / "cache")
    show("`demo`", "paper", measure(*CBFGEN, "demo", "-o", folder / "demo"))
    show(
        "`compare` on the cruise control", "paper", measure(*CBFGEN, "compare", acc, "-o", folder / "compare")
    )
    show("`--help`", "", measure(*CBFGEN, "--help"))


if __name__ == "__main__":
    if sys.argv[1:]:
        {"write_log": write_log, "plain_gpytorch": plain_gpytorch}[sys.argv[1]](*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
