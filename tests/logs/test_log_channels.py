"""Formulas, channels at different rates, and files that make one run."""

import numpy as np
import pandas as pd
import pytest

from cbfgen.errors import LogError, ProblemError
from cbfgen.logs.reading import read_runs

pytestmark = pytest.mark.quick

TIME = np.arange(50) * 0.02


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def test_formulas_use_columns_parameters_and_each_other(read):
    log = {"time": TIME, "vel (km/h)": 36 * TIME, "pedal": TIME - 0.5}
    columns = {"v": "`vel (km/h)` / 3.6", "z": "2*v + pi", "goal": 20, "u": "gain * max(pedal, 0)"}
    run = read(log, ("v", "z"), signals=("goal",), parameters={"gain": 3}, columns=columns)
    np.testing.assert_allclose(run.x.T, [10 * TIME, 20 * TIME + np.pi, np.full(50, 20)])
    np.testing.assert_allclose(run.u[:, 0], 3 * np.maximum(TIME - 0.5, 0))


def test_faulty_formula_names_its_key(clean, read):
    with pytest.raises(LogError, match=r"no column 'vv'; the nearest is 'v'. Correct \[log.columns\] u"):
        read({"t": clean["time"], "v": clean["v"]}, columns={"u": "vv"})
    with pytest.raises(ProblemError, match=r"columns.* ?v"):
        read(clean, columns={"v": "vel encoder"})
    with pytest.raises(ProblemError, match="the nearest is 'v'"):
        read(clean, columns={"vv": "v"})


def test_rate_is_the_derivative_and_never_spans_a_gap(read):
    time = np.where(TIME > 0.5, TIME + 3, TIME)
    run = read({"t": time, "p": time**2 + 100 * (time > 2), "u": time}, columns={"v": "rate(p)"})
    inner = np.r_[1:25, 27:49]
    np.testing.assert_allclose(run.x[inner, 0], 2 * time[inner])
    np.testing.assert_allclose(run.x[:, 0], 2 * time, atol=0.0201)


@pytest.mark.parametrize("rate", ["rate(deg) * pi/180", "rate(q)", "rate(deg*pi/180)", "rate(q + t) - 1"])
def test_rate_of_a_wrapped_angle_has_no_jumps(rate, read):
    log = {"t": TIME, "deg": np.degrees(20 * TIME) % 360, "u": TIME}
    run = read(log, ("q", "w"), periodic=("q",), columns={"q": "deg*pi/180", "w": rate})
    np.testing.assert_allclose(run.x.T, [wrapped(20 * TIME), np.full(50, 20)], atol=1e-9)


def test_wrapped_angle_is_exact_where_logged_and_interpolated_the_short_way(read):
    slow = {"t": TIME[::2], "q": wrapped(20 * TIME[::2])}
    run = read([slow, {"t": TIME[:-1], "w": TIME[:-1], "u": TIME[:-1]}], ("q", "w"), periodic=("q",))
    np.testing.assert_array_equal(run.x[::2, 0], slow["q"])
    np.testing.assert_allclose(run.x[:, 0], wrapped(20 * TIME[:-1]), atol=1e-9)


def test_whole_delay_shifts_the_inputs_exactly(clean, read):
    run = read(clean, input_delay=0.06)
    np.testing.assert_array_equal(run.x[:, 0], clean["v"][3:])
    np.testing.assert_array_equal(run.u[:, 0], clean["u"][:-3])
    assert list(run.dropped.values()) == [3]


def test_fractional_delay_mixes_two_inputs(clean, read):
    run = read(clean, input_delay=0.005)
    np.testing.assert_allclose(run.u[:-1, 0], 0.25 * clean["u"][:-2] + 0.75 * clean["u"][1:-1])


def test_delayed_input_does_not_cross_a_reset(clean, read):
    run = read({**clean, "time": np.arange(30) % 15 * 0.02}, input_delay=0.04)
    np.testing.assert_array_equal(run.u[:, 0], clean["u"][np.r_[:13, 15:28]])


