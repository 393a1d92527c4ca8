"""From a problem file, or the same content in Python, to a validated Problem."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cbfgen.findings import ranked
from cbfgen.problem.algebra.conditions import Positive
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.certificates import Certificate, Flow, LowerError
from cbfgen.problem.barriers.checks import behaviour_warnings, form_warnings
from cbfgen.problem.barriers.families import Family
from cbfgen.problem.barriers.on_outputs import rules_of
from cbfgen.problem.calibration import Calibration, with_frictions
from cbfgen.problem.jumps import Found
from cbfgen.problem.outputs import Outputs
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.document import Document, python_document, read_document
from cbfgen.problem.reading.load_backup import load_backup
from cbfgen.problem.reading.load_certificates import is_automatic, load_certificates, load_rates
from cbfgen.problem.reading.load_dynamics import load_dynamics
from cbfgen.problem.reading.load_groups import (
    family_size,
    load_families,
    load_groups,
    load_spheres,
    slots_of,
    with_slots,
)
from cbfgen.problem.reading.load_inputs import (
    Rule,
    fallback_warnings,
    input_limit,
    is_infinity,
    load_constraints,
    load_cost,
    load_fallback,
)
from cbfgen.problem.reading.load_jumps import load_jumps
from cbfgen.problem.reading.load_learning import load_channels, load_learning
from cbfgen.problem.reading.load_online import load_online
from cbfgen.problem.reading.load_plant import clock, load_plant
from cbfgen.problem.reading.load_regions import load_regions
from cbfgen.problem.reading.load_robot import (
    LoadedRobot,
    check_inertias,
    joint_names,
    load_robot,
    with_joints,
    with_urdf,
)
from cbfgen.problem.reading.load_sensors import check_revealed, load_outputs, load_sensors
from cbfgen.problem.reading.schema import ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.reading.wraps import check_wraps
from cbfgen.problem.robot.urdf import unkept_limits
from cbfgen.problem.size_limits import check_cones, check_counts, check_size
from cbfgen.problem.variables import Variable

ProblemSource = Problem | Mapping[Any, Any] | str | os.PathLike[str]


def load_problem(source: ProblemSource) -> Problem:
    """Read and validate a problem.

    Args:
        source: a TOML file's path, or a dict of the same shape, whose expressions may be SymPy's or CasADi's.
            A `Problem` is returned as it is.

    Returns:
        The problem, which every function that takes one accepts.
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return build_problem(with_urdf(python_document(source, "the problem"), Path()))
    return build_problem(with_urdf(read_document(Path(source)), Path(source).parent))


