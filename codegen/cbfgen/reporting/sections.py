"""What the page shows of each region."""

from typing import NotRequired, TypedDict

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.labels.held_out import folds
from cbfgen.learning.model import Model
from cbfgen.progress import progress
from cbfgen.reporting.charts import Strip, coverage_strip, derivative_chart, feasibility_chart
from cbfgen.reporting.evidence import Evidence
from cbfgen_runtime.manifest import Compaction

# These keep the page quick and small. Its tables are always complete.
_MOST_REGIONS_DRAWN = 8
_MOST_PAIRS_DRAWN = 12
_SLOWEST_MAPPED_US = 1000


class Training(TypedDict):
    """A region with no labels has only `strips`, which is empty."""

    strips: list[Strip]
    used: NotRequired[int]
    holds_out_runs: NotRequired[bool]
    """Whether the folds are whole runs, and not blocks of them."""
    beta: NotRequired[Array]
    coverage_with_noise: NotRequired[Array]


class Section(Training):
    number: int
    name: str
    condition: str
    drifted: list[str]
    charts: list[tuple[str, str, str]]
    """The channel, whose labels are drawn, and the picture."""
    is_abridged: bool
    map: str | None
    cuts: list[Compaction]


def region_sections(found: Evidence, model: Model) -> list[Section]:
    problem, judgement = model.problem, found.judgement
    drifts = judgement.drifts if judgement else []
    drifted = {(drift.region, drift.channel) for drift in drifts}
    regions = range(len(problem.regions.names))
    drawn = sorted(regions, key=lambda r: (all(r != drift.region for drift in drifts), -_kept(found, r)))[
        :_MOST_REGIONS_DRAWN
    ]
    goals = model.problem.gps.goals
    can_map = (found.step_time_us or np.inf) * len(drawn) <= _SLOWEST_MAPPED_US
    progress("drawing")
    sections: list[Section] = []
    for r in regions:
        ranked = sorted(range(len(problem.channels)), key=lambda c: ((r, c) not in drifted, c < goals))
        shown = ranked[: _MOST_PAIRS_DRAWN // len(drawn)] if r in drawn else []
        charts = []
        for c in shown:
            name = problem.channels[c].name
            if _kept(found, r):
                charts.append((name, "held-out labels", derivative_chart(found.held_out[r], c)))
            if judgement and judgement.labels[r]:
                own = [drift for drift in drifts if (drift.region, drift.channel) == (r, c)]
                charts.append((name, "new logs", derivative_chart(judgement.errors[r], c, own)))
        has_map = can_map and r in drawn
        sections.append(
            {
                "number": r,
                "name": problem.regions.names[r],
                "condition": problem.regions.texts[r],
                "drifted": [problem.channels[c].name for region, c in sorted(drifted) if region == r],
                "charts": charts,
                "is_abridged": len(shown) < len(ranked) or (bool(found.compiled) and not has_map),
                "map": feasibility_chart(model, found.compiled, r) if found.compiled and has_map else None,
                "cuts": [c for c in found.manifest["compaction"] if c["region"] == problem.regions.names[r]],
                **_training(found, model, r),
            }
        )
    return sections


def _kept(found: Evidence, region: int) -> int:
    return len(found.held_out[region].labels) if found.held_out else 0


def _training(found: Evidence, model: Model, region: int) -> Training:
    if not _kept(found, region):
        return {"strips": []}
    labels = found.held_out[region].labels
    variables = model.problem.variables + model.problem.inputs
    pairs = np.unique(np.column_stack([labels.run, folds(labels.run)]), axis=0)
    return {
        "strips": list(map(coverage_strip, variables, np.hstack([labels.x, labels.u]).T)),
        "used": len(labels),
        "holds_out_runs": len(pairs) == len(np.unique(labels.run)),
        "beta": found.held_out[region].beta,
        "coverage_with_noise": found.held_out[region].coverage_with_noise,
    }
