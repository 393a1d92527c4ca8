"""Saying which end stops the logs touch, and how much was left out for it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cbfgen.findings import Finding, Severity
from cbfgen.logs.run import Contact, Run


def contact_findings(runs: Sequence[Run]) -> Iterator[Finding]:
    stops = defaultdict[tuple[str, bool], list[Contact]](list)
    for contact in (one for run in runs for one in run.contacts):
        stops[contact.state, contact.clear > contact.level].append(contact)
    for (state, is_below), own in stops.items():
        impacts, rest = (
            sum(one.is_impact for one in own),
            sum(one.end - one.start for one in own if not one.is_impact),
        )
        parts = [f"{impacts} impact(s)"] * bool(impacts) + [f"{rest:.3g} s on it"] * bool(rest)
        clear = (max if is_below else min)(one.clear for one in own)
        # As many decimals as tell the two apart.
        decimals = max(1 - int(np.floor(np.log10(abs(own[0].clear - own[0].level)))), 0)
        level, side = np.median([one.level for one in own]), ">" if is_below else "<"
        yield Finding(
            f"the logs touch an end stop or the ground at {state} = {level:.{decimals}f}. The fit left out "
            f"{' and '.join(parts)}, and the filter does not know of it.",
            f'To choose the rows yourself, add keep = "{state} {side} {clear:.{decimals}f}" under [log].',
            "log.keep",
            Severity.DOUBTFUL,
        )
