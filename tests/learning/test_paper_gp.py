"""gp = "paper": a kernel for every GP, trained by GPyTorch, and nothing beside it."""

import pytest

import cbfgen
from cbfgen.learning.gp import training
from support import GENERATED, scalar_log, toy

pytestmark = pytest.mark.quick


def posteriors(model):
    return [process.posterior for region in model.regions for process in region.processes]


def is_the_papers(posterior):
    return len(posterior.kernel.kept) == 2 and not len(posterior.features) and posterior.doubt is None


@pytest.mark.parametrize("learning", [{}, {"learn": "auto"}, {"beta": 2, "window": 0}], ids=str)
def test_every_gp_gets_trained_kernels_even_where_features_would_be_exact(learning, monkeypatch, tmp_path):
    batches, train = [], training._train_batch
    monkeypatch.setattr(training, "_train_batch", lambda tasks: batches.append(len(tasks)) or train(tasks))
    problem = toy(regions={"left": "x < 0", "right": "else"}, learning=learning | {"gp": "paper"})
    model = cbfgen.fit(problem, scalar_log(lambda x, u: 0.7 * u - 0.2, steps=160, noise=1e-5))
    assert batches == [2]
    cbfgen.save_model(model, tmp_path / "model.npz")
    for one in (model, cbfgen.load_model(tmp_path / "model.npz")):
        assert [is_the_papers(posterior) for posterior in posteriors(one)] == [True, True]
    # The cone's mean is dx/dt + x.
    for x in (-0.1, 0.1):
        assert cbfgen.Reference(model).cones([x])["floor"].mean == pytest.approx([x - 0.2, 0.7], abs=0.02)


def test_checked_in_cruise_control_has_the_papers_four_gps():
    assert [is_the_papers(posterior) for posterior in posteriors(cbfgen.load_model(GENERATED))] == [True] * 4


def test_unknown_kind_of_gp_is_refused_with_the_known_ones():
    with pytest.raises(cbfgen.CbfgenError, match=r"gp.*'auto' or 'paper'"):
        cbfgen.load_problem(toy(learning={"gp": "kernel"}))
