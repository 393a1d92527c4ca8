"""Stretches of the logs that no model explains. Those that recur are the machine, and the others may be a push."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.spatial.distance import cdist

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.findings import Finding, Severity
from cbfgen.learning.labels.labels import is_turning, rms
from cbfgen.learning.model import Model
from cbfgen.logs.run import Run

# An unexplained stretch lasts at least this many labels.
_STRETCH = 7
# In a stretch that no model explains, the held-out error passes these multiples of its usual size, of the GP's own
# deviation, and of the typical label.
_OVER_USUAL, _OVER_DOUBT, _OVER_LABEL = 5, 3, 0.7
# An impact is too brief for that. A single label shows one by these multiples of the larger of the first and the last,
# and of the deviation.
_IMPACT, _IMPACT_OVER_DOUBT = 15, 2.5
# The usual error is this quantile of the errors at labels above that share of the labels' RMS.
_USUAL_QUANTILE, _MOVING_SHARE = 0.25, 0.1
# A stretch recurs if, at the most similar labels of other times, the errors are correlated with its own by this much.
_RECURRING = 0.5
_MOST_NAMED = 5


def unexplained_stretches(model: Model, runs: Sequence[Run]) -> Iterator[Finding]:
    run, time, x, u = (
        np.concatenate([getattr(r.labels, part) for r in model.regions]) for part in ("run", "time", "x", "u")
    )
    order = np.lexsort((time, run))
    run, time, (is_odd, errors) = run[order], time[order], _odd_labels(model, order)
    is_odd &= ~is_turning(model.problem, x)[order]
    points = np.hstack([model.problem.evaluator(list(model.problem.coordinates))(x), u])[order]
    points /= np.maximum(points.std(axis=0), np.finfo(float).tiny)
    for index in np.unique(run[is_odd]):
        edges = np.flatnonzero(np.diff(is_odd & (run == index), prepend=False, append=False)).reshape(-1, 2)
        spans = [np.arange(first, end) for first, end in edges if end - first >= _STRETCH]
        if not spans:
            continue
        listed = ", ".join(f"{time[span[0]]:.4g} to {time[span[-1]]:.4g} s" for span in spans[:_MOST_NAMED])
        yield Finding(
            f"{runs[index].source}: no model explains {listed}{', ...' * (len(spans) > _MOST_NAMED)}, counted from its "
            "first sample.",
            "The same error comes back at the same states and inputs, so it is the machine's own. Give that part of "
            "the range a region, or add the effect to [dynamics]."
            if any(_recurs(points, errors, span) for span in spans)
            else "If the machine was pushed or faulty then, cut that out of the log: it widens the band everywhere.",
            runs[index].source,
            Severity.DOUBTFUL,
        )


def _recurs(points: Array, errors: Array, span: Indices) -> bool:
    is_elsewhere = np.abs(np.arange(len(points)) - span.mean()) > len(span) / 2 + _STRETCH
    if not is_elsewhere.any():
        return False
    own, others = errors[span], errors[is_elsewhere][cdist(points[span], points[is_elsewhere]).argmin(axis=1)]
    return bool((own * others).sum() > _RECURRING * max(np.square(own).sum(), np.square(others).sum()))


def _odd_labels(model: Model, order: Indices) -> tuple[Mask, Array]:
    """Those whose held-out error is large beside the band, the rest of the logs, and the residual itself.

    Also gives each channel's held-out errors, over their RMS.
    """
    odd, errors = np.zeros(len(order), dtype=bool), []
    for processes in zip(*(region.processes for region in model.regions), strict=True):
        error = np.concatenate([p.held_out_error for p in processes])[order]
        latent = np.concatenate([p.held_out_variance - p.posterior.kernel.noise for p in processes])[order]
        labels = np.concatenate([p.posterior.labels for p in processes])[order]
        local, doubt = (np.sqrt(np.abs(uniform_filter1d(v, _STRETCH))) for v in (error**2, latent))
        errors.append(error / max(float(rms(error)), np.finfo(float).tiny))
        moving = np.abs(labels) > _MOVING_SHARE * rms(labels)
        if moving.any():
            usual, label = np.quantile(local[moving], _USUAL_QUANTILE), np.median(np.abs(labels[moving]))
            odd |= (
                (local > _OVER_USUAL * usual) & (local > _OVER_DOUBT * doubt) & (local > _OVER_LABEL * label)
            )
            is_impact = (np.abs(error) > _IMPACT * max(usual, label)) & (
                error**2 > _IMPACT_OVER_DOUBT**2 * latent
            )
            odd |= maximum_filter1d(is_impact, _STRETCH)
    return odd, np.column_stack(errors)
