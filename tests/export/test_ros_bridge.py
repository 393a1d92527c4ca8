"""The node's decisions, without its middleware."""

import math
from types import SimpleNamespace as Message

import pytest

import cbfgen
from cbfgen.exporting.ros_wiring import wiring_of
from cbfgen_runtime import Status
from cbfgen_runtime.ros.bridge import Bridge
from cbfgen_runtime.ros.readings import Readings
from export.ros_rigs import wired
from support import compiled, toy

DT = 0.02
CART = {
    "name": "cart",
    "dt": DT,
    "states": {"x": [-5, 5], "v": [-2, 2]},
    "inputs": {"push": [-4, 4], "spare": [-4, 4]},
    "dynamics": {"x": "v", "v": "push"},
    "groups": {"wall": {"slots": 2, "signals": {"x": [-5, 5]}}},
    "barriers": {"clear": {"each": "wall", "h": "wall_x - x", "rate": [3, 3]}},
    "fallback": {"push": "-4*v"},
    "sensors": {"x": {"noise": 0.001, "timeout": 0.2}},
    "online": {},
    "log": {
        "columns": {
            "x": "`/encoder.x`",
            "push": "(`/motors.left` + `/motors.right`) / 2 - 1",
            "spare": "`/motors.left` - `/motors.right`",
            "wall_count": "`/walls.count`",
            "wall1_x": "`/walls.x[0]`",
        }
    },
}


@pytest.fixture(scope="module")
def parts():
    model = cbfgen.fit(CART)
    return compiled(model), wiring_of(model, "")[0]


def header(time):
    return Message(stamp=Message(sec=0, nanosec=round(time * 1e9)), frame_id="")


class Run:
    """The controller asks for a push of 1."""

    def __init__(self, parts):
        self.bridge, self.now, self.x, self.v = Bridge(*parts), 10.0, 0.0, 0.0

    def go(self, steps, *, age=0.0, **changes):
        for _ in range(steps):
            self.now += DT
            messages = {
                "encoder": Message(header=header(self.now - age), x=self.x),
                "walls": Message(count=0, x=[]),
                "motors_ref": Message(left=2.25, right=1.75),
            }
            for topic, message in (messages | changes).items():
                if message:
                    self.bridge.receive(f"/{topic}", message, self.now)
            outcome = self.bridge.step(self.now)
            push = sum(outcome.commands["/motors"].values()) / 2 - 1
            self.x, self.v = self.x + DT * self.v + DT**2 / 2 * push, self.v + DT * push
        return outcome


def test_mixed_commands_are_unmixed_for_the_filter_and_mixed_again(parts):
    outcome = Run(parts).go(5)
    assert outcome.status == Status.OK and outcome.result.u == pytest.approx([1, 0.5])
    assert outcome.commands == {"/motors": pytest.approx({"left": 2.25, "right": 1.75})}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (
            {"encoder": None},
            "/encoder: silent for more than 0.2 s. If it is only slow, raise timeouts.encoder.",
        ),
        ({"motors_ref": None}, "/motors_ref: silent for more than 0.5 s."),
        ({"motors_ref": Message(left=math.nan, right=0.0)}, "/motors_ref: the command is not finite."),
        ({"age": 5}, "/encoder: its stamps are more than 0.2 s from the node's clock."),
        ({"age": -5}, "/encoder: its stamps are more than 0.2 s from the node's clock."),
        ({"walls": Message(count=1, x=[])}, "/walls: no message has had the number 'x[0]'."),
        ({"walls": Message(count=2, x=[5.0])}, "'wall2_x' has no value. Set the parameter signals.wall2_x."),
    ],
)
def test_fault_brakes_a_moving_cart_by_its_fallback_until_it_is_over(parts, change, fault):
    run = Run(parts)
    assert run.go(40).status == Status.OK and run.v > 0.7
    outcome = run.go(120, **change)
    assert outcome.status == Status.STALE and [text[: len(fault)] for text in outcome.faults] == [fault]
    assert abs(run.v) < 0.05
    assert run.go(50).status > 0


def test_sensor_with_a_clock_of_its_own_is_timed_by_its_arrival(parts):
    run = Run(parts)
    run.bridge.readings.use_stamps = False
    assert run.go(20, age=5).status == Status.OK


def test_sensor_that_is_slower_than_the_step_is_bridged_and_walls_come_from_topics_and_parameters(parts):
    run = Run(parts)
    run.bridge.signals["wall2_x"] = 1.0
    for _ in range(80):
        run.go(1, walls=Message(count=2, x=[3.0]))
        outcome = run.go(2, walls=Message(count=2, x=[3.0]), encoder=None)
    assert 0.8 < run.x <= 1 and outcome.faults == [] and outcome.result.barrier == "clear.2"


def test_missed_periods_are_counted_and_a_clock_that_goes_back_forgets_all(parts):
    run = Run(parts)
    run.go(5)
    for jitter in (0.6 * DT, -0.6 * DT, 3 * DT):
        run.now += jitter
        run.go(1)
    assert run.bridge.missed == 3
    run.now -= 0.1
    assert run.go(1, walls=None).faults == ["/walls: no message has come yet."]


def test_rate_goes_the_short_way_round_and_not_across_a_silence():
    columns = {"x": "`/wheel.angle` / 2", "w": "rate(`/wheel.angle`)", "u": "`/cmd`"}
    problem = toy(signals={"w": [-9, 9]}, periodic=["x"], log={"columns": columns})
    wiring = wired(problem | {"barriers": {"side": {"h": "cos(pi*x/2)", "rate": 1}}})[0]
    readings, rates = Readings(["/wheel.angle"], wiring["rates"], wiring["timeouts"]), []
    for time, angle in [(1, 3.8), (1.05, 3.9), (1.1, -3.9), (2, -3.0)]:
        readings.take("/wheel", Message(angle=angle), time)
        rates.append(readings.values[wiring["variables"]["w"]])
    assert rates == pytest.approx([math.nan, 2, 4, math.nan], nan_ok=True)
