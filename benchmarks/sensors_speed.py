"""The online step with [sensors] over the same step without, on this machine and on the emulated Cortex-M4F.

    python benchmarks/sensors_speed.py [EXAMPLE]...

Each example is learned on its [plant]: as it stands, with every state as a sensor, and with its positions alone.
"""

import sys
import tempfile
from pathlib import Path

import cbfgen
from common import example, header, rated_example, row
from online import times

POSITIONS = {
    "cart": ["position"],
    "pendulum": ["position"],
    "cartpole": ["x", "th"],
    "quadrotor": ["x", "y", "z"],
}


def costs(problem):
    """The mean step on the host in microseconds, and the run's worst on the emulator in instructions."""
    with tempfile.TemporaryDirectory() as folder:
        assert cbfgen.learn(problem, folder)["passed"]
        cbfgen.generate(folder, single := Path(folder, "single"), real="float32")
        result = cbfgen.hil(single, target="cortex-m4")
        assert result["passed"]
        return times(cbfgen.load_model(folder))[1].min(), result["worst_step"]


def main(names):
    header("Example", "Sensors", "Host, us", "Times without", "Emulated, instructions", "Times without")
    for name in names:
        problem = rated_example(name)
        host, board = costs(problem)
        row(f"`{name}`", "no `[sensors]`", f"{host:.2f}", "", f"{board:,}", "")
        for title, sensors in (("every state", example(name)["states"]), ("positions", POSITIONS[name])):
            own = costs(problem | {"sensors": {sensor: {} for sensor in sensors}})
            row("", title, f"{own[0]:.2f}", f"{own[0] / host:.2f}", f"{own[1]:,}", f"{own[1] / board:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or POSITIONS)
