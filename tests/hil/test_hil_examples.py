"""The learned examples on the emulated Cortex-M4F."""

import re

import pytest

import cbfgen
from cbfgen.exporting.formats import export
from cbfgen.firmware.image import FLAGS
from cbfgen.firmware.session import hil
from cbfgen_runtime import load
from hil.rig import WARNINGS, run
from support import example

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(("name", "flash", "ram"), [("acc", 10_752, 848), ("acc_features", 9388, 796)])
def test_float32_cruise_control_stays_safe_and_within_budget_with_corrupted_frames(
    example_bundle, name, flash, ram
):
    result = hil(example_bundle(name, real="float32"), target="cortex-m4", corrupt=0.01)
    assert (result["passed"], result["duration"], result["first_violation"]) == (True, 20, None)
    assert result["min_h"] >= 0
    assert (result["agreement"]["compared"], result["agreement"]["mismatches"]) == (1001, 0)
    assert result["frames"]["resent"] >= result["frames"]["corrupted"] > 5
    assert result["filter"]["flash"] < result["firmware"]["flash"] <= flash
    assert result["filter"]["ram"] < result["firmware"]["ram"] <= ram
    assert result["worst_step"] <= 4531


@pytest.mark.untried
def test_plain_step_of_a_robot_with_two_inputs_is_within_budget(tmp_path):
    problem = example("robot")
    del problem["online"]
    problem["learning"]["learn"] = "auto"
    problem["barriers"] = {name: table | {"margin": 0.02} for name, table in problem["barriers"].items()}
    assert cbfgen.learn(problem, tmp_path, real="float32")["passed"]
    result = hil(tmp_path, target="cortex-m4")
    assert result["passed"], result
    assert result["statuses"]["FILTERED"] > 0
    assert result["worst_step"] <= 10_000


def test_robot_with_two_inputs_stays_safe(example_bundle):
    result = hil(example_bundle("robot", real="float32"), target="cortex-m4")
    assert result["passed"], result
    assert result["statuses"]["FILTERED"] > 0
    # The run never nears an obstacle faster than it can brake, as the search does.
    found = result["slowest_found"]
    assert found["time"] > 1.1 * result["worst_step"]
    assert load(example_bundle("robot", real="float32")).step(found["x"], found["u_ref"]).iterations > 2


@pytest.mark.parametrize("name", ["acc", "robot"])
def test_float32_firmware_builds_as_its_readme_says_with_no_double_heap_or_printing(
    example_bundle, name, tmp_path
):
    export(example_bundle(name, real="float32"), tmp_path, format="firmware")
    command = re.search("arm-none-eabi-gcc .*", (tmp_path / "README.md").read_text())[0]
    run("sh", "-c", command, cwd=tmp_path)
    server = ["-x", "c", *tmp_path.glob("*_hil*.c*")]
    run("arm-none-eabi-gcc", *FLAGS, *WARNINGS, "-Wdouble-promotion", "-c", *server, cwd=tmp_path)
    symbols = run("arm-none-eabi-nm", tmp_path / "firmware.elf")
    assert f"{name}_step" in symbols
    assert not re.findall(r"__aeabi_d\w*|__aeabi_\w*2d|malloc|printf", symbols)
