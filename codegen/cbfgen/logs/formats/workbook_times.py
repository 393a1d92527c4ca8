"""Excel's dates, times and durations to the microsecond. calamine rounds them to milliseconds."""

import datetime
import io
import shutil
import zipfile
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

Rows = list[list[Any]]

_MOMENTS = (datetime.date, datetime.time, datetime.timedelta)
_STYLES = ("xl/styles.xml", "xl/styles.bin")
_ANY_DAY = datetime.date(2000, 1, 1)
_SECOND, _DAY = 10**6, 86_400 * 10**6
"""In microseconds."""
_DATE_DIGITS = -1
"""A date that is stored with 15 digits, as some programs do, is good to 10 microseconds."""


class ExactTimes:
    """Excel stores a time as a number of days, which only the cell's style marks as one."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @property
    def are_lost(self) -> bool:
        """Whether this is an .xls file, which is no archive whose styles could be left out."""
        with self._path.open("rb") as file:
            return file.read(2) != b"PK"

    def restored(self, sheet: str, rows: Rows) -> Rows:
        if not any(isinstance(cell, _MOMENTS) for row in rows for cell in row) or self._unstyled is None:
            return rows
        numbers = self._unstyled.get_sheet_by_name(sheet).to_python()
        return [list(map(_exact, row, days)) for row, days in zip(rows, numbers, strict=True)]

    @cached_property
    def _unstyled(self) -> CalamineWorkbook | None:
        """None for an .xls file, and for OpenDocument, whose times are text and exact."""
        if self.are_lost:
            return None
        with zipfile.ZipFile(self._path) as archive:
            kept = [name for name in archive.namelist() if name.lower() not in _STYLES]
            if len(kept) == len(archive.namelist()):
                return None
            with zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
                for name in kept:
                    with archive.open(name) as source, copy.open(name, "w") as target:
                        shutil.copyfileobj(source, target)
        content.seek(0)
        return CalamineWorkbook.from_filelike(content)


def are_rounded(rows: Rows) -> bool:
    """Whether a column's times step by two neighbouring counts of milliseconds, as even ones do once rounded."""
    for column in zip(*rows, strict=True):
        parts = [_microsecond(cell) for cell in column if isinstance(cell, _MOMENTS)]
        steps = {(later - earlier) % _SECOND for earlier, later in pairwise(parts)}
        if any(step + 1000 in steps for step in steps):
            return True
    return False


def _microsecond(cell: Any) -> int:
    return getattr(cell, "microseconds" if isinstance(cell, datetime.timedelta) else "microsecond", 0)


def _exact(cell: Any, days: Any) -> Any:
    if not isinstance(cell, _MOMENTS) or not isinstance(days, float):
        return cell
    stored = round(days % 1 * _DAY, _DATE_DIGITS if isinstance(cell, datetime.date) else 0)
    lost = datetime.timedelta(
        microseconds=(stored - _microsecond(cell) + _SECOND / 2) % _SECOND - _SECOND / 2
    )
    if isinstance(cell, datetime.time):
        return (datetime.datetime.combine(_ANY_DAY, cell) + lost).time()
    if not isinstance(cell, datetime.datetime | datetime.timedelta):
        cell = datetime.datetime.combine(cell, datetime.time())
    return cell + lost
