"""Whether the inputs can hold the machine at a barrier at all. Where they cannot, no rate helps."""

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design.motion import Motion
from cbfgen.fitting.findings.between_samples import onto_barrier
from cbfgen.trying.course import Course

_SIGNAL_VALUES, _HALVINGS, _MOST_SIGNALS = 9, 12, 16


def overpowered(course: Course, barrier: int) -> str | None:
    """A sentence on where that is so: everywhere, or beyond some value of a signal. None if it is nowhere so."""
    problem, motion = course.problem, Motion(course.model, barrier)
    if motion.barrier.is_plain:
        return None
    rise = problem.evaluator([*motion.barrier.gradient, motion.barrier.signal_drift])

    def can_hold(x: Array) -> bool:
        """At some state on the barrier, with these signals. There every class-K function is zero."""
        with np.errstate(all="ignore"):
            x = onto_barrier(problem, motion.barrier, x)
        if not len(x := x[np.isfinite(x).all(axis=1)]):
            return True
        u, is_unlimited = motion.best_input(x, motion.regions(x))
        terms = rise(x)
        return bool(
            (
                is_unlimited
                | ((terms[:, :-1] * motion.mean(x, u)[:, : course.count]).sum(axis=1) + terms[:, -1] >= 0)
            ).any()
        )

    def holds_at(signal: int, value: float) -> bool:
        x = course.probes.copy()
        x[:, signal] = value
        return can_hold(x)

    if not can_hold(course.probes):
        return (
            "No rate helps: the inputs cannot hold the machine anywhere on that barrier. Widen their limits."
        )
    for k, signal in [(k, one) for k, one in enumerate(problem.signals, course.count) if not one.slot][
        :_MOST_SIGNALS
    ]:
        for end, other, sign in ((signal.high, signal.low, ">"), (signal.low, signal.high, "<")):
            held = next(
                (value for value in np.linspace(end, other, _SIGNAL_VALUES) if holds_at(k, value)), end
            )
            if held != end:
                for _ in range(_HALVINGS):
                    held, end = (middle, end) if holds_at(k, middle := (held + end) / 2) else (held, middle)
                value = round(held / signal.span, 4) * signal.span
                return (
                    f"No rate helps once {signal.name} {sign} {value:.3g}: the inputs then "
                    "cannot hold the machine on that barrier. Widen their limits, or keep that signal from there."
                )
    return None
