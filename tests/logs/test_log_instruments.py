"""MDF, TDMS and ArduPilot files, and sample periods that a file states."""

import copy
import struct
import sys

import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter

import cbfgen
from cbfgen.errors import LogError
from cbfgen.logs.describe import describe_logs
from cbfgen.logs.sources import read_tables
from cbfgen.problem.log_settings import LogSettings
from logs.bags import Bag
from support import compiled, scalar_log, toy


def mdf(path, *groups, version="4.10"):
    with MDF(version=version) as file:
        for signals in groups:
            file.append(signals)
        return file.save(path)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_gives_physical_values_from_several_groups(version, clean, read, tmp_path):
    time, raw = clean["time"], np.arange(30, dtype=np.int16)
    speed = Signal(raw, time, name="v", unit="m/s", conversion={"a": 0.25, "b": 1.0})
    force = Signal(clean["u"][::2], time[::2], name="u")
    run = read(mdf(tmp_path / "run.mdf", [speed], [force], version=version))
    np.testing.assert_allclose(run.x[:, 0], 1 + raw / 4)
    np.testing.assert_array_equal(run.u[:, 0], np.repeat(clean["u"][::2], 2))


def test_mdf_with_invalid_samples_namesakes_and_text(clean, read, tmp_path):
    time, is_invalid = clean["time"], np.arange(30) == 7
    gear = Signal(
        np.ones(30, np.uint8), time, name="gear", conversion={"val_0": 1, "text_0": "D", "default": ""}
    )
    car = [Signal(clean["v"], time, name="v", invalidation_bits=is_invalid), gear]
    other = [
        Signal(clean["u"], time, name="v"),
        Signal(np.full(30, b"dry"), time, name="road", encoding="utf-8"),
    ]
    path = mdf(tmp_path / "run.mf4", car, other)
    (log,) = describe_logs([path])["logs"]
    assert (log["columns"], log["skipped"]) == (["time", "group0.v", "gear", "group1.v"], {"road": "text"})
    run = read(path, columns={"v": "`group0.v` * gear", "u": "`group1.v`"})
    np.testing.assert_array_equal(run.x[:, 0], clean["v"][~is_invalid])
    assert [list(table.columns) for table in read_tables(path, LogSettings(), 1, ("gear",))] == [
        ["time", "gear"]
    ]


SCALE = {"a": 0.5, "b": 1.0}


def named(codes, default=b"", ranges=False):
    conversion = {"default_addr": copy.copy(default)}
    for k, (code, text) in enumerate(codes.items()):
        conversion |= {f"lower_{k}": code, f"upper_{k}": code} if ranges else {f"val_{k}": code}
        conversion[f"text_{k}"] = text.encode()
    return conversion


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_codes_that_stand_for_no_value_are_missing(version, tmp_path):
    time, nan = np.arange(10) / 50, np.nan
    raw = np.array([0, 10, 20, 65535, 30, 40, 65534, 50, 59, 60], np.uint16)
    unscaled = np.where(raw > 60, nan, raw)
    faults = {65534: "Capteur HS", 65535: "not available"}
    gears = np.array([0, 1, 1, 7, 2, 2, 3, 2, 1, 0], np.uint8)
    cases = {
        "unscaled": (raw, named(faults), unscaled),
        "gear": (
            gears,
            named({0: "N", 1: "D1", 2: "D2", 3: "Fault", 7: "Gear_SNA"}),
            np.where(gears == 7, nan, gears),
        ),
    }
    if version == "3.30":
        cases["formula"] = (
            raw,
            named(faults, SCALE | {"name": '"0.5*{X}+1"'}, ranges=True),
            1 + unscaled / 2,
        )
    else:
        cases["states"] = (gears, named({0: "N", 3: "Fault", 7: "R"}, {"a": 1.0, "b": 0.0}), gears)
        cases["scaled"] = (raw, named(faults, SCALE), 1 + unscaled / 2)
        cases["ranges"] = (raw, named(faults, SCALE, ranges=True), 1 + unscaled / 2)
        cases["ends"] = (raw, named({0: "Standstill", 60: "Full", **faults}, SCALE), 1 + unscaled / 2)
        cases["starting"] = (raw, named({0: "Init", **faults}, SCALE), [nan, *(1 + unscaled[1:] / 2)])
    signals = [Signal(codes, time, name=name, conversion=table) for name, (codes, table, _) in cases.items()]
    (table,) = read_tables(mdf(tmp_path / "run.mdf", signals, version=version), LogSettings(), 1)
    for name, (*_, expected) in cases.items():
        np.testing.assert_array_equal(table.columns[name], expected, err_msg=name)


