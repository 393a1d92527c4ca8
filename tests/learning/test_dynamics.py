import numpy as np

import cbfgen
from cbfgen.dynamics.machine import Dynamics
from support import rippled_model, toy

SPRING = toy(
    states={"x": [-2, 2], "v": [-3, 3]},
    signals={"w": [-1, 1]},
    rates={"w": "-w"},
    dynamics={"x": "v", "v": "-4*x + u"},
)


def test_nominal_step_and_jacobian_are_those_of_the_closed_form():
    dynamics = Dynamics(cbfgen.load_problem(SPRING))
    x, u, t = np.array([[1.0, 0.0, 0.5]]), np.array([[2.0]]), 0.02
    expected = [0.5 + 0.5 * np.cos(2 * t), -np.sin(2 * t), 0.5 * np.exp(-t)]
    np.testing.assert_allclose(dynamics.step(x, u, t), [expected], atol=1e-8)
    np.testing.assert_allclose(dynamics.jacobian(x, u), [[[0, 1], [-4, 0]]], atol=1e-7)
    assert not dynamics.band(x, u).any()


def test_learned_mean_and_band_cover_the_truth_among_the_logs():
    model = rippled_model()
    labels = model.regions[0].labels
    dynamics, truth = Dynamics(model, barrier=0), 0.8 * np.sin(7 * labels.x) + 0.7 * labels.u
    error = np.abs(dynamics.mean(labels.x, labels.u) - truth)
    assert np.median(error) < 0.02
    assert (error <= dynamics.band(labels.x, labels.u)).mean() > 0.85
