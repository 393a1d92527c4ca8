"""The FMU and the Arduino library of a bundle with an online step."""

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from cbfgen.exporting.formats import export
from cbfgen_runtime import load
from export import boards
from hil.rig import bundle

STATES = 1 - 0.03 * np.arange(12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("online")
    bundle(folder / "cart", "float32", online={"delay": 0.04, "lag": 0.05})
    export(folder / "cart", folder / "cart.fmu", format="fmu")
    fmpy.extract(folder / "cart.fmu", folder / "fmu")
    return folder


@pytest.fixture(scope="module")
def expected(folder):
    return load(folder / "cart").online().step_many(STATES, [-3]).u[:, 0]


@pytest.fixture
def unit(folder):
    """References: 0 x, 1 u_ref, 2 u, 3 status."""
    path = str(folder / "fmu")
    instance = fmpy.instantiate_fmu(path, fmpy.read_model_description(path), logger=lambda *_: None)
    instance.setupExperiment(startTime=0)
    instance.enterInitializationMode()
    instance.exitInitializationMode()
    yield instance
    instance.freeInstance()


def outputs(unit, periods, parts=1):
    """Between samples the state is nonsense, and the outputs are read before every step as well as after."""
    found = []
    for period in periods:
        for part in range(parts):
            unit.setReal([0, 1], [-1 if part else STATES[period], -3])
            before = unit.getReal([2])
            unit.doStep(0.02 * (period + part / parts), 0.02 / parts)
            assert unit.getReal([2]) == before
            found += before
    return found


@pytest.mark.parametrize("parts", [1, 3])
def test_fmu_steps_once_in_each_period_however_often_it_is_read(unit, expected, folder, parts):
    assert validate_fmu(str(folder / "cart.fmu")) == []
    assert outputs(unit, range(12), parts) == pytest.approx(np.repeat(expected, parts), abs=1e-5)


def test_fmu_saves_restores_and_resets_the_filters_memory(unit, expected):
    outputs(unit, range(5))
    saved = unit.getFMUState()
    outputs(unit, [11, 0, 3])
    unit.setFMUState(saved)
    assert outputs(unit, range(5, 12)) == pytest.approx(expected[5:], abs=1e-5)
    unit.freeFMUState(saved)
    unit.reset()
    assert outputs(unit, range(12)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("periods", [[2.5], [0.95], [0.4], [1, 0.95, 0.95], [0.5, 1], [0.5, 2], [np.inf]])
def test_fmu_refuses_a_step_that_would_make_its_periods_uneven(unit, periods):
    *taken, refused = 0.02 * np.array(periods)
    for k, size in enumerate(taken):
        unit.doStep(sum(taken[:k]), size)
    with pytest.raises(FMICallException):
        unit.doStep(sum(taken), refused)


@pytest.mark.parametrize(("stop_time", "periods"), [(1.005, 1), (30, 2), (100.01, 8)])
def test_fmpys_default_step_gives_the_answers_of_held_inputs(folder, stop_time, periods):
    """FMPy doubles the default step until a run has at most 1,000, and would end a step at each jump of an input."""
    signals = np.array(
        [(0, 0.3, -3), (0.333, 0.3, -3), (0.333, 0.1, -3), (200, 0.1, -3)],
        dtype=[(name, float) for name in ("time", "x", "u_ref")],
    )
    messages = []
    result = fmpy.simulate_fmu(
        str(folder / "fmu"),
        stop_time=stop_time,
        input=signals,
        logger=lambda *parts: messages.append(parts[-1]),
    )
    assert np.diff(result["time"]) == pytest.approx(0.02 * periods)
    held = np.repeat(np.where(result["time"][:-1] < 0.333, 0.3, 0.1), periods)
    expected = load(folder / "cart").online().step_many(held, [-3]).u[periods - 1 :: periods, 0]
    assert result["u"][1:] == pytest.approx(expected, abs=1e-4)
    assert [b"use a step size of 0.02 s" in message for message in messages] == [True] * (periods > 1)


@pytest.mark.parametrize("sketch", ["loop", "serve"])
def test_sketches_build_for_an_uno_without_a_warning(folder, sketch, tmp_path):
    assert export(folder / "cart", tmp_path / "cart", format="arduino")["warnings"] == []
    result = boards.build(
        tmp_path / "cart" / "examples" / f"cart_{sketch}" / f"cart_{sketch}.ino", "uno", tmp_path
    )
    assert result.hex, result.printed
    assert not [
        line for line in result.printed.splitlines() if "warning" in line and str(tmp_path / "cart") in line
    ]
