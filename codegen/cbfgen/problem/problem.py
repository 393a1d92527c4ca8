"""A validated problem, with its expressions parsed and its certificates derived."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from cbfgen.arrays import Array
from cbfgen.findings import Finding, as_warnings
from cbfgen.problem.algebra.numeric import Evaluator, grouped, vectorised
from cbfgen.problem.barriers.certificates import Affine, Certificate, Channel, Flow, LowerError
from cbfgen.problem.barriers.families import Family
from cbfgen.problem.barriers.gps import Gps, OnCertificates, OnStates
from cbfgen.problem.calibration import Calibration, Servo
from cbfgen.problem.constraints import Constraints
from cbfgen.problem.jumps import Found, Jump
from cbfgen.problem.log_settings import LogSettings
from cbfgen.problem.outputs import OutputError, Outputs
from cbfgen.problem.regions import Regions
from cbfgen.problem.robot.rigid_bodies import Robot, Sphere
from cbfgen.problem.sensors import Revealing, Sensor, SimulatedSensor
from cbfgen.problem.variables import Variable, wrap


@dataclass(frozen=True)
class Learning:
    beta: float | str
    confidence: float
    norm_bounds: Mapping[str, float]
    """By region; empty where none is given."""
    window: float | None
    """Seconds, or None for "auto"."""
    shared: bool
    """Whether the GPs learn states' derivatives, which all certificates share. `Problem.gps` has what follows."""
    is_automatic: bool = False
    """Whether the fit chooses those states. Until it has, the channels are the states that an input drives."""
    features: tuple[str, ...] | None = None
    """As the file gives them."""
    is_kernel_only: bool = False
    """Whether the GPs are the paper's, with no explicit features and no doubt beyond the logs."""


@dataclass(frozen=True)
class Online:
    """The [online] table. Each field has an entry for each input."""

    delay: tuple[float | None, ...]
    """Seconds of dead time, or None to find it from the logs."""
    lag: tuple[float | None, ...]
    """The time constant in seconds, or None to find it from the logs."""
    slew: tuple[float, ...]
    """The largest change per second; infinite where there is no limit."""
    margins: Mapping[str, float] = field(default_factory=dict)
    """By table under [barriers], where one is stated. This field alone is not by input."""


@dataclass(frozen=True)
class StatedBackup:
    """The [backup] table. The fit derives what it leaves out."""

    inputs: tuple[sp.Expr, ...] = ()
    horizon: float | None = None


