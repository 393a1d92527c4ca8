"""What a release wrote still opens, and gives the answers that it gave. The fixtures are never regenerated."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import cbfgen
from cbfgen.learning.gp.candidates import fingerprints
from cbfgen_runtime import load
from cbfgen_runtime.ros.bridge import Bridge
from cbfgen_runtime.ros.wiring import read_wiring
from support import ROOT

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("format*"))


@pytest.fixture(params=FIXTURES, ids=lambda folder: folder.name)
def stored(request):
    return request.param, json.loads((request.param / "answers.json").read_text())


@pytest.mark.optimised
@pytest.mark.quick
def test_stored_bundle_loads_verifies_and_answers_as_it_did(stored):
    folder, answers = stored
    batch = load(folder).step_many(answers["x"], answers["u_ref"])
    assert batch.status.tolist() == answers["status"]
    assert batch.u == pytest.approx(np.array(answers["u"]), rel=1e-6)
    assert cbfgen.verify(folder, states=50)["passed"]


def test_stored_model_has_its_posterior_and_generates_a_bundle(stored, tmp_path):
    folder, answers = stored
    reference = cbfgen.Reference(folder / "model.npz")
    for x, mean, spread in zip(answers["x"], answers["mean"], answers["spread"], strict=True):
        cone = reference.cones(x)["floor"]
        assert cone.mean == pytest.approx(mean, rel=1e-6)
        assert cone.spread == pytest.approx(np.array(spread), rel=1e-6)
    cbfgen.generate(folder / "model.npz", tmp_path, real="float32")
    assert cbfgen.verify(tmp_path, states=50)["passed"]


@pytest.mark.optimised
@pytest.mark.parametrize("folder", FIXTURES[1:], ids=lambda folder: folder.name)
def test_stored_online_step_answers_as_it_did_from_the_bundle_and_from_its_model(folder, tmp_path):
    answers = json.loads((folder / "answers.json").read_text())["online"]
    cbfgen.generate(folder / "model.npz", tmp_path)
    for bundle in (folder, tmp_path):
        run = load(bundle).online()
        steps = [run.step(x, u_ref) for x, u_ref in zip(answers["x"], answers["u_ref"], strict=True)]
        assert [step.status for step in steps] == answers["status"]
        assert np.array([step.u for step in steps]) == pytest.approx(np.array(answers["u"]), rel=1e-6)


@pytest.mark.parametrize("folder", FIXTURES[1:], ids=lambda folder: folder.name)
def test_features_are_found_again_by_values_that_another_processor_rounded(folder):
    """A regressor takes up to some thousand operations, each rounded to 1e-16 of its largest term."""
    problem = cbfgen.load_model(folder).problem
    with np.load(folder / "model.npz") as stored:
        for index, channel in enumerate(problem.channels):
            values = stored[f"regressors.{index}"]
            errors = np.abs(fingerprints(problem, channel.regressors) - values).max(axis=1)
            assert (errors <= 1e-12 * np.abs(values).max(axis=1)).all()


@pytest.mark.optimised
def test_stored_ros_wiring_still_drives_its_bundle():
    folder = ROOT / "tests" / "fixtures"
    stored = load(folder / "format3_servos")
    bridge = Bridge(stored, read_wiring(folder / "wiring1.json", stored.manifest))
    for topic, position in (("/joint_states", [0.9, -0.5]), ("/joint_commands_ref", [0.91, -0.48])):
        bridge.receive(topic, SimpleNamespace(name=["slide", "lift"], position=position), 1.0)
    assert bridge.step(1.0).commands == {"/joint_commands": {"slide.position": 0.91, "lift.position": -0.48}}
