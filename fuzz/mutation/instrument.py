"""Puts a probe on each statement and each condition of C whose lines are marked with their templates'.

It reads brackets and operators, and no types. That is enough for C that braces every block, as MISRA asks.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from mutation.sites import BOUNDARIES, Line, Site

MARK = re.compile(r"\x01([^\x02]*):(\d+)\x02")
_TOKEN = re.compile(
    r"""(?P<blank>/\*.*?\*/|\#(?:\\\n|[^\n])*|\s+)|\x01[^\x02]*\x02|"(?:\\.|[^"\\])*"
    |\.?\d(?:[eE][-+]|[\w.])*|\w+|<<=?|>>=?|->|\+\+|--|&&|\|\||[-+*/%&|^<>=!]=|.""",
    re.DOTALL | re.VERBOSE,
)
_NUMBER = re.compile(r"(?:(?<=[(\[])-|(?<=[<>=,] )-)?(?<![\w.])\d(?:[eE][-+]|[\w.])*")
_COMPARISONS = {*BOUNDARIES, "==", "!="}
_LOGIC = {"&&", "||"}
# What binds more loosely than a comparison.
_LOOSER = {*_LOGIC, "?", ":", ",", ";", "return", "=", *(f"{sign}=" for sign in [*"+-*/%&|^", "<<", ">>"])}


def mark(line: Line | None) -> str:
    """None stands for a line that is not measured."""
    return f"\x01{line.template}:{line.number}\x02" if line else "\x01:0\x02"


@dataclass
class _Node:
    """A token, or a bracket with all that is in it."""

    text: str
    start: int
    end: int
    line: Line | None
    mark: int
    """Where the mark of its line is."""
    inner: list["_Node"] = field(default_factory=list)


def instrumented(marked: str, name: str, number_of: Callable[[Site], int]) -> str:
    """The C of the problem `name`, with probes and without marks."""
    editor = _Editor(marked, name, number_of)
    for before, node in pairwise(_parsed(marked)):
        if (before.text, node.text) == ("(", "{"):
            editor.block(node.inner)
    pieces, done = [], 0
    for start, end, text in sorted(editor.edits, key=lambda edit: edit[0]):
        pieces += [marked[done:start], text]
        done = end
    return MARK.sub("", "".join(pieces) + marked[done:])


def _parsed(marked: str) -> list[_Node]:
    open_brackets, line, place = [_Node("", 0, 0, None, 0)], None, 0
    for token in _TOKEN.finditer(marked):
        if marks := MARK.findall(token[0]):
            template, number = marks[-1]
            line, place = Line(template, int(number)) if template else None, token.start()
        elif token[0] in (")", "]", "}"):
            open_brackets.pop().end = token.end()
        elif not token["blank"]:
            open_brackets[-1].inner.append(node := _Node(token[0], *token.span(), line, place))
            if token[0] in ("(", "[", "{"):
                open_brackets.append(node)
    return open_brackets[0].inner


def _split(nodes: list[_Node], at: set[str]) -> Iterator[tuple[str, list[_Node], str]]:
    """The runs between such tokens, each with the token before it and the one after."""
    before, run = "", []
    for node in nodes:
        if node.text in at:
            yield before, run, node.text
            before, run = node.text, []
        else:
            run.append(node)
    yield before, run, ""


class _Editor:
    def __init__(self, marked: str, name: str, number_of: Callable[[Site], int]) -> None:
        self._marked, self._number_of = marked, number_of
        self._prefix = re.compile(rf"\b(?:{name}|{name.upper()})_")
        self._repeats: Counter[tuple[int, str]] = Counter()
        self.edits: list[tuple[int, int, str]] = []
        """Spans and what replaces them. Those that begin at one place are in order."""

    def block(self, nodes: list[_Node]) -> None:
        statement: list[_Node] = []
        for node in nodes:
            is_block = node.text == "{" and (not statement or statement[-1].text in ("(", "else"))
            if node.text != ";" and not is_block:
                statement.append(node)
                continue
            if statement and statement[0].text != "static":
                self._statement(statement)
            if is_block:
                self.block(node.inner)
            statement = []

    def _statement(self, nodes: list[_Node]) -> None:
        first, keyword = nodes[0], nodes[-2].text if len(nodes) > 1 else ""
        if first.line and first.text != "else":
            self._insert(first.start, f"PROBE_STATEMENT({self._number_of(Site(first.line))}); ")
        if keyword == "for":
            for index, (_, clause, _) in enumerate(_split(nodes[-1].inner, {";"})):
                self._expression(clause, decides=index == 1, ends_loop=index == 1)
        elif keyword in ("if", "while"):
            self._expression(nodes[-1].inner, decides=True, ends_loop=keyword == "while")
        else:
            self._expression(nodes)

    def _expression(self, nodes: list[_Node], *, decides: bool = False, ends_loop: bool = False) -> None:
        for before, operand, after in _split(nodes, _LOOSER):
            is_whole = not (before or after)
            is_condition = bool({before, after} & _LOGIC) or after == "?" or (decides and is_whole)
            if operand:
                self._operand(operand, decides=is_condition, ends_loop=ends_loop and is_whole)

    def _operand(self, nodes: list[_Node], *, decides: bool, ends_loop: bool) -> None:
        operators = [node for node in nodes if node.text in _COMPARISONS]
        assert len(operators) < 2, f"{nodes[0].line}: comparisons of comparisons need brackets"
        if [node.text for node in nodes] in (["("], ["!", "("]):
            self._expression(nodes[-1].inner, decides=decides)
            return
        line = nodes[0].line if operators or decides else None
        if line and operators:
            own = operators[0].text
            number = self._number(line, nodes, own, ends_loop)
            self._insert(nodes[0].start, f"PROBE_COMPARISON({number}, {own}, {BOUNDARIES.get(own, own)}, ")
        elif line:
            self._insert(nodes[0].start, f"PROBE_BOOLEAN({self._number(line, nodes, '', ends_loop)}, ")
        for node in nodes:
            if line and node.text in _COMPARISONS:
                self.edits.append((node.start, node.end, ","))
            self._expression(node.inner)
        if line:
            self._insert(nodes[-1].end, ")")

    def _number(self, line: Line, nodes: list[_Node], operator: str, ends_loop: bool) -> int:
        text = " ".join(MARK.sub("", self._marked[nodes[0].start : nodes[-1].end]).split())
        text = _NUMBER.sub("#", self._prefix.sub("", text))
        text = re.sub(r"\b(fabs|sqrt|floor|ceil)f\b", r"\1", text)
        repeat = self._repeats[nodes[0].mark, text]
        self._repeats[nodes[0].mark, text] += 1
        return self._number_of(Site(line, text, operator, repeat, ends_loop))

    def _insert(self, place: int, text: str) -> None:
        self.edits.append((place, place, text))
