"""The FMU, validated and run by FMPy."""

import shutil
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from cbfgen.errors import CbfgenError
from cbfgen.exporting.formats import export
from cbfgen_runtime import load
from hil.rig import WARNINGS, bundle, run


@pytest.fixture(scope="module")
def unpacked(cart, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    export(cart, folder / "cart.fmu", format="fmu")
    return Path(fmpy.extract(folder / "cart.fmu", folder / "cart"))


@pytest.fixture
def unit(unpacked):
    """References: 0 x, 1 u_ref, 2 u, 3 status."""
    instance = fmpy.instantiate_fmu(
        str(unpacked), fmpy.read_model_description(unpacked), logger=lambda *_: None
    )
    instance.setupExperiment(startTime=0)
    instance.enterInitializationMode()
    instance.exitInitializationMode()
    yield instance
    instance.freeInstance()


def test_cruise_control_validates_and_gives_the_runtimes_answers(example_bundle, tmp_path):
    folder, path = example_bundle("acc"), str(tmp_path / "acc.fmu")
    export(folder, path, format="fmu")
    assert validate_fmu(path) == []
    given = np.random.default_rng(0).uniform([0, 5, 10, -3000], [300, 20, 100, 3000], (101, 4))
    signals = np.rec.fromarrays([np.arange(101) / 64, *given.T], names="time,p,v,z,u_ref")
    result = fmpy.simulate_fmu(path, input=signals, stop_time=100 / 64, output_interval=1 / 64)
    # After a step come the outputs for the inputs at its start. The first row is from the initialisation.
    rows = given[[0, *range(100)]]
    expected = load(folder).step_many(rows[:, :3], rows[:, 3])
    assert result["u"] == pytest.approx(expected.u[:, 0], rel=1e-6, abs=1e-3)
    assert result["status"].tolist() == expected.status.tolist()
    assert len(set(result["status"])) > 1


def test_clashing_and_foreign_names_keep_their_meaning(tmp_path):
    changes = {
        "states": {"θ": [-1, 3], "a_ref": [0, 1]},
        "signals": {"status": [0, 1]},
        "inputs": {"a": [-5, 5], "ω": [-5, 5]},
        "dynamics": {"θ": "a + status", "a_ref": "ω"},
        "barriers": {"wall": {"h": "θ", "rate": 2}},
        "fallback": {},
        "plant": {"start": {"θ": 1, "a_ref": 0}, "duration": 1, "signals": {"status": "0"}},
    }
    export(bundle(tmp_path / "odd", **changes), path := str(tmp_path / "odd.fmu"), format="fmu")
    assert validate_fmu(path) == []
    assert [(v.name, v.causality) for v in fmpy.read_model_description(path).modelVariables] == [
        *((name, "input") for name in ("θ", "a_ref", "status", "a_ref_", "ω_ref")),
        *((name, "output") for name in ("a", "ω", "status_")),
    ]
    start = {"θ": 1, "status": 0.5, "a_ref_": -4, "ω_ref": 3}
    last = fmpy.simulate_fmu(path, start_values=start, stop_time=0.02)[-1]
    assert (last["a"], last["ω"], last["status_"]) == pytest.approx((-2.5, 3, 2), rel=1e-5)


def test_nan_gives_the_fallback_and_a_saved_state_comes_back(unit):
    unit.setReal([0, 1], [0.5, -3])
    saved = unit.getFMUstate()
    unit.setReal([0], [np.nan])
    unit.doStep(0, 0.02)
    assert (unit.getReal([2]), unit.getInteger([3])) == ([0.25], [-2])
    unit.setFMUstate(saved)
    unit.freeFMUstate(saved)
    assert unit.getReal([2]) == pytest.approx([-1], rel=1e-4)
    unit.reset()
    assert unit.getReal([0, 1, 2]) == [1, 0, 0]


@pytest.mark.parametrize(
    "call",
    [
        lambda unit: unit.setReal([2], [0]),
        lambda unit: unit.getReal([3]),
        lambda unit: unit.getInteger([2]),
        lambda unit: unit.getBoolean([0]),
        lambda unit: unit.doStep(0, -1),
        lambda unit: unit.getDirectionalDerivative([2], [0], [1]),
    ],
)
def test_call_that_the_description_does_not_offer_is_an_error(unit, call):
    with pytest.raises(FMICallException):
        call(unit)


def test_description_of_another_unit_is_refused(unpacked):
    description = fmpy.read_model_description(unpacked)
    description.guid = "{00000000-0000-0000-0000-000000000000}"
    with pytest.raises(Exception, match="Failed to instantiate"):
        fmpy.instantiate_fmu(str(unpacked), description, logger=lambda *_: None)


def test_binary_shows_only_the_functions_of_fmi(unpacked):
    names = run("nm", "-D", "--defined-only", *unpacked.glob("binaries/*/*")).split()[2::3]
    assert len(names) == 34
    assert all(name.startswith("fmi2") for name in names)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_wrapper_compiles_without_a_warning(unpacked, compiler):
    headers = Path(fmpy.__file__).parent / "c-code"
    run(
        compiler, "-std=c99", "-fsyntax-only", *WARNINGS, "-isystem", headers, unpacked / "sources/cart_fmu.c"
    )


def test_importer_can_rebuild_the_binary_from_the_sources(unpacked, tmp_path):
    copy = shutil.copytree(unpacked, tmp_path / "cart", ignore=shutil.ignore_patterns("binaries"))
    build_platform_binary(copy)
    result = fmpy.simulate_fmu(str(copy), start_values={"u_ref": -3}, stop_time=0.02)
    assert result["u"] == pytest.approx([-2, -2], rel=1e-4)


def test_missing_fmpy_names_the_extra(cart, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(CbfgenError, match=r"cbfgen\[fmu\]"):
        export(cart, tmp_path / "cart.fmu", format="fmu")
