"""[log] keep."""

import numpy as np
import pytest

from cbfgen.errors import LogError, ProblemError
from cbfgen.logs.reading import read_runs

pytestmark = pytest.mark.quick

TIME = np.arange(50) * 0.02
FLIGHT = {"time": TIME, "v": 100 * TIME, "u": TIME, "mode": (np.arange(50) // 10) % 2}


def test_rows_outside_are_counted_without_a_warning_and_no_step_spans_them(read):
    run = read(FLIGHT, keep="mode == 1")
    np.testing.assert_array_equal(run.x[:, 0], FLIGHT["v"][np.r_[10:20, 30:40]])
    assert np.flatnonzero(~run.connected).tolist() == [9]
    assert (run.dropped, run.warnings) == ({"outside [log] keep": 30}, ())


def test_a_variable_comes_before_its_column_and_parameters_count(read):
    run = read(FLIGHT, columns={"v": "v / 100"}, parameters={"top": 0.51}, keep="v < top and not mode > 0")
    np.testing.assert_allclose(run.x[:, 0], TIME[np.r_[0:10, 20:26]])


def test_an_angle_is_tested_within_its_range(read):
    run = read(
        {"time": TIME, "q": 2 * np.pi - 1 + 2 * TIME, "u": TIME}, ("q",), periodic=("q",), keep="q < -0.5"
    )
    assert len(run.time) == 13


def test_a_slower_column_holds_until_its_next_sample(problem_for):
    modes = {"time": np.array([0, 0.305, 0.605]), "mode": np.array([0, 1, 0])}
    (run,) = read_runs(problem_for(keep="mode > 0"), [[{"time": TIME, "v": TIME, "u": TIME}, modes]])
    np.testing.assert_allclose(run.x[:, 0], TIME[16:31])


def test_it_applies_to_a_log_that_cbfgen_wrote_if_that_has_its_names(read):
    own = {"time": TIME, "v": TIME, "u": TIME, "u_ref": TIME, "status": 1 + 0 * TIME}
    assert len(read(own, keep="v > 0.49").time) == 25
    assert len(read(own, keep="mode > 0").time) == 50


@pytest.mark.parametrize(
    ("keep", "error", "message"),
    [
        ("mod > 0", LogError, r"no column 'mod'; the nearest is 'mode'. Correct \[log\] keep"),
        ("v > 1000", LogError, r'fewer than two rows meet \[log\] keep = "v > 1000"'),
        ("v + 1", ProblemError, r"\[log\] keep: .* Write a condition"),
    ],
)
def test_a_faulty_condition_is_named(keep, error, message, read):
    with pytest.raises(error, match=message):
        read(FLIGHT, keep=keep)
