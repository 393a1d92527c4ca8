"""Excel workbooks, as people lay them out."""

import datetime

import numpy as np
import openpyxl
import pytest

from cbfgen.errors import LogError
from cbfgen.logs.describe import describe_logs
from cbfgen.logs.formats.workbook_times import are_rounded
from cbfgen.logs.reading import read_runs

NAMES = ["time", "v", "u"]
MIDNIGHT = datetime.datetime(2025, 3, 1)


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.fixture
def rows(clean):
    return np.column_stack(list(clean.values())).tolist()


def clock(convert):
    return lambda rows: [NAMES, *([convert(datetime.timedelta(seconds=time)), *rest] for time, *rest in rows)]


LAYOUTS = {
    "titled, indented and summed up": lambda rows: [
        ["Coast-down, 3 March"],
        [],
        [None, "Time\n(s)", "v", "u", None, 'a 12" note'],
        [None, "s", "m/s", "N"],
        *([None, *row] for row in rows),
        [],
        [None, "Mean", 10.2, 3.5],
    ],
    "partly typed as text": lambda rows: [
        NAMES,
        *([time, str(v).replace(".", ",") if k % 2 else v, f" {u}"] for k, (time, v, u) in enumerate(rows)),
    ],
    "with remarks full of numbers": lambda rows: [
        [*NAMES, "remark"],
        *([*row, "11 C, 49 um, 67 m2, no 90"] for row in rows),
    ],
    "pasted into one column": lambda rows: [[";".join(map(str, row))] for row in [NAMES, *rows]],
    "dates from midnight": clock(lambda elapsed: MIDNIGHT + elapsed),
    "times of day": clock(lambda elapsed: (MIDNIGHT + elapsed).time()),
    "durations": clock(lambda elapsed: elapsed),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sheet_reads_as_its_csv(layout, rows, workbook, read, assert_clean):
    assert_clean(read(workbook(log=LAYOUTS[layout](rows))))


@pytest.mark.parametrize(
    ("layout", "step"),
    [
        ("durations", 0.0025),
        ("durations", 0.000125),
        ("times of day", 0.0025),
        ("dates from midnight", 0.0004),
    ],
)
def test_times_finer_than_a_millisecond_are_exact(layout, step, rows, workbook, read):
    rows = [[k * step, *rest] for k, (_, *rest) in enumerate(rows)]
    run = read(workbook(log=[["Bench 3"], *([None, *row] for row in LAYOUTS[layout](rows))]), dt=step)
    np.testing.assert_allclose(run.time, step * np.arange(30), rtol=0, atol=1e-11)
    assert not run.warnings


@pytest.mark.parametrize(
    ("milliseconds", "is_warned"), [([0, 3, 5, 8, 10], True), ([994, 997, 1000, 1003], False)]
)
def test_rounded_times_of_an_xls_file_are_told_by_their_steps(milliseconds, is_warned):
    assert (
        are_rounded([["time"], *([datetime.timedelta(milliseconds=ms)] for ms in milliseconds)]) == is_warned
    )


def test_stored_numbers_are_never_taken_for_thousands_and_typed_ones_are_not_guessed(workbook, read):
    values = [980, 1.001, 1.234, 999] * 3
    rows = [[k / 50, v, 0] for k, v in enumerate(values)]
    assert read(workbook(log=[NAMES, *rows])).x[:, 0].tolist() == values
    with pytest.raises(LogError, match="decimals or of thousands"):
        read(workbook(log=[NAMES, *([time, "1,234", u] for time, _, u in rows)]))


def test_sheets_with_other_columns_make_one_run_and_the_rest_are_named(rows, workbook, read, assert_clean):
    path = workbook(
        notes=[["Driver", "Kim"], ["Road", "dry"]],
        hidden=[NAMES, *([time, 0, 0] for time, *_ in rows)],
        speed=[["time", "v"], *(row[:2] for row in rows)],
        motor=[["time", "v"], *(row[::2] for row in rows)],
        empty=[],
    )
    assert_clean(read(path, columns={"v": "`speed.v`", "u": "`motor.v`"}))
    assert set(describe_logs([path])["logs"][0]["skipped"]) == {"notes", "hidden"}


def test_sheets_with_every_column_are_runs_of_their_own(rows, workbook, problem_for):
    runs = read_runs(problem_for(), [workbook(first=[NAMES, *rows], second=[NAMES, *rows[:20]])])
    assert [(run.source.rpartition(", ")[2], len(run.time)) for run in runs] == [
        ("sheet 'first'", 30),
        ("sheet 'second'", 20),
    ]
