"""Jumps of the state at the regions' borders, and what a fit has found of both."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import sympy as sp

from cbfgen.problem.algebra.conditions import Condition, Positive, as_threshold, compared
from cbfgen.problem.algebra.functions import Side
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable

# A threshold's two sides are told apart this share of a range away from it.
_BESIDE = 1e-9


class LearnedJump(TypedDict):
    source: str
    target: str
    face: int
    rises: bool
    """These name a `Passage`."""
    width: float
    crossings: int
    """In the logs."""
    errors: dict[str, str]
    bands: dict[str, str]
    """By state, as expressions: what is added to the nominal reset, and how far that may be off."""
    sizes: dict[str, list[float]]
    """By state, the whole change and its band, on average over the crossings."""


class Found(TypedDict, total=False):
    """Plain data, which a model file keeps."""

    regions: dict[str, str]
    guard: dict[str, float]
    """Both are for regions = "auto"."""
    jumps: list[LearnedJump]


class Face(NamedTuple):
    """One smooth part of the borders: where `value` is zero."""

    value: sp.Expr
    variable: Variable | None = None
    mark: float = 0.0
    """Where the face is a threshold, its variable and its value."""


@dataclass(frozen=True)
class Passage:
    """From one region into another, through one face."""

    source: int
    target: int
    face: int
    rises: bool
    level: sp.Expr
    """It rises through zero on the way."""
    gate: sp.Expr
    """1 on the part of the face where it leads from the source to the target, and else 0."""
    text: str


@dataclass(frozen=True)
class Jump:
    name: str
    """Its table under [jumps]. Empty for one that only the logs show."""
    passage: Passage
    change: tuple[sp.Expr, ...]
    band: tuple[sp.Expr, ...]
    """For each state, in the x just before the jump. Both are zero where the gate is."""
    width: float = 0.0
    """How far from zero the measured level may be when it happens."""
    crossings: int = 0
    """How often the logs show it."""
    sizes: Mapping[str, list[float]] = field(default_factory=dict)
    """As in `LearnedJump`."""


def faces_of(regions: Regions) -> list[Face]:
    """Each once, in the order in which the conditions name them. An angle with a threshold has one at its seam too."""
    by_symbol = {variable.symbol: variable for variable in regions.variables}
    found: dict[object, Face] = {}
    for value in (value for value in compared(*regions.conditions) if value.free_symbols):
        if threshold := as_threshold(value):
            variable = by_symbol[threshold[0]]
            for mark in (threshold[1], *[variable.low] * variable.periodic):
                found.setdefault((variable, mark), Face(_distance(variable, mark), variable, mark))
        elif -value not in found:
            found[value] = Face(value)
    return list(found.values())


def passage_of(regions: Regions, source: int, target: int, number: int, *, rises: bool) -> Passage:
    face, sign = faces_of(regions)[number], 1 if rises else -1
    gate = _is_first(regions, source, face, -sign) * _is_first(regions, target, face, sign)
    if face.variable is None:
        return Passage(source, target, number, rises, sign * face.value, gate, "")
    if face.variable.periodic:
        # The level has a second zero, half a turn away.
        gate *= _step(sp.cos(2 * math.pi / face.variable.span * (face.variable.symbol - face.mark)))
    text = f"{face.variable.name} {'rises' if rises else 'falls'} through {face.mark:.6g}"
    return Passage(source, target, number, rises, sign * face.value, gate, text)


def describe_passage(regions: Regions, passage: Passage) -> str:
    way = f"from '{regions.names[passage.source]}' to '{regions.names[passage.target]}'"
    return f"{way}, where {passage.text}" if passage.text else way


def _distance(variable: Variable, mark: float) -> sp.Expr:
    if not variable.periodic:
        return variable.symbol - mark
    return variable.span / (2 * math.pi) * sp.sin(2 * math.pi / variable.span * (variable.symbol - mark))


def _step(value: sp.Expr) -> sp.Expr:
    return (1 + Side(value)) / 2


def _is_first(regions: Regions, region: int, face: Face, side: int) -> sp.Expr:
    """1 where the region is the first that holds, just beside the face."""
    known: Mapping[sp.Expr, sp.Expr] = {face.value: sp.Integer(side), -face.value: sp.Integer(-side)}
    if (variable := face.variable) is not None:
        beside = face.mark + side * _BESIDE * variable.span
        beside = variable.low + (beside - variable.low) % variable.span if variable.periodic else beside
        own = (value for value in compared(*regions.conditions) if value.free_symbols == {variable.symbol})
        known = {value: value.xreplace({variable.symbol: beside}) for value in own if as_threshold(value)}

    def truth(condition: Condition) -> sp.Expr:
        if isinstance(condition, Positive):
            value = sp.S(known.get(condition.value, condition.value))
            if value.is_Number:
                return sp.Integer(bool(value > 0 if condition.strict else value >= 0))
            return 1 - _step(-value) if condition.strict else _step(value)
        parts = list(map(truth, condition.parts))
        return sp.Mul(*parts) if condition.needs_all else 1 - sp.Mul(*(1 - part for part in parts))

    return sp.Mul(truth(regions.conditions[region]), *(1 - truth(one) for one in regions.conditions[:region]))