@pytest.mark.parametrize("shape", ["files", "shared rows", "interleaved rows", "side by side"])
def test_slow_inputs_and_signals_are_held(shape, read):
    fast = pd.DataFrame({"time": TIME, "v": 3 * TIME})
    slow = pd.DataFrame({"time": TIME[::5], "goal": np.arange(10.0), "u": -np.arange(10.0)})
    log = {
        "files": [fast, slow],
        "shared rows": fast.merge(slow, how="left").to_csv(index=False),
        "interleaved rows": pd.concat([fast, slow]).sort_values("time").to_csv(index=False),
        "side by side": pd.concat([fast, slow], axis=1).to_csv(index=False),
    }[shape]
    run = read(log, signals=("goal",))
    np.testing.assert_array_equal(run.x.T, [3 * TIME, np.arange(50) // 5])
    np.testing.assert_array_equal(run.u[:, 0], -(np.arange(50) // 5))
    assert run.connected.all()
    assert not run.warnings


def test_fast_inputs_are_averaged_over_each_step(read):
    u = np.random.default_rng(0).normal(size=200)
    run = read([{"t": TIME, "v": TIME}, {"t": np.arange(200) * 0.005, "u": u}])
    np.testing.assert_allclose(run.u[:-1, 0], u.reshape(50, 4).mean(axis=1)[:-1])


def test_input_logged_on_change_is_held_but_one_that_stops_is_not(read):
    states = {"t": TIME, "v": TIME}
    assert read([states, {"t": [0, 0.1], "u": [1, 2]}]).u[:, 0].tolist() == [1] * 5 + [2] * 45
    assert read([states, {"t": TIME[:20], "u": TIME[:20]}]).dropped == {"no value for 'u'": 29}


def test_files_side_by_side_are_joined_by_clock_and_by_name(problem_for, save):
    def file(name, start, **columns):
        return save(pd.DataFrame({"time": start + TIME, **columns}).to_csv(index=False), name)

    logs = [
        file("a_x.csv", 0, v=1),
        file("b_x.csv", 0, v=2),
        file("c.csv", 90, v=3),
        file("all.csv", 0, v=4, u=4),
    ]
    logs += [file("d.csv", 90, u=3), file("b_u.csv", 0, u=2), file("a_u.csv", 0, u=1)]
    runs = read_runs(problem_for(), logs)
    assert [(run.x[0, 0], run.u[0, 0], len(run.time)) for run in runs] == [(k, k, 50) for k in (1, 2, 3, 4)]


def test_files_on_different_clocks_are_refused(problem_for):
    with pytest.raises(LogError, match="do not overlap"):
        read_runs(problem_for(), [{"t": TIME, "v": TIME}, {"t": TIME + 50, "u": TIME}])


def test_consecutive_parts_make_one_run(clean, read, assert_clean):
    frame = pd.DataFrame(clean)
    assert_clean(read([frame[:11], frame[11:]]))


def test_namesakes_in_two_files_are_told_apart_by_the_file(problem_for, save):
    logs = [save(f"t,data\n0,{k}\n0.02,{k}\n", f"{name}.csv") for k, name in enumerate(["speed", "motor"])]
    (run,) = read_runs(problem_for(columns={"v": "`speed.data`", "u": "`motor.data`"}), logs)
    assert (run.x[0, 0], run.u[0, 0]) == (0, 1)


@pytest.mark.parametrize(
    "log",
    [
        {"time": "elapsed", "time_unit": "ms", "columns": {"v": "`vel encoder`"}},
        {"time_unit": "ms", "columns": {"v": "v / 3.6"}},
        {"names": ["a", "b"], "decimal": ",", "sample_period": 1},
    ],
)
def test_own_logs_read_whatever_the_hardware_needs(log, clean, read, assert_clean):
    run = read(pd.DataFrame({**clean, "u_ref": 0.0, "status": 1, "region": "dry"}).to_csv(index=False), **log)
    assert_clean(run)
    assert not run.warnings


def test_hardware_log_with_the_variables_names_is_still_mapped(clean, read):
    np.testing.assert_allclose(read(clean, columns={"v": "v / 3.6"}).x[:, 0], clean["v"] / 3.6)
    assert "no column 'vv'" in read(clean, columns={"v": "vv / 3.6"}).warnings[0]


@pytest.mark.parametrize("clock", ["time", "time_"])
def test_own_log_with_a_state_named_time(clock, clean, read, assert_clean):
    text = pd.DataFrame(clean).to_csv(index=False, header=[clock, "time", "u"])
    assert_clean(read(text, ("time",), time="elapsed", time_unit="ms"))
