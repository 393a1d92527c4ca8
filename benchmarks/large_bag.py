"""Memory and processor time to read a run from a bag that is mostly images, for docs/measurements.md.

python benchmarks/large_bag.py [GIGABYTES]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from common import ROOT, header, row

sys.path.insert(0, str(ROOT / "tests"))
from logs.bags import Bag

PIXELS = np.random.default_rng(0).integers(0, 256, 640 * 480 * 3, np.uint8)
STATES_PER_IMAGE = 4
PROBLEM = """
name = "car"
dt = 0.01
states = { v = [0, 30] }
inputs = { u = [-1, 1] }
dynamics = { v = "u" }
barriers.limit = { h = "20 - v", rate = 1 }
"""


def write(storage, gigabytes, folder):
    bag = Bag(storage)
    for k in range(STATES_PER_IMAGE * round(gigabytes * 1e9 / PIXELS.size)):
        time = k / 100
        bag.add_state(time, bag.header(time), 10 + np.sin(time))
        bag.add("/u", time, "std_msgs/Float64", np.cos(time))
        if k % STATES_PER_IMAGE == 0:
            bag.add("/camera", time, "sensor_msgs/Image", bag.header(time), 480, 640, "rgb8", 0, 1920, PIXELS)
    return bag.write(folder)


def main():
    gigabytes = float(sys.argv[1]) if len(sys.argv) > 1 else 2.0
    header("Storage", "Bag, GB", "Peak memory of a process, MB", "Processor time, s")
    for storage in ("mcap", "db3", "bag"):
        with tempfile.TemporaryDirectory() as scratch:
            path = write(storage, gigabytes, Path(scratch))
            size = sum(file.stat().st_size for file in Path(scratch).rglob("*"))
            (problem := Path(scratch, "car.toml")).write_text(PROBLEM)
            command = [sys.executable, "-m", "cbfgen", "logs", str(path), "--problem", str(problem)]
            quiet = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
            _, status, usage = os.wait4(
                os.posix_spawn(sys.executable, command, os.environ, file_actions=quiet), 0
            )
            if status:
                sys.exit(f"cbfgen logs failed on the {storage} bag")
            row(
                storage,
                f"{size / 1e9:.2f}",
                usage.ru_maxrss // 1024,
                f"{usage.ru_utime + usage.ru_stime:.1f}",
            )


if __name__ == "__main__":
    main()
