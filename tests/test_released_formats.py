"""What a release wrote still opens, and gives the answers that it gave. The fixtures are never regenerated."""

import json

import numpy as np
import pytest

import cbfgen
from cbfgen_runtime import load
from support import ROOT

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("format*"))


@pytest.fixture(params=FIXTURES, ids=lambda folder: folder.name)
def stored(request):
    return request.param, json.loads((request.param / "answers.json").read_text())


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
