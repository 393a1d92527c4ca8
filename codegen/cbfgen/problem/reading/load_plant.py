"""The [plant] table."""

from collections.abc import Sequence

import sympy as sp

from cbfgen.problem.barriers.certificates import Flow
from cbfgen.problem.outputs import Outputs
from cbfgen.problem.problem import Plant
from cbfgen.problem.reading.load_dynamics import through_mass_matrix
from cbfgen.problem.reading.load_groups import plant_signals
from cbfgen.problem.reading.load_jumps import plant_jumps
from cbfgen.problem.reading.load_online import by_input
from cbfgen.problem.reading.load_regions import plant_regions
from cbfgen.problem.reading.load_robot import LoadedRobot
from cbfgen.problem.reading.load_sensors import plant_sensors
from cbfgen.problem.reading.schema import PlantTable, ProblemFile, TruthTable
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.sensors import Sensor
from cbfgen.problem.variables import Variable

MAX_STEPS = 10_000_000
_TIME = sp.Dummy("t")

_Layer = tuple[tuple[str, ...], TruthTable]
"""[plant] or one of its regions, with its place in the file."""


def clock(scope: Scope) -> dict[str, sp.Expr]:
    """The name `t` for the time, unless the problem uses it otherwise."""
    return {} if "t" in scope.declared else {"t": _TIME}


def load_plant(
    scope: Scope,
    file: ProblemFile,
    table: PlantTable,
    flow: Flow,
    inputs: Sequence[Variable],
    outputs: Outputs,
    sensors: Sequence[Sensor],
    robot: LoadedRobot | None,
) -> Plant:
    """`scope` holds the parameters and definitions alone."""
    variables = flow.states + flow.signals
    names = [variable.name for variable in variables]
    regions = plant_regions(scope.including(variables), table, outputs.regions)
    scope.check_names(table.start, names, "a state or signal", "plant", "start")
    scope.check_names(table.noise, names + outputs.names, "a state, signal or output", "plant", "noise")
    scope.check_names(table.signals, file.signals, "a signal", "plant", "signals")
    scope.check_names(table.reference, file.inputs, "an input", "plant", "reference")
    courses = {**table.start, **plant_signals(scope, file, table, flow.signals), **table.signals}
    for variable in variables:
        if variable.name not in courses:
            key = "start" if variable.name in file.states else "groups" if variable.slot else "signals"
            raise scope.document.error(("plant", key), f"give '{variable.name}' a value.")
    duration = scope.positive(table.duration, "plant", "duration")
    if not 1 <= round(min(duration / scope.constant(file.dt, "dt"), 1e18)) <= MAX_STEPS:
        raise scope.document.error(("plant", "duration"), f"must last from 1 to {MAX_STEPS:,} steps of dt.")
    timed = scope.defining(clock(scope))

    def seconds(key: str) -> tuple[float, ...]:
        given = by_input(scope, getattr(table, key), [u.name for u in inputs], "plant", key)
        return tuple(value or 0.0 for value in given)

    if {len(place) for place in table.scene.values()} not in (set(), {1}, {2}):
        raise scope.document.error(
            ("plant", "scene"), "give every body one place along a line, or every body a pair [across, up]."
        )
    truths = [
        _truth(timed, file, table, region, variables, inputs, robot)
        for region in (regions.names if regions else table.regions)
    ]
    parameters = {**file.parameters, **table.parameters}
    true_scope = timed.with_parameters(parameters, "plant", "parameters").including(variables)
    simulated = plant_sensors(scope, table, flow.states + outputs.variables, sensors)
    return Plant(
        time=_TIME,
        start=tuple(scope.constant(table.start[name], "plant", "start", name) for name in file.states),
        duration=duration,
        reference=tuple(
            timed.including(variables).expression(table.reference.get(name, 0.0), "plant", "reference", name)
            for name in file.inputs
        ),
        signals=tuple(
            timed.including(flow.states).expression(courses[name], "plant", "signals", name)
            for name in file.signals
        ),
        noise=tuple(
            simulated[name].noise
            if name in simulated
            else scope.positive(table.noise.get(name, 0.0), "plant", "noise", name, or_zero=True)
            for name in names + outputs.names
        ),
        delay=seconds("delay"),
        lag=seconds("lag"),
        dynamics=tuple(truth[: len(flow.states)] for truth in truths),
        outputs=tuple(truth[len(flow.states) :] for truth in truths),
        regions=regions,
        jumps=plant_jumps(true_scope, file, table, flow.states, regions) if regions else {},
        sensors=simulated,
        scene={
            name: tuple(
                scope.including(variables).expression(value, "plant", "scene", name) for value in place
            )
            for name, place in table.scene.items()
        },
    )


def _truth(
    scope: Scope,
    file: ProblemFile,
    table: PlantTable,
    region: str,
    variables: Sequence[Variable],
    inputs: Sequence[Variable],
    robot: LoadedRobot | None,
) -> tuple[sp.Expr, ...]:
    """The states' true derivatives in a region, and then the outputs. [plant] overrides, and then the region."""
    layers: list[_Layer] = [(("plant",), table)]
    layers.append((("plant", "regions", region), table.regions.get(region, TruthTable())))
    parameters = dict(file.parameters)
    dynamics: dict[str, tuple[float | str, tuple[str, ...]]] = {n: (e, ()) for n, e in file.dynamics.items()}
    outputs: dict[str, tuple[float | str, tuple[str, ...]]] = {n: (e, ()) for n, e in file.outputs.items()}
    for keys, layer in layers:
        _check_layer(scope, file, table, (keys, layer), robot)
        dynamics |= {name: (text, keys) for name, text in layer.dynamics.items()}
        outputs |= {name: (text, keys) for name, text in layer.outputs.items()}
        parameters |= layer.parameters
    keys = layers[region in table.regions][0]
    own = scope.with_parameters(parameters, *keys, "parameters").including([*variables, *inputs])
    if parameters != file.parameters:
        own = own.with_definitions(file.definitions, robot.definitions(own) if robot else {})
    sides = {n: (own.expression(text, *place, "dynamics", n),) for n, (text, place) in dynamics.items()}
    sides |= through_mass_matrix(own, file, variables, sides)
    found = (robot.truth(own, layers) if robot else {}) | {name: side for name, (side,) in sides.items()}
    true_outputs = (own.expression(text, *place, "outputs", n) for n, (text, place) in outputs.items())
    return (*(found[name] for name in file.states), *true_outputs)


def _check_layer(
    scope: Scope, file: ProblemFile, table: PlantTable, placed: _Layer, robot: LoadedRobot | None
) -> None:
    keys, layer = placed
    scope.check_names(layer.dynamics, file.states, "a state", *keys, "dynamics")
    scope.check_names(layer.outputs, file.outputs, "an output", *keys, "outputs")
    for key in ("loads", "torques"):
        if getattr(layer, key) and not (robot and robot.has_torques):
            raise scope.document.error((*keys, key), "these need a [robot] with torque inputs. Remove them.")
    # The truth may have parameters of its own, but only with dynamics of its own to use them.
    tables = (table, *table.regions.values())
    written = " ".join(
        str(text)
        for one in tables
        for text in (*one.dynamics.values(), *one.outputs.values(), one.loads, one.torques)
    )
    written += " ".join(str(one.states) for one in table.jumps.values())
    unused = {n: v for n, v in layer.parameters.items() if n in scope.declared or n not in written}
    scope.check_names(unused, file.parameters, "a parameter", *keys, "parameters")
