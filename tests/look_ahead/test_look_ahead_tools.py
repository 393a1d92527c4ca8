"""A filter that looks ahead, through the commands that take a bundle."""

import subprocess

import fmpy
import numpy as np
import pytest
from PIL import Image

import cbfgen
from cbfgen_runtime import load
from look_ahead.machines import CART
from support import cli, example


@pytest.fixture(scope="module")
def cart32(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ahead")
    plant = {"start": {"x": 0, "v": 0}, "duration": 2, "reference": {"u": "5"}}
    cbfgen.generate(cbfgen.fit(CART | {"plant": plant, "online": {"slew": 100}}), folder, real="float32")
    return folder


@pytest.mark.parametrize("name", ["cartpole", "crane"])
def test_the_example_is_learned_and_safe_where_its_own_controller_is_not(example_bundle, tmp_path, name):
    assert cbfgen.simulate(example_bundle(name))["safe"]
    loose = {"far": {"h": "1000 - x", "rate": 1}}
    cbfgen.generate(cbfgen.fit(example(name, barriers=loose)), tmp_path / "loose")
    cbfgen.simulate(tmp_path / "loose", log=tmp_path / "free.csv")
    assert np.abs(np.genfromtxt(tmp_path / "free.csv", delimiter=",", names=True)["x"]).max() > 1.3 + 2 * (
        name == "crane"
    )


def test_a_run_is_drawn_in_its_plane(example_bundle, tmp_path):
    done = cli("simulate", example_bundle("cartpole"), "--animation", tmp_path / "run.gif")
    assert done.returncode == 0
    assert "safe" in done.stdout
    assert Image.open(tmp_path / "run.gif").n_frames > 50


@pytest.mark.optimised
@pytest.mark.briefly_verified
def test_the_report_draws_the_admitted_states_and_a_rollout(example_bundle, tmp_path):
    assert cbfgen.report(example_bundle("cartpole"), output=tmp_path / "report.html")["passed"]
    page = (tmp_path / "report.html").read_text()
    assert "Map of the states that the filter admits" in page
    assert "The barriers along one rollout" in page


def test_the_firmware_gives_the_hosts_answers(cart32):
    result = cbfgen.hil(cart32, target="cortex-m4")
    assert result["passed"]
    assert result["safe"]
    assert result["slowest_found"]["time"] > 0.95 * result["worst_step"]


@pytest.mark.parametrize("kind", ["arduino", "firmware"])
def test_an_exported_folder_compiles_with_the_rollout(cart32, tmp_path, kind):
    cbfgen.export(cart32, tmp_path / "out", format=kind)
    units = sorted((tmp_path / "out").rglob("*.c"))
    assert any(unit.name.endswith("_look_ahead.c") for unit in units)
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Werror", "-Iout/src", "-c", *units], cwd=tmp_path, check=True
    )


def test_the_fmu_gives_the_bundles_answer(cart32, tmp_path):
    cbfgen.export(cart32, tmp_path / "cart.fmu", format="fmu")
    names = [variable.name for variable in fmpy.read_model_description(tmp_path / "cart.fmu").modelVariables]
    start = dict(zip(names, [1.7, 1.2, 5], strict=False))
    rows = fmpy.simulate_fmu(tmp_path / "cart.fmu", stop_time=0.02, output_interval=0.02, start_values=start)
    assert rows[-1][1] == pytest.approx(load(cart32).online().step([1.7, 1.2], [5]).u[0])


@pytest.mark.untried
def test_an_arm_keeps_its_joint_limits_and_spheres_with_no_rate(tmp_path):
    problem = example("arm")
    for barrier in problem["barriers"].values():
        barrier.pop("rate")
    assert cbfgen.learn(problem, tmp_path)["passed"]
