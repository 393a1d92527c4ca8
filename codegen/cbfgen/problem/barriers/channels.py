"""Channels: the quantities whose derivatives the GPs learn, and the certificates that each one serves."""

from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp

from cbfgen.problem.algebra.conditions import compared
from cbfgen.problem.algebra.graph import symbols_in
from cbfgen.problem.algebra.numeric import vectorised
from cbfgen.problem.barriers.certificates import Certificate, Channel, Flow
from cbfgen.problem.regions import Regions
from cbfgen.problem.variables import sample

# Two gradients are the same if they agree to this relative error at this many random states.
_SAME_GRADIENT = 1e-12
_GRADIENT_PROBES = 64


def driven_states(flow: Flow) -> list[str]:
    """The states whose derivative holds an input."""
    return [
        state.name
        for state, row in zip(flow.states, flow.dynamics, strict=True)
        if any(gain != 0 for gain in row[1:])
    ]


def certificate_channels(
    flow: Flow, certificates: Sequence[Certificate], features: Collection[str] | None, *, merge: bool = True
) -> tuple[Channel, ...]:
    """The paper's channels, one for each certificate.

    With `merge`, barriers whose gradients are the same up to sign share one, as their errors are then too.
    """
    variables = flow.states + flow.signals
    chosen = {v.symbol for v in variables if features is None or v.name in features}
    groups = _same_gradients(flow, certificates) if merge else [[(k, 1)] for k in range(len(certificates))]
    channels = []
    for group in groups:
        first = certificates[group[0][0]]
        seen = chosen | symbols_in(first.gradient)
        own = tuple(variable for variable in variables if variable.symbol in seen)
        channels.append(Channel(first.name, first.top, first.derivative, own, serves=tuple(group)))
    return tuple(channels)


def state_channels(
    flow: Flow,
    certificates: Sequence[Certificate],
    regions: Regions,
    learned: Collection[str],
    features: Collection[str] | None,
) -> tuple[Channel, ...]:
    """One channel for each `learned` state. Default features leave out what only the certificates use."""
    variables = flow.states + flow.signals
    chosen = {v.symbol for v in variables if features is None or v.name in features}
    if features is None:
        used = symbols_in([e for c in certificates for e in (*c.levels, *c.nominal)])
        chosen -= used - _machine(flow, learned) - symbols_in(compared(*regions.conditions))
    own = tuple(variable for variable in variables if variable.symbol in chosen)
    return tuple(
        Channel(state.name, state.symbol, row, own)
        for state, row in zip(flow.states, flow.dynamics, strict=True)
        if state.name in learned
    )


def sources_of(channels: Sequence[Channel]) -> list[tuple[int, int]]:
    """For each certificate, in order, its channel and the sign of its gradient. Empty for channels of states."""
    found = {k: (c, sign) for c, channel in enumerate(channels) for k, sign in channel.serves}
    return [found[k] for k in sorted(found)]


def _same_gradients(flow: Flow, certificates: Sequence[Certificate]) -> list[list[tuple[int, int]]]:
    """Groups of (certificate, sign). Each goal stands alone, since its band is not there for safety."""
    variables = flow.states + flow.signals
    evaluate = vectorised([s for c in certificates for s in c.gradient], [v.symbol for v in variables])
    values = evaluate(sample(variables, _GRADIENT_PROBES)).reshape(_GRADIENT_PROBES, len(certificates), -1)
    groups: list[list[tuple[int, int]]] = []
    for k, certificate in enumerate(certificates):
        matches = (
            (group, sign)
            for group in groups
            for sign in (1, -1)
            if certificate.weight is None
            and certificates[group[0][0]].weight is None
            and np.allclose(values[:, k], sign * values[:, group[0][0]], rtol=_SAME_GRADIENT, atol=0)
        )
        if match := next(matches, None):
            match[0].append((k, match[1]))
        else:
            groups.append([(k, 1)])
    return groups


def _machine(flow: Flow, learned: Collection[str]) -> set[sp.Symbol]:
    """The machine's own variables: states that inputs or learned states move, and what drives the learned."""
    rows = {state.symbol: symbols_in(row) for state, row in zip(flow.states, flow.dynamics, strict=True)}
    moved = {sp.Symbol(name) for name in (*learned, *driven_states(flow))}
    drivers = {symbol for state in moved for symbol in rows[state]}
    for _ in rows:
        moved |= {state for state, symbols in rows.items() if symbols & moved}
    # A state that the machine moves, but that nothing depends on, is bookkeeping for the certificates.
    return drivers | {sp.Symbol(name) for name in learned} | (moved & set().union(*rows.values()))
