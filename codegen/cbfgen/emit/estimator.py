"""What the estimator's templates need, from the settings that the model holds."""

import math
from typing import Any

import casadi as ca
import sympy as sp

from cbfgen.design import estimator as rules
from cbfgen.design.margins import NOISE_DEVIATIONS
from cbfgen.emit.online import Row, labelled_row
from cbfgen.emit.real import Real
from cbfgen.emit.sections import Leaf, Section, print_sections
from cbfgen.learning.model import Model
from cbfgen.learning.sensors.record import USUAL_SPARE, EstimatorSettings
from cbfgen.problem.algebra.graph import atoms_of, column, forward_jacobian
from cbfgen.problem.barriers.checks import initial_slope
from cbfgen.problem.problem import Problem

_OF_JUMPS = [
    ("BAND_DEVIATIONS", rules.BAND_DEVIATIONS, "in a jump's band"),
    ("TIMING_VARIANCE", rules.TIMING_VARIANCE, "of the share of a substep that follows a jump"),
]


def estimator_context(model: Model, real: Real) -> dict[str, Any] | None:
    """None without [sensors]. "functions" holds the bodies of the estimator's functions, by name."""
    problem, settings = model.problem, model.estimator
    if settings is None:
        return None
    inputs = {u.symbol: Leaf(f"u[{i}]", sp.S.Zero) for i, u in enumerate(problem.inputs)}
    functions = {
        name: print_sections(problem, real, [section], inputs) for name, section in _sections(problem).items()
    }
    places = {(entry["kind"], entry["of"]): place for place, entry in enumerate(settings["entries"])}
    return {
        "functions": {name: blocks for name, (blocks, _) in functions.items()},
        "helpers": set().union(*(helpers for _, helpers in functions.values())),
        "sizes": {
            "SENSORS": len(problem.sensors),
            "MEASURED": len(problem.measured),
            "UNKNOWNS": len(settings["entries"]),
            "PAST": max(sensor["late"] for sensor in settings["sensors"].values()) + 1,
        },
        "reals": _reals(real, len(settings["entries"])) + _OF_JUMPS * bool(problem.jumps),
        "counts": [
            ("SUBSTEPS", settings["substeps"], "of a period"),
            (
                "PROVEN",
                rules.PROVEN,
                "samples in a row that must fit, before the estimate is trusted over a sensor",
            ),
            ("PATIENCE", rules.PATIENCE, "timeouts, after which a sensor that disagrees is believed"),
        ],
        "unknowns": [
            labelled_row(
                f"{entry['kind']}: {entry['of']}",
                real,
                {key: float(entry[key]) for key in ("start", "prior", "most", "walk", "decay", "bound")},
            )
            for entry in settings["entries"]
        ],
        "states": [
            labelled_row(
                name,
                real,
                {"usual": USUAL_SPARE * own["deviation"] ** 2},
                push=places.get(("push", name), -1),
                gain=places.get(("gain", name), -1),
            )
            for name, own in settings["accuracy"].items()
        ],
        "sensors": _sensors(model, settings, real),
        "outputs": [
            labelled_row(one.name, real, {"band": one.radius}, bias=places.get(("bias", one.name), -1))
            for one in problem.outputs.listed
        ],
        "on_outputs": [
            {
                "name": barrier.name,
                "barrier": k,
                "rise": barrier.outputs.fall_per_rise,
                "drop": barrier.outputs.fall_per_drop,
            }
            for k, barrier in enumerate(problem.barriers)
            if barrier.outputs
        ],
        "rates": [
            initial_slope(barrier.alphas[-1]) if barrier.alphas else 0.0 for barrier in problem.barriers
        ],
        "all_rates": [math.prod(map(initial_slope, barrier.alphas)) for barrier in problem.barriers],
        "is_late": any(sensor["late"] for sensor in settings["sensors"].values()),
    }


def _sections(problem: Problem) -> dict[str, Section]:
    x = column([state.symbol for state in problem.states])

    def slopes(name: str, values: ca.SX) -> list[tuple[str, sp.Expr]]:
        jacobian = forward_jacobian(values, x)
        return [
            (f"{name}[{row}][{k}]", one)
            for row in range(values.numel())
            for k, one in enumerate(atoms_of(jacobian[row, :]))
        ]

    found = {
        "jacobian": Section(
            "The nominal model's", unbounded=slopes("jacobian", column(problem.derivatives, keep_nan=False))
        )
    }
    if problem.outputs:
        means = [(f"value[{o}]", mean) for o, mean in enumerate(problem.outputs.means)]
        title = f"With their learned errors: {', '.join(problem.outputs.names)}"
        found["outputs"] = Section(
            title, unbounded=[*means, *slopes("slope", column(problem.outputs.means, keep_nan=False))]
        )
    return found


def _reals(real: Real, unknowns: int) -> list[tuple[str, float, str]]:
    return [
        ("GATE", rules.GATE, "the deviations within which an innovation is believed"),
        ("JUMP_GATES", rules.JUMP_GATES, "a disagreement of this many gates is the sensor's jump"),
        ("LEAST_NOISE", rules.NOISY_CHANGE, "after a change of more deviations, a noisy value never repeats"),
        ("DEVIATIONS", NOISE_DEVIATIONS, "of the estimate, that the barriers allow for"),
        (
            "ROUNDING",
            4 * unknowns * real.roundoff,
            "of a variance: more than an update's rounding can take from it",
        ),
    ]


def _sensors(model: Model, settings: EstimatorSettings, real: Real) -> list[Row]:
    problem, rows = model.problem, []
    states = [state.name for state in problem.states]
    for sensor in problem.sensors:
        own, variable = settings["sensors"][sensor.name], sensor.variable
        reals = {
            "variance": own["variance"],
            "slack": own["slack"],
            "tolerance": own["tolerance"],
            "noise": own["noise"],
            "fading": 1 - 1 / (rules.TRAVEL_TIMEOUTS * own["timeout"]),
            "reach": own["reach"],
            "middle": variable.middle,
            "far": rules.FAR * variable.span,
        }
        place = {
            "state": states.index(sensor.name) if sensor.name in states else -1,
            "output": -1 if sensor.name in states else problem.outputs.names.index(sensor.name),
        }
        rows.append(
            labelled_row(
                sensor.name,
                real,
                reals,
                **place,
                late=own["late"],
                period=own["period"],
                timeout=own["timeout"],
            )
        )
    return rows
