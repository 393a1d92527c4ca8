import gpytorch
import numpy as np
import pytest
import torch

import cbfgen
from cbfgen.learning.gp.posterior import Kernel, Posterior
from cbfgen.learning.gp.priors import task
from cbfgen.learning.gp.training import train
from cbfgen.learning.model_file import model_bytes
from support import EXAMPLES, compiled, scalar_log, toy

TWO_REGIONS = toy(regions={"left": "x < 0", "right": "else"}, inputs={"u": [-5, 5]})


def switching(x, u):
    return 0.4 * np.sin(2 * x) + (0.5 if x < 0 else 1.4) * u


def random_posterior(count=40):
    random = np.random.default_rng(0)
    kernel = Kernel(random.uniform(0.5, 2, (3, 2)), random.uniform(0.5, 2, 3), 0.01)
    y = np.column_stack([np.ones(count), random.normal(size=(count, 2))])
    return Posterior(kernel, random.uniform(-2, 2, (count, 2)), y, random.normal(size=count))


def test_posterior_equals_gpytorchs_own_prediction():
    """The kernel is put together from GPyTorch's stock parts, not from ours."""
    posterior, kernels = random_posterior(), gpytorch.kernels
    parts = []
    for i in range(3):
        base, linear = (
            kernels.RBFKernel(ard_num_dims=2, active_dims=[0, 1]).double(),
            kernels.LinearKernel(active_dims=[2 + i]).double(),
        )
        base.lengthscale = torch.tensor(posterior.kernel.lengths[i])
        linear.variance = torch.tensor(posterior.kernel.variances[i])
        parts.append(base * linear)

    class Stock(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(
                x.new_zeros(len(x)), kernels.AdditiveKernel(*parts)(x)
            )

    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = torch.tensor(0.01, dtype=torch.float64)
    model = Stock(
        torch.tensor(np.hstack([posterior.points, posterior.y])), torch.tensor(posterior.labels), likelihood
    )
    queries = np.random.default_rng(1).normal(size=(20, 5))
    with torch.no_grad():
        expected = model.eval()(torch.tensor(queries))
    mean, variance = posterior.at(queries[:, :2], queries[:, 2:])
    assert mean == pytest.approx(expected.mean.numpy(), rel=1e-8)
    assert variance == pytest.approx(expected.variance.numpy(), rel=1e-8)


def test_held_out_errors_equal_conditioning_without_the_fold():
    whole, folds = random_posterior(), np.arange(40) // 10
    error, variance = whole.held_out(folds)
    out = folds == 2
    rest = Posterior(whole.kernel, whole.points[~out], whole.y[~out], whole.labels[~out])
    mean, latent = rest.at(whole.points[out], whole.y[out])
    assert error[out] == pytest.approx(whole.labels[out] - mean)
    assert variance[out] == pytest.approx(latent + 0.01)


def test_training_recovers_a_drawn_kernel_whatever_shares_its_batch():
    random, truth = np.random.default_rng(3), Kernel(np.array([[0.1], [0.5]]), np.array([1.0, 0.3]), 0.01)
    points, y = random.random((200, 1)), np.column_stack([np.ones(200), random.normal(size=200)])
    labels = random.multivariate_normal(np.zeros(200), truth.gram(points, y) + 0.01 * np.eye(200))
    wide = Kernel(np.ones((2, 1)), np.ones(2), 0.01)
    large, small = (
        task(Posterior(wide, points[:n], y[:n], labels[:n]), 1.0, np.ones(2), 0, None) for n in (200, 60)
    )
    (alone,), (padded, fitted) = train([small]), train([small, large])
    assert padded.noise == pytest.approx(alone.noise, rel=1e-3)
    assert padded.lengths == pytest.approx(alone.lengths, rel=1e-3)
    assert fitted.noise == pytest.approx(0.01, rel=0.25)
    assert fitted.lengths[0, 0] == pytest.approx(0.1, rel=0.3)


@pytest.fixture(scope="module")
def model():
    return cbfgen.fit(TWO_REGIONS, scalar_log(switching, steps=300, noise=1e-4))


def test_each_region_learns_its_own_dynamics(model):
    for x, gain in [(-0.2, 0.5), (0.2, 1.4)]:
        assert cbfgen.Reference(model).cones([x])["floor"].mean == pytest.approx(
            [0.4 * np.sin(2 * x) + x, gain], abs=0.02
        )


def test_fit_is_deterministic(model):
    assert model_bytes(cbfgen.fit(TWO_REGIONS, scalar_log(switching, steps=300, noise=1e-4))) == model_bytes(
        model
    )


def test_fit_starts_from_an_earlier_models_hyperparameters(monkeypatch):
    def rippled(seed):
        return scalar_log(lambda x, u: np.sin(12 * x) + u, steps=300, noise=1e-4, seed=seed)

    problem, log = toy(learning={"beta": "rkhs", "norm_bound": 1}), rippled(1)
    model = cbfgen.fit(problem, rippled(0))
    monkeypatch.setattr("cbfgen.learning.gp.training.STEPS", 0)
    warm, cold = cbfgen.fit(problem, log, start_from=model), cbfgen.fit(problem, log)
    lengths = [one.regions[0].processes[0].posterior.kernel.lengths for one in (model, warm, cold)]
    assert lengths[1] == pytest.approx(lengths[0])
    assert lengths[2] != pytest.approx(lengths[0])
    with pytest.raises(cbfgen.CbfgenError, match="has no GP"):
        cbfgen.fit(TWO_REGIONS, log, start_from=model)


def test_region_without_data_gets_a_wide_prior_and_a_warning():
    model = cbfgen.fit(
        toy(regions={"far": "x > 1.9", "near": "else"}), scalar_log(lambda x, u: 0.7 * u, steps=100)
    )
    assert any("'far' has no data" in text for text in model.warnings)
    for cones in (cbfgen.Reference(model).cones([1.95]), compiled(model).cones([1.95])):
        assert np.sqrt(cones["floor"].spread[1, 1]) > 0.3


def test_input_that_is_always_zero_stays_uncertain():
    model = cbfgen.fit(toy(), scalar_log(lambda x, u: -x, start=1.5, steps=100, inputs=lambda k, x: 0))
    assert any("'u' was never excited" in text for text in model.warnings)
    assert np.sqrt(cbfgen.Reference(model).cones([1.0])["floor"].spread[1, 1]) > 0.5


def test_long_standstill_and_a_short_move_give_a_usable_fit():
    log = scalar_log(lambda x, u: 0.6 * u, steps=520, inputs=lambda k, x: (k >= 500) * (1 + k % 3))
    safety_filter = compiled(cbfgen.fit(toy(), log))
    near, far = (safety_filter.cones([x])["floor"] for x in (0.2, -1.9))
    assert near.mean[1] == pytest.approx(0.6, abs=0.02)
    assert far.spread[0, 0] > 10 * near.spread[0, 0]
    assert safety_filter.step([0.2], [-5]).status > 0


def test_many_labels_are_thinned_without_losing_a_rare_stretch():
    log = scalar_log(
        lambda x, u: 0.6 * u, steps=30000, inputs=lambda k, x: 3.0 * (k >= 29960) + 0.01 * np.sin(k)
    )
    labels = cbfgen.fit(toy(learning={"window": 0}), log).regions[0].labels
    assert len(labels) == 2000
    assert (labels.u > 2).sum() >= 30


def test_units_do_not_change_the_filter():
    def built(length, force):
        problem = toy(
            states={"x": [-2 * length, 2 * length]},
            inputs={"u": [-5 * force, 5 * force]},
            dynamics={"x": f"u*{length / force}"},
            regions={"left": "x < 0", "right": "else"},
        )
        log = scalar_log(switching, steps=600, noise=0.002)
        model = cbfgen.fit(problem, log | {"x": log["x"] * length, "u": log["u"] * force})
        batch = compiled(model).step_many(np.linspace(-1, 1, 200) * length, [-4 * force])
        return batch.u / force, batch.status, len(model.warnings)

    metres, millimetres = built(1, 1), built(1e3, 1e-3)
    assert millimetres[0] == pytest.approx(metres[0], abs=0.001 * 10)
    assert (millimetres[1] == metres[1]).all()
    assert millimetres[2] == metres[2]


def test_sinking_between_samples_matches_the_unit_circle():
    """Straight motion at 3 m/s has h'' = -18, so h sinks by 0.02 * 18 / (2 * 2)."""
    problem = toy(
        states={"x": [-1, 1], "y": [-1, 1]},
        inputs={"u": [-3, 3], "w": [-3, 3]},
        dynamics={"x": "u", "y": "w"},
        barriers={"circle": {"h": "1 - x**2 - y**2", "rate": 2}},
    )
    time = 0.02 * np.arange(20)
    log = {"time": time, "x": 3 * time - 0.6, "y": 0 * time, "u": 3 + 0 * time, "w": 0 * time}
    assert cbfgen.fit(problem, log).summary["between_samples"]["circle"] == pytest.approx(0.09, rel=1e-3)


@pytest.mark.untried
def test_measured_pendulum_gives_a_verified_bundle_with_the_least_squares_gain(data_dir, tmp_path):
    from cbfgen_runtime import load

    logs = [data_dir / "pendulum" / f"{name}_measured.csv" for name in ("ddp", "dircol")]
    assert cbfgen.build(EXAMPLES / "pendulum" / "problem.toml", logs, tmp_path)["passed"]
    states = np.vstack([np.loadtxt(log, delimiter=",", skiprows=1)[::20, 1:3] for log in logs])
    pendulum = load(tmp_path)
    gains = [pendulum.cones(x)["speed"].mean[1] / (-2 * x[1]) for x in states if abs(x[1]) > 1]
    assert np.median(gains) == pytest.approx(5.13, rel=0.15)


def test_feedback_on_a_noisy_sensor_is_not_learned_as_a_gain():
    """With u = -3 x at each sample, u and the midpoint together would explain all the noise by a gain near 30."""
    random, x, rows = np.random.default_rng(0), 1.5, []
    for k in range(300):
        measured = x + 0.003 * random.normal()
        rows.append((0.02 * k, measured, -3 * measured))
        x += 0.02 * (1.1 * rows[-1][2] + 0.4)
    model = cbfgen.fit(toy(), dict(zip(("time", "x", "u"), np.array(rows).T, strict=True)))
    cone = cbfgen.Reference(model).cones([0.2])["floor"]
    assert abs(cone.mean[1] - 1.1) < np.sqrt(cone.spread[1, 1]) < 2


def test_gains_seen_on_one_side_of_an_obstacle_are_not_lent_to_the_other():
    """The error in the gain of w is -0.5 y / r, which changes sign with y. The logs have only y < 0."""
    problem = toy(
        states={"x": [-4, 4], "y": [-3, 3]},
        inputs={"u": [-5, 5], "w": [-5, 5]},
        dynamics={"x": "u", "y": "w"},
        barriers={"post": {"h": "hypot(x, y) - 1", "rate": 3}},
    )
    random, angle = np.random.default_rng(0), np.linspace(-2.6, -1.6, 200)
    path = (1.1 + 0.05 * np.sin(25 * angle))[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    (x, y), (u, w) = (path + 0.003 * random.normal(size=path.shape)).T[:, :-1], np.diff(path.T) / 0.02 / 0.5
    model = cbfgen.fit(problem, {"time": 0.02 * np.arange(199), "x": x, "y": y, "u": u, "w": w})
    cone = cbfgen.Reference(model).cones([0, 1.1])["post"]
    assert abs(cone.mean[2] - 0.5) <= np.sqrt(cone.spread[2, 2])
