"""Explicit features, the choice of kernels and of states, and the doubt beyond the logs."""

from dataclasses import replace

import numpy as np
import pytest

import cbfgen
from cbfgen.learning.gp.candidates import MOST_PRODUCTS, Kind, candidates, row_values
from cbfgen.learning.gp.posterior import Features, Kernel, Posterior
from cbfgen.learning.gp.regression import regress
from support import EXAMPLES, compiled, scalar_log, toy

LIMITED = toy(inputs={"u": [-6, 6]})
PLANE = toy(
    states={"x": [-3, 3], "y": [-3, 3]},
    inputs={"u": [-6, 6], "w": [-6, 6]},
    dynamics={"x": "u", "y": "w"},
    barriers={"post": {"h": "hypot(x - 2, y) - 0.5", "rate": 2}},
    learning={"learn": "auto"},
)
CART = toy(
    states={"x": [-2, 2], "v": [-4, 4]},
    inputs={"u": [-9, 9]},
    dynamics={"x": "v", "v": "u"},
    barriers={"left": {"h": "x + 1.5", "rate": 3}, "right": {"h": "1.5 - x", "rate": 3}},
)


def plane_log(gains, noise=1e-4):
    one, other = (scalar_log(lambda x, u, g=g: g * u, noise=noise, seed=k) for k, g in enumerate(gains))
    return one | {"y": other["x"], "w": other["u"]}


def cart_log(acceleration, steps=900):
    random, x, v, rows = np.random.default_rng(0), 0.0, 0.0, []
    for k in range(steps):
        u = random.uniform(-6, 6) - 3 * x - v if k % 10 == 0 else rows[-1][3]
        rows.append((0.02 * k, x + 1e-5 * random.normal(), v + 1e-3 * random.normal(), u))
        for _ in range(10):
            a = acceleration(x, v, u)
            x, v = x + 0.002 * (v + 0.001 * a), v + 0.002 * a
    return dict(zip(("time", "x", "v", "u"), np.array(rows).T, strict=True))


def band(cone, *u):
    y = np.array([1, *u])
    return np.sqrt(y @ cone.spread @ y)


