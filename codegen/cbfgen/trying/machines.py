"""The machines that a trial drives: the learned mean, an error from within its band, and the actuators."""

from collections.abc import Sequence

import numpy as np

from cbfgen.arrays import Array, Indices, Mask
from cbfgen.dynamics.jumps import Jumps
from cbfgen.dynamics.machine import Dynamics, with_one
from cbfgen.learning.actuator import Actuator, lag_factors
from cbfgen.learning.labels.selection import evenly
from cbfgen.problem.algebra.numeric import runge_kutta
from cbfgen.trying.course import Course
from cbfgen.trying.plans import MOST_ERROR, Plans

# Far from the logs the band admits any machine, even one that the inputs cannot move. So an error is at most this many
# times the band that this share of the logged samples have.
_OVER_LOGGED, _LOGGED_SHARE, _LOGGED_SAMPLES = 3.0, 0.9, 100


class Machines:
    """One for each run. Where the GPs are on certificates, a run's machine follows that of its first target."""

    def __init__(self, course: Course, plans: Plans) -> None:
        self.course, self.error, model = course, plans.error, course.model
        self.groups: list[tuple[Dynamics, Mask]] = []
        if model.regions and course.problem.gps.states:
            self.groups = [(Dynamics(model), np.ones(len(plans), dtype=bool))]
        elif model.regions:
            firsts = plans.targets[:, 0]
            self.groups = [(Dynamics(model, int(course.targets[k])), firsts == k) for k in np.unique(firsts)]
        terms = len(course.half) + 1
        self.learned = np.zeros((len(plans), len(course.problem.variables), terms))
        self.spreads = np.zeros((len(plans), course.count, terms, terms))
        self.most = np.zeros((len(plans), course.count))
        for dynamics, rows in self.groups:
            self.most[rows] = _OVER_LOGGED * _logged_band(dynamics, course)
        self.regions = self.band_regions = course.nominal.regions(plans.start)
        self.jumps = Jumps(course.problem) if course.problem.jumps else None

    def follow_mean(self, x: Array) -> None:
        """Takes the learned part at x, for a period."""
        if self.groups:
            self.regions = self.course.nominal.regions(x)
        for dynamics, rows in self.groups:
            self.learned[rows] = dynamics.learned(x[rows], self.regions[rows])

    def follow_band(self, x: Array) -> None:
        self.band_regions = self.regions
        for dynamics, rows in self.groups:
            self.spreads[rows] = np.nan_to_num(dynamics.spreads(x[rows], self.regions[rows]))

    def slope(self, x: Array, u: Array) -> Array:
        """On the mean."""
        return self.course.nominal.mean(x, u) + np.einsum("nki,ni->nk", self.learned, with_one(u))

    def mean_at(self, x: Array, u: Array) -> Array:
        self.follow_mean(x)
        return self.slope(x, u)

    def outputs(self, x: Array, u: Array) -> Array:
        """Each is off by most of its band, to the side to which the machine errs."""
        outputs = self.course.problem.outputs
        return outputs.mean(x, u) + MOST_ERROR * np.sign(
            self.error.sum(axis=1, keepdims=True)
        ) * outputs.band(x, u)

    def advance(self, x: Array, u: Array, span: float | None = None) -> tuple[Array, Mask]:
        """The states a period on, or `span` seconds, and whether each machine was near its logs."""
        course, y = self.course, with_one(u)
        band = np.sqrt(np.abs(np.einsum("ni,nkij,nj->nk", y, self.spreads, y)))
        error = np.einsum("nki,ni->nk", self.learned, y)
        # Another region's band says nothing of this one's.
        error[:, : course.count] += (
            self.error * np.minimum(band, self.most) * (self.regions == self.band_regions)[:, None]
        )
        seconds = (course.problem.dt if span is None else span) / course.steps
        for _ in range(course.steps):
            before, x = x, runge_kutta(lambda at: course.nominal.mean(at, u) + error, x, seconds)
            if self.jumps:
                rows, after, left = self._jumped(self.jumps, before, x)
                if len(rows):
                    x[rows] = after + seconds * left * (course.nominal.mean(after, u[rows]) + error[rows])
        return x, (band <= self.most).all(axis=1)

    def _jumped(self, jumps: Jumps, before: Array, after: Array) -> tuple[Indices, Array, Array]:
        """The runs that jump between two states, where that takes them, and the share of the step that is left.

        A jump's size errs as its machine does, and its place to the side to which the machine errs.
        """
        start, end = jumps.triggers_at(before), jumps.triggers_at(after)
        shift = MOST_ERROR * np.sign(self.error.sum(axis=1, keepdims=True)) * start.width
        crosses = (start.level + shift <= 0) & (end.level + shift > 0)
        shares = np.where(crosses, (start.level + shift) / (start.level - end.level), np.inf)
        rows = np.flatnonzero(crosses.any(axis=1))
        share = shares[rows].min(axis=1, keepdims=True)
        x = before[rows] + share * (after - before)[rows]
        reset = jumps.resets_at(x, shares[rows].argmin(axis=1))
        x[:, : self.course.count] += reset.change + self.error[rows] * reset.band
        return rows, x, 1 - share


def _logged_band(dynamics: Dynamics, course: Course) -> Array:
    """Of each state, in the region where it is widest."""
    logs = [region.labels[evenly(len(region.labels), _LOGGED_SAMPLES)] for region in course.model.regions]
    bands = [
        np.nan_to_num(dynamics.band(labels.x, labels.u, labels.region)) for labels in logs if len(labels)
    ]
    return np.max([np.quantile(band, _LOGGED_SHARE, axis=0) for band in bands], axis=0)


class Actuators:
    """A dead time and a lag for each input, which start settled at `u`. A run has at most `longest` periods."""

    def __init__(self, actuators: Sequence[Actuator], dt: float, u: Array, longest: int) -> None:
        periods, self.late = np.divmod(np.round([actuator["delay"] / dt for actuator in actuators], 9), 1)
        self.periods, self.inputs = np.minimum(periods, longest).astype(int), np.arange(len(actuators))
        self.left_after, self.left_on_average = np.array([lag_factors(one["lag"], dt) for one in actuators]).T
        self.commands, self.acting, self.count = np.tile(u.T, (self.periods.max() + 2, 1, 1)), u, 0

    def take(self, u: Array) -> Array:
        """The mean of the acting inputs over the period in which `u` is commanded."""
        self.count += 1
        self.commands[self.count % len(self.commands)] = u.T
        newer, older = (
            self.commands[(self.count - self.periods - age) % len(self.commands), self.inputs].T
            for age in (0, 1)
        )
        arrived = newer + self.late * (older - newer)
        gap = self.acting - arrived
        self.acting = arrived + self.left_after * gap
        return arrived + self.left_on_average * gap
