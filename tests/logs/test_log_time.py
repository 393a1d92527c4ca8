"""Finding the clock, and putting rows in order."""

import numpy as np
import pandas as pd
import pytest

from cbfgen.errors import LogError

pytestmark = pytest.mark.quick


def with_clock(clean, stamps, name="time", **more):
    return pd.DataFrame({**more, name: stamps, "v": clean["v"], "u": clean["u"]}).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "per_second"),
    [
        *[("t", 1), ("Time [s]", 1), ("elapsed time sensors", 1), ("Zeit", 1), ("tout", 1), ("t/s", 1)],
        *[("time_ms", 1e3), ("Time (msec)", 1e3), ("millis", 1e3), ("ms", 1e3), ("time in ms", 1e3)],
        *[("TimeUS", 1e6), ("t [\u00b5s]", 1e6), ("stamp_ns", 1e9), ("Time (min)", 1 / 60)],
        *[("timestamp", 1e3), ("timestamp", 1e6), ("timestamp", 1e9)],
    ],
)
def test_clock_and_unit_are_found(name, per_second, clean, read, assert_clean):
    run = read(with_clock(clean, (clean["time"] + 7) * per_second, name, count=range(30)))
    assert_clean(run)
    assert not run.warnings


def test_unit_comes_from_the_units_row(clean, read):
    run = read(with_clock(clean, range(30)).replace("\n", "\n(ms),(m/s),(N)\n", 1))
    assert run.time[-1] == pytest.approx(0.029)


@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize("mark", ["", "."])
def test_epoch_stamps_lose_no_digit(digits, mark, clean, read):
    ticks = np.arange(30) * (10**digits // 50 + 1)
    run = read(with_clock(clean, [f"1700000000{mark}{tick:0{digits}d}" for tick in ticks]))
    np.testing.assert_allclose(run.time, ticks / 10**digits, rtol=0, atol=1e-14)


def test_seconds_and_nanoseconds_are_added(clean, read, assert_clean):
    whole, rest = divmod(700_000_000 + np.arange(30) * 20_000_000, 10**9)
    assert_clean(
        read(with_clock(clean, rest, "header.stamp.nanosec", **{"header.stamp.sec": whole + 1700000000}))
    )


@pytest.mark.parametrize(
    "spelling",
    [
        *[
            "%Y-%m-%d %H:%M:%S.%f",
            "%Y-%m-%dT%H:%M:%S.%f+02:00",
            "%d.%m.%Y %H:%M:%S,%f",
            "%d/%m/%Y %H:%M:%S.%f",
        ],
        *["%m/%d/%Y %I:%M:%S.%f %p", "%d-%b-%Y %H:%M:%S.%f", "%H:%M:%S.%f", "%I:%M:%S.%f %p", "%M:%S.%f"],
    ],
)
def test_dates_and_clock_times_pass_midnight(spelling, clean, read, assert_clean):
    moments = pd.date_range("2024-03-01 23:59:59.7", periods=30, freq="20ms")
    assert_clean(read(with_clock(clean, moments.strftime(spelling), "when")))


def test_date_and_time_in_two_columns(clean, read, assert_clean):
    moments = pd.date_range("2024-03-01 23:59:59.7", periods=30, freq="20ms")
    text = with_clock(clean, moments.strftime("%H:%M:%S.%f"), "Time", Date=moments.strftime("%Y-%m-%d"))
    assert_clean(read(text))
    assert_clean(read(text.replace(",", " ").replace("Date Time", "Time")))


def test_frames_may_hold_time_in_any_type_or_in_the_index(clean, read, assert_clean):
    frame = pd.DataFrame(clean)
    dates = pd.date_range("2024-03-01", periods=30, freq="20ms", tz="UTC")
    for time in (dates, dates - dates[0], frame["time"].astype("Float64")):
        assert_clean(read(frame.assign(time=time)))
        assert_clean(read(frame.assign(time=time).set_index("time").rename_axis(None)))


def test_unit_that_fits_nothing_asks_for_the_key(clean, read):
    text = with_clock(clean, np.arange(30) * 600)
    with pytest.raises(LogError, match="time_unit"):
        read(text)
    assert "sample period is 0.6 s, but dt is 0.02 s" in read(text, time_unit="ms").warnings[0]


def test_unit_that_fits_loosely_draws_a_warning(clean, read):
    assert "taken for ms" in read(with_clock(clean, np.arange(30) * 5)).warnings[0]


def test_clocks_that_disagree_ask_for_the_key(clean, read, assert_clean):
    text = with_clock(clean, clean["time"], "sim time", wall_time=clean["time"] * 3)
    with pytest.raises(LogError, match=r"'wall_time' or 'sim time'.*time under \[log\]"):
        read(text)
    assert_clean(read(text, time="sim time"))
    with pytest.raises(LogError, match="the nearest is 'sim time'"):
        read(text, time="sim tim")


def test_log_without_a_clock_asks_for_the_period(clean, read, assert_clean):
    log = {"v": clean["v"], "u": clean["u"]}
    with pytest.raises(LogError, match="sample_period"):
        read(log)
    assert_clean(read(log, sample_period=0.02))


def test_variables_are_never_taken_for_the_clock(clean, read):
    ramp = np.arange(30) * 0.05
    log = {"t": ramp, "T": ramp + 1, "time": ramp + 2, "x": ramp + 3, "X": ramp + 4, "u": clean["u"]}
    run = read({**log, "stamp": clean["time"]}, ("T", "t", "time", "X", "x"))
    assert run.x[0].tolist() == [1, 0, 2, 4, 3]
    np.testing.assert_array_equal(run.time, clean["time"])
    with pytest.raises(LogError, match="no time column"):
        read(log, ("T", "t", "time", "X", "x"))
    with pytest.raises(LogError, match="no column 'T'"):
        read({"t": ramp, "u": ramp}, ("T",))


def test_gap_disconnects(clean, read):
    clean["time"][12:] += 5
    run = read(clean)
    assert list(np.flatnonzero(~run.connected)) == [11]
    assert "1 gap in time, the longest 5.02 s at 0.22 s" in run.warnings[0]


def test_uneven_steps_are_kept(clean, read, assert_clean):
    clean["time"] = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.002, 0.04, 29)))
    assert_clean(read(clean))


