"""MATLAB's tables, timeseries and iddata, and dSPACE's structs."""

import h5py
import numpy as np
import pandas as pd
import pytest
from matio import save_to_mat
from matio.utils import MatlabOpaque
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from cbfgen.errors import LogError
from cbfgen.logs.describe import describe_logs
from cbfgen.logs.formats import known, matlab
from cbfgen.logs.formats.request import Request
from cbfgen.problem.log_settings import LogSettings

VERSIONS = pytest.mark.parametrize("version", ["v7", "v7.3"])


def structs(*records):
    array = np.empty((1, len(records)), dtype=[(key, object) for key in records[0]])
    for k, record in enumerate(records):
        array[0, k] = tuple(record.values())
    return array


def cell(*items):
    array = np.empty((len(items), 1), dtype=object)
    for k, item in enumerate(items):
        array[k, 0] = item
    return array


def chars(text):
    return np.array([text])


def number(value):
    return np.array([[value]], dtype=float)


@VERSIONS
def test_table_and_timetable(version, clean, read, assert_clean, tmp_path):
    frame = pd.DataFrame(clean)
    timetable = frame[["u"]].set_index(
        pd.to_timedelta(20 * np.arange(30), unit="ms").as_unit("ns").rename("Time")
    )
    variables = {"car": frame[["time", "v"]].assign(road="dry"), "bench": {"motor": timetable}}
    save_to_mat(tmp_path / "log.mat", variables, version=version)
    assert_clean(read(tmp_path / "log.mat"))


def timeseries(data, **timing):
    empty = np.empty((0, 0))
    about = {"Units": chars("seconds"), "Time_": empty, "Start_": empty, "Increment_": empty} | timing
    properties = {"Data_": data, "Time_": empty, "TimeInfo": MatlabOpaque(about, "tsdata.timemetadata")}
    return MatlabOpaque(properties, "timeseries")


@VERSIONS
def test_timeseries_with_stored_or_even_times(version, clean, read, assert_clean, tmp_path):
    even = {
        "Start_": number(0),
        "Increment_": number(20),
        "Length": number(30),
        "Units": chars("milliseconds"),
    }
    variables = {
        "v": timeseries(clean["v"][:, None], Time_=clean["time"][:, None]),
        "out": {"forces": timeseries(np.array([[clean["u"] * 0], [clean["u"]]]), **even)},
    }
    save_to_mat(tmp_path / "log.mat", variables, version=version)
    assert_clean(read(tmp_path / "log.mat", columns={"u": "`forces(2)`"}))


@VERSIONS
def test_timeseries_of_simulinks_to_file_block(version, clean, read, assert_clean, tmp_path):
    def stored(data):
        series = timeseries(np.empty((0, 0)), Time_=clean["time"][:, None])
        series.properties["Storage_"] = MatlabOpaque({"Data": data}, "Simulink.Storage")
        return series

    square = np.zeros((30, 30))
    square[1] = clean["u"]
    bus = {"v": stored(clean["v"][None, :]), "forces": stored(square)}
    save_to_mat(tmp_path / "log.mat", {"ans": bus}, version=version)
    assert_clean(read(tmp_path / "log.mat", columns={"u": "`forces(2)`"}))


@VERSIONS
def test_objects_without_their_extra_are_named_and_the_rest_is_read(version, clean, tmp_path, monkeypatch):
    save_to_mat(
        path := tmp_path / "log.mat",
        {"results": pd.DataFrame(clean), "more": pd.DataFrame(clean), **clean},
        version=version,
    )
    monkeypatch.setattr(matlab, "MATLAB_OBJECTS", known.Extra("matlab", "absent_module", "mat-io"))
    (table,) = matlab.read(request := Request("log.mat", path, LogSettings(), None))
    assert set(table.columns) == set(clean)
    assert "needs the extra cbfgen[matlab]" in request.overview.skipped["results"]


@VERSIONS
def test_dspace_recording_with_two_rasters_and_namesakes(version, clean, read, assert_clean, tmp_path):
    def variable(name, path, values, index):
        texts = {"Name": chars(name), "Path": chars(path), "Unit": chars("N")}
        return texts | {"Data": values[None, :], "XIndex": np.array([[index]], np.int32)}

    axes = [
        {"Name": chars("t"), "Unit": chars("s"), "Data": clean["time"][None, :] + late} for late in (9, 0)
    ]
    variables = [
        variable("v", "Model Root", clean["v"], 2),
        variable("Out1", "Model Root/Motor", clean["u"], 2),
    ]
    variables.append(variable("Out1", "Model Root/Fan", clean["v"], 1))
    save_to_mat(
        tmp_path / "log.mat", {"rec1_001": {"X": structs(*axes), "Y": structs(*variables)}}, version=version
    )
    assert_clean(read(tmp_path / "log.mat", columns={"u": "`Motor/Out1`"}))


def test_version_7_3_array_of_structs_as_matlab_lays_it_out(clean, tmp_path):
    """Each field of the array is a list of references, and text is UTF-16."""

    def put(group, name, value):
        is_text = isinstance(value, str)
        dataset = group.create_dataset(
            name, data=np.array([*map(ord, value)], "u2")[:, None] if is_text else value
        )
        dataset.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return dataset.ref

    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        for key, value in {"Name": "", "Unit": "s", "Data": clean["time"][:, None]}.items():
            put(file, f"rec/X/{key}", value)
        for key, values in {"Name": "vu", "Unit": ["m/s", "N"], "Data": [clean["v"], clean["u"]]}.items():
            references = [[put(file, f"#refs#/{key}{k}", value)] for k, value in enumerate(values)]
            file.create_dataset(f"rec/Y/{key}", data=references, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    (log,) = describe_logs([path])["logs"]
    assert (log["rows"], log["duration"]) == (30, 0.58)
    assert {name: column["unit"] for name, column in log["tables"][0]["columns"].items()} == {
        "v": "m/s",
        "u": "N",
    }


def test_iddata_has_its_period_and_its_names(clean, read, assert_clean, tmp_path):
    fields = {
        "OutputData": cell(clean["v"][:, None]),
        "InputData": cell(clean["u"][:, None]),
        "Ts": cell(0.02),
    }
    fields |= {"OutputName": cell("v"), "InputName": cell(""), "SamplingInstants": cell(np.empty((0, 0)))}
    savemat(tmp_path / "log.mat", {"z": MatlabObject(structs(fields), "iddata")})
    assert_clean(read(tmp_path / "log.mat", columns={"u": "u1"}))


def test_whatever_is_skipped_is_named(clean, read, tmp_path):
    odd = {
        "frames": np.zeros((30, 4, 4)),
        "trials": cell(np.zeros(3), np.zeros(5)),
        "mass": 3.0,
        "note": "dry",
    }
    savemat(path := tmp_path / "log.mat", odd | {"v": clean["v"], "time": clean["time"]})
    result = describe_logs([path])
    assert set(result["logs"][0]["skipped"]) == set(odd)
    assert all(f"'{name}'" in result["warnings"][0] for name in odd)
    with pytest.raises(LogError, match="'frames' was skipped: an array of 3 dimensions"):
        read(path, columns={"u": "frames"})
