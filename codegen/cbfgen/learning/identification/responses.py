"""The search for the dead time and lag that fit the logs best."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Response
from cbfgen.learning.identification.commands import Commands
from cbfgen.learning.identification.prediction import CLEAR
from cbfgen.problem.reading.load_online import MAX_DELAY_PERIODS

# The slowest response that is tried, as a share of the longest run.
_SLOWEST_SHARE = 0.1


class Fit(Protocol):
    """A model of the logs that can be fitted quickly for any responses, one for each input."""

    commands: Commands

    def misfits(self, responses: Sequence[Response]) -> Array:
        """The logarithm of each equation's squared error."""

    def evidence(self, gain: Array) -> float:
        """Twice the log-likelihood ratio that this fall in `misfits` amounts to."""

    def predicts_better(self, responses: Sequence[Response], others: Sequence[Response]) -> bool: ...


class Search:
    """For one response that some inputs share, while the others keep theirs."""

    def __init__(self, fit: Fit, responses: Sequence[Response], inputs: Sequence[int]) -> None:
        self.fit, self.responses, self.inputs = fit, responses, inputs
        self.problem, self.period = fit.commands.problem, fit.commands.period
        self.misfits: dict[tuple[Response, ...], Array] = {}
        self.slowest = _SLOWEST_SHARE * max(run.time[-1] - run.time[0] for run in fit.commands.runs)

    def best(self) -> tuple[Response, ...]:
        dt, before = self.problem.dt, self.responses[self.inputs[0]]
        step = max(dt, dt * round(self.period / dt / 2))
        sources = self.fit.commands.sources_of(self.inputs)
        best = min(
            [before, *(one._replace(source=own) for own in sources for one in self._grid(step))],
            key=self._total,
        )
        for fineness in (0.2, 0.1, 0.05, 0.02):
            while (better := min(self._neighbours(best, fineness, step), key=self._total)) != best:
                best = better
        # Dead time and lag are hard to tell apart, so one alone is preferred where it fits as well.
        total = best.delay + best.lag
        simpler = [best._replace(delay=delay, lag=total - delay) for delay in (0.0, min(before.delay, total))]
        plain = min([*simpler, best._replace(delay=dt * round(total / dt), lag=0.0)], key=self._total)
        is_as_good = self.fit.evidence(self._misfit(plain) - self._misfit(best)) < (CLEAR / 2) ** 2
        return self._applied(plain if is_as_good else best)

    def _grid(self, step: float) -> Iterator[Response]:
        totals = step / 2 * 1.6 ** np.arange(math.ceil(math.log(max(2 * self.slowest / step, 1.01), 1.6)))
        for starts_at_zero in (False, True):
            for total in totals.tolist():
                for delay in {step * round(share * total / step) for share in (0, 0.5, 1)}:
                    yield Response(delay, max(total - delay, 0.0), starts_at_zero)

    def _neighbours(self, best: Response, fineness: float, step: float) -> list[Response]:
        change = fineness * max(best.delay + best.lag, step)
        shift = step * max(1, round(change / step))
        moves = [(0, 0), (0, change), (0, -change), (shift, 0), (-shift, 0), (shift, -shift), (-shift, shift)]
        found = [
            best._replace(delay=max(best.delay + later, 0.0), lag=max(best.lag + slower, 0.0))
            for later, slower in moves
        ]
        return [best] + [one for one in found if one.delay + one.lag <= 1.6 * self.slowest]

    def _applied(self, response: Response) -> tuple[Response, ...]:
        """Every input's response, with this one wherever the problem file leaves it open."""
        problem, found = self.problem, list(self.responses)
        # A lag below a fifth of a period cannot be told from none.
        lag = float(f"{response.lag:.3g}") if response.lag >= self.period / 5 else 0.0
        delay = min(response.delay, MAX_DELAY_PERIODS * problem.dt)
        for index in self.inputs:
            is_delay_open = problem.online is None or problem.online.delay[index] is None
            is_lag_open = problem.online is None or problem.online.lag[index] is None
            found[index] = response._replace(
                delay=delay if is_delay_open else found[index].delay,
                lag=lag if is_lag_open else found[index].lag,
            )
        return tuple(found)

    def _misfit(self, response: Response) -> Array:
        responses = self._applied(response)
        if responses not in self.misfits:
            self.misfits[responses] = self.fit.misfits(responses)
        return self.misfits[responses]

    def _total(self, response: Response) -> float:
        return float(self._misfit(response).sum())
