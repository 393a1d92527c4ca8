"""What a fit or a build has to tell its user. A finding becomes a warning's text only where a result is returned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any


class Severity(IntEnum):
    """The gravest is the smallest."""

    UNSAFE = 0
    """The filter can report success and still break a barrier."""
    DOUBTFUL = 1
    """The logs or the model may not be what the user thinks."""
    COSTLY = 2
    """The filter is more careful, larger or slower than it need be."""


@dataclass(frozen=True)
class Finding:
    cause: str
    cure: str
    """Both are whole sentences. The cure is empty for a note that came as one text."""
    place: str
    """The problem file's key, such as barriers.wall, or the log. Empty where there is none."""
    severity: Severity

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}".strip()


def noted(text: str, place: str = "") -> Finding:
    """From a log reader's note, or a warning of a model file of format 1 or 2."""
    return Finding(text, "", place, Severity.DOUBTFUL)


def finding_from(stored: Mapping[str, Any] | str) -> Finding:
    """From a model file's JSON."""
    if isinstance(stored, str):
        return noted(stored)
    return Finding(stored["cause"], stored["cure"], stored["place"], Severity(stored["severity"]))


def ranked(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Each once, the gravest first."""
    return tuple(sorted(dict.fromkeys(findings), key=lambda finding: finding.severity))


def as_warnings(findings: Iterable[Finding]) -> list[str]:
    return list(map(str, findings))
