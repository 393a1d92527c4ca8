"""Signs that the logs and the problem do not fit together: ranges, units, and derivatives taken on trust."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbfgen.arrays import Array
from cbfgen.findings import Finding, Severity
from cbfgen.learning.identification.gains import PLAUSIBLE_GAIN
from cbfgen.learning.labels.labels import Labels, Steps, rms, state_quantities
from cbfgen.learning.labels.selection import evenly
from cbfgen.logs.ranges import range_findings, unit_mistake
from cbfgen.logs.run import Run
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.barriers.certificates import Channel
from cbfgen.problem.problem import Problem

_MOST_WINDOWS = 3000
# A factor between the logs and the model is clear if it is this many standard errors from zero.
_CLEAR_ERRORS = 8
# Where one state is another's derivative the factor is 1, but for noise and filtering. Miles per hour give 0.45.
_PLAUSIBLE_KINEMATICS = (0.6, 1.6)
# Neighbouring labels are alike, so at most this many count as independent, and they scatter by at least that share.
_INDEPENDENT_LABELS, _LEAST_SCATTER = 100, 0.01
_RIDGE = 1e-10
# An unlearned derivative is wrong if its error, less this many times the noise, passes that share of its size. The
# last is the rounding of a logged float32, as a share of the value.
_NOISE_MULTIPLE, _WRONG_SHARE, _LOGGED_ROUNDING = 2, 0.05, 1e-7


def watched_quantities(problem: Problem) -> list[Channel]:
    """The channels, then the states, then the levels below the top of each barrier outside a family."""
    lower = [
        Channel(b.name, level, problem.flow.derivative(level), ())
        for b in problem.single_barriers
        for level in b.levels[:-1]
    ]
    return [*problem.channels, *state_quantities(problem), *lower]


def mismatches(
    problem: Problem, runs: Sequence[Run], steps: Steps, labels: Labels, window: float, noise: Array
) -> Iterator[Finding]:
    some = labels[evenly(len(labels), _MOST_WINDOWS)]
    names = [variable.name for variable in problem.variables + problem.inputs]
    logged = np.vstack([np.hstack([run.x, run.u]) for run in runs])
    yield from range_findings(problem, dict(zip(names, logged.T, strict=True)))
    yield from _units(problem, some)
    yield from _trusted(problem, steps, some, noise)


def _units(problem: Problem, labels: Labels) -> Iterator[Finding]:
    """Regress each state's measured derivative on its nominal terms. No model is wrong by an order of magnitude."""
    first = len(problem.channels)
    for index, (state, row) in enumerate(zip(problem.states, problem.dynamics, strict=True)):
        measured = (labels.residual + labels.nominal)[:, first + index]
        terms = np.nan_to_num(problem.evaluator(row)(labels.x)) * labels.y
        factors, errors = _regression(np.column_stack([terms, np.ones(len(terms))]), measured)
        is_kinematic = row[0].is_Symbol and not any(row[1:])
        for i, source in enumerate([row[0], *(u.name for u in problem.inputs)]):
            size, (least, most) = abs(factors[i]), _PLAUSIBLE_KINEMATICS
            is_odd_gain = i > 0 and not 1 / PLAUSIBLE_GAIN < size < PLAUSIBLE_GAIN
            is_odd_rate = is_kinematic and not least < factors[i] < most
            if size > _CLEAR_ERRORS * errors[i] and (is_odd_gain or is_odd_rate):
                yield unit_mistake(
                    f"in the logs, '{source}' moves '{state.name}' {factors[i]:.3g} times as much as [dynamics] "
                    "says.",
                    f"dynamics.{state.name}",
                )


def _regression(design: Array, measured: Array) -> tuple[Array, Array]:
    """Least-squares factors and their standard errors, which are huge for columns that others repeat."""
    sizes = np.where(rms(design) > 0, rms(design), 1.0)
    scaled = design / sizes
    inverse = np.linalg.inv(scaled.T @ scaled + _RIDGE * len(scaled) * np.eye(len(sizes)))
    factors = inverse @ (scaled.T @ measured)
    scatter = max(float(rms(measured - scaled @ factors)), _LEAST_SCATTER * float(rms(measured)))
    return factors / sizes, scatter * np.sqrt(
        np.diag(inverse) * max(1, len(scaled) / _INDEPENDENT_LABELS)
    ) / sizes


def _trusted(problem: Problem, steps: Steps, labels: Labels, noise: Array) -> Iterator[Finding]:
    """Derivatives whose error no GP learns must be right."""
    watched, first, period = steps.quantities, len(problem.channels), np.median(steps.periods)
    sizes = rms(problem.evaluator([quantity.value for quantity in watched])(labels.x))
    error, nominal = rms(labels.residual), rms(labels.nominal)
    allowed = _WRONG_SHARE * nominal + _LOGGED_ROUNDING * sizes / period
    is_wrong = error**2 - (_NOISE_MULTIPLE * noise) ** 2 > allowed**2
    learned, used = problem.gps.states, symbols_in(problem.levels)
    for index in np.flatnonzero(is_wrong[first:]).tolist():
        name = watched[first + index].name
        figures = (
            f"{error[first + index]:.3g} RMS, where the model's own value is {nominal[first + index]:.3g} RMS"
        )
        if index >= len(problem.states) and not learned:
            yield Finding(
                f"barrier '{name}': the logs show that the model is wrong in a lower derivative of h, by "
                f"{figures}. A GP on a barrier learns only its last derivative, so the guarantee does not hold.",
                'Correct the kinematics in [dynamics], or set learn = "auto" under [learning].',
                "dynamics",
                Severity.UNSAFE,
            )
        elif (
            learned
            and index not in learned
            and index < len(problem.states)
            and problem.states[index].symbol in used
        ):
            yield Finding(
                f"the model's derivative of '{name}' is wrong by {figures}. A barrier depends on it.",
                "Add it to [learning] learn, or correct [dynamics].",
                f"dynamics.{name}",
                Severity.UNSAFE,
            )
