"""A compiled filter's two steps: the plain one, and the one with memory."""

import math
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.cone import Cone
from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.library import Library, as_vector
from cbfgen_runtime.manifest import Manifest, checked_sources, has_online_step, measured_names, read_manifest
from cbfgen_runtime.results import Batch, OnlineResult, Result
from cbfgen_runtime.status import Status

STATUSES = {status.value: status for status in Status}
MOST_SKIPPED = 256
"""No dead time is longer than this many periods, and catching up on more would cause the next overrun."""
_new = tuple.__new__


def load(directory: str | os.PathLike[str]) -> "Filter":
    """Check a bundle against its manifest, compile it unless the cache has it, and open it.

    Args:
        directory: the bundle.

    Returns:
        The compiled filter, with a workspace of its own.
    """
    manifest = read_manifest(Path(directory))
    loaded = Filter(manifest, checked_sources(Path(directory), manifest))
    loaded.folder = Path(directory).absolute()
    return loaded


class Filter(Library):
    """Made by `load`. Calls on one Filter take turns; to step in parallel, load one for each thread."""

    folder: Path | None = None
    """The bundle that it was loaded from."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has a workspace of its own. A pickle holds the C, which is compiled where it is opened."""
        return type(self), (self.manifest, dict(self._sources)), {"folder": self.folder}

    def step(self, x: ArrayLike, u_ref: ArrayLike | None = None) -> Result:
        """Filter one input.

        Args:
            x: the states, then the signals.
            u_ref: the wanted input; zero by default.

        Returns:
            The input to apply, which is always finite and within its limits, and its status.
        """
        # A with statement, and every further call, would add a tenth to the time of a step.
        state: Any = x
        wanted: Any = self._no_input if u_ref is None else u_ref
        self._lock.acquire()
        try:
            try:
                if len(state) != self._nx or len(wanted) != self._nu:
                    raise ValueError
                self._x[...] = state
                self._u_ref[...] = wanted
            except (TypeError, ValueError):
                self._x[...] = as_vector(state, self._variables, "x")
                self._u_ref[...] = as_vector(wanted, self.manifest["inputs"], "u_ref")
            status = STATUSES[self._step()]
            margin, region, iterations, out_of_range, barrier = self._unpack()
            u = self._copy_u()
        finally:
            self._lock.release()
        result = _new(Result, (u, status, self._regions[region], margin, iterations, out_of_range != 0))
        if barrier >= 0:
            result.barrier = self._barriers[barrier]
        return result

    def step_many(self, xs: ArrayLike, u_refs: ArrayLike | None = None) -> Batch:
        """Step at many states, in one C call.

        Args:
            xs: a row for each state.
            u_refs: a wanted input for each row, or one for all; zero by default.

        Returns:
            The input and the status of each row.
        """
        states, wanted = self._rows(xs, self._variables, u_refs)
        u, status = np.empty_like(wanted), np.zeros(len(states), dtype=np.int32)
        reals = [self._ffi.from_buffer(self._real, array) for array in (states, wanted, u)]
        with self._lock:
            self._step_many(self._work, len(states), *reals, self._ffi.from_buffer("int32_t[]", status))
        return Batch(u.astype(float, copy=False), status)

    def cones(self, x: ArrayLike) -> dict[str, Cone]:
        """The goals and barriers as the C has them.

        Args:
            x: the states, then the signals.

        Returns:
            The cones by name, or by name@region where several regions are enforced.
        """
        with self._lock:
            found = self._cones_of(x)
            regions = [self._regions[index] for index in found.region[0 : found.regions]]
            blocks = np.frombuffer(self._ffi.buffer(found.cone), self._dtype).astype(float)
            count = found.count
        keys = [(goal, regions[0]) for goal in self.manifest["goals"]]
        keys += [(barrier, region) for region in regions for barrier in self.manifest["barriers"]]
        return {
            f"{name}@{region}" if len(regions) > 1 else name: Cone(block[0], block[1:])
            for (name, region), block in zip(
                keys, blocks.reshape(-1, self._nu + 2, self._nu + 1)[:count], strict=True
            )
        }

    def constraints(self, x: ArrayLike) -> dict[str, Cone]:
        """The constraints on the inputs as the C has them.

        Args:
            x: the states, then the signals.

        Returns:
            The cones by name, each divided by its scale. One that does not apply at `x` reads 1 >= 0.
        """
        names = self.manifest.get("constraints", [])
        if not names:
            return {}
        with self._lock:
            blocks = np.frombuffer(self._ffi.buffer(self._cones_of(x).constraint), self._dtype).astype(float)
        return {
            name: Cone(block[0], block[1:])
            for name, block in zip(names, blocks.reshape(-1, self._nu + 2, self._nu + 1), strict=True)
        }

    def online(self) -> "OnlineFilter":
        """The step with memory, of a bundle whose problem has [online].

        Returns:
            A new filter, whose memory is empty.
        """
        return OnlineFilter(self.manifest, self._sources)