@dataclass(frozen=True)
class Plant:
    """The simulated truth. Its expressions are in the variables, the inputs and `time`."""

    time: sp.Symbol
    start: tuple[float, ...]
    duration: float
    reference: tuple[sp.Expr, ...]
    signals: tuple[sp.Expr, ...]
    noise: tuple[float, ...]
    """Standard deviation, for each state, signal and output."""
    delay: tuple[float, ...]
    lag: tuple[float, ...]
    """The actuator's dead time and time constant in seconds, for each input."""
    regions: Regions | None
    """The problem's, or the plant's own. None with regions = "auto", if its tables do not say where they hold."""
    jumps: Mapping[tuple[int, int], tuple[sp.Expr, ...]]
    """By the region that is left and the one that is entered, each state after the jump."""
    dynamics: tuple[tuple[sp.Expr, ...], ...]
    """For each region, the derivative of each state."""
    outputs: tuple[tuple[sp.Expr, ...], ...]
    """For each region, each output."""
    sensors: Mapping[str, SimulatedSensor]
    """By state and output."""
    scene: Mapping[str, tuple[sp.Expr, ...]]
    """For pictures: where each body is, along a line or in a plane."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Make one with `load_problem`. `name`, `dt` and `definition` are public; the rest may change."""

    source: str
    definition: Mapping[str, Any]
    """The problem file's content as plain data. Everything else is derived from it."""
    name: str
    dt: float
    parameters: Mapping[str, float]
    states: tuple[Variable, ...]
    signals: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    dynamics: tuple[tuple[sp.Expr, ...], ...]
    """For each state, the coefficients of y = [1, u] in its nominal derivative."""
    regions: Regions
    goals: tuple[Certificate, ...]
    barriers: tuple[Certificate, ...]
    channels: tuple[Channel, ...]
    constraints: Constraints
    cost_matrix: Array
    fallback: tuple[float, ...]
    """In the middle of the operating range, and so wherever `fallback_law` is not finite."""
    learning: Learning
    online: Online | None
    log: LogSettings
    plant: Plant | None
    outputs: Outputs
    sensors: tuple[Sensor, ...] = ()
    """Empty where every state is measured, as it is and in every period."""
    output_errors: Mapping[str, Sequence[OutputError]] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    calibration: Calibration = field(default_factory=Calibration)
    stated_dynamics: tuple[Affine, ...] = ()
    """`dynamics` without the `calibration`."""
    robot: Robot | None = None
    fitted_robot: Robot | None = None
    """With the `calibration`."""
    spheres: tuple[Sphere, ...] = ()
    joints: Mapping[str, str] = field(default_factory=dict)
    """A robot's moving joints: the name in the URDF, and the name of its position among the states."""
    servos: tuple[Servo, ...] = ()
    """Of a robot that takes positions, for each joint. Their commands are the first inputs."""
    error_terms: tuple[tuple[Affine, ...], ...] = ()
    """For each state, how its derivative changes with each physical parameter that a model often has wrong."""
    families: tuple[Family, ...] = ()
    """Their members are the last of `barriers`, in this order."""
    rates: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    """The signals under [rates], each with its time derivative."""
    automatic_rates: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each barrier or family with rate = "auto", its class-K functions; none until the fit has derived them."""
    lower_errors: Mapping[str, LowerError] = field(default_factory=dict)
    fallback_law: tuple[sp.Expr, ...] = ()
    """For each input, in x. Empty where all are constant."""
    is_format_1: bool = False
    backup: StatedBackup = field(default_factory=StatedBackup)
    remainders: tuple[sp.Expr, ...] = ()
    """What each state's nominal derivative has beyond `dynamics`, in x and u. Empty where all are affine in u."""
    finds_regions: bool = False
    """Whether the file says regions = "auto". Until a fit has found them, there is one."""
    jumps: tuple[Jump, ...] = ()
    found: Found = field(default_factory=Found)

    def __repr__(self) -> str:
        return f"<Problem {self.name} from {self.source}>"

    @property
    def warnings(self) -> list[str]:
        return as_warnings(self.findings)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The entries of x."""
        return self.states + self.signals

    @property
    def measured(self) -> tuple[Variable, ...]:
        """The entries of the online step's x."""
        return (tuple(sensor.variable for sensor in self.sensors) or self.states) + self.signals

    def places_of(self, wanted: tuple[Variable, ...]) -> list[int]:
        """In a row of the states, the signals and then the outputs."""
        everything = self.variables + self.outputs.variables
        return [everything.index(one) for one in wanted]

    @cached_property
    def derivatives(self) -> list[sp.Expr]:
        """Of the states, by the nominal model, in x and u."""
        y = [sp.S.One, *(u.symbol for u in self.inputs)]
        affine = [
            sp.Add(*(term * entry for term, entry in zip(row, y, strict=True))) for row in self.dynamics
        ]
        return [one + rest for one, rest in zip(affine, self.remainders, strict=False)] or affine

    @cached_property
    def revealing(self) -> Revealing:
        return Revealing(self.derivatives, self.outputs)

    def heights(self, x: Array, outputs: Array) -> Array:
        """Each barrier's h as it is stated, where the outputs have these values."""
        return self._heights(np.concatenate([x, outputs], axis=-1))

    @cached_property
    def _heights(self) -> Evaluator:
        stated = [barrier.outputs.h if barrier.outputs else barrier.levels[0] for barrier in self.barriers]
        return vectorised(stated, [one.symbol for one in self.variables + self.outputs.variables])

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.states, self.signals, self.dynamics, self.rates, self.lower_errors)

    @cached_property
    def gps(self) -> Gps:
        return (OnStates if self.learning.shared else OnCertificates)(
            self.flow, self.certificates, self.channels
        )

    @property
    def certificates(self) -> tuple[Certificate, ...]:
        """In the order of the cones."""
        return self.goals + self.barriers

    @cached_property
    def rated_barriers(self) -> tuple[Certificate, ...]:
        return tuple(barrier for barrier in self.barriers if not barrier.is_plain)

    @cached_property
    def plain_barriers(self) -> tuple[int, ...]:
        """The places among `barriers` of those with no rate."""
        return tuple(index for index, barrier in enumerate(self.barriers) if barrier.is_plain)

    @property
    def has_torques(self) -> bool:
        """Whether it is a robot whose commands are torques."""
        return bool(self.error_terms) and not self.servos

    @property
    def looks_ahead(self) -> bool:
        """Whether a barrier has no rate, so that the step rolls a backup controller forward."""
        return bool(self.plain_barriers)

    @property
    def single_barriers(self) -> tuple[Certificate, ...]:
        """Those that belong to no family."""
        return self.barriers[: len(self.barriers) - sum(len(family.members) for family in self.families)]

    @cached_property
    def pieces(self) -> dict[str, list[int]]:
        """For each barrier as the file states it, the places of its smooth pieces among `barriers`."""
        found: dict[str, list[int]] = {}
        for index, barrier in enumerate(self.barriers):
            found.setdefault(barrier.stated_name, []).append(index)
        return found

    @property
    def levels(self) -> list[sp.Expr]:
        """Every barrier's h and psi. The safe set is where all are non-negative."""
        return [level for barrier in self.barriers for level in barrier.levels]

    @property
    def coordinates(self) -> dict[sp.Expr, float]:
        """What any channel's kernel measures distance in, each once, with its span."""
        return dict(pair for channel in self.channels for pair in channel.coordinates)

    @property
    def cost(self) -> tuple[float, ...]:
        """The diagonal of the cost matrix."""
        return tuple(np.diag(self.cost_matrix).tolist())

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        return np.array([u.low for u in self.inputs]), np.array([u.high for u in self.inputs])

    def evaluator(self, expressions: Sequence[sp.Expr]) -> Evaluator:
        """The expressions as a function of x."""
        return vectorised(expressions, [variable.symbol for variable in self.variables])

    def fallback_at(self, x: Array) -> Array:
        """Shape (N, m), or (m,) for one state."""
        stated = self.evaluator(self.fallback_law or [sp.Float(u) for u in self.fallback])(
            wrap(self.variables, x)
        )
        return np.clip(np.where(np.isfinite(stated), stated, self.fallback), *self.limits)

    def remainders_at(self, x: Array, u: Array) -> Array:
        """Shape (N, states), or (states,) for one state."""
        return self._remainders(np.concatenate([x, u], axis=-1))

    @cached_property
    def _remainders(self) -> Evaluator:
        symbols = [one.symbol for one in self.variables + self.inputs]
        return vectorised(self.remainders or [sp.S.Zero] * len(self.states), symbols)

    def grouped_evaluator(self, groups: Sequence[Sequence[sp.Expr]]) -> Callable[[Array], Iterator[Array]]:
        """Each group of expressions in turn, as a function of x."""
        return grouped(groups, [variable.symbol for variable in self.variables])
