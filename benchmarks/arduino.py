"""Each example on an Arduino Uno and a Mega 2560, as the table in docs/measurements.md. The Mega runs in simavr.

python benchmarks/arduino.py [EXAMPLE...]
"""

import sys
import tempfile
from pathlib import Path

import cbfgen
from common import ROOT, header, row

sys.path.insert(0, str(ROOT / "tests"))
from export import boards

HERTZ = 16e6
UNO_RAM = 2048


def measured(name, folder, emulator):
    cbfgen.learn(ROOT / "examples" / name / "problem.toml", folder / "learned")
    cbfgen.generate(folder / "learned", bundle := folder / "bundle", real="float32")
    warnings = cbfgen.export(bundle, folder / "libraries" / "filter", format="arduino")["warnings"]
    print(*warnings, sep="\n", file=sys.stderr)
    (sketch,) = folder.glob("libraries/filter/examples/*/*_serve.ino")
    uno, mega = (boards.build(sketch, board, folder) for board in ("uno", "mega"))
    if mega.hex is None:
        return ["", "", "neither", "", "", ""]
    with boards.mega(emulator, mega.hex) as (port, process):
        result = cbfgen.hil(bundle, port=port)
        stack = next(int(line.split()[1]) for line in process.stderr if line.startswith("stack"))
    fits_uno = uno.hex is not None and uno.static_ram + stack <= UNO_RAM
    return [
        *(f"{mega.flash:,}", f"{mega.static_ram + stack:,}", "both" if fits_uno else "Mega"),
        f"{1e3 * result['worst_step'] / HERTZ:.0f} of {1e3 * cbfgen.load_model(bundle).problem.dt:g}",
        *(f"{result['agreement']['max_error']:.0e}", "yes" if result["passed"] else "no"),
    ]


def main():
    names = sys.argv[1:] or ["acc", "model_car", "pendulum", "robot"]
    header(
        "Example",
        "Flash",
        "RAM with stack",
        "Fits",
        "Worst step and dt, ms",
        "Difference from host",
        "Passed",
    )
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            row(f"`{name}`", *measured(name, Path(scratch), boards.build_emulator(Path(scratch))))


if __name__ == "__main__":
    main()
