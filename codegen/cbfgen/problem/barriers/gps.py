"""The two places where the GPs can sit, behind one interface: on states' derivatives, or on certificates'."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from cbfgen.arrays import Array, Mask
from cbfgen.problem.algebra.numeric import Evaluator, vectorised
from cbfgen.problem.barriers.certificates import Certificate, Channel, Flow
from cbfgen.problem.barriers.channels import driven_states, sources_of
from cbfgen.problem.variables import sample

# A gradient counts as vanishing below this share of its median at this many states.
_FLAT, _PROBES = 0.1, 128


@dataclass(frozen=True)
class Gps(ABC):
    """How the errors that a region's GPs learn, one for each channel, reach the cones and the states."""

    flow: Flow
    certificates: tuple[Certificate, ...]
    channels: tuple[Channel, ...]

    @property
    @abstractmethod
    def states(self) -> list[int]:
        """The state that each channel learns. Empty where the channels are certificates."""

    @property
    def per_cone(self) -> int:
        """How many GPs add up in one cone."""
        return len(self.states) or 1

    @property
    def goals(self) -> int:
        """How many channels, at the start, serve goals alone. Their bands are not there for safety."""
        return 0 if self.states else sum(one.weight is not None for one in self.certificates)

    def point_of(self, channel: int) -> int:
        """The first channel with the same coordinates and regressors. The GPs on states all see one point."""
        return 0 if self.states else channel

    @abstractmethod
    def gradient(self, channel: int) -> tuple[sp.Expr, ...]:
        """Of the quantity that the channel learns, by state."""

    @abstractmethod
    def in_cones(self, x: Array) -> Array:
        """The factor on each channel's error in each cone. It broadcasts to (N, certificates, channels)."""

    @abstractmethod
    def in_states(self, x: Array, certificate: int | None) -> dict[int, Array]:
        """By channel, the factor on its error in each state's derivative, as one certificate sees it. (N, states)."""

    def _evaluator(self, expressions: Sequence[sp.Expr]) -> Evaluator:
        return vectorised(expressions, [one.symbol for one in self.flow.states + self.flow.signals])


class OnStates(Gps):
    """All certificates share the GPs. A certificate's error is its gradient times the states' errors."""

    @cached_property
    def states(self) -> list[int]:
        names = [state.name for state in self.flow.states]
        return [names.index(channel.name) for channel in self.channels]

    def gradient(self, channel: int) -> tuple[sp.Expr, ...]:
        return tuple(sp.Integer(int(k == self.states[channel])) for k in range(len(self.flow.states)))

    def in_cones(self, x: Array) -> Array:
        return self._slopes(x).reshape(len(x), len(self.certificates), -1)

    def in_states(self, x: Array, certificate: int | None) -> dict[int, Array]:
        rows = np.eye(len(self.flow.states))[self.states]
        return {c: np.tile(row, (len(x), 1)) for c, row in enumerate(rows)}

    @cached_property
    def _slopes(self) -> Evaluator:
        return self._evaluator([one.gradient[k] for one in self.certificates for k in self.states])


class OnCertificates(Gps):
    """The paper's. Such a GP does not say which state is wrong, so its error is put down to those that inputs drive."""

    @property
    def states(self) -> list[int]:
        return []

    def gradient(self, channel: int) -> tuple[sp.Expr, ...]:
        return self.certificates[self.channels[channel].serves[0][0]].gradient

    def in_cones(self, x: Array) -> Array:
        channels, signs = np.array(sources_of(self.channels)).T
        return np.asarray(signs[:, None] * np.eye(len(self.channels))[channels])[None]

    def in_states(self, x: Array, certificate: int | None) -> dict[int, Array]:
        if certificate is None:
            return {}
        channel, _ = sources_of(self.channels)[certificate]
        slopes = np.nan_to_num(self._gradients[channel](x)) * self._is_driven
        return {
            channel: slopes / np.maximum((slopes**2).sum(axis=1, keepdims=True), self._least_squares[channel])
        }

    @cached_property
    def _least_squares(self) -> list[float]:
        """Where a certificate's gradient vanishes, its error says nothing of the states'."""
        x = sample(self.flow.states + self.flow.signals, _PROBES)
        squares = [(np.nan_to_num(gradient(x)) * self._is_driven) ** 2 for gradient in self._gradients]
        return [max(_FLAT**2 * float(np.median(own.sum(axis=1))), np.finfo(float).tiny) for own in squares]

    @cached_property
    def _is_driven(self) -> Mask:
        return np.isin([state.name for state in self.flow.states], driven_states(self.flow))

    @cached_property
    def _gradients(self) -> list[Evaluator]:
        return [self._evaluator(self.gradient(channel)) for channel in range(len(self.channels))]
