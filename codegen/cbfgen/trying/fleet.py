"""Many runs of one compiled filter side by side, each with its own memory."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.design.estimator import PROVEN
from cbfgen.learning.model import Model
from cbfgen_runtime import Filter
from cbfgen_runtime.library import Library
from cbfgen_runtime.manifest import Manifest, has_online_step, measured_names


class Subject(NamedTuple):
    """A filter that is on trial."""

    model: Model
    manifest: Manifest
    sources: Mapping[str, bytes]
    is_draft: bool = False
    """Whether it is compiled in haste, as it runs only a few times."""

    def compiled(self) -> Filter:
        return Filter(self.manifest, self.sources, is_draft=self.is_draft)


class Fleet(Library):
    """Steps as a closed loop would: with memory, if the bundle has that. The actuators start settled at `applied`."""

    def __init__(self, subject: Subject, applied: Array) -> None:
        super().__init__(subject.manifest, subject.sources, is_draft=subject.is_draft)
        name, count, nothing = self.manifest["name"], len(applied), self._ffi.NULL
        self._states = np.zeros((count, len(measured_names(self.manifest))), self._dtype)
        self._wanted, self._given = np.zeros((2, count, self._nu), self._dtype)
        self._given[...] = applied
        rows = [
            list(map(self._pointer, own)) for own in zip(self._states, self._wanted, self._given, strict=True)
        ]
        if has_online_step(self.manifest):
            reset, step, size = (
                getattr(self._library, f"{name}_online_{call}") for call in ("reset", "step", "bytes")
            )
            self._memories = [self._allocate(size(), f"{name}_online") for _ in rows]
            self._steps = []
            for (_, memory), (x, u_ref, u) in zip(self._memories, rows, strict=True):
                reset(memory)
                self._steps.append(partial(step, memory, x, u_ref, u, u, nothing))
        else:
            self._steps = [
                partial(getattr(self._library, f"{name}_step"), self._work, *row, nothing) for row in rows
            ]

    def know(self, model: Model, states: Array, readings: Array) -> None:
        """Each estimator starts as one that has long followed its machine, up to these `states` a period ago."""
        assert model.estimator is not None
        accuracies = list(model.estimator["accuracy"].values())
        for (_, memory), own, values in zip(self._memories, states.tolist(), readings.tolist(), strict=True):
            estimator = self._ffi.cast(f"{self.manifest['name']}_history *", memory).estimator
            for j, (value, accuracy) in enumerate(zip(own, accuracies, strict=True)):
                estimator.mean[j], estimator.covariance[j][j] = value, accuracy["deviation"] ** 2
            for sensor, value in zip(estimator.sensor, values, strict=True):
                sensor.past, sensor.last = [value] * len(sensor.past), math.nan
                sensor.has_value, sensor.is_proven, sensor.streak = 1, 1, PROVEN

    def step(self, x: Array, u_ref: Array, is_running: Mask) -> tuple[Array, Indices]:
        """Each run's input and status. A run that has ended keeps its last input, with the status 0."""
        self._states[...], self._wanted[...] = x, u_ref
        status, running = np.zeros(len(x), dtype=np.intp), np.flatnonzero(is_running)
        status[running] = [self._steps[run]() for run in running.tolist()]
        return self._given.astype(float), status
