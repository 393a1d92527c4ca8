"""The counters and the switch that all instrumented bundles of this process share."""

import ctypes
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from cbfgen_runtime.toolchain import c_compiler, run
from mutation.sites import Line, Mutant, Rule, Site

_MOST_LINES, _SITES_PER_LINE = 4096, 32

PROLOGUE = """#ifndef PROBE_STATEMENT
extern unsigned char probe_seen[];
int probe_condition(int site, int answer, int across_boundary);
#define PROBE_STATEMENT(site) probe_seen[site] = 1
#define PROBE_BOOLEAN(site, value) \\
    __extension__({ const int p##site = !!(value); probe_condition(site, p##site, p##site); })
#define PROBE_COMPARISON(site, own, other, left, right) \\
    __extension__({ __auto_type l##site = (left); __auto_type r##site = (right); \\
        probe_condition(site, l##site own r##site, l##site other r##site); })
#endif
"""

Reach = dict[int, int]
"""By a site's number, a bit for each rule that would have changed its answer."""


class Probes:
    def __init__(self) -> None:
        size = _MOST_LINES * _SITES_PER_LINE
        with tempfile.TemporaryDirectory() as scratch:
            source, library = Path(__file__).with_suffix(".c"), f"{scratch}/probes.so"
            done = run(
                [*c_compiler(), "-O2", "-shared", "-fPIC", f"-DSITES={size}", str(source), "-o", library]
            )
            assert done.returncode == 0, done.stdout
            self._library = ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
        self._seen = np.frombuffer((ctypes.c_ubyte * size).in_dll(self._library, "probe_seen"), np.uint8)
        self._lines: dict[Line, int] = {}
        self._used: Counter[Line] = Counter()
        self._sites: dict[int, Site] = {}
        self.numbers: dict[Site, int] = {}
        """Of every site that has been in a bundle."""

    def number(self, site: Site) -> int:
        if site not in self.numbers:
            line, slot = self._lines.setdefault(site.line, len(self._lines)), self._used[site.line]
            assert line < _MOST_LINES and slot < _SITES_PER_LINE, f"there is no room for {site}"
            self._used[site.line] += 1
            self.numbers[site] = line * _SITES_PER_LINE + slot
            self._sites[self.numbers[site]] = site
        return self.numbers[site]

    def take(self) -> Reach:
        """What has been seen since the last call."""
        numbers = np.flatnonzero(self._seen != 0)
        found = dict(zip(numbers.tolist(), self._seen[numbers].tolist(), strict=True))
        self._seen[numbers] = 0
        return found

    def mutants_in(self, reach: Reach) -> set[Mutant]:
        """Those that would have gone another way. A statement that ran counts as FALSE."""
        return {
            Mutant(self._sites[n], rule) for n, bits in reach.items() for rule in Rule if bits >> rule & 1
        }

    def switch_on(self, mutant: Mutant) -> None:
        ctypes.c_int.in_dll(self._library, "probe_site").value = self.numbers[mutant.site]
        ctypes.c_int.in_dll(self._library, "probe_rule").value = mutant.rule
