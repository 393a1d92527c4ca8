"""What the templates of the rollout need, from the backup that the model holds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.dynamics import demands
from cbfgen.dynamics.lookout import LEAST_SHARE, MOST_JUMPS
from cbfgen.dynamics.motion_graph import feature_weights, has_kernels
from cbfgen.dynamics.rollout import BISECTIONS, LEAST_SIZE, refreshing
from cbfgen.dynamics.stride import Stride
from cbfgen.emit.real import Real
from cbfgen.emit.screening import ScreenedTerms
from cbfgen.emit.sections import Leaf, Section, print_sections
from cbfgen.emit.terms import region_sections
from cbfgen.learning.backup_record import Backup
from cbfgen.learning.model import Model
from cbfgen.problem.algebra.graph import atoms_of, graph_size
from cbfgen.problem.algebra.tokens import ExpressionError
from cbfgen.problem.barriers.certificates import MAX_OPERATIONS, Certificate
from cbfgen.problem.problem import Problem

_ARGUMENTS = {
    "seconds": "its length",
    "actuators": "the acting value of each input with a lag, then the last command of each with a slew limit",
    "given": "the command that is tried, or the mean of those that wait out the dead time",
    "is_free": "1 for each input that the backup commands",
    "is_queued": "1 for each input that is still in its dead time",
    "applies": "1 for each constraint that applies",
    "push": "what is added to each state's derivative",
    "gain": "the relative change of the inputs' effect on it",
    "kernels": "what the kernels add to each GP's coefficients of y",
    "weights": "the region's row of `weights`",
    "law": "the controller's row of `laws`",
}
_TABLES = ("weights", "law")


class Constant(NamedTuple):
    name: str
    value: float
    meaning: str


class Argument(NamedTuple):
    name: str
    size: int
    is_table: bool
    meaning: str


class Table(NamedTuple):
    name: str
    rows: Array
    meaning: str


class LimitTerms(ScreenedTerms):
    """The sections of NAME_find_limits: the plain barriers alone, less their margins, with no rate term."""

    def __init__(self, problem: Problem, real: Real) -> None:
        barriers = tuple(problem.barriers[index] for index in problem.plain_barriers)
        families = tuple(family for family in problem.families if family.template.is_plain)
        watched = [j for j in range(len(problem.states)) if any(one.gradient[j] != 0 for one in barriers)]
        super().__init__(replace(problem, goals=(), barriers=barriers, families=families), real, watched)
        self.sections = [self._with_bounds_on_levels(section) for section in self.sections]

    def _motion(self) -> Iterator[Section]:
        return iter(())

    def _levels(self, certificate: Certificate) -> Sequence[sp.Expr]:
        return [certificate.top]

    def _decay(self, certificate: Certificate) -> sp.Expr:
        return sp.S.Zero

    @staticmethod
    def _with_bounds_on_levels(section: Section) -> Section:
        """The slopes only place the dips and weigh the band, so their rounding needs no bound."""
        slopes = [pair for pair in section.values if pair[0].startswith(("terms->gradient", "terms->offset"))]
        return replace(
            section, values=[pair for pair in section.values if pair not in slopes], unbounded=slopes
        )


def look_ahead_context(model: Model, real: Real) -> dict[str, Any] | None:
    """None where every barrier has a rate. "functions" holds the bodies of the rollout's functions, by name."""
    problem, backup = model.problem, model.backup
    if backup is None:
        return None
    stride, limits = Stride(model, backup.anchor, backup.laws), LimitTerms(problem, real)
    takes = {name: max(symbols) + 1 for name, symbols in stride.arguments.symbols.items() if symbols}
    functions = {
        "move": print_sections(problem, real, *_move_section(stride)),
        "limits": print_sections(problem, real, limits.sections, limits.leaves),
        "regions": print_sections(problem, real, list(region_sections(problem))),
    }
    actuators, count = stride.actuators, len(problem.states)
    return {
        "functions": {name: blocks for name, (blocks, _) in functions.items()},
        "helpers": set().union(*(helpers for _, helpers in functions.values())),
        "sizes_in_header": {
            "ROLLED": count,
            "TRACKED": stride.tracked,
            "CHANGING": stride.tracked + len(stride.motion.moving),
            "LIMITS": len(problem.plain_barriers),
            "WATCHED": len(limits.states),
        },
        "tracked": stride.tracked,
        "group_tables": limits.table_sizes,
        "has_borders": problem.regions.texts != ("else",),
        "has_kernels": has_kernels(model),
        "takes": takes,
        "arguments": [
            Argument(name, size, name in _TABLES, _ARGUMENTS[name]) for name, size in takes.items()
        ],
        "tables": list(_tables(model, backup, takes)),
        "counts": _counts(problem, backup, max(actuators.periods)),
        "reals": _reals(problem, backup),
        "strides": _strides(model, backup, max(actuators.periods)),
        "limits": _limits(model, backup),
        "watched": limits.states,
        "rest": backup.rest,
        "per_slope": 1 / backup.anchor.slopes,
        "sizes": backup.anchor.sizes,
        "dead": actuators.periods,
        "actuators": [(i, n < len(actuators.lagging)) for n, i in enumerate(actuators.tracked)],
        "moving": stride.motion.moving,
        "learned_states": problem.gps.states,
    }


