"""The [outputs] and [sensors] tables, and their counterparts under [plant]."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.graph import shared
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.outputs import Output, Outputs, sample_with_inputs
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_online import MAX_DELAY_PERIODS
from cbfgen.problem.reading.schema import PlantSensorTable, PlantTable, ProblemFile
from cbfgen.problem.reading.scope import Scope
from cbfgen.problem.regions import Regions
from cbfgen.problem.sensors import Sensor, SimulatedSensor
from cbfgen.problem.variables import Variable

_PROBES = 512


def load_outputs(scope: Scope, file: ProblemFile, inputs: tuple[Variable, ...], regions: Regions) -> Outputs:
    """`scope` holds the states and signals."""
    scope, listed = scope.including(inputs), []
    for name, text in file.outputs.items():
        nominal = scope.expression(text, "outputs", name)
        symbols = [one.symbol for one in regions.variables + inputs]
        values = vectorised([nominal], symbols)(sample_with_inputs(regions.variables, inputs, _PROBES))
        values = values[np.isfinite(values)]
        if not (len(values) and np.ptp(values)):
            raise scope.document.error(
                ("outputs", name),
                "it is constant or undefined all over the operating range. Give a rough formula in the states and "
                "inputs; its error is learned.",
            )
        variable = Variable(name, float(values.min()), float(values.max()))
        if errors := scope.document.output_errors.get(name):
            means = tuple(shared(nominal + scope.expression(one["mean"], "outputs", name)) for one in errors)
            bands = tuple(scope.expression(one["band"], "outputs", name) for one in errors)
            listed.append(Output(variable, nominal, means, bands, min(one["radius"] for one in errors)))
        else:
            count = len(regions.names)
            listed.append(Output(variable, nominal, (nominal,) * count, (sp.S.Zero,) * count))
    return Outputs(tuple(listed), regions, inputs)


def load_sensors(
    scope: Scope, file: ProblemFile, measurable: Sequence[Variable], dt: float
) -> tuple[Sensor, ...]:
    if file.sensors is None:
        return ()
    error, by_name = scope.document.error, {one.name: one for one in measurable}
    if not file.sensors:
        raise error(("sensors",), "it is empty. Name each state or output that is measured, as in x = {}.")
    if file.online is None:
        raise error(
            ("sensors",), "estimating the states needs the step with memory. Add an empty [online] table."
        )
    for name in file.sensors.keys() & file.signals.keys():
        raise error(("sensors", name), "a signal is always given, after the sensors. Remove it here.")
    scope.check_names(file.sensors, by_name, "a state or output", "sensors")
    found = []
    for name, table in file.sensors.items():
        stated = {
            key: scope.positive(value, "sensors", name, key, or_zero=key not in ("period", "timeout"))
            for key, value in table.model_dump(exclude_none=True).items()
        }
        if stated.get("delay", 0) > MAX_DELAY_PERIODS * dt:
            raise error(
                ("sensors", name, "delay"),
                f"it is more than {MAX_DELAY_PERIODS} periods of dt = {dt:g} s. Give it in seconds, or lengthen dt.",
            )
        period = max(stated.get("period", dt), dt)
        if stated.get("timeout", period) < period:
            raise error(
                ("sensors", name, "timeout"),
                f"it is shorter than the sensor's period of {period:g} s. Lengthen it.",
            )
        found.append(Sensor(by_name[name], **stated))
    return tuple(found)


def check_revealed(scope: Scope, problem: Problem) -> None:
    """A state may go unseen in service if its error dies away, and logs could show it through an output."""
    measured = [sensor.name for sensor in problem.sensors]
    if unseen := problem.revealing.unseen(measured, or_fading=True) or problem.revealing.unseen(
        measured + problem.outputs.names
    ):
        raise scope.document.error(
            ("sensors",),
            f"they cannot reveal the state{'s' * (len(unseen) > 1)} {', '.join(map(repr, unseen))}: a wrong value "
            f"would show in none of {', '.join(measured)}. Add a sensor for '{unseen[0]}', or for an output that "
            "depends on it.",
        )


def plant_sensors(
    scope: Scope, table: PlantTable, measurable: Sequence[Variable], stated: Sequence[Sensor]
) -> dict[str, SimulatedSensor]:
    """For each state and output. What [plant] leaves out is as [sensors] states it."""
    names = [one.name for one in measurable]
    scope.check_names(table.sensors, names, "a state or output", "plant", "sensors")
    found = {}
    for name in names:
        own, keys = table.sensors.get(name, PlantSensorTable()), ("plant", "sensors", name)
        known = next((sensor for sensor in stated if sensor.name == name), None)
        values = {key: getattr(known, key, None) or 0.0 for key in ("noise", "resolution", "delay", "period")}
        if name in table.noise:
            values["noise"] = scope.positive(table.noise[name], "plant", "noise", name, or_zero=True)
        times = {}
        for key, value in own.model_dump(exclude_none=True).items():
            if isinstance(value, list):
                first, last = (scope.constant(one, *keys, key) for one in value)
                times[key] = first, last
            else:
                values[key] = scope.positive(value, *keys, key, or_zero=True)
        if values.get("stray", 0) >= 1:
            raise scope.document.error((*keys, "stray"), "give a share below 1, such as 0.01 for 1 %.")
        found[name] = SimulatedSensor(silent=times.get("silent"), frozen=times.get("frozen"), **values)
    return found
