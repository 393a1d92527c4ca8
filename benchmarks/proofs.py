"""`cbfgen prove` on each example in both precisions, as the table in docs/measurements.md.

python benchmarks/proofs.py [EXAMPLE, BUNDLE or MODEL...]

An example is first learned on its [plant]. The time is processor time, summed over the parts of the proof: on one core
it is what a user waits, and on more they run side by side.
"""

import resource
import sys
import tempfile
from pathlib import Path

import cbfgen
from common import ROOT, header, row

EXAMPLES = {path.parent.name: path for path in ROOT.glob("examples/*/problem.toml")}


def cells(model, folder, real):
    cbfgen.generate(model, folder, real=real)
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    proof = cbfgen.prove(folder)
    for alarm in proof["alarms"]:
        print(*alarm.values(), file=sys.stderr)
    return len(proof["alarms"]), round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before)


def main() -> None:
    header("Example", "Inputs", "Alarms, float64", "Seconds", "Alarms, float32", "Seconds")
    for name in sys.argv[1:] or sorted(EXAMPLES):
        with tempfile.TemporaryDirectory() as scratch:
            if name in EXAMPLES:
                cbfgen.learn(EXAMPLES[name], scratch)
            model = cbfgen.load_model(scratch if name in EXAMPLES else name)
            found = [cells(model, Path(scratch, real), real) for real in ("float64", "float32")]
        row(f"`{Path(name).stem}`", len(model.problem.inputs), *found[0], *found[1])


if __name__ == "__main__":
    main()
