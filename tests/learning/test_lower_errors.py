"""What is learned of a state that no input drives reaches every derivative of a barrier with a rate."""

import pytest

import cbfgen
from online.machines import dithered_log, drive
from support import compiled, toy

CART = toy(
    states={"x": [-2, 3], "v": [-4, 4]},
    inputs={"u": [-30, 30]},
    dynamics={"x": "v", "v": "u"},
    barriers={"wall": {"h": "1 - x", "rate": [2, 10]}},
    learning={"learn": "auto"},
)
FAMILY = {"groups": {"post": {"rows": [{"at": 1}, {"at": 2}]}}}
FAMILY["barriers"] = {"wall": {"each": "post", "h": "post_at - x", "rate": [2, 10]}}


@pytest.mark.untried
@pytest.mark.parametrize("tables", [{}, FAMILY], ids=["alone", "family"])
@pytest.mark.parametrize("speed", [lambda v: v + 0.2, lambda v: v - 0.2, lambda v: 1.3 * v + 0.1])
def test_wrong_kinematics_are_learned_and_the_cart_rests_at_the_wall(tmp_path, speed, tables):
    def truth(t, x, u):
        return [speed(x[1]), u[0]]

    log = dithered_log(truth, "xv", seconds=20, noise=1e-4)
    result = cbfgen.build(CART | tables, log, tmp_path)
    assert result["passed"]
    assert not any("lower derivative" in text for text in result["warnings"])
    run = drive(compiled(cbfgen.load_model(tmp_path)), truth, [-1, 0], lambda t, x: [10], 6)
    assert 0.95 < run.x[:, 0].max() <= 1


def test_a_gp_on_the_barrier_says_that_it_cannot_and_names_the_cure():
    log = dithered_log(lambda t, x, u: [x[1] + 0.2, u[0]], "xv", seconds=20, noise=1e-4)
    warnings = cbfgen.fit(CART | {"learning": {}}, log).warnings
    assert any("lower derivative" in text and 'learn = "auto"' in text for text in warnings)
