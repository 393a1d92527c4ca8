"""The rollout against independent integration, and the C against the reference."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cbfgen
from cbfgen.checking.look_ahead_reference import LookAhead
from cbfgen.checking.verify import verify_files
from cbfgen.dynamics.machine import Dynamics
from cbfgen.dynamics.motion_graph import has_kernels
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen_runtime import Status
from look_ahead.machines import CART, cart_filter, learned_cart, mixed_model
from support import compiled, example


def knots_of(model, x, u):
    ahead = LookAhead(model)
    return list(
        ahead.rollouts.knots(ahead.backup, ahead.backup.laws[0], np.array(x, float), np.array(u, float))
    )


def test_the_backup_keeps_the_limits_from_the_edge_of_what_is_admitted_by_an_accurate_integration():
    """The guarantee, for the crane under a stated backup, with each input held for its period."""
    problem = {key: table for key, table in example("crane").items() if key != "online"}
    safety_filter = compiled(problem | {"backup": {"inputs": {"a": "-1.2*v + 6*th + 2*w"}}})
    outer = np.random.default_rng(0).choice([-1, 1], (300, 4)) * np.random.default_rng(1).uniform(
        0.3, 1, (300, 4)
    )
    inner, outer = 0 * outer, outer * [3.5, 2, 0.3, 1]
    for _ in range(20):
        is_admitted = safety_filter.step_many(middle := (inner + outer) / 2).status[:, None] > 0
        inner, outer = np.where(is_admitted, middle, inner), np.where(is_admitted, outer, middle)
    x, a, reach = inner.T, safety_filter.step_many(inner).u[:, 0], np.zeros(len(inner))

    def slope(t, flat):
        _, v, th, w = flat.reshape(4, -1)
        return np.concatenate([v, a, w, -(9.81 * np.sin(th) + a * np.cos(th)) / 1.7])

    for _ in range(600):
        x = solve_ivp(slope, (0, 0.02), x.ravel(), rtol=1e-9, atol=1e-11).y[:, -1].reshape(4, -1)
        a = np.clip(-1.2 * x[1] + 6 * x[2] + 2 * x[3], -1.5, 1.5)
        reach = np.max(
            [reach, np.abs(x[0] + 2 * np.sin(x[2])) / 3, np.abs(x[2]) / 0.2, np.abs(x[1]) / 1.8], axis=0
        )
    assert reach.max() <= 1.001
    assert np.median(reach) > 0.97


def test_a_stride_follows_the_learned_machine_with_its_kernels():
    model = mixed_model()
    assert has_kernels(model)
    x = np.column_stack(
        [np.random.default_rng(0).uniform([0, -1], [0.9, 1], (30, 2)), np.tile([2.5, 0, 0, 0, 0, 0], (30, 1))]
    )
    u = np.random.default_rng(1).uniform(-3, 3, (30, 1))
    assert knots_of(model, x, u)[1].x == pytest.approx(Dynamics(model).step(x, u, 0.04), abs=3e-3)


def test_the_rollouts_derivative_by_the_input_is_that_of_its_path():
    model = learned_cart()
    above, knots, below = (knots_of(model, [[0.5, 1.5]], [[u]]) for u in (1.01, 1.0, 0.99))
    slopes = np.array([(a.x - b.x)[0] / 0.02 for a, b in zip(above, below, strict=True)])
    assert np.array([knot.by_input[0, :2, 0] for knot in knots]) == pytest.approx(
        slopes, abs=0.1 * np.abs(slopes).max()
    )


def thinned(model):
    """With an eighth of the labels in each GP. An exact posterior's time grows with the square of their number."""

    def thin(process):
        kept = {name: getattr(process.posterior, name)[::8] for name in ("points", "y", "labels")}
        posterior, mean = replace(process.posterior, **kept), process.basis.mean.copy()
        mean[process.basis.feature_rows] = posterior.feature_mean
        return replace(process, posterior=posterior, basis=replace(process.basis, mean=mean))

    regions = (replace(region, processes=tuple(map(thin, region.processes))) for region in model.regions)
    return replace(model, regions=tuple(regions))


@pytest.mark.parametrize(
    "options",
    [{}, {"real": "float32"}, {"posterior": "exact"}, {"solver": "cvxpygen"}],
    ids=lambda own: str(own),
)
def test_every_kind_of_bundle_verifies_with_all_features_at_once(options):
    model = thinned(mixed_model()) if "posterior" in options else mixed_model()
    files = bundle_files(model, Options(**options))
    found = verify_files(model, json.loads(files["manifest.json"]), files, states=120)
    assert found["failures"] == []
    assert found["rollouts"] > 30


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (
            "const toy_real room = level - band;\n    const toy_real scaled",
            "const toy_real room = level;\n    const toy_real scaled",
        ),
        ("(found->least >= 0.0) && is_allowed", "is_allowed"),
        ("half[j] *= factor;", "half[j] *= 0.25 * factor;"),
        ("copy(TOY_ROLLED, at->stride.push, asked->past->lasting_push);", ""),
        ("made->slope[i] *= per_reach;", "made->slope[i] *= 0.5 * per_reach;"),
    ],
)
def test_verify_finds_a_fault_in_the_rollout(right, wrong):
    files = bundle_files(learned_cart(), Options())
    assert right.encode() in files["toy_look_ahead.c"]
    spoilt = compile_files(
        files | {"toy_look_ahead.c": files["toy_look_ahead.c"].replace(right.encode(), wrong.encode())}
    )
    assert not verify_files(learned_cart(), json.loads(files["manifest.json"]), files, compiled=spoilt)[
        "passed"
    ]


def test_the_reference_has_the_steps_of_the_c():
    model = learned_cart()
    pairs = [(compiled(model), cbfgen.Reference(model))]
    pairs.append(tuple(one.online() for one in pairs[0]))
    for safety_filter, reference in pairs:
        for x in ([0, 1], [1.2, 2], [1.25, 2], [1.9, 2]):
            found, expected = safety_filter.step(x, [4]), reference.step(x, [4])
            assert (found.status, found.barrier) == (expected.status, expected.barrier)
            assert found.u == pytest.approx(expected.u, abs=1e-4)


def test_explain_tells_a_lost_state_from_a_wide_band(tmp_path):
    cbfgen.generate(learned_cart(), tmp_path)
    safety_filter = compiled(learned_cart())
    places = np.linspace(0, 2, 2001)
    first = places[(safety_filter.step_many(np.column_stack([places, 0 * places + 2.5])).status < 0).argmax()]
    assert cbfgen.explain(tmp_path, [first - 0.01, 2.5])["feasible"]
    assert [cbfgen.explain(tmp_path, [x, 2.5])["cause"] for x in (first, 1.9)] == ["data", "late"]
    assert cbfgen.explain(tmp_path, [1.9, 2.5])["barriers"] == ["wall"]


def test_a_rollout_that_leaves_the_model_is_never_a_success():
    problem = CART | {"dynamics": {"x": "v", "v": "u + 0.001*sqrt(x + 4.5)"}}
    assert compiled(problem).step([-4.4, -3]).status == Status.INFEASIBLE
    for x in ([0, 1e200], [-1e300, 0], [0, -1e308]):
        result = cart_filter()[1].step(x, [1])
        assert abs(result.u[0]) <= 5
        assert result.status < 0 or x[1] == 0
