"""A pytest plugin. It runs each test again for every living mutant that would have gone another way in it."""

import faulthandler
import gc
import mmap
import os
import resource
import signal
import time
from collections.abc import Callable, Generator, Iterator

import numpy as np
import pytest

from mutation.probes import Probes
from mutation.sites import Mutant

# A mutant that takes this many times as long, and these seconds more, has hung.
_SLOWDOWN, _GRACE = 10, 0.5


def passes_in_child(work: Callable[[], object], seconds: float) -> bool:
    """Whether `work`, which usually takes so many seconds, neither raises nor crashes nor hangs."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            gc.disable()
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            _allow(seconds)
            work()
            status = 0
        finally:
            os._exit(status)
    return os.waitpid(child, 0)[1] == 0


def _allow(seconds: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, _SLOWDOWN * seconds + _GRACE)


def killed_by(
    test: Callable[[], object], seconds: float, probes: Probes, mutants: list[Mutant]
) -> Iterator[Mutant]:
    """A child tries them in turn. Only its first counts as killed, since earlier ones may have damaged it."""
    current = np.frombuffer(mmap.mmap(-1, 8), np.int64)

    def try_the_rest() -> None:
        for mutant in mutants[current[0] :]:
            _allow(seconds)
            probes.switch_on(mutant)
            test()
            current[0] += 1

    while (first := current[0]) < len(mutants):
        if not passes_in_child(try_the_rest, seconds) and current[0] == first:
            yield mutants[first]
            current[0] += 1


class Hunt:
    def __init__(self, probes: Probes, is_wanted: Callable[[Mutant], bool]) -> None:
        self._probes, self._is_wanted = probes, is_wanted
        self.reached: set[Mutant] = set()
        """As `Probes.mutants_in`, of all the tests that passed."""
        self.killed: set[Mutant] = set()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Generator[None, None, None]:
        self._probes.take()
        yield
        reached = self._probes.mutants_in(self._probes.take())
        self.reached |= reached
        living = [m for m in reached if m in m.site.mutants() and m not in self.killed and self._is_wanted(m)]
        if not living:
            return
        # A test that fails when it is merely repeated must kill nothing. This run also finds its caches warm.
        start = time.process_time()
        item.runtest()
        seconds = time.process_time() - start
        self.killed.update(killed_by(item.runtest, seconds, self._probes, sorted(living)))
