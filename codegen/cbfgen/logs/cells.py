"""Numbers as people and their tools spell them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbfgen.arrays import Array
from cbfgen.errors import LogError

MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "\\n", "<na>", "nat", "null"}
    | {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "none", "nil", "missing", "undefined", "ovf"}
    | {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "\u221e", "-\u221e"}
    | {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "1.#qnan", "-1.#ind", "1.#inf", "-1.#inf"}
)
"""In lower case."""

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
_SPACERS = " '_\u00a0\u202f\u2009\u2019"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:\d{{1,3}}(?:[.,{_SPACERS}]\d{{3}}){{1,6}}(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[eEdD][-+\u2212]?\d+)?"
)
_MOMENT = re.compile(
    r"(?:\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9}),?[-/. ]\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}|\d+ days?)?"
    r"(?:,?[ T_]{0,2}\d{1,4}:\d\d(?::\d\d)?(?:[.,:]\d+)?(?:\s?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d*))?)?"
)
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLINGS = {ord("\u2212"): "-", ord("d"): "e", ord("D"): "e"} | dict.fromkeys(map(ord, _SPACERS))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_moment(cell: str) -> bool:
    """Whether a cell is a date, a clock time or both."""
    return bool(cell and _MOMENT.fullmatch(cell))


def is_doubtful(cell: str) -> bool:
    """Whether a cell is like 1,234 or 1.234, where the mark may be of decimals or of thousands."""
    return bool(_EITHER.fullmatch(cell))


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell))) or is_moment(cell) or cell.lower() in ("true", "false")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells prove. 1,234 and 1.234 prove neither."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell):
            mark = cell[last]
            votes[mark if cell.count(mark) == 1 else _other(mark)] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def may_be_grouped(cells: Sequence[str]) -> bool:
    """Whether a column is like 980, 1.000, 1.020: whole numbers, with a mark only from a thousand on."""
    whole = [cell for cell in cells if re.fullmatch(r"-?[1-9]\d+", cell)]
    return bool(whole) and max(len(cell.lstrip("-")) for cell in whole) == 3 and any(map(is_doubtful, cells))


def to_numbers(column: NDArray[Any], decimal: str | None, place: str) -> Array:
    """Finite numbers, with NaN for missing values and for the odd cell that is no number."""
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "s")
    if column.dtype.kind in "biuf":
        numbers = column.astype(np.float64, copy=False)
    elif column.dtype.kind in "OUS":
        numbers = _from_text(as_text(column, decimal), decimal, place)
    else:
        raise LogError(f"{place} holds {column.dtype}, not real numbers. Choose another column.")
    return np.where(np.isinf(numbers), np.nan, numbers) if np.isinf(numbers).any() else numbers


def as_text(column: NDArray[Any], decimal: str | None = None) -> list[str]:
    """Every cell as trimmed text. A cell that is a number already is spelled with `decimal`."""
    return [
        cell.strip() if isinstance(cell, str) else _spelled(cell, decimal or ".") for cell in column.tolist()
    ]


def _spelled(cell: object, decimal: str) -> str:
    if isinstance(cell, bytes):
        return cell.decode("latin-1").strip()
    return f"{cell:.17e}".replace(".", decimal) if isinstance(cell, float) else str(cell)


def _from_text(cells: list[str], decimal: str | None, place: str) -> Array:
    sample = cells[:: len(cells) // 2000 + 1]
    _refuse_words(sample, place)
    mark = decimal_mark(sample) or decimal
    if mark is None:
        mark = decimal_mark(cells)
        doubtful = next(filter(is_doubtful, cells), "")
        if mark is None and ("," in doubtful or may_be_grouped(cells)):
            raise LogError(
                f"{place}: the mark in '{doubtful}' may be of decimals or of thousands. "
                'Under [log], set decimal = "," or decimal = ".".'
            )
    return np.fromiter((_number(cell, mark or ".") for cell in cells), np.float64, len(cells))


def _refuse_words(cells: list[str], place: str) -> None:
    filled = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in filled if np.isnan(_number(cell, ".")) and np.isnan(_number(cell, ","))]
    if len(words) > len(filled) / 2:
        raise LogError(f"{place} holds text such as '{words[0][:40]}'. Save it as plain numbers.")


def _number(cell: str, mark: str) -> float:
    if _other(mark) not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if not _NUMBER.fullmatch(cell) and not _NUMBER.fullmatch(cell := _plain(cell)):
        return _TRUTH.get(cell.lower(), np.nan)
    other = _other(mark)
    if other in cell:
        mark = mark if _EITHER.fullmatch(cell) else decimal_mark([cell]) or mark
        cell = cell.replace(_other(mark), "")
    try:
        return float(cell.replace(mark, ".").translate(_SPELLINGS))
    except ValueError:
        return np.nan


def _plain(cell: str) -> str:
    """Full-width characters as ASCII, and the accountant's (5) and 5- as -5."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2013", "-").strip("\u200b\u200e\u200f ")
    if cell.startswith("(") and cell.endswith(")") and cell != "(1)":
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell.endswith("-") else cell


def _other(mark: str) -> str:
    return "," if mark == "." else "."
