"""Measured flights as they were logged, from the ground to the ground. Each in turn is held out.

    python benchmarks/whole_flights.py FOLDER

FOLDER holds the three Crazyflie flights of Ullah and Baca's NanoBench.
"""

import sys
import tempfile
from pathlib import Path

import cbfgen
from common import header, row
from sensor_logs import PROBLEM

COLUMNS = {
    "ax": "-9.81*tan(deg2rad(pid_controller_pitch))",
    "ay": "-9.81*tan(deg2rad(pid_controller_roll))",
    "thrust": "(motor_motor_m1 + motor_motor_m2 + motor_motor_m3 + motor_motor_m4) / 4 / 65535",
}


def judged(flights, held_out, log):
    with tempfile.TemporaryDirectory() as folder:
        others = [path for path in flights if path != held_out]
        built = cbfgen.build(PROBLEM | {"log": {"columns": COLUMNS} | log}, others, folder)
        new = cbfgen.report(folder, held_out)["new_logs"]
    channels = new["regions"]["all"]["channels"].values()
    return (
        ", ".join(f"{sum(one.values()):.2f}" for one in built["actuators"].values()),
        ", ".join(f"{one['error_after'] / one['error_before']:.2f}" for one in channels),
        ", ".join(f"{100 * one['coverage']:.0f}" for one in channels),
        "yes" if new["drift"] else "no",
    )


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.csv"))
    header("Held out", "Rows", "Response of each input, s", "Error / nominal", "Coverage, %", "Drift")
    for title, keys in (("all", {}), ("`pz > 0.3`", {"keep": "pz > 0.3"})):
        for path in paths:
            row(path.stem.split("_")[1], title, *judged(paths, path, keys))