@pytest.mark.parametrize("variances", [[1.0, 0.5], [0.7, 0.0], [0.0, 0.0]])
def test_posterior_with_features_equals_the_textbook_one_on_the_summed_kernel(variances):
    """Points hold one coordinate and two regressors; the second feature has a term in the drift and in the gain."""
    random, priors = np.random.default_rng(0), np.array([2.0, 0.3])
    points, y = random.normal(size=(50, 3)), np.column_stack([np.ones(50), random.normal(size=50)])
    kernel = Kernel(np.array([[0.8], [1.5]]), np.array(variances), 0.02)
    features = Features(np.array([[0, 0, 0], [1, 0, 1], [1, 1, 0]]), priors)
    labels = random.normal(size=40)
    posterior = Posterior(kernel, points[:40], y[:40], labels, features)

    design = np.column_stack([points[:, 1], points[:, 2] + points[:, 1] * y[:, 1]])
    gram = design * priors @ design.T
    for i in range(2):
        squares = np.subtract.outer(points[:, 0], points[:, 0]) ** 2
        gram += variances[i] * np.outer(y[:, i], y[:, i]) * np.exp(-squares / 2 / kernel.lengths[i] ** 2)

    def conditioned(known, asked):
        cross = np.linalg.solve(
            gram[np.ix_(known, known)] + 0.02 * np.eye(len(known)), gram[np.ix_(known, asked)]
        )
        return cross.T @ labels[known], np.diag(
            gram[np.ix_(asked, asked)] - gram[np.ix_(asked, known)] @ cross
        )

    assert posterior.at(points[40:], y[40:]) == pytest.approx(
        np.array(conditioned(np.arange(40), np.arange(40, 50)))
    )
    error, variance = posterior.held_out(np.arange(40) // 10)
    mean, latent = conditioned(np.arange(30), np.arange(30, 40))
    assert error[30:] == pytest.approx(labels[30:] - mean)
    assert variance[30:] == pytest.approx(latent + 0.02)
    assert posterior.information == pytest.approx(np.linalg.slogdet(np.eye(40) + gram[:40, :40] / 0.02)[1])


def test_wrong_coefficients_need_no_kernel_and_hold_beyond_the_logs():
    problem = LIMITED | {"dynamics": {"x": "u - 0.5*sin(3*x)"}}
    built = compiled(
        cbfgen.fit(problem, scalar_log(lambda x, u: 0.3 + 0.7 * u - 0.9 * np.sin(3 * x), noise=1e-4))
    )
    assert built.manifest["compaction"][0]["centres"] == [0, 0]
    assert built.manifest["table_bytes"] < 1500
    assert built.cones([1.8])["floor"].mean == pytest.approx([0.3 - 0.9 * np.sin(5.4) + 1.8, 0.7], abs=0.03)


@pytest.fixture(scope="module")
def rippled():
    return cbfgen.fit(LIMITED, scalar_log(lambda x, u: 0.8 * np.sin(7 * x) + 0.7 * u, steps=900, noise=1e-4))


def test_kernel_takes_what_the_features_leave_and_only_where_it_is_needed(rippled):
    built = compiled(rippled)
    (cut,) = built.manifest["compaction"]
    assert cut["centres"][0] > 0 == cut["centres"][1]
    assert cut["target_met"]
    assert built.cones([0.2])["floor"].mean == pytest.approx([0.8 * np.sin(1.4) + 0.2, 0.7], abs=0.02)


@pytest.mark.parametrize("options", [{}, {"real": "float32"}, {"posterior": "exact"}])
def test_features_kernel_and_doubt_together_pass_verification(rippled, options, tmp_path):
    cbfgen.generate(rippled, tmp_path, **options)
    assert cbfgen.verify(tmp_path, states=150)["failures"] == []


def test_band_beyond_the_logs_covers_a_term_that_the_logs_hardly_show():
    def slope(x, u):
        return 0.6 * u - 0.5 * x + 0.1 * x**3

    log = scalar_log(slope, noise=1e-3, inputs=lambda k, x: 2 * np.sin(k // 8 * 2.1) - 3 * x)
    assert np.abs(log["x"]).max() < 0.5
    reference = cbfgen.Reference(cbfgen.fit(LIMITED, log))
    near, far = (reference.cones([x])["floor"] for x in (0.0, 1.5))
    assert abs(far.mean[0] - 1.5 - slope(1.5, 0)) < band(far, 0)
    assert band(far, 0) > 5 * band(near, 0)


def test_band_is_wide_for_a_state_and_an_input_that_never_met():
    """Both x = -1 and u = 3 were logged, but the input varied that much only where x is positive."""

    def inputs(k, x):
        return 1.2 * np.sin(0.02 * k) - x + (3 if x > 0 else 0.2) * np.sin(k // 4 * 2.1)

    log = scalar_log(lambda x, u: 1.5 * u, steps=1500, noise=1e-3, inputs=inputs)
    safety_filter = compiled(cbfgen.fit(LIMITED, log))
    left, right = (safety_filter.cones([x])["floor"] for x in (-0.8, 0.8))
    assert band(left, 3) > 3 * band(left, 0)
    assert band(left, 3) > 2 * band(right, 3)


def test_measured_car_has_a_wide_band_at_low_speed_under_a_throttle_that_it_never_had_there(data_dir):
    logs = sorted((data_dir / "model_car").glob("*.csv"))[:12]
    model = cbfgen.fit(EXAMPLES / "model_car" / "problem.toml", logs)
    cone = cbfgen.Reference(model).cones([0.3])["speed"]
    assert band(cone, 0.38) > 2 * band(cone, 0.08)


@pytest.mark.parametrize(
    ("gains", "learned"), [((0.7, 1), ["x"]), ((1, 1.2), ["y"]), ((0.7, 1.2), ["x", "y"])]
)
def test_auto_learns_the_states_that_the_logs_show_to_be_wrong(gains, learned, tmp_path):
    cbfgen.save_model(cbfgen.fit(PLANE, plane_log(gains)), tmp_path / "model.npz")
    model = cbfgen.load_model(tmp_path / "model.npz")
    assert list(model.summary["regions"]["all"]["channels"]) == learned
    cone = cbfgen.Reference(model).cones([0.4, 0.3])["post"]
    assert cone.mean[1:] == pytest.approx(np.multiply(gains, [-1.6, 0.3]) / np.hypot(1.6, 0.3), abs=0.01)


def test_auto_keeps_its_doubt_about_a_state_whose_input_was_never_excited():
    log = plane_log((0.7, 1))
    model = cbfgen.fit(PLANE, log | {"y": 0 * log["y"], "w": 0 * log["w"]})
    assert cbfgen.Reference(model).cones([2, 1])["post"].spread[2, 2] > 0.25


@pytest.mark.parametrize("coupling", [0.0, 0.2])
def test_infeasible_step_moves_another_states_input_only_if_the_logs_show_that_it_helps(coupling):
    """A gain that is only noise would send that input to a limit, as it lessens the violation by a hair."""
    log = plane_log((0.7, 1), noise=1e-3)
    log["x"] = log["x"] + coupling * log["y"]
    problem = PLANE | {"barriers": {"wall": {"h": "x + 1", "rate": 5}}}
    found = compiled(cbfgen.fit(problem, log))
    result, cone = found.step([-2.5, 0], [0, 1]), found.cones([-2.5, 0])["wall"]
    assert result.status.name == "INFEASIBLE"
    assert result.u == pytest.approx([6, 6 if coupling else 1])
    assert cone.mean[2] == pytest.approx(coupling, rel=0.1)
    assert cone.spread[2, 2] > 0


def test_auto_finds_that_the_error_depends_on_a_position_that_the_model_ignores():
    model = cbfgen.fit(CART | {"learning": {"learn": "auto"}}, cart_log(lambda x, v, u: (0.8 + 0.3 * x) * u))
    gains = [cbfgen.Reference(model).cones([x, 0])["left"].mean[1] for x in (-0.5, 0.5)]
    assert gains == pytest.approx([0.65, 0.95], abs=0.03)


@pytest.mark.parametrize(("h", "is_angle"), [("1 - sin(x + 0.2)", True), ("1 - x", False)])
def test_products_hold_a_centrifugal_term_exactly_where_the_problem_uses_a_state_as_an_angle(h, is_angle):
    problem = cbfgen.load_problem(
        CART | {"barriers": {"b": {"h": h, "rate": 3}}, "learning": {"learn": ["v"], "features": ["x", "v"]}}
    )
    x = np.random.default_rng(0).uniform([-2, -4], [2, 4], (300, 2))
    rows = [candidate.row for candidate in candidates(problem, 0, MOST_PRODUCTS)]
    design, term = row_values(problem, rows, x)[:, :, 0], np.sin(x[:, 0]) * x[:, 1] ** 2
    assert np.allclose(design @ np.linalg.lstsq(design, term)[0], term) == is_angle


def test_a_state_named_auto_keeps_its_meaning():
    problem = toy(
        states={"auto": [-1, 1], "x": [-2, 2]}, dynamics={"auto": "x", "x": "u"}, learning={"learn": "auto"}
    )
    assert [channel.name for channel in cbfgen.load_problem(problem).channels] == ["auto"]


@pytest.mark.quick
@pytest.mark.untried
def test_barriers_with_opposite_gradients_share_one_gp(tmp_path):
    result = cbfgen.build(CART, cart_log(lambda x, v, u: 0.7 * u + 0.4), tmp_path)
    assert result["passed"]
    assert len(result["compaction"]) == 1
    cones = cbfgen.Reference(tmp_path).cones([0, 0])
    assert cones["left"].mean == pytest.approx([13.5 + 0.4, 0.7], abs=0.02)
    assert cones["right"].mean == pytest.approx([13.5 - 0.4, -0.7], abs=0.02)


def test_model_whose_feature_is_no_longer_derived_is_refused(tmp_path):
    model = cbfgen.fit(LIMITED, scalar_log(lambda x, u: 0.7 * u - x, noise=1e-4))
    (channel,) = model.problem.channels
    changed = replace(channel, regressors=tuple(regressor + 7 for regressor in channel.regressors))
    cbfgen.save_model(replace(model, problem=replace(model.problem, channels=(changed,))), tmp_path / "m.npz")
    with pytest.raises(cbfgen.CbfgenError, match="does not derive"):
        cbfgen.load_model(tmp_path / "m.npz")


@pytest.mark.parametrize(("curve", "slope"), [(0.3, 0.0), (0.0, 0.3)])
def test_a_gain_varies_with_the_state_only_where_a_curved_drift_explains_less(curve, slope):
    """The input follows the state, so x u is nearly x**2. Only its small own part tells the two apart."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 400)
    u = x + 0.1 * random.standard_normal(400)
    labels = curve * x**2 + slope * x * u + 0.03 * random.standard_normal(400)
    kinds = np.array([Kind.CONSTANT, Kind.CONSTANT, Kind.LINEAR_DRIFT, Kind.LINEAR_GAIN])
    design, bumps = np.column_stack([x**0, u, x, x * u]), np.exp(-((x[:, None] - np.linspace(-1, 1, 9)) ** 2))
    fit = regress(design, labels, kinds, np.ones(4), 1e-6, 0.01, bumps, {})
    prior = np.sqrt(fit.variances[fit.kept == 3].sum())
    assert prior >= 0.8 * slope
    assert prior <= 0.11 + 1.2 * slope
