"""The [jumps] tables, with what a fit has learned of them, and those of [plant]."""

from collections.abc import Mapping, Sequence

import sympy as sp

from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.jumps import Jump, Passage, faces_of, passage_of
from cbfgen.problem.reading.schema import JumpTable, PlantTable, ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import Variable, sample

# A rollout watches every one in every stride.
MAX_JUMPS = 32
_PROBES = 4096

Resets = dict[tuple[int, int], tuple[sp.Expr, ...]]
"""By the region that is left and the one that is entered, each state after the jump."""


def load_jumps(
    scope: Scope, file: ProblemFile, states: Sequence[Variable], regions: Regions
) -> tuple[Jump, ...]:
    """One for each face on which a table applies, and then those that only the logs show."""
    if file.jumps and scope.document.finds_regions:
        raise scope.document.error(
            ("jumps",),
            'they name regions, and regions = "auto" has none yet. Remove them, since the fit finds the jumps too; '
            "or state [regions].",
        )
    stated: dict[Passage, tuple[str, tuple[sp.Expr, ...]]] = {}
    ways: dict[tuple[int, int], str] = {}
    for name, table in file.jumps.items():
        keys = ("jumps", name)
        way = _way(scope, table, regions, keys, ways)
        reset = _reset(scope, table.states, states, keys)
        stated |= dict.fromkeys(_passages(scope, regions, way, keys), (name, reset))
    place = regions.names.index
    learned = {
        passage_of(regions, place(one["source"]), place(one["target"]), one["face"], rises=one["rises"]): one
        for one in scope.document.found.get("jumps", ())
    }
    jumps = []
    for passage in dict.fromkeys([*stated, *learned]):
        name, reset = stated.get(passage, ("", tuple(state.symbol for state in states)))
        own = learned.get(passage)
        errors, bands = (
            [scope.expression(texts.get(state.name, 0.0), "jumps") for state in states]
            for texts in ((own["errors"], own["bands"]) if own else ({}, {}))
        )
        changes = (
            after - state.symbol + error for after, state, error in zip(reset, states, errors, strict=True)
        )
        change, band = (tuple(passage.gate * part for part in parts) for parts in (changes, bands))
        jumps.append(
            Jump(
                name, passage, change, band, *((own["width"], own["crossings"], own["sizes"]) if own else ())
            )
        )
    if len(jumps) > MAX_JUMPS:
        raise scope.document.error(
            ("jumps",),
            f"the state jumps on {len(jumps)} parts of borders, and the limit is {MAX_JUMPS}. Use fewer regions.",
        )
    return tuple(jumps)


def plant_jumps(
    scope: Scope, file: ProblemFile, table: PlantTable, states: Sequence[Variable], regions: Regions
) -> Resets:
    """A table of [plant.jumps] takes what it leaves out from the one of its name under [jumps]."""
    resets: Resets = {}
    ways: dict[tuple[int, int], str] = {}
    for name in dict.fromkeys([*file.jumps, *table.jumps]):
        nominal, true = (tables.get(name, JumpTable()) for tables in (file.jumps, table.jumps))
        keys = ("plant", "jumps", name) if name in table.jumps else ("jumps", name)
        both = nominal.model_copy(update={key: getattr(true, key) for key in true.model_fields_set})
        way = _way(scope, both, regions, keys, ways)
        _passages(scope, regions, way, keys)
        resets[way] = _reset(scope, nominal.states | true.states, states, keys)
    return resets


def _way(
    scope: Scope, table: JumpTable, regions: Regions, keys: tuple[str, ...], taken: dict[tuple[int, int], str]
) -> tuple[int, int]:
    """The two regions, which are added to those that are `taken`."""
    if len(regions.names) == 1:
        where = "Give [plant.regions] a `where` each" if keys[0] == "plant" else "Add them under [regions]"
        raise scope.document.error(
            keys, f"a jump lies at the border of two regions, and there are none. {where}."
        )
    found = []
    for key, name in (("from", table.source), ("to", table.to)):
        if name is None:
            raise scope.document.error((*keys, key), "this is required. Add it, with the name of a region.")
        scope.check_names([name], regions.names, "a region", *keys, key)
        found.append(regions.names.index(name))
    way = found[0], found[1]
    if way[0] == way[1]:
        raise scope.document.error((*keys, "to"), "a jump leads into another region. Name that one.")
    if taken.setdefault(way, keys[-1]) != keys[-1]:
        raise scope.document.error(keys, f"'{taken[way]}' has the same two regions. Join the two tables.")
    return way


def _reset(
    scope: Scope, texts: Mapping[str, float | str], states: Sequence[Variable], keys: tuple[str, ...]
) -> tuple[sp.Expr, ...]:
    if not texts:
        name = states[-1].name
        raise scope.document.error(
            keys, f'it changes no state. Add, for instance, states = {{ {name} = "{name} + 0.5" }}.'
        )
    scope.check_names(texts, [state.name for state in states], "a state", *keys, "states")
    return tuple(
        scope.expression(texts[state.name], *keys, "states", state.name)
        if state.name in texts
        else state.symbol
        for state in states
    )


def _passages(scope: Scope, regions: Regions, way: tuple[int, int], keys: tuple[str, ...]) -> list[Passage]:
    points, found = sample(regions.variables, _PROBES), []
    for number, face in enumerate(faces_of(regions)):
        for passage in (passage_of(regions, *way, number, rises=rises) for rises in (True, False)):
            gate = vectorised([passage.gate], [variable.symbol for variable in regions.variables])
            if passage.gate != 0 and (
                passage.gate == 1 or (gate(regions.border(face.value, points)[1]) > 0).any()
            ):
                found.append(passage)
    if not found:
        first, second = (regions.names[index] for index in way)
        raise scope.document.error(
            keys,
            f"'{first}' and '{second}' have no border within the operating range. Name two regions that meet.",
        )
    return found
