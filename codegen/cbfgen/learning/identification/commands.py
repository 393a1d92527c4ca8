"""The ways in which a logged input can be read, for identification to choose from."""

from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import (
    Response,
    Source,
    acting_input,
    commands,
    read_as,
    sample_period,
    with_acting_inputs,
)
from cbfgen.learning.identification.input_noise import denoised
from cbfgen.logs.run import Run
from cbfgen.problem.problem import Problem


class Commands:
    def __init__(self, problem: Problem, runs: Sequence[Run]) -> None:
        self.problem, self.runs = problem, runs
        self.periods = [sample_period(run) for run in runs]
        self.period = float(np.median(self.periods))
        clean, self.noise = denoised(problem, runs)
        self._columns: dict[tuple[int, Source], list[Array]] = {}
        for index, variable in enumerate(problem.inputs):
            logged = self._columns[index, Source.HELD] = [commands(run, index, variable) for run in runs]
            if self.noise[index]:
                self._columns[index, Source.MEASURED] = [commands(run, index, variable) for run in clean]
            limited = [read_as(Source.UNLIMITED, problem, run, index) for run in runs]
            if not np.allclose(np.concatenate(limited), np.concatenate(logged), atol=0):
                self._columns[index, Source.UNLIMITED] = limited

    def sources_of(self, inputs: Sequence[int]) -> list[Source]:
        return [source for source in Source if any((index, source) in self._columns for index in inputs)]

    def rule_out(self, index: int, source: Source) -> None:
        self._columns.pop((index, source), None)

    def source_of(self, index: int, response: Response) -> Source:
        """As held, where the response's source is not one of this input's."""
        return response.source if (index, response.source) in self._columns else Source.HELD

    def acting(self, index: int, response: Response) -> list[Array]:
        """For each run."""
        columns = self._columns[index, self.source_of(index, response)]
        return [
            acting_input(column, period, _as_logged(response, run))
            for column, period, run in zip(columns, self.periods, self.runs, strict=True)
        ]

    def acting_runs(self, responses: Sequence[Response]) -> list[Run]:
        columns = zip(*(self.acting(*one) for one in enumerate(responses)), strict=True)
        return [
            with_acting_inputs(run, np.column_stack(own), [_as_logged(one, run) for one in responses])
            for run, own in zip(self.runs, columns, strict=True)
        ]


def _as_logged(response: Response, run: Run) -> Response:
    return response._replace(delay=response.delay - run.input_delay)
