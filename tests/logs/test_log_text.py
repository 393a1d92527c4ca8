"""Delimited text, as tools and spreadsheets save it."""

import codecs

import numpy as np
import pandas as pd
import pytest

from cbfgen.errors import LogError
from cbfgen.logs.formats import delimited
from cbfgen.text import decode

pytestmark = pytest.mark.quick


def table(clean, header="time,v,u", row="{t},{v},{u}"):
    rows = [row.format(t=t, v=v, u=u, k=k) for k, (t, v, u) in enumerate(zip(*clean.values(), strict=True))]
    return "\n".join([header, *rows, ""])


LAYOUTS = {
    "tabs": ("time\tv\tu", "{t}\t{v}\t{u}"),
    "bars": ("| time | v | u |\n|---|---|---|", "| {t} | {v} | {u} |"),
    "aligned": ("   time        v        u", "{t:7.2f} {v:8.4f}\t{u:9.2f} "),
    "aligned with units": ("Time (s)  v (m/s)  u [N m]", "{t:7.2f} {v:8.4f} {u:9.2f}"),
    "padded": (" time , v , u ", " {t} , {v} , {u} "),
    "quoted": ('"time","v","u"', '"{t}","{v}","{u}"'),
    "upper case": ("TIME,V,U", "{t},{v},{u}"),
    "trailing separator": ("time,v,u,", "{t},{v},{u},"),
    "trailing separator in rows": ("time,v,u", "{t},{v},{u},"),
    "title": ("Test bench 4\nDate,2024-03-01\nSamples,30,30\n\ntime,v,u", "{t},{v},{u}"),
    "title as wide as the table": ("Bench,left wheel,dry\ntime,v,u", "{t},{v},{u}"),
    "padded title": ("Run 5,,\n,,\ntime,v,u\n,,", "{t},{v},{u}"),
    "title of numbers": ("30,3,1\ntime,v,u", "{t},{v},{u}"),
    "separator hint": ("sep=;\ntime;v;u", "{t};{v};{u}"),
    "units row": ("time,v,u\ns,m/s,N", "{t},{v},{u}"),
    "units row with blanks": ("time,v,u\n[s],,", "{t},{v},{u}"),
    "four header rows": ("TOA5,rig,CR1000\ntime,v,u\nsec,m/s,N\nSmp,Smp,Avg", "{t},{v},{u}"),
    "comment header": ("# made by a logger\n# time v u", "{t} {v} {u}"),
    "header separated otherwise": ("# time,v,u", "{t} {v} {u}"),
    "comment below the header": ("time v u\n# some more words", "{t} {v} {u}"),
    "percent header": ("%time,field.v,field.u", "{t},{v},{u}"),
    "index": (",time,v,u", "{k},{t},{v},{u}"),
    "row names": ('"time" "v" "u"', '"{k}" {t} {v} {u}'),
    "text column": ("mode,time,v,u", '"ice, wet",{t},{v},{u}'),
    "mostly text": ("level,node,state,time,v,u,note", "INFO,drive,run,{t},{v},{u},fine"),
    "line break in a cell": ("time,v,note,u", '{t},{v},"two\nlines",{u}'),
    "inch mark": ("time,v,tyre,u", '{t},{v},17" rim,{u}'),
    "comment column left off": ("time,v,u,comment", "{t},{v},{u}"),
    "numbers as names": ("time,v,u,1,2,3,4", "{t},{v},{u},{k},{k},{k},{k}"),
    "empty rows": ("\n\ntime,v,u\n", "{t},{v},{u}\n"),
    "exponents": ("time,v,u", "{t:.18e},{v:+.18e},{u:.18E}"),
    "tabs as padding": ("time\t\tv\tu\tk", "{t}\t{v}\t{u}\t\t{k}"),
    "whole lines quoted": ('"time,""v"",u"', '"{t},{v},{u}"'),
    "colours": ("\x1b[1mtime,v,u\x1b[0m", "{t},\x1b[32m{v}\x1b[0m,{u}"),
    "serial monitor": ("12:00:00.000 -> time,v,u", "12:00:00.{k:03d} -> {t},{v},{u}"),
    "serial plotter": ("", "time:{t},v:{v} u = {u}"),
    "thousands": ("time,v,u", '{t},{v},"{u:,}"'),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_does_not_change_the_values(layout, clean, read, assert_clean):
    run = read(table(clean, *LAYOUTS[layout]))
    assert_clean(run)
    assert not run.warnings


@pytest.mark.parametrize(
    "row", ["{t};{v};{u}", "{t}\t{v}\t{u}", "{t} {v} {u}", '"{t}"~"{v}"~"{u}"', "{t};{v};{u:_}"]
)
@pytest.mark.parametrize("thousands", [".", "\u202f"])
def test_decimal_commas(row, thousands, clean, read, assert_clean):
    header = row.replace(":_", "").format(t="time", v="v", u="u")
    assert_clean(read(table(clean, header, row).replace(".", ",").replace("~", ",").replace("_", thousands)))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_decode_undoes_encoding_and_line_ends(encoding, end):
    text = "time;Température °C;€\n0;1;2\n"
    assert decode(text.replace("\n", end).encode(encoding)) == text


def test_decode_takes_a_last_character_cut_short():
    assert decode(codecs.BOM_UTF16_LE + "ab".encode("utf-16-le")[:-1]) == "a"
    assert decode("é€".encode()[:-1]) == "é"
    assert decode("café".encode("cp1252")) == "café"


@pytest.mark.parametrize(
    ("name", "page"), [("скорость", "cp1251"), ("prędkość", "cp1250"), ("速度", "cp932")]
)
def test_name_is_found_in_any_code_page(name, page, clean, read, assert_clean):
    assert_clean(read(table(clean, f"time,{name},u").encode(page), columns={"v": f"`{name}`"}))


def test_every_float_comes_through_exactly(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 5000)
    random = np.random.default_rng(1)
    v, u = random.normal(size=(2, 2000)) * 10.0 ** random.integers(-30, 30, (2, 2000))
    time = np.arange(2000) * 0.02
    run = read(pd.DataFrame({"time": time, "v": v, "u": u}).to_csv(index=False))
    np.testing.assert_array_equal([run.time, run.x[:, 0], run.u[:, 0]], [time, v, u])


def test_text_in_one_block_leaves_the_others_exact(clean, read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 100)
    text = table(clean, "time;v;u", "{t};{v};{u}").replace(str(clean["v"][20]), "ERR").replace(".", ",")
    np.testing.assert_array_equal(read(text).x[:, 0], np.delete(clean["v"], 20))


@pytest.mark.parametrize("mark", ["", "NaN", "N/A", "#N/A", "#DIV/0!", "-", "null", "inf", "-1.#IND", "ERR"])
@pytest.mark.parametrize("row", [0, 2, 20])
def test_missing_value_drops_its_row_and_says_so(mark, row, clean, read):
    run = read(table(clean).replace(str(clean["v"][row]), mark))
    np.testing.assert_array_equal(run.x[:, 0], np.delete(clean["v"], row))
    assert run.dropped == {"no value for 'v'": 1}
    assert list(np.flatnonzero(~run.connected)) == ([row - 1] if row else [])
    assert "left out 1 row " in run.warnings[0]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("time,v,u", "the header again"),
        ("# paused", "a comment"),
        ("0.21,7", "too few cells"),
        ("0.21,7,0.22,7,8", "too many cells"),
        ("0.21,7\x00\x009,8", "damaged"),
        ("sensor,was,reset", "text among the rows"),
    ],
)
@pytest.mark.parametrize("at", [3, 12, 31])
def test_line_that_is_no_row_is_counted(line, reason, at, clean, read, assert_clean):
    lines = table(clean).split("\n")
    run = read("\n".join([*lines[:at], line, *lines[at:]]))
    assert_clean(run)
    assert run.dropped == {reason: 1}


