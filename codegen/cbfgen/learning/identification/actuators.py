"""Finding how each input was logged, and its dead time and lag.

The response with the least misfit replaces the stated one if it fits materially better, and predicts better too.
Inputs often share one kind of actuator, so one response for all is tried first, and an input gets its own only if
that beats the shared one in the same way.
"""

import math
from collections.abc import Sequence

from cbfgen.learning.actuator import Response, Source
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.prediction import CLEAR
from cbfgen.learning.identification.responses import Fit, Search
from cbfgen.learning.labels.held_out import MATERIAL


def best_responses(fit: Fit, responses: Sequence[Response], among: Sequence[int]) -> Sequence[Response]:
    """With those of the inputs `among` replaced where the logs show others."""
    responses = _with_sources(fit, responses, among)
    for inputs in [among] + ([[index] for index in among] if len(among) > 1 else []):
        best = Search(fit, responses, inputs).best()
        if _is_clearly_better(fit, best, responses):
            responses = list(best)
        elif all(responses[index][:2] == (0, 0) for index in inputs):
            # An input that moves on between its samples acts half a period sooner than a held one. Under feedback the
            # next sample also gives a little of the derivative away, so this must remove half of the misfit.
            sooner = [
                one._replace(delay=-fit.commands.period / 2 * (i in inputs) or one.delay)
                for i, one in enumerate(responses)
            ]
            if _is_clearly_better(fit, sooner, responses, share=0.5):
                responses = sooner
    return responses


def as_measured(
    commands: Commands, responses: Sequence[Response], among: Sequence[int]
) -> Sequence[Response]:
    """An input's white part counts as noise until the machine shows that it acted, as dither does."""
    return [
        one._replace(source=Source.MEASURED) if index in among and commands.noise[index] else one
        for index, one in enumerate(responses)
    ]


def _with_sources(fit: Fit, responses: Sequence[Response], among: Sequence[int]) -> Sequence[Response]:
    commands = fit.commands

    def with_source(index: int, source: Source) -> list[Response]:
        return [one._replace(source=source) if i == index else one for i, one in enumerate(responses)]

    for index in among:
        if commands.noise[index] and fit.predicts_better(held := with_source(index, Source.HELD), responses):
            responses = held
            commands.rule_out(index, Source.MEASURED)
        if Source.UNLIMITED in commands.sources_of([index]):
            limited = with_source(index, Source.UNLIMITED)
            responses = limited if _is_clearly_better(fit, limited, responses) else responses
    return responses


def _is_clearly_better(
    fit: Fit, responses: Sequence[Response], others: Sequence[Response], share: float = MATERIAL
) -> bool:
    gain = fit.misfits(others) - fit.misfits(responses)
    return bool(
        gain.max() > -math.log(1 - share)
        and fit.evidence(gain) > CLEAR**2
        and fit.predicts_better(responses, others)
    )
