"""[sensors] and [outputs] in the problem file."""

import pytest

import cbfgen
from sensor_rigs import CART, with_sensors

pytestmark = pytest.mark.quick

WITHOUT_ONLINE = {key: table for key, table in with_sensors("x").items() if key != "online"}
FADING = {"states": CART["states"] | {"warmth": [0, 1]}, "dynamics": CART["dynamics"] | {"warmth": "-warmth"}}


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (with_sensors("v"), "cannot reveal the state 'x'.*Add a sensor for 'x'"),
        (with_sensors("x", **FADING), "cannot reveal the state 'warmth'"),
        (with_sensors(""), "it is empty"),
        (with_sensors(["xx"]), "sensors.xx.*not a state or output"),
        (WITHOUT_ONLINE, r"Add an empty \[online\] table"),
        (with_sensors("xw", signals={"w": [0, 1]}), "a signal is always given"),
        (CART | {"sensors": {"x": {"noise": -1}}}, "sensors.x.noise"),
        (CART | {"sensors": {"x": {"delay": 150}}}, "Give it in seconds"),
        (CART | {"sensors": {"x": {"period": 0.2, "timeout": 0.1}}}, "shorter than the sensor's period"),
        (CART | {"outputs": {"a": "3"}}, "outputs.a.*constant"),
        (CART | {"outputs": {"v": "u"}}, "outputs.v: the name is taken"),
        (CART | {"barriers": {"force": {"h": "2 - u"}}}, r"\[constraints\].*\[outputs\]"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_cure(problem, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        cbfgen.load_problem(problem)


def test_an_output_reveals_the_state_that_it_depends_on():
    problem = cbfgen.load_problem(with_sensors(["gap", "v"], outputs={"gap": "2 - x"}))
    assert [sensor.name for sensor in problem.sensors] == ["gap", "v"]


def test_a_log_that_lacks_a_sensor_is_refused():
    with pytest.raises(cbfgen.CbfgenError, match="'x'"):
        cbfgen.fit(with_sensors("x"), {"time": [0, 0.01], "v": [0, 0], "u": [0, 0]})
