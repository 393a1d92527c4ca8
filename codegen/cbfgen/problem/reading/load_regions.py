"""The [regions] table, with the guards of [learning]."""

import numpy as np

from cbfgen.problem.algebra.conditions import all_of, compared, negation
from cbfgen.problem.reading.document import Document
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable, describe

MAX_COMPARISONS = 256


def load_regions(scope: Scope, file: ProblemFile, variables: tuple[Variable, ...]) -> Regions:
    texts = {name: _region_text(text) for name, text in file.regions.items()} or {"all": "else"}
    stated = {name: scope.condition(text, "regions", name) for name, text in texts.items() if text != "else"}
    if len(texts) - len(stated) > 1:
        raise scope.document.error(("regions",), 'only one region can be "else". Give the others conditions.')
    if len(compared(*stated.values())) > MAX_COMPARISONS:
        raise scope.document.error(
            ("regions",), f"they make more than {MAX_COMPARISONS} comparisons. Use fewer."
        )
    elsewhere = all_of(*map(negation, stated.values()))
    by_name = {variable.name: variable for variable in variables}
    scope.check_names(file.learning.guard, by_name, "a state or signal", "learning", "guard")
    guard = {
        by_name[name]: scope.positive(width, "learning", "guard", name, or_zero=True)
        for name, width in file.learning.guard.items()
    }
    conditions = tuple(stated.get(name, elsewhere) for name in texts)
    regions = Regions(tuple(texts), tuple(texts.values()), conditions, variables, guard)
    _check_cover(scope.document, regions)
    return regions


def _region_text(text: str) -> str:
    """The word "else" may be written in any case."""
    return "else" if text.strip().lower() == "else" else text.strip()


def _check_cover(document: Document, regions: Regions) -> None:
    points, inside = regions.probes
    uncovered = ~inside.any(axis=1)
    if uncovered.any():
        state = describe(regions.variables, points[uncovered][0])
        cure = (
            "A condition is undefined there"
            if "else" in regions.texts
            else 'Widen a region, or add one that is "else"'
        )
        raise document.error(("regions",), f"they leave a gap: none holds at {state}. {cure}.")
    alone = inside[inside.sum(axis=1) == 1].any(axis=0)
    for index in np.flatnonzero(inside.any(axis=0) & ~alone):
        shares = inside[inside[:, index]].mean(axis=0)
        shares[index] = 0
        name, host = regions.names[index], regions.names[int(shares.argmax())]
        raise document.error(
            ("regions", name),
            f"it lies wholly inside '{host}'{'' if shares.max() == 1 else ' and others'}, and samples in an overlap "
            f'train neither. Cut it out: add "and not ({regions.texts[index]})" to \'{host}\', or make that "else".',
        )
