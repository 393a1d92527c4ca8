"""Invariants of the generated C, over seeded random problems."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import cbfgen
from cbfgen.emit.compact import has_kernels
from cbfgen.problem.variables import sample
from cbfgen_runtime import Status
from random_problems import random_expression, random_model
from support import compiled, scalar_log, toy

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("seed", range(4))
def test_generated_c_equals_sympy_and_float32_allows_for_its_rounding(seed):
    random, (x, y) = np.random.default_rng(seed), sp.symbols("x y", real=True)
    drift = [random_expression(random, ["x", "y"], 3, smooth=False) for _ in range(2)]
    gain = random_expression(random, ["x", "y"], 2, smooth=False)
    heights = [random_expression(random, ["x", "y"], 2) + " + x" for _ in range(8)]
    problem = toy(
        states={"x": [-2, 2], "y": [-2, 2]},
        dynamics={"x": f"{drift[0]} + (3 + tanh({gain}))*u", "y": drift[1]},
        barriers={f"b{k}": {"h": h, "rate": 0.5} for k, h in enumerate(heights)},
    )
    f, g, k, *hs = (sp.sympify(text, {"x": x, "y": y}) for text in (*drift, gain, *heights))
    terms = [[h.diff(x) * f + h.diff(y) * g + h / 2, h.diff(x) * (3 + sp.tanh(k))] for h in hs]
    expected = sp.lambdify([x, y], terms, [{"sign": np.sign}, "math"])
    double, single = compiled(problem), compiled(problem, real="float32")
    for point in random.uniform(-2, 2, (100, 2)).astype(np.float32).astype(float):
        means = np.array(expected(*point))
        assert np.array([cone.mean for cone in double.cones(point).values()]) == pytest.approx(
            means, rel=1e-9, abs=1e-11
        )
        for cone, mean in zip(single.cones(point).values(), means, strict=True):
            assert (np.abs(cone.mean - mean) <= np.sqrt(np.diag(cone.spread) / 2) + 1e-12).all()
            assert cone.mean == pytest.approx(mean, rel=1e-2, abs=1e-3)


@pytest.fixture(scope="module", params=range(4))
def model(request):
    """The even ones have kernels, and the odd ones explicit features alone."""
    seed = request.param
    model = random_model(seed, ripple=2.0 * (seed == 2), beta=["calibrated", 2, 0.5, "calibrated"][seed])
    assert has_kernels(model) == (seed % 2 == 0)
    return model


@pytest.fixture(scope="module", params=["float64", "float32"])
def safety_filter(request, model):
    return compiled(model, real=request.param)


def states_of(model, count):
    """Logged, random and far outside the range; each is a float32."""
    inside = sample(model.problem.variables, count)
    return (
        np.vstack([model.logged_states[:count], inside, inside[:20] * [1, 5]])
        .astype(np.float32)
        .astype(float)
    )


def random_inputs(model, count):
    random = np.random.default_rng(0)
    return (
        model.input_sizes[1:]
        * random.normal(size=(count, len(model.input_sizes) - 1))
        * 10 ** random.uniform(-2, 2, (count, 1))
    )


def margins(cone, u):
    y = np.column_stack([np.ones(len(u)), u])
    return y @ cone.mean - np.sqrt(np.einsum("ni,ij,nj->n", y, cone.spread, y).clip(0))


def test_compact_cone_lies_inside_the_exact_one(model, safety_filter):
    x, u = states_of(model, 150), np.vstack([random_inputs(model, 200), *(r.labels.u for r in model.regions)])
    for point, exact in zip(x, cbfgen.Reference(model).cones_at(x), strict=True):
        for name, cone in safety_filter.cones(point).items():
            assert (margins(cone, u) <= margins(exact[name], u)).all()


def test_exact_posterior_in_c_equals_the_reference(model):
    x, exact = states_of(model, 30), compiled(model, posterior="exact")
    for point, expected in zip(x, cbfgen.Reference(model).cones_at(x), strict=True):
        for name, cone in exact.cones(point).items():
            assert cone.mean == pytest.approx(expected[name].mean, rel=1e-6)
            assert cone.spread == pytest.approx(
                expected[name].spread, rel=1e-4, abs=1e-6 * np.abs(cone.spread).min()
            )


def test_any_bits_give_a_finite_input_and_success_only_within_every_cone(model, safety_filter):
    random, real = np.random.default_rng(1), safety_filter.manifest["options"]["real"]
    ordinary = np.hstack([sample(model.problem.variables, 1500), random_inputs(model, 1500)]).astype(real)
    bits = np.frombuffer(random.bytes(ordinary.nbytes), real).reshape(ordinary.shape)
    special = random.choice(
        [np.nan, np.inf, -np.inf, 0, -0.0, np.finfo(real).max, np.finfo(real).smallest_subnormal], bits.shape
    )
    with np.errstate(invalid="ignore"):
        given = np.choose(
            random.choice(3, bits.shape, p=[0.7, 0.2, 0.1]), [ordinary, bits, special.astype(real)]
        )
    batch, (low, high) = safety_filter.step_many(given[:, :2], given[:, 2:]), model.problem.limits
    assert ((low <= batch.u) & (batch.u <= high)).all()
    assert (batch.status[~np.isfinite(given).all(axis=1)] == Status.BAD_INPUT).all()
    assert (batch.status > 0).sum() > 200
    for x, u in zip(given[batch.status > 0, :2][:300], batch.u[batch.status > 0], strict=False):
        y = np.array([Fraction(value) for value in (1, *u.tolist())])
        for name, cone in safety_filter.cones(x).items():
            if scale := safety_filter.manifest["scales"].get(name.partition("@")[0]):
                mean, spread = (np.vectorize(Fraction)(part) for part in cone)
                room = mean @ y + Fraction(safety_filter.manifest["tolerance"] * scale)
                assert room >= 0
                assert room**2 >= y @ spread @ y


def test_larger_beta_never_admits_more(model):
    wider = replace(
        model,
        regions=tuple(
            replace(r, processes=tuple(replace(p, beta=1.5 * p.beta) for p in r.processes))
            for r in model.regions
        ),
    )
    x, u = states_of(model, 40), random_inputs(model, 50)
    pairs = [zip(*(cbfgen.Reference(one).cones_at(x) for one in (model, wider)), strict=True)]
    compact = [compiled(one) for one in (model, wider)]
    pairs.append([one.cones(point) for one in compact] for point in x)
    for narrow, wide in (pair for kind in pairs for pair in kind):
        for name in narrow:
            assert not ((margins(wide[name], u) >= 0) & (margins(narrow[name], u) < 0)).any()


def test_near_identical_samples_give_a_finite_positive_spread_in_float32():
    log = scalar_log(lambda x, u: 1e-7 * u, steps=200, start=1.0, inputs=lambda k, x: 1 + 1e-6 * np.sin(k))
    spread = compiled(cbfgen.fit(toy(), log), real="float32").cones([log["x"][100]])["floor"].spread
    assert np.isfinite(spread).all()
    assert np.linalg.eigvalsh(spread).min() > 0
