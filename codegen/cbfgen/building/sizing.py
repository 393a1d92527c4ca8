"""Advice on a bundle's tables: where compaction missed its target, and where learn = "auto" would do better."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Array
from cbfgen.checking.reference import Reference
from cbfgen.emit.compact import Compactor
from cbfgen.emit.real import FLOAT64
from cbfgen.errors import CbfgenError
from cbfgen.findings import Finding, Severity
from cbfgen.fitting.fit import fit_runs
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run
from cbfgen.progress import progress
from cbfgen_runtime.manifest import Manifest

# learn = "auto" is advised if it divides the tables by this much and saves this many bytes, or divides the band by
# this much; and not if it is this much worse in the other respect.
_SMALLER, _SAVED_BYTES, _TIGHTER = 1.5, 2000, 1.3
_PROBES = 100


def compaction_warnings(model: Model, manifest: Manifest) -> Iterator[Finding]:
    """A band within the GP's own error on held-out labels is not too cautious, however narrow the exact one is."""
    errors = {
        (name, channel.name): float(rms(process.held_out_error))
        for name, region in zip(model.problem.regions.names, model.regions, strict=False)
        for channel, process in zip(model.problem.channels, region.processes, strict=True)
    }
    missed = [
        cut
        for cut in manifest["compaction"]
        if not cut["target_met"] and cut["band"] > errors[cut["region"], cut["channel"]]
    ]
    if not missed:
        return
    worst = max(missed, key=lambda cut: cut["band"] / cut["exact_band"])
    finding = (
        f"the C's compact form of a GP is more cautious than it should be: in region '{worst['region']}' its band for "
        f"'{worst['channel']}' is typically {worst['band'] / worst['exact_band']:.2g} times the exact one. "
        "That is safe."
    )
    if any(cut["band"] != cut["band_without_budget"] for cut in manifest["compaction"]):
        needed = sum(cut.get("bytes_without_budget", 0) for cut in manifest["compaction"])
        cure = f"Raise --flash-budget to {needed}." if needed else "Raise --flash-budget."
    elif manifest["options"]["real"] != FLOAT64.name and _float64_tables(model)[1]:
        cure = "The cause is float32's rounding. With --real float64 the band is close to the exact one."
    else:
        cure = 'Build it again from its logs with learn = "auto", or use --posterior exact.'
    yield Finding(finding, cure, f"regions.{worst['region']}", Severity.COSTLY)


def automatic_warnings(model: Model, runs: Sequence[Run]) -> Iterator[Finding]:
    """Fits the same logs with learn = "auto" where a problem has a GP for each certificate, and compares."""
    problem = model.problem
    if not model.regions or problem.gps.states or problem.learning.is_kernel_only:
        return
    gradients = [slope for certificate in problem.certificates for slope in certificate.gradient]
    if len(problem.channels) == 1 and len(problem.variables) == 1 and all(s.is_number for s in gradients):
        return
    progress('trying learn = "auto", to compare')
    try:
        other = fit_runs(
            replace(problem, learning=replace(problem.learning, shared=True, is_automatic=True)), runs
        )
    except CbfgenError:
        return
    size, other_size = _float64_tables(model)[0], _float64_tables(other)[0]
    x, y = (np.vstack([getattr(region.labels, name) for region in model.regions]) for name in "xy")
    rows = evenly(len(x), _PROBES)
    narrowing = float(np.nanmedian(_bands(model, x[rows], y[rows]) / _bands(other, x[rows], y[rows])))
    gains = []
    if size > max(_SMALLER * other_size, other_size + _SAVED_BYTES):
        gains.append(f"tables of {other_size:,} bytes instead of {size:,} in float64")
    # With a number for beta, the band is only what the fit leaves open, and says little of its quality.
    is_comparable = problem.learning.beta == "calibrated"
    if is_comparable and narrowing > _TIGHTER:
        gains.append(f"a band {narrowing:.2g} times as narrow")
    if gains and not (is_comparable and narrowing < 1 / _TIGHTER):
        yield Finding(
            "for these logs, learning the states' derivatives does better than learning each barrier's: it "
            f"gives {' and '.join(gains)}.",
            'Set learn = "auto" under [learning].',
            "learning.learn",
            Severity.COSTLY,
        )


def _float64_tables(model: Model) -> tuple[int, bool]:
    """Their bytes, and whether every GP meets the target."""
    cuts = [
        Compactor(model, r, c, FLOAT64).ladder()[-1]
        for r, region in enumerate(model.regions)
        for c in range(len(region.processes))
    ]
    return sum(cut.table_bytes for cut in cuts), all(cut.excess <= 1 for cut in cuts)


def _bands(model: Model, x: Array, y: Array) -> Array:
    """Each barrier's exact band in the first region at each state; NaN where it is none."""
    first, count = len(model.problem.goals), len(model.problem.barriers)
    variances = np.full((len(x), count), np.nan)
    for row, cones in enumerate(Reference(model).cones_at(x)):
        for k, cone in enumerate(list(cones.values())[first : first + count]):
            variances[row, k] = y[row] @ cone.spread @ y[row]
    return np.sqrt(np.where(variances > 0, variances, np.nan))
