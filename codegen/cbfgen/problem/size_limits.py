"""How large a problem may be, and how many cones its step gets room for."""

from collections.abc import Mapping
from typing import Any

from cbfgen.errors import ProblemError
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.document import Document
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.problem.regions import Regions

MAX_CONES = 8192
# A problem that fits in this many cones gets room for no more, so that its workspace stays small.
FEW_CONES = 64
MAX_CHARACTERS = 200_000
LIMITS = {
    "states": 32,
    "signals": 1024,
    "inputs": 12,
    "outputs": 32,
    "regions": 32,
    "barriers": 2048,
    "goals": 64,
}


def region_capacity(problem: Problem) -> int:
    """How many regions a step has room to enforce at once."""
    few, most = ((cones - len(problem.goals)) // len(problem.barriers) for cones in (FEW_CONES, MAX_CONES))
    return min(problem.regions.most_enforced, few if few >= problem.regions.most_seen else most)


def check_cones(document: Document, file: ProblemFile, regions: Regions, barriers: int) -> None:
    if barriers > LIMITS["barriers"]:
        raise document.error(
            ("barriers",), f"there are {barriers}, and the limit is {LIMITS['barriers']}. Use smaller groups."
        )
    with document.at("learning", "guard"):
        cones = len(file.goals) + regions.most_seen * barriers
    if cones > MAX_CONES:
        raise document.error(
            ("barriers",),
            f"with the goals, and {regions.most_seen} region(s) enforced at once, a step has {cones} cones; the limit "
            f"is {MAX_CONES}. Use fewer barriers, or less overlap.",
        )


def check_size(document: Document) -> None:
    if (size := _characters(document.data)) > MAX_CHARACTERS:
        raise ProblemError(
            f"{document.source}: without comments it has at least {size:,} characters; the limit is "
            f"{MAX_CHARACTERS:,}. Name repeated parts under [definitions], leave a mass matrix unsolved under "
            "[mass_matrix], or simplify the model: the GPs learn what it leaves out."
        )


def _characters(data: Any) -> int:
    """The fewest in which it can be written. A model file keeps only the data, and must open too."""
    if isinstance(data, Mapping):
        return sum(len(key) + len("=\n") + _characters(value) for key, value in data.items())
    if isinstance(data, list | tuple):
        return sum(_characters(value) + len(",") for value in data)
    return len(data) + len('""') if isinstance(data, str) else 1


def check_counts(document: Document, file: ProblemFile) -> None:
    for table, limit in LIMITS.items():
        count = len(getattr(file, table))
        if count > limit:
            raise document.error((table,), f"there are {count}, and the limit is {limit}. Reduce the model.")
        if count == 0 and table in ("states", "inputs", "barriers"):
            raise document.error((table,), "at least one is needed. `cbfgen init` shows how.")