def build_problem(document: Document) -> Problem:
    file = document.validated()
    check_size(document)
    robot = None
    if file.robot is not None:
        parameters = Scope(document, {}, ()).with_parameters(file.parameters, "parameters")
        robot = load_robot(parameters, file.robot, file.dt)
        document, file = with_joints(document, file, robot)
    document, file = with_slots(document, file)
    check_counts(document, file)
    constants = Scope(document, {}, _declared(document, file)).with_parameters(file.parameters, "parameters")
    constants.check_names(file.periodic, [*file.states, *file.signals], "a state or signal", "periodic")
    states, signals = (_variables(constants, file, table) for table in ("states", "signals"))
    inputs = _variables(constants, file, "inputs", states + signals)
    if robot is not None:
        check_inertias(document, robot, states)
    points = robot.definitions(constants) if robot else {}
    everything = constants.including(states + signals + inputs).defining(clock(constants))
    constants = replace(
        constants, definitions=everything.with_definitions(file.definitions, points).definitions
    )
    scope = constants.including(states + signals)
    dt = scope.positive(file.dt, "dt")
    stated_rows, remainders = load_dynamics(
        scope, file, states + signals, inputs, robot.rows(inputs) if robot else {}
    )
    calibrated = robot.calibrated(document.calibration) if robot else None
    joints = calibrated.rows(inputs) if calibrated and calibrated is not robot else {}
    rows = tuple(joints.get(state.name, row) for state, row in zip(states, stated_rows, strict=True))
    rows = with_frictions(rows, states, document.calibration.get("frictions", {}))
    flow = Flow(states, signals, rows, load_rates(scope, file), document.lower_errors)
    regions = load_regions(scope, file, states + signals)
    goals = tuple(goal for item in file.goals.items() for goal in load_certificates(scope, flow, *item))
    outputs = load_outputs(scope, file, inputs, regions)
    sensors = load_sensors(scope, file, states + outputs.variables, dt)
    singles, families = _barriers(scope, file, flow, outputs, robot)
    barriers = singles + tuple(member for family in families for member in family.members)
    check_cones(document, file, regions, len(barriers))
    _check_names(document, goals + barriers)
    if not document.is_format_1:
        check_wraps(document, barriers, flow)
    stated = singles + tuple(family.template for family in families)
    cost = load_cost(scope, file)
    servos = calibrated.servos if calibrated else None
    holding = servos.holding if servos else []
    fallback, fallback_law = load_fallback(scope, file, states + signals, inputs, holding)
    if robot is not None and robot.table.cost == "inertia":
        cost = robot.inertia_cost(scope, file, states, cost)
    rules = [*(servos.speed_rules() if servos else ()), *_at_once(singles, outputs, flow, dt)]
    constraints = load_constraints(scope, file, inputs, regions, cost, rules)
    _check_rates(document, flow, stated, families)
    problem = Problem(
        source=document.source,
        definition=document.data,
        name=file.name,
        dt=dt,
        parameters={name: float(value) for name, value in constants.names.items()},
        states=states,
        signals=signals,
        inputs=inputs,
        dynamics=flow.dynamics,
        regions=regions,
        goals=goals,
        barriers=barriers,
        channels=load_channels(scope, file.learning, flow, goals + barriers, regions),
        constraints=constraints,
        cost_matrix=cost,
        fallback=fallback,
        fallback_law=fallback_law,
        learning=load_learning(scope, file.learning, regions.names),
        online=None
        if file.online is None
        else load_online(scope, file.online, [u.name for u in inputs], list(file.barriers), dt),
        log=file.log,
        plant=load_plant(constants, file, file.plant, flow, inputs, outputs, sensors, robot)
        if file.plant
        else None,
        outputs=outputs,
        sensors=sensors,
        output_errors=document.output_errors,
        families=families,
        robot=robot.model if robot else None,
        fitted_robot=calibrated.model if calibrated else None,
        spheres=load_spheres(scope, robot) if robot else (),
        joints=joint_names(robot),
        servos=tuple(servos.by_joint.values()) if servos else (),
        error_terms=calibrated.error_terms(states, inputs) if calibrated else (),
        calibration=document.calibration,
        stated_dynamics=stated_rows,
        rates=flow.rates,
        automatic_rates={
            barrier.name: document.derived_alphas.get(barrier.name, ())
            for barrier in stated
            if is_automatic(scope, file.barriers[barrier.table]) and not barrier.is_idle
        },
        is_format_1=document.is_format_1,
        remainders=remainders,
        backup=load_backup(scope, file.backup, inputs, barriers, dt),
        lower_errors=document.lower_errors,
        finds_regions=document.finds_regions,
        jumps=load_jumps(scope, file, states, regions),
        found=document.found,
    )
    if sensors:
        check_revealed(scope, problem)
    stated, singles = (tuple(one for one in group if not one.is_idle) for group in (stated, singles))
    found = [*form_warnings(stated, flow, dt), *behaviour_warnings(singles, flow, inputs)]
    found += unkept_limits(robot.model.joints) if robot else []
    return replace(
        problem, findings=ranked([*found, *fallback_warnings(constraints.stated, problem.fallback_at)])
    )


def _at_once(barriers: Sequence[Certificate], outputs: Outputs, flow: Flow, dt: float) -> list[Rule]:
    """The constraints that keep barriers on outputs which an input moves at once."""
    return [
        Rule(
            ("barriers", barrier.table, "h"),
            f"{barrier.name} (at once {number})",
            f"{barrier.text} >= 0",
            Positive(h, False),
            regions,
            k,
        )
        for k, barrier in enumerate(barriers)
        for number, (h, regions) in enumerate(rules_of(barrier, outputs, flow, dt), 1)
    ]


def _check_rates(
    document: Document, flow: Flow, stated: Sequence[Certificate], families: Sequence[Family]
) -> None:
    """A rollout follows an input's effect through the states alone."""
    if not any(barrier.is_plain for barrier in stated):
        return
    rates = {("rates", symbol.name): [rate] for symbol, rate in flow.rates}
    for group in (group for family in families for group in family.groups):
        rates["groups", group.name] = [rate for block in group.blocks for rate in block.rates.values()]
    for keys, own in rates.items():
        if moved := symbols_in(own) & {state.symbol for state in flow.states}:
            raise document.error(
                keys,
                f"a signal's rate depends on the state '{min(map(str, moved))}', and a barrier has no rate. Make that "
                "signal a state, give it in the world's frame, or give every barrier a rate.",
            )


