"""A step that its budget ends: within the limits and the constraints, and never a success that was not checked."""

import numpy as np
import pytest

import cbfgen
from cbfgen.checking.agreement import is_stopped
from cbfgen.problem.variables import sample
from cbfgen_runtime import Status, load
from support import compiled, toy

WALLS = [{"x": np.cos(angle), "y": np.sin(angle)} for angle in np.linspace(0, 6, 18)]
PUCK = {
    "name": "puck",
    "dt": 0.01,
    "states": {"x": [-1.6, 1.6], "y": [-1.6, 1.6]},
    "inputs": {"a": [-3, 3], "b": [-3, 3]},
    "dynamics": {"x": "a + 2*y", "y": "b + 0.4*a"},
    "groups": {"wall": {"rows": WALLS}},
    "barriers": {"pen": {"each": "wall", "h": "1 - wall_x*x - wall_y*y", "rate": 5}},
    "constraints": {"grip": {"rule": "hypot(a, 2*b) <= 2"}},
}


@pytest.fixture(scope="module")
def model():
    return cbfgen.fit(PUCK)


def steps_of(model, built):
    """Each step's result, its least barrier by the problem's own formulas, and its share of the grip."""
    normals = np.array([list(wall.values()) for wall in WALLS])
    for x, u_ref in zip(
        sample(model.problem.variables, 1500), sample(model.problem.inputs, 1500, seed=1), strict=True
    ):
        result = built.step(x, u_ref)
        (a, b), margins = result.u, 5 * (1 - normals @ x)
        yield result, (margins - normals @ [a + 2 * x[1], b + 0.4 * a]).min(), np.hypot(a, 2 * b) / 2


@pytest.fixture(scope="module")
def unbounded(model):
    return list(steps_of(model, compiled(model)))


def test_in_float32_only_infeasible_steps_stop_and_they_lose_little(model, unbounded):
    built = compiled(model, real="float32")
    losses = []
    for (result, least, grip), (_, best, _) in zip(steps_of(model, built), unbounded, strict=True):
        assert grip <= 1 + 1e-4
        if is_stopped(built.manifest, result):
            assert result.status == Status.INFEASIBLE and best < 1e-3
            losses.append(best - least)
    # The inputs can change a margin by about 4.
    assert len(losses) > 20 and np.median(losses) < 0.01 and np.quantile(losses, 0.95) < 0.4


def test_capped_step_succeeds_only_on_a_safe_input_and_verify_counts_what_it_misses(model, tmp_path):
    manifest = cbfgen.generate(model, tmp_path, real="float32", max_iterations=2)
    assert not any("interior" in name for name in manifest["files"])
    steps = list(steps_of(model, load(tmp_path)))
    for result, least, grip in steps:
        assert grip <= 1 + 1e-4 and result.status not in (Status.NOT_CONVERGED, Status.BAD_INPUT)
        assert result.status == Status.INFEASIBLE or least >= -1e-4
        assert result.iterations <= 2 or is_stopped(manifest, result) or result.status == Status.INFEASIBLE
    assert sum(result.status > 0 for result, _, _ in steps) > 100
    verified = cbfgen.verify(tmp_path, states=100)
    assert verified["passed"] and 0 < verified["missed"] < verified["stopped"]


@pytest.mark.parametrize(
    ("problem", "options", "text"),
    [
        (toy(), {"max_iterations": 5}, "with one input"),
        (PUCK, {"max_iterations": 5, "solver": "cvxpygen"}, "only the direct solver"),
        (PUCK, {"max_iterations": 0}, "from 1 to"),
    ],
)
def test_cap_that_cannot_work_is_refused_with_the_reason(problem, options, text):
    with pytest.raises(cbfgen.CbfgenError, match=f"--max-iterations: .*{text}"):
        compiled(problem, **options)