def test_bag_and_mdf_at_several_rates_give_the_filter_of_their_csv(tmp_path):
    log = scalar_log(lambda x, u: 0.5 * u - 0.3 * np.sin(2 * x), steps=240, start=1.0, noise=1e-4)
    time, x, u = log.values()
    pd.DataFrame(log).to_csv(tmp_path / "run.csv", index=False)
    bag, lateness = Bag("db3"), np.random.default_rng(0).uniform(0.001, 0.015, len(time))
    for k, late in enumerate(lateness):
        bag.add_state(time[k] + late, bag.header(time[k]), x[k])
        if k % 4 == 0:
            bag.add("/u", time[k], "std_msgs/Float64", u[k])
    logs = [tmp_path / "run.csv", bag.write(tmp_path)]
    logs.append(mdf(tmp_path / "run.mf4", [Signal(x, time, name="x")], [Signal(u[::4], time[::4], name="u")]))
    states, answers = np.linspace(0.05, 1.5, 50)[:, None], []
    for path in logs:
        mapping = {"columns": {"x": "`/state.v`"}} if path.is_dir() else {}
        safety_filter = compiled(cbfgen.fit(toy(inputs={"u": [-5, 5]}, log=mapping), [path]))
        answers.append(safety_filter.step_many(states, np.full((50, 1), -5.0)).u)
    assert np.abs(answers[0] + states).max() > 0.3, "the learned filter is not the nominal one"
    assert np.abs(np.array(answers[1:]) - answers[0]).max() < 0.01 * 10


def tdms(path, *channels):
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject(*channel) for channel in channels])
    return path


def test_tdms_waveforms_keep_their_periods_and_start_times(clean, read, tmp_path):
    start = np.datetime64("2025-03-01T12:00:00", "us")
    speed = ("Time Domain", "v", clean["v"], {"wf_increment": 0.02, "wf_start_time": start})
    force = ("Motor", "u", clean["u"][:10], {"wf_increment": 0.04, "wf_start_time": start + 200_000})
    run = read(tdms(tmp_path / "run.tdms", speed, force))
    np.testing.assert_array_equal(run.x[:, 0], clean["v"][10:])
    np.testing.assert_array_equal(run.u[:, 0], np.repeat(clean["u"][:10], 2))


BLOCKS = {
    # Each block's start in ms and its period, and then the times at which the blocks are taken to begin.
    "a pause": ([(0, 0.02), (200, 0.02), (5400, 0.02)], [0, 0.2, 5.4]),
    "the first start again": ([(0, 0.02), (0, 0.02), (0, 0.02)], [0, 0.2, 0.4]),
    "starts from a jittery clock": ([(0, 0.02), (185, 0.02), (403, 0.02)], [0, 0.2, 0.4]),
    "a new period": ([(0, 0.02), (0, 0.01), (9000, 0.02)], [0, 0.2, 9]),
}


@pytest.mark.parametrize("case", BLOCKS)
def test_tdms_segments_keep_their_own_timing(case, clean, read, tmp_path):
    blocks, starts = BLOCKS[case]
    with TdmsWriter(tmp_path / "run.tdms") as writer:
        for k, (start, period) in enumerate(blocks):
            timing = {
                "wf_increment": period,
                "wf_start_time": np.datetime64("2025-03-01", "us") + 1000 * start,
            }
            writer.write_segment(
                [ChannelObject("Rig", name, clean[name][10 * k : 10 * k + 10], timing) for name in "vu"]
            )
    run = read(tmp_path / "run.tdms")
    expected = np.concatenate(
        [at + step * np.arange(10) for at, (_, step) in zip(starts, blocks, strict=True)]
    )
    np.testing.assert_allclose(run.time, expected, atol=2e-6)
    np.testing.assert_array_equal(run.x[:, 0], clean["v"])
    np.testing.assert_array_equal(run.connected, np.diff(expected) < 1)


def test_tdms_time_channel_outranks_the_default_increment(clean, read, assert_clean, tmp_path):
    channels = [("Untitled", name, values, {"wf_increment": 1.0}) for name, values in clean.items()]
    assert_clean(read(tdms(tmp_path / "run.tdms", *channels)))


def dataflash(clean):
    def form(number, name, letters, layout, fields):
        length = 3 + struct.calcsize(layout)
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, length, name, letters, fields)

    log = form(128, b"FMT", b"BBnNZ", "<BB4s16s64s", b"Type,Length,Name,Format,Columns")
    log += form(1, b"FMTU", b"QBNN", "<QB16s16s", b"TimeUS,FmtType,UnitIds,MultIds")
    log += form(2, b"ESC", b"QBde", "<QBdi", b"TimeUS,I,Spd,Trq")
    log += b"\xa3\x95\x01" + struct.pack("<QB16s16s", 0, 2, b"s#--", b"F---")
    for time, v, u in zip(*clean.values(), strict=True):
        for instance, values in enumerate([(v, 0), (0, round(100 * u))]):
            log += b"\xa3\x95\x02" + struct.pack("<QBdi", round(5e6 + 1e6 * time), instance, *values)
    return log


def test_ardupilot_instances_and_scaled_integers(clean, read, assert_clean):
    assert_clean(read(dataflash(clean), columns={"v": "`ESC.Spd`", "u": "`ESC[1].Trq`"}))