@pytest.mark.parametrize("cut", [2, 5, 7, 12])
def test_last_line_cut_short_is_left_out(cut, clean, read):
    run = read(table(clean, row="{t:.2f},{v:.4f},{u:.4f}")[:-cut])
    np.testing.assert_array_equal(run.u[:, 0], clean["u"][:-1])
    assert sum(run.dropped.values()) == 1


def test_last_line_needs_no_line_end(clean, read, assert_clean):
    clean["u"][-1] = 5.0
    assert_clean(read(table(clean).rstrip()))
    assert_clean(read(table(clean) + "\0" * 500))


def test_comma_that_may_be_either_mark_asks_for_the_key(read):
    text = "time_ms\tv\tu\n" + "".join(f"{20 * k}\t1,{234 + k}\t0\n" for k in range(9))
    with pytest.raises(LogError, match=r"column 'v'.*'1,234'.*decimal = "):
        read(text)
    assert read(text, decimal=",").x[0, 0] == 1.234
    assert read(text, decimal=".").x[0, 0] == 1234


def test_point_that_may_mark_thousands_asks_for_the_key(read):
    text = "time_ms;v;u\n0;1;980\n20;1;1.000\n40;1;1.020\n"
    with pytest.raises(LogError, match=r"column 'u'.*'1.000'.*decimal = "):
        read(text)
    assert read(text, decimal=",").u[:, 0].tolist() == [980, 1000, 1020]


