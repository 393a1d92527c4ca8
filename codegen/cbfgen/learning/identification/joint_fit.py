"""How the responses of a robot's joints are judged, whether its commands are torques or positions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array
from cbfgen.learning.actuator import Response
from cbfgen.learning.gp.regression import IMMATERIAL
from cbfgen.learning.identification.prediction import BLOCKS, is_better
from cbfgen.learning.labels.labels import rms


class JointFit(ABC):
    """A `responses.Fit` that regresses each of J joints' commands on its motion, over W windows."""

    @abstractmethod
    def errors(self, responses: Sequence[Response]) -> Array:
        """What the regression leaves, as a share of each joint's own spread. Shape (W, J)."""

    def misfits(self, responses: Sequence[Response]) -> Array:
        return np.log(np.square(self.errors(responses)).mean(axis=0) + (IMMATERIAL / 2) ** 4)

    def evidence(self, gain: Array) -> float:
        """What the regression lacks lasts for many windows, so only blocks count as independent."""
        return float(gain.sum() * BLOCKS)

    def predicts_better(self, responses: Sequence[Response], others: Sequence[Response]) -> bool:
        blocks = (
            np.array([rms(part) for part in np.array_split(self.errors(one), BLOCKS)])
            for one in (responses, others)
        )
        return is_better(*blocks)
