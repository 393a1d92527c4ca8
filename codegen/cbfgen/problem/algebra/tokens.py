"""Splitting an expression into tokens. Spellings from MATLAB, C and typeset maths are taken as meant."""

import re
from typing import NamedTuple

from cbfgen.errors import CbfgenError

MAX_LENGTH = 20_000


class ExpressionError(CbfgenError):
    """A fault within an expression. Whoever catches it adds the file and the key."""


class Token(NamedTuple):
    kind: str
    text: str
    column: int


_SPELLINGS = {
    **dict.fromkeys((".*", "\N{MULTIPLICATION SIGN}", "\N{MIDDLE DOT}", "\N{DOT OPERATOR}"), "*"),
    **dict.fromkeys(("\N{MINUS SIGN}", "\N{EN DASH}"), "-"),
    **{"./": "/", ".^": "^", "~=": "!=", "~": "!", "&&": "&", "||": "|"},
    **{"\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="},
}
_OPERATORS = sorted([*_SPELLINGS, "**", "<=", ">=", "==", "!=", *"+-*/^<>(),!&|[]"], key=len, reverse=True)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?:[fF](?!\w))?"
    r"|(?P<raised>[²³])|(?P<name>[^\W\d][^\W²³]*)|`(?P<quoted>[^`]+)`"
    rf"|(?P<operator>{'|'.join(map(re.escape, _OPERATORS))})|(?P<space>\s+)"
)
_CURES = {
    "%": "Write mod(a, b) for a remainder; comments go outside the quotes.",
    "=": "Give only the right-hand side; conditions compare with <, <=, ==, >= or >.",
    "{": "Round brackets group.",
    ".": "Functions and pi take no module name: write sin(x).",
    "?": "Use min, max or sign, or state the cases as regions.",
    ";": "Leave it out.",
    "'": "Name the derivative as a state of its own.",
    "`": "A quoted name needs a backtick on each side.",
}


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, and then one of kind "end"."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Name its repeated parts under "
            "[definitions], and leave a mass matrix unsolved under [mass_matrix]."
        )
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            cure = _CURES.get(text[position], "Use + - * / ^, round brackets and named functions.")
            raise ExpressionError(f"unexpected {text[position]!r} at column {position + 1}. {cure}")
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "raised":
            tokens += [
                Token("operator", "^", position + 1),
                Token("number", str(2 + (word == "³")), position + 1),
            ]
        elif kind != "space":
            tokens.append(
                Token(kind, _SPELLINGS.get(word, word) if kind == "operator" else word, position + 1)
            )
        position = match.end()
    return [*tokens, Token("end", "", len(text) + 1)]
