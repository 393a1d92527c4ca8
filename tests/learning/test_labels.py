import numpy as np
import pytest

import cbfgen
from cbfgen.learning.labels.labels import one_step, window_weights, windowed
from cbfgen.learning.labels.noise import sensor_noise
from cbfgen.learning.labels.window import choose_window
from cbfgen.logs.reading import read_runs
from support import scalar_log, toy

pytestmark = pytest.mark.quick


def steps_of(problem, *logs):
    problem = cbfgen.load_problem(problem)
    return problem, one_step(problem, read_runs(problem, logs), problem.channels)


def labels_of(problem, *logs, window=0.0):
    return windowed(*steps_of(problem, *logs), window)


def test_one_step_label_is_the_papers_difference():
    x, u = np.array([0.1, 0.3, 0.2, 0.6]), np.array([1.0, -2.0, 3.0, 0.0])
    problem = toy(barriers={"b": {"h": "1 - x**2", "rate": 1}})
    labels = labels_of(problem, {"time": 0.02 * np.arange(4), "x": x, "u": u})
    middle = (x[1:] + x[:-1]) / 2
    assert labels.residual[:, 0] == pytest.approx(np.diff(1 - x**2) / 0.02 + 2 * middle * u[:-1])
    assert labels.x[:, 0] == pytest.approx(middle)


def test_windowed_label_stays_affine_in_the_input_under_uneven_sampling():
    random = np.random.default_rng(0)
    periods, u = random.uniform(0.015, 0.025, 200), random.normal(size=201)
    x = np.append(0, np.cumsum((0.3 + 0.5 * u[:-1]) * periods))
    labels = labels_of(toy(), {"time": np.append(0, np.cumsum(periods)), "x": x, "u": u}, window=0.2)
    assert len(labels) == (200 - 10) // 5 + 1
    assert labels.residual[:, 0] == pytest.approx(0.3 - 0.5 * labels.u[:, 0])


def test_window_weights_give_the_windowed_labels_in_their_order_for_runs_of_different_periods():
    random = np.random.default_rng(0)
    logs = [
        {"time": period * np.arange(90), "x": random.uniform(-1, 1, 90), "u": random.normal(size=90)}
        for period in (0.01, 0.04, 0.02)
    ]
    problem, steps = steps_of(toy(), *logs)
    assert window_weights(steps, 0.2) @ steps.labels.u == pytest.approx(windowed(problem, steps, 0.2).u)


def test_no_label_straddles_a_border_a_gap_or_the_end_of_a_run():
    time = 0.02 * np.arange(100)
    x = np.where(time < 1, time - 1, 0.5 * (time - 1)) + 0.005
    jumped = {"time": time + 5 * (time > 0.5), "x": x - 0.3 * (time <= 0.5), "u": 0 * x}
    labels = labels_of(toy(regions={"left": "x < 0", "right": "else"}), jumped, jumped, window=0.1)
    assert set(labels.region) == {0, 1}
    assert labels.residual[:, 0] == pytest.approx(np.where(labels.region == 0, 1, 0.5))


def test_sample_in_an_overlap_trains_neither_region():
    log = {"time": 0.02 * np.arange(200), "x": np.linspace(-2, 2, 200), "u": np.ones(200)}
    assert np.abs(labels_of(toy(regions={"a": "x < 0.5", "b": "x > -0.5"}), log).x).min() > 0.5


def test_wrapped_angle_is_no_residual():
    time = 0.02 * np.arange(300)
    log = {"time": time, "x": (3 * time + 2) % 4 - 2, "u": 3 + 0 * time}
    problem = toy(
        periodic=["x"], barriers={"arc": {"h": "cos(pi*x/2)", "rate": 1}}, learning={"learn": ["x"]}
    )
    labels = labels_of(problem, log, window=0.2)
    assert np.abs(labels.residual).max() < 1e-9
    assert (np.diff(labels.x[:, 0]) % 4) == pytest.approx(0.3)


def test_set_point_step_is_no_residual():
    time = 0.02 * np.arange(50)
    problem = toy(signals={"s": [0, 1]}, barriers={"b": {"h": "x - s", "rate": 1}})
    assert (
        np.abs(
            labels_of(problem, {"time": time, "x": time, "s": time > 0.5, "u": 1 + 0 * time}).residual
        ).max()
        < 1e-9
    )


def test_auto_window_grows_with_the_noise_that_it_measures():
    found = [
        steps_of(toy(), scalar_log(lambda x, u: 0.5 * u, steps=3000, noise=noise, hold=50))
        for noise in (0, 0.003, 0.03)
    ]
    windows = [choose_window(*pair) for pair in found]
    assert 0 == windows[0] < windows[1] < windows[2]
    assert sensor_noise(*found[2]) == pytest.approx(0.03, rel=0.1)


def test_window_longer_than_every_stretch_is_refused_with_the_cure():
    with pytest.raises(cbfgen.CbfgenError, match=r"shorten \[learning\] window"):
        cbfgen.fit(toy(learning={"window": 100}), scalar_log(lambda x, u: u, steps=50))


def test_input_that_changes_at_every_step_is_not_taken_for_noise():
    assert choose_window(*steps_of(toy(), scalar_log(lambda x, u: 0.5 * u, hold=1))) == 0


def test_pauses_between_short_bursts_are_gaps():
    time = (np.arange(50)[:, None] + [0, 0.02, 0.04]).ravel()
    labels = labels_of(toy(), {"time": time, "x": np.tile([0, 0.02, 0.04], 50), "u": 1 + 0 * time})
    assert labels.residual[:, 0] == pytest.approx(np.zeros(100), abs=1e-9)


def test_sliding_along_a_border_trains_neither_region():
    """Both sides push towards x = 0 at a rate of 1, so the state stays there once it arrives."""
    time = 0.02 * np.arange(200)
    x = np.minimum(time - 2, 0) + 1e-4 * np.random.default_rng(0).normal(size=200)
    labels = labels_of(toy(regions={"left": "x < 0", "right": "else"}), {"time": time, "x": x, "u": 0 * x})
    assert len(labels) >= 95
    assert labels.residual[:, 0] == pytest.approx(1, abs=0.05)
