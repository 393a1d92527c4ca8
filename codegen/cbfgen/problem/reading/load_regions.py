"""The [regions] table with the guards of [learning], or what a fit has found in their place; and the plant's own."""

from collections.abc import Mapping

import numpy as np

from cbfgen.problem.algebra.conditions import all_of, compared, negation
from cbfgen.problem.reading.document import Document
from cbfgen.problem.reading.schema import PlantTable, ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable, describe

MAX_COMPARISONS = 256


def load_regions(scope: Scope, file: ProblemFile, variables: tuple[Variable, ...]) -> Regions:
    by_name, found = {variable.name: variable for variable in variables}, scope.document.found
    scope.check_names(file.learning.guard, by_name, "a state or signal", "learning", "guard")
    widths = {
        name: scope.positive(width, "learning", "guard", name, or_zero=True)
        for name, width in file.learning.guard.items()
    }
    widths |= {name: max(width, widths.get(name, 0.0)) for name, width in found.get("guard", {}).items()}
    if scope.document.finds_regions:
        for name in (name for name, table in file.constraints.items() if table.region):
            raise scope.document.error(
                ("constraints", name, "region"),
                'regions = "auto" has no names yet. Paste the [regions] table that a build prints, and name those.',
            )
    texts = found.get("regions") or file.regions
    return _regions(
        scope, texts, variables, {by_name[name]: own for name, own in widths.items()}, ("regions",)
    )


def plant_regions(scope: Scope, table: PlantTable, stated: Regions) -> Regions | None:
    """The plant's own, if its tables say `where`. None if it needs them and they do not."""
    texts = {name: own.where for name, own in table.regions.items() if own.where is not None}
    if texts:
        for name in (name for name in table.regions if name not in texts):
            raise scope.document.error(
                ("plant", "regions", name),
                'another of these has `where`, so this needs one too: a condition, or "else".',
            )
        return _regions(scope, texts, stated.variables, {}, ("plant", "regions"))
    if scope.document.finds_regions:
        return None if table.regions else _regions(scope, {}, stated.variables, {}, ("plant", "regions"))
    scope.check_names(table.regions, stated.names, "a region", "plant", "regions")
    return stated


def _regions(
    scope: Scope,
    given: Mapping[str, str],
    variables: tuple[Variable, ...],
    guard: Mapping[Variable, float],
    keys: tuple[str, ...],
) -> Regions:
    texts = {name: _region_text(text) for name, text in given.items()} or {"all": "else"}
    stated = {name: scope.condition(text, *keys, name) for name, text in texts.items() if text != "else"}
    if len(texts) - len(stated) > 1:
        raise scope.document.error(keys, 'only one region can be "else". Give the others conditions.')
    if len(compared(*stated.values())) > MAX_COMPARISONS:
        raise scope.document.error(keys, f"they make more than {MAX_COMPARISONS} comparisons. Use fewer.")
    elsewhere = all_of(*map(negation, stated.values()))
    conditions = tuple(stated.get(name, elsewhere) for name in texts)
    regions = Regions(tuple(texts), tuple(texts.values()), conditions, variables, guard)
    _check_cover(scope.document, regions, keys)
    return regions


def _region_text(text: str) -> str:
    """The word "else" may be written in any case."""
    return "else" if text.strip().lower() == "else" else text.strip()


def _check_cover(document: Document, regions: Regions, keys: tuple[str, ...]) -> None:
    points, inside = regions.probes
    uncovered = ~inside.any(axis=1)
    if uncovered.any():
        state = describe(regions.variables, points[uncovered][0])
        cure = (
            "A condition is undefined there"
            if "else" in regions.texts
            else 'Widen a region, or add one that is "else"'
        )
        raise document.error(keys, f"they leave a gap: none holds at {state}. {cure}.")
    alone = inside[inside.sum(axis=1) == 1].any(axis=0)
    for index in np.flatnonzero(inside.any(axis=0) & ~alone):
        shares = inside[inside[:, index]].mean(axis=0)
        shares[index] = 0
        name, host = regions.names[index], regions.names[int(shares.argmax())]
        raise document.error(
            (*keys, name),
            f"it lies wholly inside '{host}'{'' if shares.max() == 1 else ' and others'}, and samples in an overlap "
            f'train neither. Cut it out: add "and not ({regions.texts[index]})" to \'{host}\', or make that "else".',
        )
