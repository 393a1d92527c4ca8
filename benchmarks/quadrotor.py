"""RotorPy's Crazyflie under the online step, on the host and on the emulated Cortex-M4F, as in docs/measurements.md.

python benchmarks/quadrotor.py [FIRST_SEED]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import cbfgen
from cbfgen.examples.quadrotor import crazyflie
from cbfgen.firmware.emulator import emulator
from cbfgen.firmware.image import build
from cbfgen_runtime import Status, load
from cbfgen_runtime.link import Link, open_port
from cbfgen_runtime.manifest import checked_sources
from common import header, row

FLIGHTS = 10
# The defaults were chosen with other seeds in view.
FIRST_SEED = 7000


class Board:
    """The firmware in the place of a filter."""

    def __init__(self, link):
        self.link, self.worst_step = link, 0

    def online(self):
        self.link.greet()
        return self

    def step(self, x, u_ref):
        reply = self.link.step(x, u_ref)
        self.worst_step = max(self.worst_step, reply.cycles)
        return reply


def cells(new_filter, seeds):
    flights = [crazyflie.fly(seed, new_filter()) for seed in seeds]
    clear = np.array([crazyflie.clearances(x) for x, *_ in flights])
    infeasible = np.mean([status == Status.INFEASIBLE for *_, status in flights])
    return (
        f"{(clear.min(axis=1) < 0).sum()} of {len(clear)}",
        *(f"{own.min():.3f} to {own.max():.3f}" for own in clear.T),
        f"{100 * infeasible:.1f} %",
    )


def main(first):
    seeds, logs = range(first, first + FLIGHTS), [crazyflie.log(n) for n in range(crazyflie.Crazyflie.logs)]
    header(
        *("Filter", "Unsafe flights", "Closest to the floor, m", "Closest to the fence, m"),
        *("Infeasible steps", "Tables, bytes", "Worst step, instructions"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        nominal, double, single = (Path(scratch, name) for name in ("nominal", "double", "single"))
        cbfgen.generate(cbfgen.fit(crazyflie.PROBLEM), nominal)
        row("nominal, plain step", *cells(lambda: load(nominal), seeds), 0, "")
        built = cbfgen.build(crazyflie.PROBLEM, logs, double)
        assert built["passed"], built["verification"]
        row("online, float64", *cells(load(double).online, seeds), f"{built['table_bytes']:,}", "")
        manifest = cbfgen.generate(double, single, real="float32")
        image = build(manifest, checked_sources(single, manifest), Path(scratch))
        with emulator(image.elf) as device, open_port(device, 115200, silence=0) as port:
            board = Board(Link(port, manifest))
            flown = cells(board.online, seeds)
        row("online, float32, emulated", *flown, f"{manifest['table_bytes']:,}", f"{board.worst_step:,}")
    print(f"\nactuators: {built['actuators']}", *built["warnings"], sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED)
