"""Verifying a bundle: its files against the manifest, its tables against the model, and its behaviour."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from cbfgen.checking.comparison import Comparison, Failure, Figures
from cbfgen.checking.sequences import SequenceCheck
from cbfgen.emit.bundle import tables_for
from cbfgen.emit.options import Options
from cbfgen.emit.sources import tables_file
from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import load_model
from cbfgen.progress import progress
from cbfgen_runtime import BundleError, Filter
from cbfgen_runtime.manifest import Manifest, altered, c_files, read_manifest, read_sources

STATES = 600
# The online step is checked over this many consecutive periods for each of those states.
ONLINE_SHARE = 0.3
# Another machine's linear algebra may move a table's entry by these shares of itself, and of the table's largest.
_ENTRY_TOLERANCE = 1e-5
_TABLE_TOLERANCE = 1e-7
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


class Verification(Figures):
    passed: bool
    failures: list[str]
    """For each check that failed, its name and the first thing that it found."""


def verify(directory: str | os.PathLike[str], *, states: int = STATES) -> Verification:
    """Compile a bundle, and compare it with the Python reference on logged, random and border states.

    Args:
        directory: the bundle.
        states: how many states to check.

    Returns:
        The verdict under `passed`, the checks that failed, and what was measured.
    """
    folder = Path(directory)
    manifest = read_manifest(folder)
    model = load_model(folder / "model.npz")
    files = read_sources(folder, manifest) | {"model.npz": (folder / "model.npz").read_bytes()}
    return verify_files(model, manifest, files, states)


def verify_files(
    model: Model,
    manifest: Manifest,
    files: Mapping[str, bytes],
    states: int = STATES,
    compiled: Filter | None = None,
) -> Verification:
    """`compiled` is the filter of these files, if the caller has it."""
    if states < 1:
        raise CbfgenError("--states: at least one state is needed.")
    options = Options(**manifest["options"])
    changed = altered(manifest, files)
    failures = [("files", f"{name} no longer matches manifest.json") for name in changed]
    figures: Figures = {"states": 0}
    if "model.npz" not in changed:
        try:
            compiled = compiled or compile_for_checking(manifest, files)
        except BundleError:
            if not failures:
                raise
        else:
            failures += _tables(model, options, manifest, files)
            comparison = Comparison(model, options, compiled, figures, holds_on=manifest["format"] > 1)
            failures += comparison.failures(states)
            if model.problem.online is not None:
                figures["online_steps"] = math.ceil(states * ONLINE_SHARE)
                failures += SequenceCheck(model, options, compiled).failures(figures["online_steps"])
    counts = Counter(check for check, _ in failures)
    first = dict(reversed(failures))
    listed = [
        f"{check}: {first[check]}" + (f" (and {count - 1} more)" if count > 1 else "")
        for check, count in counts.items()
    ]
    return {"passed": not failures, "failures": listed, **figures}


def compile_for_checking(manifest: Manifest, files: Mapping[str, bytes]) -> Filter:
    progress("compiling")
    return Filter(manifest, c_files(files))


def mismatched_line(text: str, expected: str) -> int | None:
    """The first line at which two C files differ by more than rounding on another machine could explain."""
    largest = 0.0
    lines, expected_lines = text.splitlines(), expected.splitlines()
    for index, (line, other) in enumerate(zip(lines, expected_lines, strict=False)):
        wanted = np.array(_NUMBER.findall(other), dtype=float)
        # Rounding in a table goes with the size of the entries before it.
        largest = (
            max(largest, np.abs(wanted).max(initial=0)) if other.endswith(",") and "{" not in other else 0.0
        )
        if line == other:
            continue
        found = np.array(_NUMBER.findall(line), dtype=float)
        has_same_words = _NUMBER.sub("0", line) == _NUMBER.sub("0", other)
        if not (has_same_words and np.allclose(found, wanted, _ENTRY_TOLERANCE, _TABLE_TOLERANCE * largest)):
            return index + 1
    return None if len(lines) == len(expected_lines) else min(len(lines), len(expected_lines)) + 1


def _tables(
    model: Model, options: Options, manifest: Manifest, files: Mapping[str, bytes]
) -> Iterator[Failure]:
    """A wrong entry may only widen a compact band, or matter only at states that no probe visits."""
    if options.posterior == "compact":
        for name, text in tables_file(
            model, options, tables_for(model, options, manifest["compaction"])
        ).items():
            if manifest["format"] == 1:
                # It has the same tables, without the qualifier for flash.
                text = text.replace(f"{model.problem.name.upper()}_ROM ", "")
            if line := mismatched_line(files[name].decode(errors="replace"), text):
                yield "tables", f"{name}:{line} is not what the model gives"
