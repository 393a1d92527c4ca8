"""The part of long logs on which they are identified, so that the time of a fit has a bound."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbfgen.arrays import Indices
from cbfgen.logs.run import Run

MOST_SAMPLES = 40_000
# From several parts of a run, so that more than one of its regions is seen.
_PARTS = 4


def excerpt(runs: Sequence[Run]) -> list[Run]:
    """Each run gives its share: from each of its parts, the stretch in which the inputs change most."""
    share = MOST_SAMPLES / sum(len(run.time) for run in runs)
    return [run if share >= 1 else _rows(run, _liveliest(run, share)) for run in runs]


def _liveliest(run: Run, share: float) -> Indices:
    moves = np.abs(np.diff(np.clip(run.u, *np.quantile(run.u, [0.001, 0.999], axis=0)), axis=0))
    total = np.append(0, np.cumsum((moves / np.maximum(moves.mean(axis=0), 1e-300)).sum(axis=1)))
    parts = max(round(_PARTS * share * len(run.time) / MOST_SAMPLES), 1)
    found = []
    for rows in np.array_split(np.arange(len(run.time)), parts):
        length = min(max(round(share * len(rows)), 2), len(rows))
        first = int((total[rows[length - 1 :]] - total[rows[: len(rows) - length + 1]]).argmax())
        found.append(rows[first : first + length])
    return np.concatenate(found)


def _rows(run: Run, rows: Indices) -> Run:
    return replace(
        run,
        time=run.time[rows],
        x=run.x[rows],
        u=run.u[rows],
        connected=(np.diff(rows) == 1) & run.connected[rows[:-1]],
        readings={},
        error=None if run.error is None else run.error[rows],
    )
