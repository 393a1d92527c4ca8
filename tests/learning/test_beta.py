import numpy as np
import pytest

import cbfgen
from cbfgen.learning.gp import beta
from cbfgen.learning.gp.posterior import Kernel, Posterior
from support import scalar_log, toy

KERNEL = Kernel(np.array([[0.2], [0.4]]), np.array([1.0, 0.5]), 0.05**2)


def coverage(width, trials=200):
    """The share of functions of norm 3 that stay within the band everywhere."""
    random, held = np.random.default_rng(0), 0

    def inputs(count):
        return random.random((count, 1)), np.column_stack([np.ones(count), random.uniform(-2, 2, count)])

    for _ in range(trials):
        points, y = inputs(15 + 30 + 100)
        gram, weights = KERNEL.gram(points, y), random.normal(size=15)
        truth = gram[:, :15] @ weights * 3 / np.sqrt(weights @ gram[:15, :15] @ weights)
        posterior = Posterior(KERNEL, points[15:45], y[15:45], truth[15:45] + 0.05 * random.normal(size=30))
        mean, variance = posterior.at(points[45:], y[45:])
        held += (np.abs(mean - truth[45:]) <= width(posterior) * np.sqrt(variance)).all()
    return held / trials


@pytest.mark.parametrize("rule", ["srinivas", "rkhs"])
def test_uniform_rule_covers_functions_of_known_norm(rule):
    assert coverage(lambda posterior: beta.UNIFORM_RULES[rule](posterior, 3, 0.05)) >= 0.95


def test_two_deviations_do_not_cover_them():
    assert coverage(lambda _: 2) < 0.9


def test_rules_match_their_formulas_for_one_label():
    posterior = Posterior(
        Kernel(np.ones((1, 1)), np.array([3.0]), 1.0), np.zeros((1, 1)), np.ones((1, 1)), np.ones(1)
    )
    assert beta.rkhs(posterior, 2, 0.05) == pytest.approx(2 + np.sqrt(np.log(4) + 2 * np.log(20)))
    assert beta.srinivas(posterior, 2, 0.05) == pytest.approx(np.sqrt(8 + 300 * np.log(4) * np.log(40) ** 3))


def test_calibration_takes_the_conformal_rank_and_never_less_than_the_gaussian():
    assert beta.calibrated(np.arange(1.0, 101), 5, 0.95) == 96
    assert 1.96 < beta.calibrated(np.zeros(100_000), 5, 0.95) < 1.98


def test_calibrated_band_covers_a_new_run_with_heavy_tailed_disturbances():
    def run(seed):
        random = np.random.default_rng(seed)
        u = np.repeat(random.uniform(-2, 2, 100), 5)
        rates = 0.6 * u + 0.05 * random.standard_t(3, 500)
        return {
            "time": 0.02 * np.arange(501),
            "x": np.append(0, 0.02 * np.cumsum(rates)),
            "u": np.append(u, 0),
        }, rates

    reference = cbfgen.Reference(cbfgen.fit(toy(learning={"window": 0}), [run(seed)[0] for seed in range(3)]))
    log, rates = run(3)
    covered = []
    for x, u, rate in zip(log["x"], log["u"], rates, strict=False):
        cone, y = reference.cones([x])["floor"], np.array([1, u])
        covered.append(abs(cone.mean @ y - x - rate) <= np.sqrt(y @ cone.spread @ y))
    assert 0.92 <= np.mean(covered) <= 0.985


def test_norm_bound_is_per_region_and_per_component():
    learning = {"beta": "rkhs", "norm_bound": {"left": 1, "right": 101}, "window": 0}
    problem, log = (
        toy(regions={"left": "x < 0", "right": "else"}),
        scalar_log(lambda x, u: 0.7 * u, steps=200),
    )
    betas = [
        [region.processes[0].beta for region in cbfgen.fit(problem | {"learning": chosen}, log).regions]
        for chosen in (learning, learning | {"norm_bound": 1})
    ]
    assert np.subtract(*betas) == pytest.approx([0, 100 * np.sqrt(2)])


@pytest.mark.briefly_verified
def test_build_says_when_beta_makes_the_filter_infeasible(tmp_path):
    problem = toy(inputs={"u": [-5, 5]}, learning={"beta": "srinivas", "norm_bound": 2})
    result = cbfgen.build(problem, scalar_log(lambda x, u: 0.7 * u, steps=200, noise=0.003), tmp_path)
    assert (result["trial"]["cause"], result["trial"]["cure"]) == (
        "data",
        'Set beta = "calibrated" under [learning]',
    )
