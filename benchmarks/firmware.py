"""Each example on the emulated Cortex-M4F, as the table in docs/firmware.md.

python benchmarks/firmware.py [EXAMPLE...]

Each is learned on its [plant], and built in float32. The paper's cruise control is also built in float64 and with
the default GP, and the planar robot also without [online].
"""

import sys
import tempfile
from pathlib import Path

import cbfgen
from common import ROOT, example, header, row

EXAMPLES = ROOT / "examples"


def show(name, problem, reals, note=""):
    with tempfile.TemporaryDirectory() as scratch:
        cbfgen.learn(problem, learned := Path(scratch, "learned"))
        for real in reals:
            manifest = cbfgen.generate(learned, Path(scratch, real), real=real)
            result = cbfgen.hil(Path(scratch, real), target="cortex-m4")
            counts = [result[part][size] for part in ("filter", "firmware") for size in ("flash", "ram")]
            counts += [result["worst_step"], result["slowest_found"]["time"]]
            step = f"{'online' if manifest['online'] else 'plain'}, {real}"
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
    names = sys.argv[1:] or sorted(path.parent.name for path in EXAMPLES.glob("*/problem.toml"))
    header(
        *("Example", "Step", "Filter flash", "Filter RAM", "Firmware flash", "Firmware RAM"),
        *("Worst step of the run", "Slowest step found", "Passed"),
    )
    for name in names:
        show(name, EXAMPLES / name / "problem.toml", ["float32", "float64"] if name == "acc" else ["float32"])
        if name == "acc":
            learning = example(name)["learning"] | {"gp": "auto"}
            show(name, example(name) | {"learning": learning}, ["float32"], ' with `gp = "auto"`')
        if name == "robot":
            show(name, plain_robot(), ["float32"])


if __name__ == "__main__":
    main()
