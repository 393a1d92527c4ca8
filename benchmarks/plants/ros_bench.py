"""The other end of an exported node's topics, in lockstep with it on a simulated clock.

ROS announces itself on every network that it finds. So a script that uses this calls `enter_own_network` first.
"""

import fcntl
import importlib
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from collections import defaultdict

PATIENCE = 120
"""Seconds after which a node that does not answer is given up. Nothing else depends on the wall clock."""
_SET_FLAGS, _UP = 0x8914, 0x1
_INSIDE = "CBFGEN_OWN_NETWORK"


def enter_own_network():
    """Run this script again, in a new network namespace that has loopback alone."""
    if _INSIDE not in os.environ:
        # Shared memory would reach past the namespace.
        environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("ROS_", "FAST"))
        }
        environment |= {_INSIDE: "1", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
        os.execvpe("unshare", ["unshare", "--map-root-user", "--net", sys.executable, *sys.argv], environment)
    _check_network()
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))


def _check_network():
    if _INSIDE not in os.environ or [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("ROS is run only in a network namespace that has loopback alone.")


def message(kind, **fields):
    """`message("geometry_msgs/Twist", linear__x=1.0)`."""
    made = message_type(kind)()
    for path, value in fields.items():
        *parents, leaf = path.split("__")
        owner = made
        for parent in parents:
            owner = getattr(owner, parent)
        setattr(owner, leaf, value)
    return made


def message_type(kind):
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


class Bench:
    """Starts `command` as the node `name`. `sends` and `hears` give the type of each topic."""

    def __init__(self, command, name, dt, *, sends, hears, arguments=()):
        _check_network()
        self.process = subprocess.Popen(
            [
                *map(str, command),
                "--ros-args",
                "--disable-external-lib-logs",
                "-p",
                "use_sim_time:=true",
                *arguments,
            ]
        )
        self.name, self.period, self.ticks, self.heard = name, round(dt * 1e9), 100, defaultdict(list)
        self._sends = sends | {"/clock": "rosgraph_msgs/Clock"}
        self._answers = [*hears, f"{name}/status", f"{name}/barrier"]
        self._hears = hears | {f"{name}/status": "std_msgs/Int8", f"{name}/barrier": "std_msgs/String"}
        self._hears["/diagnostics"] = "diagnostic_msgs/DiagnosticArray"

    def __enter__(self):
        try:
            self._join()
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.node.destroy_node()
        self.context.shutdown()

    def _join(self):
        import rclpy
        from rcl_interfaces.srv import SetParameters
        from rclpy.executors import SingleThreadedExecutor

        self.context = rclpy.Context()
        self.context.init(args=["--ros-args", "--disable-external-lib-logs"])
        self.node = rclpy.create_node("bench", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        for topic, kind in self._hears.items():
            self.node.create_subscription(message_type(kind), topic, self.heard[topic].append, 100)
        self.publishers = {
            topic: self.node.create_publisher(message_type(kind), topic, 10)
            for topic, kind in self._sends.items()
        }
        self.client = self.node.create_client(SetParameters, f"{self.name}/set_parameters")
        self.wait(
            lambda: (
                self.client.service_is_ready()
                and all(one.get_subscription_count() for one in self.publishers.values())
            )
        )
        # What is sent before both ends have matched is lost. So time passes until every topic has answered.
        deadline = time.monotonic() + PATIENCE
        while not all(self.heard[topic] for topic in self._hears):
            assert time.monotonic() < deadline, "the node does not publish"
            self.ticks += 1
            self._publish_clock()
            self._settle()

    @property
    def stamp(self):
        """Of the next step."""
        return self._time(self.ticks + 1)

    @property
    def status(self):
        return self.heard[f"{self.name}/status"][-1].data

    @property
    def barrier(self):
        return self.heard[f"{self.name}/barrier"][-1].data

    def diagnosis(self):
        self._settle()
        return self.heard["/diagnostics"][-1].status[0]

    def step(self, messages):
        """Publish these, let one period pass, and wait for the node's answers."""
        counts = {topic: len(self.heard[topic]) for topic in self._answers}
        for topic, one in messages.items():
            self.publishers[topic].publish(one)
        self.ticks += 1
        self._publish_clock()
        self.wait(
            lambda: all(len(self.heard[topic]) > count for topic, count in counts.items()),
            self._publish_clock,
        )

    def rewind(self):
        """Put the clock back, as a simulator does when it is reset."""
        self.ticks = 50
        self._publish_clock()
        self._settle()

    def set(self, **values):
        """The node's verdict on each parameter."""
        from rclpy.parameter import Parameter

        parameters = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
        call = self.client.call_async(self.client.srv_type.Request(parameters=parameters))
        self.wait(call.done)
        return call.result().results

    def end(self, topic, ending=signal.SIGINT):
        """The node's last message on a topic, and its exit status."""
        count = len(self.heard[topic])
        self.process.send_signal(ending)
        self.wait(lambda: len(self.heard[topic]) > count)
        return self.heard[topic][-1], self.process.wait(PATIENCE)

    def wait(self, is_done, remind=lambda: None):
        deadline, reminded = time.monotonic() + PATIENCE, time.monotonic()
        while not is_done():
            assert time.monotonic() < deadline and not self.process.poll(), "the node does not answer"
            self.executor.spin_once(0.05)
            if time.monotonic() > reminded + 1:
                reminded = time.monotonic()
                remind()

    def _settle(self):
        """The node answers a call only after all that it had before, and its timer has run by the second."""
        for _ in range(3):
            self.set()
        for _ in range(len(self._hears)):
            self.executor.spin_once(0)

    def _publish_clock(self):
        self.publishers["/clock"].publish(message("rosgraph_msgs/Clock", clock=self._time(self.ticks)))

    def _time(self, ticks):
        seconds, nanoseconds = divmod(ticks * self.period, 10**9)
        return message("builtin_interfaces/Time", sec=seconds, nanosec=nanoseconds)
