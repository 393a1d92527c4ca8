"""A user of the gantry's node, in a network of its own. It prints what it saw, for test_ros_node.py to judge."""

import json
import signal
import sys
from pathlib import Path

import numpy as np

from plants.ros_bench import Bench, enter_own_network, message, message_type

DT = 0.02
ARRAY, JOINTS = "std_msgs/Float64MultiArray", "sensor_msgs/JointState"
WITH_THE_RUNTIME_ALONE = """import runpy, sys
sys.modules.update(dict.fromkeys(["cbfgen", "casadi", "pandas", "scipy", "sympy", "torch"]))
runpy.run_path(sys.argv[1], run_name="__main__")"""


def drive(bench, q, steps, *, silent=None):
    """The controller asks for 900 and 100 mm/s, and the joints make 1.25 times what they are told."""
    for _ in range(steps):
        joints = message(
            JOINTS, header__stamp=bench.stamp, name=["lift", "finger", "slide"], position=[q[1], 9.0, q[0]]
        )
        messages = {"/cell/joint_states": joints, "/cell/drive_ref": message(ARRAY, data=[900.0, 100.0])}
        bench.step({topic: one for topic, one in messages.items() if topic != silent})
        q += DT * 1.25e-3 * np.array(bench.heard["/cell/drive"][-1].data)
    report = bench.diagnosis()
    return {
        "q": q.tolist(),
        "command": list(bench.heard["/cell/drive"][-1].data),
        "status": bench.status,
        "barrier": bench.barrier,
        "level": ord(report.level),
        "text": report.message,
        "values": {pair.key: pair.value for pair in report.values},
    }


def main(package):
    enter_own_network()
    command = [sys.executable, "-c", WITH_THE_RUNTIME_ALONE, package / package.name / "node.py"]
    arguments = ["-r", "__ns:=/cell", "--params-file", package / "config" / "parameters.yaml"]
    sends, hears = {"/cell/joint_states": JOINTS, "/cell/drive_ref": ARRAY}, {"/cell/drive": ARRAY}
    seen, q = {}, np.zeros(2)
    with Bench(command, f"/cell/{package.name}", DT, sends=sends, hears=hears, arguments=arguments) as bench:
        seen["unset"] = drive(bench, q, 3)
        verdicts = [bench.set(**{"signals.fence": value})[0] for value in ("far", 7.0, 1)]
        seen["verdicts"] = [(verdict.successful, verdict.reason) for verdict in verdicts]
        seen["free"] = drive(bench, q, 3)
        seen["no joints"] = drive(bench, q, 8, silent="/cell/joint_states")
        bench.set(**{"timeouts.drive_ref": 0.1})
        seen["no controller"] = drive(bench, q, 8, silent="/cell/drive_ref")
        seen["fenced"] = drive(bench, q, 100)
        bench.node.create_publisher(message_type(ARRAY), "/cell/drive", 1)
        bench.wait(lambda: drive(bench, q.copy(), 1)["level"])
        seen["rival"] = drive(bench, q, 1)
        last, status = bench.end("/cell/drive", signal.SIGTERM)
        seen["end"] = (list(last.data), status)
    print(json.dumps(seen))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
