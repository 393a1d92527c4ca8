"""Comparing a compiled bundle with the Python reference."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.agreement import disagreement, relative_error
from cbfgen.checking.containment import difference, protrusion
from cbfgen.checking.probes import probe_inputs, probe_states
from cbfgen.checking.reference import Reference, cone_program
from cbfgen.emit.bundle import tables_for
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.emit.sources import tables_file
from cbfgen.errors import CbfgenError
from cbfgen.learning.model import Model
from cbfgen.learning.model_file import load_model
from cbfgen.problem.variables import describe, sample
from cbfgen.progress import progress
from cbfgen_runtime import BundleError, Cone, Filter, Result, Status
from cbfgen_runtime.manifest import altered, read_manifest, read_sources

STATES = 600
# Giving up is safe, as the status says so; giving up often is a fault.
_MOST_GIVEN_UP = 0.005
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")

Failure = tuple[str, str]
"""The check, and what it found."""


def verify(directory: str | os.PathLike[str], *, states: int = STATES) -> dict[str, Any]:
    """Check a bundle on logged, random and border states. The result's `passed` is the verdict."""
    folder = Path(directory)
    manifest = read_manifest(folder)
    model = load_model(folder / "model.npz")
    files = read_sources(folder, manifest) | {"model.npz": (folder / "model.npz").read_bytes()}
    return verify_files(model, manifest, files, states)


def verify_files(
    model: Model, manifest: Mapping[str, Any], files: Mapping[str, bytes], states: int = STATES
) -> dict[str, Any]:
    if states < 1:
        raise CbfgenError("--states: at least one state is needed.")
    options = Options(**manifest["options"])
    failures = [("files", f"{name} no longer matches manifest.json") for name in altered(manifest, files)]
    figures: dict[str, Any] = {"states": 0}
    if "model.npz" not in altered(manifest, files):
        progress("compiling")
        try:
            compiled = Filter(
                manifest, {name: text for name, text in files.items() if name.endswith((".c", ".h"))}
            )
        except BundleError:
            if not failures:
                raise
        else:
            failures += _tables(model, options, manifest, files)
            failures += _Comparison(model, options, compiled, figures).failures(states)
    counts = Counter(check for check, _ in failures)
    first = dict(reversed(failures))
    listed = [
        f"{check}: {first[check]}" + f" (and {count - 1} more)" * (count > 1)
        for check, count in counts.items()
    ]
    return {"passed": not failures, "failures": listed, **figures}


def verification_lines(result: Mapping[str, Any]) -> list[str]:
    if not result["passed"]:
        return ["verification FAILED", *(f"  {failure}" for failure in result["failures"])]
    given_up = f"; the solver gave up on {result['given_up']}" if result["given_up"] else ""
    return [
        f"verified on {result['states']:,} states: cones {result['cones']} the reference's, inputs within "
        f"{result['input_error']:.1g} of Clarabel's{given_up}"
    ]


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
        if line != other and (
            _NUMBER.sub("0", line) != _NUMBER.sub("0", other)
            or not np.allclose(
                np.array(_NUMBER.findall(line), dtype=float), wanted, rtol=1e-5, atol=1e-7 * largest
            )
        ):
            return index + 1
    return None if len(lines) == len(expected_lines) else min(len(lines), len(expected_lines)) + 1


def _tables(
    model: Model, options: Options, manifest: Mapping[str, Any], files: Mapping[str, bytes]
) -> Iterator[Failure]:
    """A wrong entry may only widen a compact band, or matter only at states that no probe visits."""
    if options.posterior == "compact":
        for name, text in tables_file(
            model, options, tables_for(model, options, manifest["compaction"])
        ).items():
            if line := mismatched_line(files[name].decode(errors="replace"), text):
                yield "tables", f"{name}:{line} is not what the model gives"