def _barriers(
    scope: Scope, file: ProblemFile, flow: Flow, outputs: Outputs, robot: LoadedRobot | None
) -> tuple[tuple[Certificate, ...], tuple[Family, ...]]:
    """Those that stand alone, and the families. They are counted first, since too many would take long to derive."""
    groups = load_groups(scope, file, flow, robot)
    check_cones(
        scope.document,
        file,
        outputs.regions,
        sum(family_size(scope, *item, groups) for item in file.barriers.items()),
    )
    singles = tuple(
        piece
        for name, table in file.barriers.items()
        if not table.each
        for piece in load_certificates(scope, flow, name, table, outputs)
    )
    families = tuple(
        family
        for name, table in file.barriers.items()
        if table.each
        for family in load_families(scope, flow, name, table, groups)
    )
    return singles, families


def document_of(problem: Problem) -> Document:
    """The problem's file, with what a fit has found before the GPs: the calibration, the regions and the jumps."""
    return Document(
        problem.source,
        dict(problem.definition),
        calibration=problem.calibration,
        found=problem.found,
        is_format_1=problem.is_format_1,
    )


def with_calibration(problem: Problem, calibration: Calibration) -> Problem:
    if calibration == problem.calibration:
        return problem
    return build_problem(replace(document_of(problem), calibration=calibration))


def with_found(problem: Problem, found: Found) -> Problem:
    if found == problem.found:
        return problem
    return build_problem(replace(document_of(problem), found=found))


def rederived(
    problem: Problem, alphas: Mapping[str, Sequence[str]], errors: Mapping[str, LowerError]
) -> Problem:
    """The problem with what a fit adds to its barriers: `automatic_rates`, `lower_errors` and its own `output_errors`.

    Its channels stay.
    """
    document = replace(
        document_of(problem), derived_alphas=alphas, lower_errors=errors, output_errors=problem.output_errors
    )
    return replace(build_problem(document), channels=problem.channels)


def _check_names(document: Document, certificates: Sequence[Certificate]) -> None:
    for name, count in Counter(certificate.name for certificate in certificates).most_common(1):
        if count > 1:
            raise document.error(("barriers", name), "a member of a family has this name too. Rename one.")


def _declared(document: Document, file: ProblemFile) -> set[str]:
    points = file.robot.points if file.robot else ()
    values: dict[str, Collection[str]] = {
        table: getattr(file, table) for table in ("parameters", "states", "signals", "inputs", "outputs")
    }
    values |= {
        "robot.points": [f"{name}_{axis}" for name in points for axis in "xyz"],
        "definitions": file.definitions,
    }
    certificates: dict[str, Collection[str]] = {"barriers": file.barriers, "goals": file.goals}
    for group in (values, certificates):
        for first, second in itertools.combinations(group, 2):
            for name in group[second]:
                if name in group[first]:
                    raise document.error((second, name), f"the name is taken under [{first}]. Rename one.")
    return {name for names in values.values() for name in names}


def _variables(
    scope: Scope, file: ProblemFile, table: str, moving: Sequence[Variable] = ()
) -> tuple[Variable, ...]:
    """An input's limits may depend on the `moving` variables."""

    def end(value: float | str, name: str, is_upper: bool) -> float:
        if not isinstance(value, str) or is_infinity(value):
            return float(value)
        if moving:
            return input_limit(scope, moving, value, name, is_upper=is_upper)
        return scope.constant(value, table, name)

    found, slots = [], slots_of(file)
    for name, ends in getattr(file, table).items():
        low, high = end(ends[0], name, False), end(ends[1], name, True)
        if not low < high:
            raise scope.document.error(
                (table, name), f"expected [low, high], but {low:g} is not below {high:g}."
            )
        if table != "inputs" and not math.isfinite(high - low):
            raise scope.document.error(
                (table, name), "the operating range scales the learning: make it finite."
            )
        found.append(Variable(name, low, high, name in file.periodic, slots.get(name)))
    return tuple(found)
