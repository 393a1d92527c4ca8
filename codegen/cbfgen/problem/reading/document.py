"""A problem as plain data, read from TOML or taken from Python, and the places in it for messages."""

import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from cbfgen.errors import ProblemError, suggest
from cbfgen.problem.algebra.foreign import plain_problem
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.certificates import LowerError
from cbfgen.problem.calibration import Calibration
from cbfgen.problem.jumps import Found
from cbfgen.problem.outputs import OutputError
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.text import decode

MAX_BYTES = 1_000_000


@dataclass(frozen=True)
class Document:
    source: str
    data: dict[str, Any]
    text: str = ""
    origins: Mapping[tuple[str, ...], tuple[str, ...]] = field(default_factory=dict)
    """For a table that was generated, such as a joint limit's barrier, the table that asked for it."""
    calibration: Calibration = field(default_factory=Calibration)
    derived_alphas: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The class-K functions that a fit has derived for barriers with rate = "auto"."""
    lower_errors: Mapping[str, LowerError] = field(default_factory=dict)
    """What a fit has learned of the states that no input drives."""
    output_errors: Mapping[str, Sequence[OutputError]] = field(default_factory=dict)
    """And of the outputs, for each region."""
    found: Found = field(default_factory=Found)
    """The regions and jumps that a fit has found."""
    is_format_1: bool = False
    """Whether it comes from a model of format 1, whose GPs belong to the barriers just as they were written."""

    @property
    def finds_regions(self) -> bool:
        return self.data.get("regions") == "auto"

    def error(self, keys: tuple[str, ...], message: str) -> ProblemError:
        keys = self.origins.get(keys[:2], keys[:2]) + keys[2:]
        line = self._line(keys)
        where = f"{self.source}:{line}" if line else self.source
        return ProblemError(f"{where}: {'.'.join(keys)}: {message}")

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Give this place to any fault that is found in an expression."""
        try:
            yield
        except ExpressionError as error:
            raise self.error(keys, str(error)) from None
        except RecursionError:
            raise self.error(keys, "the expression is too deep to work with. Simplify it.") from None

    def validated(self) -> ProblemFile:
        try:
            return ProblemFile.model_validate(self.data)
        except ValidationError as error:
            # A misspelt key also shows as a missing one; the misspelling is the cause.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        keys = tuple(key for key in fault["loc"] if isinstance(key, str) and "[" not in key)
        if fault["type"] == "extra_forbidden":
            raise self.error(keys, _unknown_key(keys))
        messages = {"missing": "this is required. Add it", "dict_type": "expected a table of name = value"}
        messages["model_type"] = f"expected a table. Write [{'.'.join(keys)}], and its keys below"
        message = messages.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        raise self.error(keys, message.rstrip(".") + ".")

    def _line(self, keys: tuple[str, ...]) -> int:
        """The line that defines the most of `keys`, or 0."""
        table: tuple[str, ...] = ()
        best = (0, 0)
        for number, line in enumerate(self.text.split("\n"), start=1):
            if match := re.match(r"\s*(\[)?([^\[\]=#]+)[\]=]", line):
                parts = tuple(part.strip(" \t\"'") for part in match[2].split("."))
                table, path = (parts, parts) if match[1] else (table, table + parts)
                if path == keys[: len(path)] and len(path) > best[0]:
                    best = (len(path), number)
        return best[1]


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ProblemError(
            f"{path}: cannot read it ({error.strerror}). `cbfgen init` writes a problem file."
        ) from None
    if len(data) > MAX_BYTES or data.startswith(b"PK\x03\x04"):
        raise ProblemError(f"{path}: not a problem file, which is TOML text of at most {MAX_BYTES:,} bytes.")
    text = decode(data).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a\0")
    try:
        return Document(str(path), tomllib.loads(text), text)
    except (ValueError, RecursionError) as error:
        raise ProblemError(
            f"{path}: not valid TOML: {error}. Expressions go in straight double quotes, decimals take a point, "
            "and comments start with #."
        ) from None


def python_document(definition: Mapping[Any, Any], source: str) -> Document:
    """A problem given in Python. Its expressions may be SymPy's or CasADi's."""
    try:
        return Document(source, plain_problem(definition))
    except ExpressionError as error:
        raise ProblemError(f"{source}: {error}") from None


def _unknown_key(keys: tuple[str, ...]) -> str:
    table: Any = ProblemFile
    for key in keys[:-1]:
        inner = table.model_fields[key].annotation if _is_table(table) else typing.get_args(table)[1]
        table = next(
            (option for option in typing.get_args(inner) if type(None) in typing.get_args(inner)), inner
        )
    if keys[-1] in ("name", "dt", "periodic", "cost", "regions"):
        return "this key belongs at the top of the file, before the first table."
    known = [one.alias or name for name, one in table.model_fields.items()]
    return f"unknown key; {suggest(keys[-1], known)}."


def _is_table(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)
