"""Each example, and a motor drive, on the emulated Cortex-M4F, as the table in docs/measurements.md.

python benchmarks/firmware.py [EXAMPLE...]

Each is learned on its [plant], and built in float32. The paper's cruise control is also built in float64 and with
the default GP, and the planar robot also without [online].
"""

import sys
import tempfile
from pathlib import Path

import cbfgen
from common import ROOT, example, header, row

PROBLEMS = {path.parent.name: path for path in ROOT.glob("examples/*/problem.toml")}
PROBLEMS["pmsm"] = ROOT / "benchmarks" / "plants" / "pmsm.toml"

CAPS = {"manipulator": 3, "pmsm": 2, "quadrotor": 3}
"""These are built with --max-iterations too."""


def show(name, problem, reals, note=""):
    with tempfile.TemporaryDirectory() as scratch:
        cbfgen.learn(problem, learned := Path(scratch, "learned"))
        for real, cap in [(real, None) for real in reals] + [(reals[0], CAPS.get(name))] * (name in CAPS):
            manifest = cbfgen.generate(learned, Path(scratch, real), real=real, max_iterations=cap)
            result = cbfgen.hil(Path(scratch, real), target="cortex-m4")
            counts = [result[part][size] for part in ("filter", "firmware") for size in ("flash", "ram")]
            counts += [result["worst_step"], result["slowest_found"]["time"]]
            step = f"{'online' if manifest['online'] else 'plain'}, {real}"
            if cap:
                missed = cbfgen.verify(Path(scratch, real))
                step += f", at most {cap} iterations; misses {missed['missed']} of {missed['states']}"
            row(
                f"`{name}`{note}",
                step,
                *(f"{count:,}" for count in counts),
                "yes" if result["passed"] else "no",
            )


def plain_robot():
    """Without [online], which would choose its margins."""
    problem = example("robot")
    del problem["online"]
    problem["learning"]["learn"] = "auto"
    for barrier in problem["barriers"].values():
        barrier["margin"] = 0.02
    return problem


def main() -> None:
    names = sys.argv[1:] or sorted(PROBLEMS)
    header(
        *("Example", "Step", "Filter flash", "Filter RAM", "Firmware flash", "Firmware RAM"),
        *("Worst step of the run", "Slowest step found", "Passed"),
    )
    for name in names:
        show(name, PROBLEMS[name], ["float32", "float64"] if name == "acc" else ["float32"])
        if name == "acc":
            learning = example(name)["learning"] | {"gp": "auto"}
            show(name, example(name) | {"learning": learning}, ["float32"], ' with `gp = "auto"`')
        if name == "robot":
            show(name, plain_robot(), ["float32"])


if __name__ == "__main__":
    main()
