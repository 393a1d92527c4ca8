"""Excel and OpenDocument workbooks, through calamine.

Each sheet is spelled as tab-separated text and read as that, so that title rows, a units row and numbers
that were typed as text mean what they do in a CSV file.
"""

import datetime
import math
from dataclasses import replace
from decimal import Decimal
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from cbfgen.errors import LogError
from cbfgen.logs.formats.delimited import read_delimited
from cbfgen.logs.formats.request import Request
from cbfgen.logs.formats.workbook_times import ExactTimes, are_rounded
from cbfgen.logs.limits import check_size
from cbfgen.logs.table import Table

_LARGEST_EXACT = 2**53


def read(request: Request) -> list[Table]:
    with request.path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    tables, refusals, times = [], [], ExactTimes(request.path)
    for sheet in book.sheets_metadata:
        if sheet.typ != SheetTypeEnum.WorkSheet:
            continue
        if sheet.visible != SheetVisibleEnum.Visible:
            request.skip(sheet.name, "a hidden sheet")
            continue
        cells = book.get_sheet_by_name(sheet.name)
        check_size(request.source, columns=cells.width, values=cells.width * cells.height)
        if rows := cells.to_python():
            try:
                tables.append(_table(request, sheet.name, rows, times))
            except LogError as error:
                refusals.append((len(rows), error))
                request.skip(sheet.name, "a sheet without a table of numbers")
    if refusals and not tables:
        raise max(refusals, key=lambda refusal: refusal[0])[1]
    return tables


def _table(request: Request, sheet: str, rows: list[list[Any]], times: ExactTimes) -> Table:
    rows = times.restored(sheet, rows)
    text = "".join("\t".join(_spelled(cell, is_alone=len(row) == 1) for cell in row) + "\n" for row in rows)
    separator = "\t" if len(rows[0]) > 1 else None
    table = read_delimited(f"{request.source}, sheet '{sheet}'", text, request.settings, separator)
    if times.are_lost and are_rounded(rows):
        note = (
            f"{request.source}, sheet '{sheet}': the times in an .xls file are read to the millisecond, and their "
            "steps then differ by one. Save it as .xlsx, whose times are read exactly."
        )
        table = replace(table, warnings=(*table.warnings, note))
    return replace(table, source=request.source, sheet=sheet)


def _spelled(cell: Any, *, is_alone: bool) -> str:
    """`is_alone` is for a sheet of one column, which may hold the lines of a CSV file."""
    if isinstance(cell, str):
        if is_alone:
            return cell
        text = " ".join(cell.split())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(cell, float):
        if not math.isfinite(cell) or (cell.is_integer() and abs(cell) < _LARGEST_EXACT):
            return f"{cell:.0f}"
        # 1.234 is spelled 1234e-3, so that only numbers typed as text have a say in what the decimal mark is.
        is_negative, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' if is_negative else ''}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    return f"{cell.isoformat()}T00:00:00.000000" if isinstance(cell, datetime.date) else str(cell)
