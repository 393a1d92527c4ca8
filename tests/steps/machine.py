"""A machine whose model takes no time to make.

A learned one takes its GPs from a stored bundle. A backup is stated in full, and its rollout is short.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from unittest import mock

import numpy as np

import cbfgen
from cbfgen.design.backup.strides import strides
from cbfgen.emit.options import Options
from cbfgen.fitting import fit as fitting
from cbfgen.learning.actuator import whole_periods
from cbfgen.learning.backup_record import Anchor, Backup
from cbfgen.learning.labels.selection import evenly
from support import ROOT


def braking(laws, seconds, *, rest, **settings):
    """A backup with these laws: for each controller and input, an offset and a gain on each state."""

    def backup(model):
        problem, (low, high) = model.problem, model.problem.limits
        count, limits = len(problem.states), len(problem.plain_barriers)
        dead = [whole_periods(one, problem.dt)[0] for one in model.actuators.values()] or [0]
        middle = np.array([variable.middle for variable in problem.variables]) * 0
        anchor = Anchor(middle, 0 * low, tuple(range(count)), high - low, np.full(count, 3.0))
        periods = seconds / problem.dt
        usual = {"reserve_growths": np.full(limits, 0.02), "caution": 0.1, "spare_share": 0.4}
        return Backup(
            anchor,
            np.array(laws, dtype=float),
            strides(dead, periods, periods / 4, 2),
            np.array(rest, dtype=float),
            coasting=0.2,
            integration=0.05,
            reserves=np.linspace(0.01, 0.03, limits),
            **usual | settings,
        )

    return backup


@dataclass(frozen=True, eq=False)
class Machine:
    tables: dict
    stored: str | None = None
    """The bundle in tests/fixtures whose problem the tables change."""
    backup: Callable[[cbfgen.Model], Backup] | None = None
    options: Options = field(default_factory=lambda: Options(posterior="exact"))
    entries: tuple[str, ...] = ()
    """Of steps/entries.py."""
    beta: float = 1.0
    """Widens the stored bands by this factor."""
    working_set: int | None = None
    """A smaller one than the generator's, which fills as that does among a thousand barriers."""

    @cached_property
    def model(self) -> cbfgen.Model:
        def with_backup(model):
            return replace(model, backup=self.backup and self.backup(model))

        with mock.patch.object(fitting, "with_backup", with_backup):
            if self.stored is None:
                return cbfgen.fit(self.tables)
            stored = cbfgen.load_model(ROOT / "tests" / "fixtures" / self.stored)
            stored = replace(stored, regions=tuple(_thinned(one, self.beta) for one in stored.regions))
            return fitting.redesigned(stored, stored.problem.definition | self.tables)


def _thinned(region, beta):
    """With a few of its labels, so that the exact posterior is small."""

    def thinned(process):
        some, parts = evenly(len(process.posterior.labels), 24), ("points", "y", "labels")
        posterior = replace(
            process.posterior, **{key: getattr(process.posterior, key)[some] for key in parts}
        )
        mean = process.basis.mean.copy()
        mean[process.basis.feature_rows] = posterior.feature_mean
        basis = replace(process.basis, mean=mean)
        return replace(process, posterior=posterior, basis=basis, beta=beta * process.beta)

    return replace(region, processes=tuple(map(thinned, region.processes)))
