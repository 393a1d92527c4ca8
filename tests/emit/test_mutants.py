"""fuzz/mutants.py takes many minutes. Its parts are tried here on a function whose mutants are known."""

import importlib
from types import SimpleNamespace

import pytest

from steps.rig import opened
from support import ROOT

TEMPLATE = "online/example.c.j2"
SOURCE = """/* a < b is no code in a comment,
 * nor here: a > b */
int toy_pick(int a, int b, int is_kept)
{
    static const int table[2] = {1 < 2, 5};
    int sum = 0;

    for (int i = 0; i < 2; i++) {
        sum += table[i];
    }
    if (!is_kept && (a >= b)) {
        sum = (a == 7) ? -1 : a;
    } else {
        sum = -sum;
    }
    return sum;
}
"""


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "fuzz")
    parts = ("hunt", "instrument", "probes", "rendering", "sites")
    return SimpleNamespace(**{part: importlib.import_module(f"mutation.{part}") for part in parts})


def test_what_a_test_misses_is_told_by_line_and_its_mutants_survive(tool):
    probes = tool.probes.Probes()
    text = tool.instrument.instrumented(tool.rendering.marked(TEMPLATE, SOURCE), "toy", probes.number)
    library, _ = opened({"toy.c": (tool.probes.PROLOGUE + text).encode()}, "int toy_pick(int, int, int);")

    def weak_test():
        assert (library.toy_pick(3, 2, 0), library.toy_pick(3, 2, 1)) == (3, -6)

    weak_test()
    reached = probes.mutants_in(probes.take())
    assert sorted(site.line.number for site, _ in reached if not site.text) == [6, 8, 9, 11, 12, 14, 16]
    mutants = [mutant for site in probes.numbers for mutant in site.mutants()]
    survivors = set(mutants) - set(tool.hunt.killed_by(weak_test, 0.1, probes, mutants))
    assert len(mutants) == 9
    assert survivors == set(mutants) - reached
    assert sorted(str(mutant).removeprefix(f"templates/{TEMPLATE}:") for mutant in survivors) == [
        "11: a >= b -> >",
        "11: a >= b -> true",
        "12: a == # -> false",
    ]


def test_each_measured_part_still_has_its_templates(tool):
    for names in tool.sites.PARTS.values():
        assert all(any((ROOT / "templates").glob(name)) for name in names)
