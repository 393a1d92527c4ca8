"""Work that a test does without, by its marks. pyproject.toml describes those.

Most tests step a filter for less time than the optimiser takes over it, so they compile it as a draft. A command that
runs in a process of its own takes no shortcut.
"""

from contextlib import contextmanager
from functools import partial

import pytest

from cbfgen.building import build
from cbfgen.checking.verify import verify, verify_files
from cbfgen.reporting import evidence
from cbfgen.trying import verdict
from cbfgen_runtime import compiler

_FEW_STATES = 30
# Their private names clash with those of other units.
_APART = ("_online.c", "_look_ahead.c", "_estimator.c", "_solver_qp.c", "_solver_root.c")
# With tables of this many bytes of C, a draft would lose more in its steps than it saves.
_LARGE_TABLES = 100_000
_compile, _OPTIMISED = compiler._compile, compiler._FLAGS


def _compile_joined(sources, folder, choices):
    """The compiler then starts, and reads the headers, once for most units. If it objects, they stay apart."""
    if any(name.endswith("_tables.c") and len(text) > _LARGE_TABLES for name, text in sources.items()):
        return _compile(sources, folder, _OPTIMISED)
    joined = [name for name in sources if name.endswith(".c") and not name.endswith(_APART)]
    files = {f"{name}.part" if name in joined else name: text for name, text in sources.items()}
    files["joined.c"] = "".join(f'#include "{name}.part"\n' for name in joined).encode()
    try:
        return _compile(files, folder, [(*choices[0], "-Werror", "-Wfatal-errors")])
    except compiler.BundleError:
        return _compile(sources, folder, choices)


def _nothing(*_):
    return None


_SHORTCUTS = {
    "draft": {(compiler, "_FLAGS"): compiler._DRAFT_FLAGS, (compiler, "_compile"): _compile_joined},
    "briefly_verified": {
        (build, "verify_files"): partial(verify_files, states=_FEW_STATES),
        (evidence, "verify"): partial(verify, states=_FEW_STATES),
    },
    "untried": {
        (build, "judged"): _nothing,
        (build, "replace_worst_run"): _nothing,
        (evidence, "judged"): _nothing,
    },
    "uncured": {(verdict, "find_cure"): _nothing},
}
_IN_FULL = {place: getattr(*place) for changes in _SHORTCUTS.values() for place in changes}


@contextmanager
def shortcuts(*names):
    """Takes those of the names that are shortcuts, and no others, whatever the caller had taken."""
    with pytest.MonkeyPatch.context() as patch:
        for name, changes in _SHORTCUTS.items():
            for place, short in changes.items():
                patch.setattr(*place, short if name in names else _IN_FULL[place])
        yield
