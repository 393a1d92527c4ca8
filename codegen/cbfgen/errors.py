"""Errors that a user can cure. Each message names the file, the place and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class CbfgenError(Exception):
    """Bad input or a missing tool. The command line prints it and exits with status 2."""


class ProblemError(CbfgenError):
    """The problem is not well stated."""


class LogError(CbfgenError):
    """A log cannot be read, or can be read in more than one way."""


class ModelError(CbfgenError):
    """A model file is damaged, or comes from a newer format."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    if not by_folded:
        return "none is defined"
    close = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    if close:
        return f"the nearest is '{by_folded[close[0]]}'"
    return "known are " + ", ".join(f"'{name}'" for name in list(by_folded.values())[:20])
