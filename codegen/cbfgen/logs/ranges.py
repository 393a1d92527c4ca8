"""Logged values that do not fit their variable's stated range, as those in another unit do not."""

from collections.abc import Iterator, Mapping

import numpy as np

from cbfgen.arrays import Array
from cbfgen.findings import Finding, Severity
from cbfgen.problem.problem import Problem

# A sample is outside its range if it is this share of the range beyond it. The unit is suspect if the samples beyond
# this quantile are a whole range outside, or if no sample reaches that share of the range.
_OUTSIDE_SHARE, _FAR_QUANTILE, _TINY_SHARE = 0.02, 0.9, 0.002


def unit_mistake(cause: str, place: str) -> Finding:
    """It ranks among the gravest, since it is the cause of most else that a fit then finds."""
    cure = "That is likely a unit mistake. Convert the columns under [log.columns]."
    return Finding(cause, cure, place, Severity.UNSAFE)


def range_findings(problem: Problem, logged: Mapping[str, Array]) -> Iterator[Finding]:
    """`logged` has the values of some of the states, signals and inputs."""
    for variable in problem.variables + problem.inputs:
        if (values := logged.get(variable.name)) is None:
            continue
        span = variable.span if np.isfinite(variable.span) else float(np.ptp(values))
        beyond = np.maximum(variable.low - values, values - variable.high)
        seen = f"'{variable.name}' runs from {values.min():.4g} to {values.max():.4g} in the logs"
        stated = f"its stated range [{variable.low:g}, {variable.high:g}]"
        if (share := float((beyond > _OUTSIDE_SHARE * span).mean())) > 0:
            cause = f"{seen}, outside {stated} in {100 * share:.2g} % of the samples."
            if np.quantile(beyond, _FAR_QUANTILE) > span:
                yield unit_mistake(cause, variable.name)
            else:
                yield Finding(
                    cause, "Widen the range, or check the column.", variable.name, Severity.DOUBTFUL
                )
        elif variable in problem.states and 0 < np.abs(values).max() < _TINY_SHARE * span:
            yield Finding(
                f"{seen}, which is a tiny part of {stated}.",
                "Narrow the range; or, if this is a unit mistake, convert it under [log.columns].",
                variable.name,
                Severity.DOUBTFUL,
            )
