"""The places in the templates that are measured, and their mutants."""

from collections.abc import Iterator
from enum import IntEnum
from fnmatch import fnmatch
from typing import NamedTuple

PARTS = {
    "step": [
        f"filter/{name}.[ch].j2"
        for name in (
            "step",
            "cones",
            "range",
            "wrap",
            "internal",
            "constraints",
            "screened_cones",
            "working_set",
            "extremes",
            "release",
        )
    ],
    "online step": ["online/*.[ch].j2"],
    "look-ahead": ["look_ahead/*.[ch].j2"],
    "estimator": ["estimator/*.[ch].j2"],
    "final check": ["solver/common/check.c.j2"],
}
BOUNDARIES = {"<": "<=", "<=": "<", ">": ">=", ">=": ">"}


def part_of(template: str) -> str | None:
    """None for a template that is not measured."""
    return next((part for part, names in PARTS.items() if any(fnmatch(template, n) for n in names)), None)


class Line(NamedTuple):
    template: str
    number: int

    def __str__(self) -> str:
        return f"templates/{self.template}:{self.number}"


class Rule(IntEnum):
    """What a mutant puts in place of a condition. probes.c has the same numbers."""

    FALSE = 0
    TRUE = 1
    BOUNDARY = 2
    """< for <=, and so on."""


class Site(NamedTuple):
    """A statement, or a condition: a comparison, or a boolean that decides a branch. It is the same in all bundles."""

    line: Line
    text: str = ""
    """The condition, without the problem's name and numbers. Empty for a statement."""
    operator: str = ""
    repeat: int = 0
    """How many like it come before it in the line."""
    ends_loop: bool = False
    """Whether nothing else ends a loop."""

    def __str__(self) -> str:
        return f"{self.line}: {self.text}{f' (number {self.repeat + 1})' if self.repeat else ''}"

    def mutants(self) -> Iterator["Mutant"]:
        if self.text:
            yield Mutant(self, Rule.FALSE)
        if self.text and not self.ends_loop:
            yield Mutant(self, Rule.TRUE)
        if self.operator in BOUNDARIES:
            yield Mutant(self, Rule.BOUNDARY)


class Mutant(NamedTuple):
    site: Site
    rule: Rule

    def __str__(self) -> str:
        is_boundary = self.rule == Rule.BOUNDARY
        return f"{self.site} -> {BOUNDARIES[self.site.operator] if is_boundary else self.rule.name.lower()}"
