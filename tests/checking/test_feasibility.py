import cvxpy as cp
import numpy as np
import pytest
from PIL import Image

import cbfgen
from cbfgen_runtime import Cone
from support import compiled, scalar_log, toy


def best_margin(mean, root):
    """By Clarabel, capped at 1."""
    u, level = cp.Variable(len(mean) - 1), cp.Variable()
    y = cp.hstack([np.ones(1), u])
    return cp.Problem(cp.Maximize(level), [level <= 1, mean @ y - level >= cp.norm(root @ y)]).solve(
        solver=cp.CLARABEL
    )


def test_conditions_agree_with_clarabel():
    random, seen = np.random.default_rng(0), set()
    for _ in range(300):
        size = random.integers(2, 6)
        root = random.normal(size=(random.choice([size, size, size + 2, 1]), size)) * random.choice(
            [0, 1, 2, 3], p=[0.05, 0.35, 0.3, 0.3]
        )
        mean = random.normal(size=size) * [3, *random.choice([0, 1], size - 1, p=[0.2, 0.8])]
        units = np.append(1, 10 ** random.uniform(-3, 3, size - 1))
        cone, best = Cone(mean * units, (root * units).T @ (root * units)), best_margin(mean, root)
        exact, necessary, sufficient = (
            condition(cone)
            for condition in (cbfgen.exact_condition, cbfgen.necessary_condition, cbfgen.sufficient_condition)
        )
        assert exact == (best >= 0)
        assert sufficient <= exact <= necessary
        assert sufficient == (
            np.linalg.eigvalsh(root[:, 1:].T @ root[:, 1:] - np.outer(mean[1:], mean[1:]))[0] < -1e-12
        )
        if np.linalg.matrix_rank(root) == size:
            assert necessary == (mean @ np.linalg.solve(root.T @ root, mean) >= 1)
        seen.add((sufficient, exact, necessary))
    assert len(seen) == 4


def test_infeasible_step_is_explained():
    weak = compiled(toy(inputs={"u": [-1, 1]}, dynamics={"x": "-2 + u"}))
    assert cbfgen.explain(weak, [0])["cause"] == "actuator"
    assert cbfgen.explain(weak, [1.5])["feasible"]

    barriers = {
        "floor": {"h": "x", "rate": 1},
        "far": {"h": "x + 9", "rate": 1},
        "roof": {"h": "-1 - x", "rate": 1},
    }
    conflict = cbfgen.explain(compiled(toy(barriers=barriers)), [0])
    assert (conflict["cause"], conflict["barriers"]) == ("conflict", ["floor", "roof"])

    unexcited = cbfgen.fit(
        toy(learning={"beta": 3}),
        scalar_log(lambda x, u: -2 * x, start=1.5, steps=100, inputs=lambda k, x: 0),
    )
    assert cbfgen.explain(compiled(unexcited), [1])["cause"] == "data"


def test_map_shows_the_share_of_the_range_that_is_infeasible(tmp_path):
    """With dx = -2 + u and |u| <= 1, it is infeasible for 0 <= x < 1 and feasible up to 4."""
    problem = toy(
        states={"x": [-2, 4], "y": [0, 1]}, inputs={"u": [-1, 1]}, dynamics={"x": "-2 + u", "y": "0"}
    )
    cbfgen.generate(cbfgen.fit(problem), tmp_path)
    cbfgen.plot_feasibility(tmp_path, tmp_path / "map.png")
    counts = {
        colour: count for count, colour in Image.open(tmp_path / "map.png").convert("RGB").getcolors(1 << 20)
    }
    assert counts[0xBF, 0xE3, 0xD6] / counts[0xE8, 0x93, 0x5A] == pytest.approx(3, rel=0.05)