def test_ardupilot_text(clean, read, assert_clean):
    lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns", "FMT, 2, 27, CAR, Qdd, TimeUS,v,u"]
    lines += [f"CAR, {round(1e6 * time)}, {v}, {u}" for time, v, u in zip(*clean.values(), strict=True)]
    assert_clean(read("\r\n".join(lines) + "\r\n"))
    cut = read("\r\n".join(lines)[:-1])
    assert (len(cut.time), len(cut.warnings)) == (29, 1)
    assert "last line may be cut short" in cut.warnings[0]


@pytest.mark.parametrize(
    ("head", "module", "extra"),
    [
        (b"#ROSBAG V2.0\n", "rosbags", "ros"),
        (b"UnFinMF 4.11", "asammdf", "mdf"),
        (b"TDSm\x0e\0\0\0", "nptdms", "tdms"),
        (b"\xa3\x95\x80\x80", "pymavlink", "ardupilot"),
        (b"\xd0\xcf\x11\xe0", "python_calamine", "excel"),
    ],
)
def test_missing_extra_is_named_and_a_damaged_file_is_refused(head, module, extra, read, monkeypatch):
    with pytest.raises(LogError, match=r"log\.csv: (cannot read it as|it holds no samples)"):
        read(head + bytes(range(256)))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LogError, match=rf"cbfgen\[{extra}\]: pip install"):
        read(head)


def rows(clean, extra=""):
    return "".join(f"{v},{u}{extra}\n" for v, u in zip(clean["v"], clean["u"], strict=True))


@pytest.mark.parametrize(
    "title",
    ["# Ts = 0.02", "Sample rate: 50 Hz", "Sample Interval,2e-2,", "dt (ms);20", '"Sampling time",20,ms'],
)
def test_period_in_the_title_block(title, clean, read, assert_clean):
    text = f"Bench 3\n{title}\n\nv,u\n{rows(clean)}"
    assert_clean(read(text))
    assert read(text, sample_period=0.03).time[1] == 0.03


def test_period_as_a_column_or_a_single_value(clean, read, assert_clean):
    assert_clean(read(f"v,u,Ts\n{rows(clean, ',0.02')}"))
    assert_clean(read(f"v,u,Ts (ms)\n{rows(clean, ',')}".replace(",\n", ",20\n", 1)))
    assert_clean(read({"log": {"v": clean["v"], "u": clean["u"], "fs": 50}, "controller": {"Ts": 0.001}}))
    assert_clean(read({**clean, "Ts": 0.001}))
    with pytest.raises(LogError, match="found no time column"):
        read({"v": clean["v"], "u": clean["u"], "controller": {"Ts": 0.001}})


def test_oscilloscope_increment(clean, read, assert_clean):
    lines = [f"{k},{line}," for k, line in enumerate(rows(clean).split())]
    assert_clean(
        read("X,v,u,Start,Increment,\nSequence,Volt,Volt,-3.5e-01,2.000000e-02,\n" + "\n".join(lines) + "\n")
    )


@pytest.mark.parametrize("clocks", [1, 2])
def test_labview_times_outrank_its_delta_x(clocks, read):
    times = [0, 1.1, 2.5, 3.4, 4.9, 6.0, 7.6, 8.5, 9.7]
    names = "X_Value\tv\tu" if clocks == 1 else "X_Value\tv\tX_Value\tu"
    text = "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nDelta_X\t1\t1\t\n***End_of_Header***\t\n"
    text += f"{names}\tComment\n"
    text += "".join(f"{time}\t1.5" + f"\t{time}" * (clocks - 1) + "\t2.5\n" for time in times)
    assert read(text, dt=0.1).time.tolist() == times


@pytest.mark.parametrize(
    ("stamps", "duration"),
    [
        ([0, 1.01, 2, 3.01], 3.01),
        ([0, 1, 2, 3], None),
        ([0, 10.02, 20.01, 30], None),
        ([0, 20, 40, 60], 0.06),
    ],
)
def test_without_a_problem_no_duration_is_claimed_for_stamps_that_may_be_s_or_ms(stamps, duration):
    result = describe_logs([{"time": stamps, "v": [1, 3, 2, 4]}])
    assert result["logs"][0]["duration"] == duration
    assert "time_unit" in result["warnings"][0]


def test_ulog_is_summed_up_by_a_topic_whose_stamps_advance(save):
    messages = [(b"F", name + b":uint64_t timestamp;double v;") for name in (b"car", b"idle")]
    messages += [(b"A", b"\0\0\0car"), (b"A", b"\0\1\0idle")]
    messages += [(b"D", struct.pack("<HQd", 0, 20_000 * k, k)) for k in range(1, 12)]
    messages += [(b"D", struct.pack("<HQd", 1, 0, k)) for k in range(50)]
    body = b"".join(struct.pack("<Hc", len(message), kind) + message for kind, message in messages)
    (log,) = describe_logs([save(b"ULog\x01\x12\x35\x01" + bytes(8) + body)])["logs"]
    assert (log["rows"], log["duration"]) == (11, pytest.approx(0.2))
