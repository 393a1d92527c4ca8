"""Impacts and rests on a stop give no labels, and what the machine itself does is never cut."""

import re

import numpy as np
import pytest

import cbfgen
from learning.ordinary import CART, DT, GAIN, cart_log, gain_and_band, gusts, held

SECONDS = 54
SWINGS = 1 + 2.2 * np.sin(2 * np.pi * DT * np.arange(round(SECONDS / DT)) / 6)


def left_out(model):
    counts = model.summary["steps_left_out"]
    return counts["in an impact"], counts["on an end stop or the ground"]


@pytest.mark.parametrize("bounce", [0, 0.6])
def test_hits_on_a_stop_are_left_out_and_counted_and_the_cure_works(bounce):
    log = cart_log(held(SECONDS, 1, 0.2), target=SWINGS, stop=2.05, bounce=bounce)
    model = cbfgen.fit(CART, log)
    assert len(model.warnings) == 1, model.warnings
    warning = model.warnings[0]
    assert float(re.search(r"x = (\S+)\. ", warning)[1]) == pytest.approx(2.05, abs=0.02)
    assert int(re.search(r"(\d+) impact", warning)[1]) == pytest.approx(log["hits"][-1], abs=9 * (bounce > 0))
    assert left_out(model)[0] >= 9
    assert gain_and_band(model, [1.9, 0.5])[0] == pytest.approx(GAIN, abs=0.03)
    assert model.summary["regions"]["all"]["channels"]["v"]["error_after"] < 0.1
    cured = cbfgen.fit(CART | {"log": {"keep": re.search(r'keep = "(.*)"', warning)[1]}}, log)
    assert cured.warnings == []


@pytest.mark.parametrize(
    "machine",
    [
        {"force": lambda x: -30 * max(x - 1.5, 0)},
        {"force": lambda x: -3.0 * (x > 1.8)},
        {"gust": gusts(SECONDS, 1.2)},
        {"target": np.repeat([0.5, 2.0], len(SWINGS) // 2)},
    ],
    ids=["spring", "slope", "gusts", "parked"],
)
def test_what_the_machine_does_at_the_end_of_its_travel_stays(machine):
    log = cart_log(held(SECONDS, 1, 0.2), **({"target": SWINGS} | machine))
    assert left_out(cbfgen.fit(CART, log)) == (0, 0)