class _Comparison:
    """The compiled filter against the reference. It leaves what it measures in `figures`."""

    def __init__(self, model: Model, options: Options, compiled: Filter, figures: dict[str, Any]) -> None:
        self.model, self.problem, self.real = model, model.problem, options.type
        self.compiled, self.figures, self.reference = compiled, figures, Reference(model)
        self.program = cone_program(model.problem)
        self.is_exact = self.real == FLOAT64 and (options.posterior == "exact" or not model.regions)

    def failures(self, count: int) -> Iterator[Failure]:
        x = probe_states(self.model, self.real, count)
        u_refs = probe_inputs(self.model, self.real, len(x))
        self.figures |= {
            "states": len(x),
            "cones": "equal" if self.is_exact else "inside",
            "input_error": 0.0,
        }
        progress(f"comparing with the reference on {len(x):,} states")
        pairs, statuses = [], Counter[str]()
        for index, expected in enumerate(self.reference.cones_at(x)):
            if index % 2000 == 1999:
                progress(f"{index + 1:,} of {len(x):,}")
            result = self.compiled.step(x[index], u_refs[index])
            statuses[result.status.name] += 1
            levels = self.reference.levels_at(x[[index]])[0]
            is_defined = all(
                np.isfinite(part).all() for cone in [*expected.values(), levels] for part in cone
            )
            fault = None
            if not (expected and is_defined):
                wanted = Status.BAD_INPUT if expected else Status.NO_REGION
                fault = (
                    None
                    if result.status == wanted
                    else f"{result.status.name}, and the reference has {wanted.name}"
                )
            elif result.status in (Status.BAD_INPUT, Status.NO_REGION):
                fault = f"{result.status.name}, though the reference has cones"
            elif list(cones := self.compiled.cones(x[index])) != list(expected):
                fault = f"the cones are {', '.join(cones)}, and the reference's are {', '.join(expected)}"
            else:
                pairs += [(index, name, cone, expected[name]) for name, cone in cones.items()]
                fault = self._answer(list(cones.values()), result, u_refs[index], levels)
            if fault:
                yield (
                    "steps",
                    f"at {describe(self.problem.variables, x[index])}, u_ref = {u_refs[index]}: {fault}",
                )
        self.figures |= {"statuses": dict(statuses), "given_up": statuses["NOT_CONVERGED"]}
        if statuses["NOT_CONVERGED"] > _MOST_GIVEN_UP * len(x):
            yield "solver", f"it gave up on {statuses['NOT_CONVERGED']} of {len(x)} states"
        yield from self._cones(x, pairs)
        yield from self._bad_input(x[0])

    def _answer(self, cones: Sequence[Cone], result: Result, u_ref: Array, levels: Array) -> str | None:
        if result.status > 0 and (levels < -1e-13 * self._level_sizes).any():
            return f"{result.status.name}, though the state is outside the safe set"
        if result.status == Status.OUTSIDE and (levels > 100 * self.real.roundoff * self._level_sizes).all():
            return "OUTSIDE, though the state is in the safe set"
        if result.status == Status.NOT_CONVERGED:
            return None
        expected = self.reference.solve(cones, u_ref)
        if expected.status == Status.NOT_CONVERGED:
            self.figures["unsolved_by_reference"] = self.figures.get("unsolved_by_reference", 0) + 1
        elif Status.INFEASIBLE not in (result.status, expected.status):
            error = relative_error(self.program, result.u, expected.u, u_ref)
            self.figures["input_error"] = max(self.figures["input_error"], error)
        return disagreement(self.program, self.real, cones, self.model.scales, u_ref, result, expected)

    @cached_property
    def _level_sizes(self) -> Array:
        return np.nanmax(np.abs(self.reference.levels_at(sample(self.problem.variables, 256))), axis=0)

    def _cones(self, x: Array, pairs: Sequence[tuple[int, str, Cone, Cone]]) -> Iterator[Failure]:
        if not pairs:
            yield "cones", "there are none at any of the states"
            return
        rows, names, found, expected = zip(*pairs, strict=True)
        parts = [np.array(part) for cones in (found, expected) for part in zip(*cones, strict=True)]
        # What float64 rounding explains: a share of each coefficient's size over all states, and of its prior.
        slack = np.empty_like(parts[2])
        for name in {name.partition("@")[0] for name in names}:
            own = np.array([other.partition("@")[0] == name for other in names])
            deviations = np.sqrt(np.abs(np.diagonal(parts[3][own], axis1=1, axis2=2)))
            sizes = np.abs(parts[2][own])
            slack[own] = (
                1e-11 * (sizes + np.median(sizes, axis=0))
                + (1e-5 if self.is_exact else 1e-9) * deviations.max(axis=0)
                + 1e-150
            )
        excess = (difference if self.is_exact else protrusion)(*parts, slack)
        self.figures["cone_excess"] = float(excess.max())
        for index in np.flatnonzero(~(excess <= 1)):
            fault = (
                "differs from the reference's"
                if self.is_exact
                else "admits inputs that the exact cone refuses"
            )
            yield "cones", f"at {describe(self.problem.variables, x[rows[index]])}, '{names[index]}' {fault}"

    def _bad_input(self, x: Array) -> Iterator[Failure]:
        given = np.append(x, np.zeros(len(self.problem.inputs)))
        for index in range(len(given)):
            for value in (np.nan, np.inf, -np.inf):
                spoilt = np.where(np.arange(len(given)) == index, value, given)
                result = self.compiled.step(spoilt[: len(x)], spoilt[len(x) :])
                if result.status != Status.BAD_INPUT or not np.allclose(
                    result.u, self.problem.fallback, rtol=1e-6, atol=0
                ):
                    yield "bad input", f"x and u_ref = {spoilt} give {result.status.name} and u = {result.u}"
