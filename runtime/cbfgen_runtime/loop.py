"""A filter run at a fixed rate between the user's sensors and actuators."""

import itertools
import math
import os
import signal
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.filter import Filter, OnlineFilter, for_new_run
from cbfgen_runtime.library import as_vector
from cbfgen_runtime.manifest import has_online_step, measured_names
from cbfgen_runtime.record import Recorder, columns
from cbfgen_runtime.results import Result
from cbfgen_runtime.status import Status

Vector = NDArray[np.float64]

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
# A rate within this share of 1/dt counts as 1/dt.
RATE_TOLERANCE = 0.01


class LoopReport(TypedDict):
    """Times are in seconds, under the keys "p50", "p99", "p99.9" and "max"."""

    steps: int
    overruns: int
    """Steps that ended after the next deadline."""
    skipped: int
    """Periods that got no step."""
    jitter: dict[str, float]
    """From the deadline to the call of `read`."""
    latency: dict[str, float]
    """From the call of `read` to the return of `write`."""
    statuses: dict[str, int]
    off_model_steps: int
    unlogged: int
    """Rows left out of the log because the disk failed or stalled."""


class Loop:
    """Each period: x = read(), u_ref = reference(t, x), a step of the filter, write(u).

    A bundle with [online] runs its online step, which starts each run with no past and is told what was written.

    Args:
        safety_filter: what `load` returned.
        read: returns the measured states, or with [sensors] those, and then the signals.
        write: sends an input to the actuators.
        safe_input: is written when a run ends, for whatever reason.
        reference: `reference(t, x)` returns the wanted input; zero by default.
        rate: in Hz; by default 1/dt.
        on_negative: `on_negative(t, x, result)` is called before the write where the status is negative. It
            returns None to keep `result.u`, or an input to write in its place.
    """

    def __init__(
        self,
        safety_filter: Filter,
        *,
        read: Callable[[], ArrayLike],
        write: Callable[[Vector], object],
        safe_input: ArrayLike,
        reference: Callable[[float, Vector], ArrayLike] | None = None,
        rate: float | None = None,
        on_negative: Callable[[float, Vector, Result], ArrayLike | None] | None = None,
    ) -> None:
        manifest = safety_filter.manifest
        if rate is not None and not 0 < rate < math.inf:
            raise ValueError(f"rate must be a positive number of steps a second, not {rate}")
        self._period: float = manifest["dt"] if rate is None else 1 / rate
        if has_online_step(manifest) and not math.isclose(
            self._period, manifest["dt"], rel_tol=RATE_TOLERANCE
        ):
            raise ValueError(
                f"the online filter counts time in periods of dt = {manifest['dt']:g} s, so it cannot run at "
                f"{rate:g} Hz. Leave out `rate`, or build it with dt = {self._period:g}"
            )
        if self._period > (1 + RATE_TOLERANCE) * manifest["dt"]:
            warnings.warn(
                f"{rate:g} Hz is slower than the problem's dt of {manifest['dt']:g} s, so h can fall further "
                "between steps than the build reported",
                stacklevel=2,
            )
        self._filter, self._read, self._write = for_new_run(safety_filter), read, write
        self._written: Vector | None = None
        self._reference, self._on_negative = reference, on_negative
        self._variables, self._inputs = measured_names(manifest), manifest["inputs"]
        self._safe_input = self._finite_input(safe_input, "safe_input")
        self._is_stopping = self._is_ending = False
        self._tally = _Tally()

    def run(self, duration: float | None = None, *, log: str | os.PathLike[str] | None = None) -> LoopReport:
        """Run the loop. An exception or Ctrl-C is raised again once the safe input is written and the log is whole.

        Args:
            duration: in seconds; by default, until `stop` is called.
            log: a new CSV file to write the run to.

        Returns:
            The run's counts and timing.
        """
        self._is_ending, self._tally = False, _Tally()
        self._filter, self._written = for_new_run(self._filter), None
        with ExitStack() as stack:
            stack.callback(setattr, self, "_is_stopping", False)
            stack.enter_context(self._signals())
            try:
                if duration is not None and not duration >= 0:
                    raise ValueError(f"duration must be 0 or more seconds, not {duration}")
                recorder = None if log is None else Recorder(Path(log), columns(self._filter.manifest))
                if recorder is not None:
                    stack.callback(self._close, recorder, log)
                self._cycle(math.inf if duration is None else duration, recorder)
            finally:
                self._is_ending = True
                self._write(self._safe_input.copy())
        return self.report()

    def stop(self) -> None:
        """End the run at its next deadline, from any thread. With none under way, the next ends at once."""
        self._is_stopping = True

    def report(self) -> LoopReport:
        """Describe the last run, also one that ended in an exception.

        Returns:
            What `run` returns.
        """
        tally = self._tally
        return {
            "steps": tally.statuses.total(),
            "overruns": tally.overruns,
            "skipped": tally.skipped,
            "jitter": tally.jitter.percentiles(),
            "latency": tally.latency.percentiles(),
            "statuses": {status.name: count for status in Status if (count := tally.statuses[status])},
            "off_model_steps": tally.off_model,
            "unlogged": tally.unlogged,
        }

    def _cycle(self, duration: float, recorder: Recorder | None) -> None:
        """Deadline k is start + k * period, whatever happened before it."""
        tally, period, index = self._tally, self._period, 0
        periods = duration / period - 1e-9
        start = time.perf_counter()
        while not self._is_stopping:
            deadline = start + index * period
            while (now := time.perf_counter()) < deadline:
                time.sleep(deadline - now)
            if index >= periods or self._is_stopping:
                return
            row, status = self._step(now - start)
            done = time.perf_counter()
            if recorder is not None:
                recorder.add(row)
            tally.statuses[status] += 1
            tally.jitter.add(now - deadline)
            tally.latency.add(done - now)
            tally.overruns += done > deadline + period
            # After an overrun, the period under way gets its step at once, and those already past get none.
            following = max(index + 1, int((done - start) / period))
            tally.skipped += math.ceil(min(following, periods)) - index - 1
            if isinstance(self._filter, OnlineFilter):
                self._filter.skip(following - index - 1, self._written)
            index = following

    def _step(self, t: float) -> tuple[list[object], Status]:
        """The callables get copies, so that nothing they do to them reaches the filter or the log."""
        x = as_vector(self._read(), self._variables, "what read returns").copy()
        if self._reference is None:
            u_ref = np.zeros(len(self._inputs))
        else:
            u_ref = as_vector(self._reference(t, x.copy()), self._inputs, "what reference returns")
        result: Any
        if isinstance(self._filter, OnlineFilter):
            result = self._filter.step(x, u_ref, self._written)
            self._tally.off_model += result.off_model
        else:
            result = self._filter.step(x, u_ref)
        u, wanted = result.u, u_ref.tolist()
        if result.status < 0 and self._on_negative is not None:
            chosen = self._on_negative(t, x.copy(), result._replace(u=u.copy()))
            if chosen is not None:
                u = self._finite_input(chosen, "what on_negative returns")
        applied, self._written = u.tolist(), u.copy()
        self._write(u)
        return [round(t, 9), *x.tolist(), *applied, *wanted, int(result.status), result.region], result.status

    def _finite_input(self, values: ArrayLike, what: str) -> Vector:
        u = as_vector(values, self._inputs, what).copy()
        if not np.isfinite(u).all():
            raise ValueError(f"{what} must be finite, but is {u}")
        return u

    def _close(self, recorder: Recorder, log: object) -> None:
        self._tally.unlogged = recorder.close()
        if self._tally.unlogged:
            cause = recorder.fault or "the disk did not keep up"
            warnings.warn(f"{log}: {self._tally.unlogged:,} rows were not written: {cause}", stacklevel=1)

    @contextmanager
    def _signals(self) -> Iterator[None]:
        """Signals that would end the process raise instead, and wait while the run is already ending.

        Only the main thread receives signals. A handler of the user's own is left in place.
        """
        waiting: list[int] = []

        def handle(number: int, _: FrameType | None) -> None:
            # Noted as well as raised, in case one of the callables swallows the exception.
            waiting.append(number)
            self._is_stopping = True
            if not self._is_ending:
                self._is_ending = True
                raise _ending(number)

        with ExitStack() as stack:
            for number in _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
                if (earlier := signal.getsignal(number)) in (signal.SIG_DFL, signal.default_int_handler):
                    stack.callback(signal.signal, number, earlier)
                    signal.signal(number, handle)
            yield
        if waiting:
            raise _ending(waiting[0])


def _ending(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


class _Times:
    """Counts in bins 1 % wide, so that a run of any length takes the same memory."""

    _GROWTH = math.log(1.01)

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()
        self._worst = 0.0

    def add(self, seconds: float) -> None:
        self._bins[math.ceil(math.log(max(seconds, 1e-9)) / self._GROWTH)] += 1
        self._worst = max(self._worst, seconds)

    def percentiles(self) -> dict[str, float]:
        bins = sorted(self._bins.copy().items())
        totals = list(itertools.accumulate(count for _, count in bins))
        found = {}
        for name, share in (("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)):
            reached = (
                index for (index, _), total in zip(bins, totals, strict=True) if total >= share * totals[-1]
            )
            found[name] = min(math.exp(next(reached, 0) * self._GROWTH), self._worst)
        return found | {"max": self._worst}


class _Tally:
    def __init__(self) -> None:
        self.overruns = self.skipped = self.unlogged = self.off_model = 0
        self.statuses: Counter[Status] = Counter()
        self.jitter, self.latency = _Times(), _Times()