class OnlineFilter(Filter):
    """Made by `Filter.online`. Step it once in every period; `cones` are the stored ones, before any tightening."""

    def __init__(self, manifest: Manifest, sources: Mapping[str, bytes]) -> None:
        if not has_online_step(manifest):
            raise BundleError(
                f"the filter '{manifest['name']}' has no online step. Add an [online] table to its problem file, "
                "which may be empty, and build it again."
            )
        super().__init__(manifest, sources)
        name, ffi = manifest["name"], self._ffi
        reset, step, size = (
            getattr(self._library, f"{name}_online_{call}") for call in ("reset", "step", "bytes")
        )
        self._online_buffer, memory = self._allocate(size(), f"{name}_online")
        self._history = ffi.cast(f"{name}_history *", memory)
        self._applied = np.zeros(self._nu, self._dtype)
        self._names = measured_names(manifest)
        self._measured = np.zeros(len(self._names), self._dtype)
        x, u_ref, applied, u = map(self._pointer, (self._measured, self._u_ref, self._applied, self._u))
        info = ffi.new(f"{name}_online_info *")
        self._reset = partial(reset, memory)
        self._step_on = partial(step, memory, x, u_ref, ffi.NULL, u, info)
        self._step_applied = partial(step, memory, x, u_ref, applied, u, info)
        self._unpack_online = self._unpacker(info, f"4i{self._nx * self._dtype.itemsize}xi")
        self._predicted = np.frombuffer(ffi.buffer(info.predicted), self._dtype)
        parts = (info.estimate, info.deviation) if "sensors" in manifest else ()
        self._estimated = [np.frombuffer(ffi.buffer(part), self._dtype) for part in parts]
        self._reset()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from the same past."""
        with self._lock:
            return *super().__reduce__()[:2], (None, {"folder": self.folder, "history": self.history})

    def reset(self) -> None:
        """Forget the past, as before the first step."""
        with self._lock:
            self._reset()

    @property
    def history(self) -> bytes:
        """All that the filter carries from one period to the next. Assign an earlier value to go back to it."""
        return bytes(self._ffi.buffer(self._history))

    @history.setter
    def history(self, saved: bytes) -> None:
        with self._lock:
            self._ffi.buffer(self._history)[:] = saved

    def learned(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The learned model that the observer is using.

        Returns:
            For each state, the learned coefficients of [1, u] in its derivative; and the half-width of their band.
        """
        observers = self._history.observer
        return np.array([list(one.learned) for one in observers]), np.array([one.band for one in observers])

    def skip(self, periods: int, applied: ArrayLike | None) -> None:
        """Let periods pass that had no sample.

        Args:
            periods: how many.
            applied: the input that was held during them; None means the last `u`. Give it to the next step too.
        """
        for _ in range(min(periods, MOST_SKIPPED)):
            self.step([math.nan] * len(self._names), applied=applied)

    def step(  # type: ignore[override]  # The result has every field of a Result, in the same places.
        self, x: ArrayLike, u_ref: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> OnlineResult:
        """Filter one input. Call it once in every period.

        Args:
            x: the measured states, then the signals. With [sensors], those stand for the states, and NaN for one
                that has no new sample.
            u_ref: the wanted input; zero by default.
            applied: what reached the actuator in the last period, if that was not the last `u`.

        Returns:
            The input to apply, its status, and whether the machine is outside the learned band.
        """
        inputs = self.manifest["inputs"]
        with self._lock:
            self._measured[...] = as_vector(x, self._names, "x")
            self._u_ref[...] = self._no_input if u_ref is None else as_vector(u_ref, inputs, "u_ref")
            if applied is not None:
                self._applied[...] = as_vector(applied, inputs, "applied")
            status = STATUSES[self._step_on() if applied is None else self._step_applied()]
            margin, region, iterations, out_of_range, off_model, barrier = self._unpack_online()
            result = OnlineResult(
                self._copy_u(),
                status,
                self._regions[region],
                margin,
                iterations,
                out_of_range != 0,
                off_model != 0,
                self._predicted.astype(float),
            ).decided_by(self._barriers[barrier])
            if self._estimated:
                result.estimate, result.deviation = (part.astype(float) for part in self._estimated)
            return result

    def step_many(self, xs: ArrayLike, u_refs: ArrayLike | None = None) -> Batch:
        """Step through consecutive periods.

        Args:
            xs: a row for each period.
            u_refs: a wanted input for each row, or one for all; zero by default.

        Returns:
            The input and the status of each row.
        """
        states, wanted = self._rows(xs, self._names, u_refs)
        batch = Batch(np.empty(wanted.shape), np.zeros(len(states), dtype=np.int32))
        for row, (x, u_ref) in enumerate(zip(states, wanted, strict=True)):
            batch.u[row], batch.status[row] = self.step(x, u_ref)[:2]
        return batch


def estimator_of(online: OnlineFilter) -> Any:
    """The C's private memory of its sensors, which cbfgen's verification reads."""
    return online._history.estimator


def for_new_run(safety_filter: Filter) -> Filter:
    """What a closed loop should step: the online filter with no past, if the bundle has one."""
    if isinstance(safety_filter, OnlineFilter):
        safety_filter.reset()
    elif has_online_step(safety_filter.manifest):
        return safety_filter.online()
    return safety_filter