def _limits(model: Model, backup: Backup) -> list[dict[str, Any]]:
    problem = model.problem
    rates = backup.reserve_growths / (backup.strides.sum() * problem.dt)
    return [
        {
            "name": problem.barriers[k].name,
            "barrier": k,
            "scale": model.scales[k],
            "reserve": reserve,
            "growth": rate,
        }
        for k, reserve, rate in zip(
            problem.plain_barriers, backup.reserves.tolist(), rates.tolist(), strict=True
        )
    ]


def _move_section(stride: Stride) -> tuple[list[Section], dict[sp.Symbol, Leaf]]:
    values = [
        (f"move->{field}[{index}]", value)
        for field, part in stride.move._asdict().items()
        for index, value in enumerate(atoms_of(part.T))
    ]
    if graph_size([value for _, value in values]) > MAX_OPERATIONS:
        raise ExpressionError(
            f"with its Jacobian, a stride of the rollout has more than {MAX_OPERATIONS:,} operations. Simplify "
            "[dynamics], or give every barrier a rate."
        )
    leaves = {
        symbol: Leaf(f"stride->{name}[{index}]", sp.S.Zero)
        for name, symbols in stride.arguments.symbols.items()
        for index, symbol in symbols.items()
    }
    return [Section("The midpoint rule, and its Jacobians", unbounded=values)], leaves


def _tables(model: Model, backup: Backup, takes: dict[str, int]) -> Iterator[Table]:
    if "law" in takes:
        meaning = "For each controller and input: an offset, and a gain on each variable that is fed back."
        yield Table("laws", backup.laws.reshape(len(backup.laws), -1), meaning)
    if "weights" in takes or (has_kernels(model) and model.problem.channels[0].regressors):
        meaning = "For each region, GP and entry of y: the weight of each regressor."
        yield Table("weights", feature_weights(model).reshape(len(model.regions), -1), meaning)


def _counts(problem: Problem, backup: Backup, longest_dead: int) -> list[Constant]:
    most = demands.most_demands(len(problem.inputs), len(problem.plain_barriers))
    return [
        Constant("CONTROLLERS", len(backup.laws), "the backup's"),
        Constant("STRIDES", len(backup.strides), "of a rollout"),
        Constant("LONGEST_DEAD", longest_dead, "periods"),
        Constant("MOST_DEMANDS", most, "the rows that the solver is given"),
        *([Constant("HALVINGS", demands.HALVINGS, "to correct an answer")] * bool(problem.remainders)),
        *([Constant("BISECTIONS", BISECTIONS, "to find a border")] * (problem.regions.texts != ("else",))),
        *([Constant("MOST_JUMPS", MOST_JUMPS, "in one stride")] * bool(problem.jumps)),
    ]


def _reals(problem: Problem, backup: Backup) -> list[Constant]:
    return [
        Constant("HORIZON", float(backup.strides.sum()) * problem.dt, "seconds"),
        Constant("COASTING", backup.coasting, "the seconds for which a barrier must survive its last slope"),
        Constant(
            "INTEGRATION", backup.integration, "the share of a stride's bend that is allowed for as a push"
        ),
        Constant("CAUTION", backup.caution, "the share of a barrier's fall that is added to its reserve"),
        Constant("BAND_RESERVE", demands.BAND_RESERVE, "and the share of its band"),
        Constant("SPARE_SHARE", backup.spare_share, "of what a row has to spare, the most that a step uses"),
        Constant(
            "RESERVE_EFFORT",
            demands.RESERVE_EFFORT,
            "the share of the inputs' ranges that wins back a reserve",
        ),
        Constant("RESERVE_PERIODS", demands.RESERVE_PERIODS, "and in how long that should be possible"),
        Constant("ROOM_EFFORT", demands.ROOM_EFFORT, "the further share that mends a negative row"),
        Constant("SLIGHT_SLACK", demands.SLIGHT_SLACK, "a share of those ranges that does not matter"),
        Constant("REST_RESERVE", demands.REST_RESERVE, "of the last row"),
        Constant("LEAST_SIZE", LEAST_SIZE, "of a push, which keeps its weight above zero"),
        Constant("DEEP", demands.DEEP, "a rollout ends this many scales below zero"),
        Constant("LOST", demands.LOST, "and no row counts as lower than this many"),
        *(
            [Constant("LEAST_SHARE", LEAST_SHARE, "of what is left of a stride, that a leg takes")]
            * bool(problem.jumps)
        ),
    ]


def _strides(model: Model, backup: Backup, longest_dead: int) -> list[dict[str, Any]]:
    periods = backup.strides.tolist()
    firsts = np.minimum(np.rint(np.cumsum([0, *periods[:-1]])), longest_dead + 1).astype(int).tolist()
    refreshes = refreshing(len(periods), always=has_kernels(model))
    return [
        {"seconds": length * model.problem.dt, "first": first, "refreshes": int(anew)}
        for length, first, anew in zip(periods, firsts, refreshes, strict=True)
    ]
