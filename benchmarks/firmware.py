"""Each example on the emulated Cortex-M4F, as the table in docs/firmware.md.

python benchmarks/firmware.py [EXAMPLE...]
"""

import sys
import tempfile
from pathlib import Path

import cbfgen

EXAMPLES = Path(__file__).parent.parent / "examples"
COLUMNS = (
    *("Example", "Type", "Filter flash", "Filter RAM", "Firmware flash", "Firmware RAM", "Peak stack"),
    *("Worst step (emulated)", "Difference from host", "Minimum h", "Passed"),
)


def main() -> None:
    names = sys.argv[1:] or sorted(path.parent.name for path in EXAMPLES.glob("*/problem.toml"))
    print("| " + " | ".join(COLUMNS) + " |\n|---|---|" + "---:|" * (len(COLUMNS) - 3) + "---|")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            cbfgen.learn(EXAMPLES / name / "problem.toml", learned := Path(scratch, "learned"))
            for real in ("float32", "float64"):
                cbfgen.generate(learned, Path(scratch, real), real=real)
                result = cbfgen.hil(Path(scratch, real), target="cortex-m4")
                counts = [result[part][size] for part in ("filter", "firmware") for size in ("flash", "ram")]
                counts += [result["firmware"]["stack"], result["worst_step"]]
                cells = [f"`{name}`", real, *(f"{count:,}" for count in counts)]
                cells += [f"{result['agreement']['max_error']:.0e}", f"{result['min_h']:.3g}"]
                print("| " + " | ".join([*cells, "yes" if result["passed"] else "no"]) + " |", flush=True)


if __name__ == "__main__":
    main()