@pytest.mark.parametrize("length", [3, 15])
def test_clock_reset_disconnects(length, clean, read):
    clean["time"] = np.arange(30) % length * 0.02
    run = read(clean)
    np.testing.assert_array_equal(run.x[:, 0], clean["v"])
    assert (np.diff(run.time) > 0).all()
    assert list(np.flatnonzero(~run.connected)) == list(range(length - 1, 29, length))
    assert "the clock goes back" in run.warnings[0]


@pytest.mark.parametrize(
    "order",
    [
        np.arange(30)[::-1],
        np.r_[:9, 10, 9, 11:30],
        np.r_[1, 0, 2:30],
        np.r_[:9, 10:18, 9, 18:30],
        np.random.default_rng(0).permutation(30),
    ],
)
def test_rows_out_of_order_are_sorted(order, clean, read, assert_clean):
    assert_clean(read({name: values[order] for name, values in clean.items()}))


def test_of_repeated_stamps_the_last_counts(clean, read, assert_clean):
    log = {name: np.insert(values, 9, values[9]) for name, values in clean.items()}
    log["v"][9] = 99
    run = read(log)
    assert_clean(run)
    assert run.dropped == {"a repeated time stamp": 1}
    assert_clean(read({name: np.repeat(values, 2) for name, values in clean.items()}))


@pytest.mark.parametrize(("row", "stamp"), [(0, 0.0), (9, 0.0), (9, 1e7), (29, 1e7)])
def test_stray_stamp_is_dropped(row, stamp, clean, read):
    clean["time"] += 5000
    clean["time"][row] = stamp
    run = read(clean)
    np.testing.assert_array_equal(run.x[:, 0], np.delete(clean["v"], row))
    assert run.dropped == {"a stray time stamp": 1}


def test_rows_of_a_coarse_clock_are_spread(clean, read, assert_clean):
    run = read({**clean, "time": (np.arange(30) + 2) // 5 * 0.1})
    assert_clean(run)
    assert "spread evenly" in run.warnings[0]


@pytest.mark.parametrize("day", [45352.5, 739312.5])
def test_day_numbers_of_spreadsheets_and_matlab(day, clean, read):
    run = read({**clean, "time": day + clean["time"] / 86400})
    np.testing.assert_allclose(run.time, clean["time"], atol=2e-5)


def test_date_beyond_the_calendar_is_a_stray(clean, read):
    moments = list(pd.date_range("2024-03-01", periods=30, freq="20ms").strftime("%d.%m.%Y %H:%M:%S.%f"))
    moments[9] = "01.02.0203 00:00:00.5"
    np.testing.assert_array_equal(read(with_clock(clean, moments)).x[:, 0], np.delete(clean["v"], 9))


def test_stamps_run_together_are_refused(read):
    with pytest.raises(LogError, match="too large for a time"):
        read(
            "time,v,u\n1700000000000000000,-4.0,0.0\n1700000000020000000000000000180000000,4.0,0.0\n",
            time_unit="ns",
        )