@pytest.mark.parametrize("cell", ["(2.5)", "2.5-", "\u22122.5", "\uff0d\uff12\uff0e\uff15", "-0.25D+01"])
def test_other_spellings_of_a_number(cell, read):
    assert read(f"t,v,u\n0,1,{cell}\n0.02,1,3\n").u[:, 0].tolist() == [-2.5, 3]


def test_several_thousands_marks_settle_the_matter(read):
    assert read("t;v;u\n0;1;1.250.000\n20;1;2.500.000\n").u[:, 0].tolist() == [1_250_000, 2_500_000]


def test_commas_in_both_roles_are_refused(clean, read):
    with pytest.raises(LogError, match="3 names, but the rows have 6 cells"):
        read(table(clean).replace(".", ","))


def test_file_without_a_header_asks_for_names(clean, read, assert_clean):
    text = table(clean, header="")
    with pytest.raises(LogError, match=r"names under \[log\]"):
        read(text)
    with pytest.raises(LogError, match="3 columns without names"):
        read(text, names=["time", "v"])
    assert_clean(read(text, names=["time", "v", "u"]))
    assert_clean(read(text, columns={"v": "column2", "u": "column3"}))


def test_two_columns_of_one_name_must_be_told_apart(clean, read, assert_clean):
    text = table(clean, "time,v,v,u", "{t},{k},{v},{u}")
    with pytest.raises(LogError, match="'v#1' or 'v#2'"):
        read(text)
    assert_clean(read(text, columns={"v": "`v#2`"}))


def test_oscilloscope_channels_are_named_by_number(clean, read, assert_clean):
    text = table(clean, "x-axis,1,2\nsecond,Volt,Volt")
    assert_clean(read(text, columns={"v": "`1`", "u": "`2`"}))


def test_labview_segment_headers_are_not_samples(read):
    segment = (
        "Channels\t2\t\t\nSamples\t9\t9\t\nX0\t0\t0\t\nDelta_X\t0,02\t0,02\t\n***End_of_Header***\t\t\t\n"
    )
    segment += "X_Value\tv\tu\tComment\n" + "\t1,5\t2,5\n" * 9 + "\t\n"
    run = read("LabVIEW Measurement\t\n***End_of_Header***\t\n\t\n" + 3 * segment)
    assert run.x[:, 0].tolist() == [1.5] * 27
    assert run.time[-1] == pytest.approx(26 * 0.02)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,v,u\n", "no rows"),
        ('{"time": [1, 2]}', "JSON"),
        (bytes(range(256)) * 9, "not text"),
    ],
    ids=range(4),
)
def test_file_that_is_no_log_is_refused_by_name(content, message, read):
    with pytest.raises(LogError, match=rf"log\.csv: .*{message}"):
        read(content)


def test_column_of_words_is_refused_with_one_of_them(clean, read):
    with pytest.raises(LogError, match="column 'u' holds text such as 'brake'"):
        read(table(clean, row="{t},{v},brake"))
