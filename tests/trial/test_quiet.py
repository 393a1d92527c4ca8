"""A machine at rest at a barrier does not rattle, by a simulator that owes nothing to cbfgen."""

import numpy as np
import pytest

import cbfgen
from online.machines import Unfiltered, drive
from printed_cures import cured
from support import compiled, toy

pytestmark = pytest.mark.briefly_verified

CART = toy(
    states={"x": [-4, 2.5], "v": [-3, 3]}, inputs={"u": [-5, 5]}, dynamics={"x": "v", "v": "u"}, online={}
)


def slope(t, x, a):
    return [x[1], 0.8 * a[0] - 0.3 * x[1]]


def log_of(noise):
    dither = np.random.default_rng(0).uniform(-2, 2, 300)

    def reference(t, x):
        return np.clip(3 * (2.3 * np.sin(0.8 * t) - 0.8 - x[0]) - 2 * x[1] + dither[int(t / 0.16)], -5, 5)

    run = drive(Unfiltered(), slope, [0, 0], reference, 40, noise=noise)
    return {
        "time": 0.02 * np.arange(len(run.u)),
        "x": run.measured[:, 0],
        "v": run.measured[:, 1],
        "u": run.u[:, 0],
    }


def at_rest(problem, noise):
    """The gap to the wall, and the input's deviation over its range."""
    bundle = compiled(cbfgen.fit(problem, log_of(noise)))
    run = drive(bundle.online(), slope, [0, 0], lambda t, x: 2, 10, noise=noise, seed=1)
    return 2 - run.x[:, 0].max(), run.u[-200:].std() / 10


@pytest.mark.parametrize("noise", [(1e-4, 2e-3), (2e-3, 1e-2)], ids=["fine", "coarse"])
@pytest.mark.parametrize("rate", [{}, {"rate": "auto"}], ids=["plain", "auto"])
def test_what_cbfgen_chooses_is_quiet_and_close(rate, noise):
    gap, deviation = at_rest(CART | {"barriers": {"wall": {"h": "2 - x"} | rate}}, np.array(noise))
    assert 0 < gap < 0.15
    assert deviation < 0.02


def test_the_users_own_rates_draw_a_warning_where_they_rattle_and_its_cure_works(tmp_path):
    problem, noise = CART | {"barriers": {"wall": {"h": "2 - x", "rate": [2, 40]}}}, np.array([2e-3, 1e-2])
    result = cbfgen.build(problem, log_of(noise), tmp_path)
    assert "rattles" in result["warnings"][0]
    assert result["trial"]["chatter"] == pytest.approx(at_rest(problem, noise)[1], rel=0.4)
    assert at_rest(cured(problem, result["trial"]["cure"]), noise)[1] < 0.02 < result["trial"]["chatter"]
