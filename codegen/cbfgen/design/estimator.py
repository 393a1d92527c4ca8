"""The settings of the state estimator. docs/sensors.md gives its equations.

It allows for the error that the logs show, and beside that for a machine that changes. The more it allows for the
latter, the sooner it follows a change, and the more noise and doubt it has. It gets the most that leaves the input
quiet and costs little room.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from cbfgen.arrays import Array
from cbfgen.design import online_settings as online
from cbfgen.design.expected import response_time
from cbfgen.design.observer import DESIGN_CHANGE, LARGEST_GAIN
from cbfgen.design.quiet import QUIET
from cbfgen.design.steady_state import LinearSensor, Settled, settled
from cbfgen.dynamics.machine import Dynamics, input_ranges
from cbfgen.learning.fit_summary import OutputSummary
from cbfgen.learning.labels.labels import rms
from cbfgen.learning.labels.selection import evenly
from cbfgen.learning.model import Model
from cbfgen.learning.sensors.record import Accuracy, Entry, EstimatorSettings, SensorFacts, SensorSettings
from cbfgen.learning.sensors.recovery import Evidence
from cbfgen.learning.sensors.roles import roles_of
from cbfgen.learning.sensors.smoother import Linearised
from cbfgen.problem.barriers.channels import driven_states
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.load_online import MAX_DELAY_PERIODS
from cbfgen.problem.sensors import Sensor

# A jump's band is about this many deviations. Its moment may be anywhere in a substep, which has that variance.
BAND_DEVIATIONS, TIMING_VARIANCE = 2.0, 1 / 12
# The numbers that the C and the reference share.
GATE = 5.0
"""Standard deviations, within which an innovation is believed."""
JUMP_GATES = 3.0
"""A disagreement of this many gates is a jump of the sensor, and no motion of the machine."""
PROVEN = 5
"""Samples in a row that must fit, before the estimate is trusted over a sensor."""
PATIENCE = 2
"""Timeouts, after which a sensor that disagrees is believed."""
TRAVEL_TIMEOUTS = 4
"""A move that shows a value to be frozen is forgotten over this many."""
NOISY_CHANGE = 0.01
"""In deviations. A noisy sensor whose value repeats after a larger change has lost its noise, and so is frozen."""
FAR = 1e4
"""Ranges from the middle, beyond which a value is none."""

# The deviations of a push that are tried, over the most that the inputs do. A gain's is this many times that.
_SHARES = np.geomspace(0.1, 3e-4, 12)
_GAIN_PER_SHARE, _MOST_GAIN_DEVIATION = 4.0, 0.2
# A changed gain is forgotten over this many of the quickest time constants, and a bias over that many periods.
_GAIN_MEMORY, _BIAS_MEMORY = 100.0, 1000
# The estimate's deviation costs little room below these shares of a driven and of another state's range, or below
# this many times the least that it can be.
_DRIVEN_DOUBT, _OTHER_DOUBT, _OVER_LEAST = 0.006, 0.001, 1.5
# At least this share of the held-out error is the model's, and not the labels' noise. It lasts for that many windows.
_LEAST_OWN_ERROR, _ERROR_WINDOWS = 0.2, 4.0
# A derivative that has no push errs by at least this share of its usual size.
_LEAST_ERROR = 0.005
# A push is at most this many times what the inputs do.
_LARGEST_PUSH = 4.0
# A hidden state starts within its range by three deviations.
_START_DEVIATIONS = 6
# Of a range: the least noise, and the least move or disagreement that counts. An input can move an output by more.
_LEAST_NOISE, _TOLERANCE, _OUTPUT_TOLERANCE = 1e-6, 0.0025, 0.25
# Noise of less than this share of the range may be rounding.
_CLEAR_NOISE = 5e-6
# Without logs, an output's bias may be this share of its range. It changes by at least that share of itself a period.
_UNKNOWN_BIAS, _LEAST_BIAS_CHANGE = 0.02, 0.1
# A timeout lasts for this many samples, and at least for a second or for that many periods, whichever is less.
_TIMEOUT_SAMPLES, _TIMEOUT_PERIODS = 5, 100
# A substep lasts at most this many time constants of the fastest mode.
_LONGEST_SUBSTEP, _MOST_SUBSTEPS = 0.7, 32
_POINTS, _SAMPLES = 3, 300


class Logged(NamedTuple):
    sensors: Evidence
    outputs: Mapping[str, Mapping[str, OutputSummary]]
    window: float
    noise: Array
    """Of the labels of each channel."""


def with_estimator(model: Model, logged: Logged | None = None) -> Model:
    """Its `noise` becomes that of the estimate, which is what the filter will see."""
    if not model.problem.sensors:
        return model
    facts = {sensor.name: _facts(model.problem, sensor, logged) for sensor in model.problem.sensors}
    model = replace(model, sensors=facts)
    settings = _Design(model, logged).settings()
    return replace(
        model, estimator=settings, noise={name: own["jitter"] for name, own in settings["accuracy"].items()}
    )


def _facts(problem: Problem, sensor: Sensor, logged: Logged | None) -> SensorFacts:
    """As stated, else as logged, else as [plant] has it."""
    found = SensorFacts(
        noise=online.ASSUMED_NOISE * sensor.variable.span, resolution=0.0, delay=0.0, period=problem.dt
    )
    if logged:
        found = logged.sensors.facts[sensor.name]
        if sensor.name not in logged.sensors.exact and (regions := logged.outputs.get(sensor.name)):
            found = found | {"noise": max(own["noise"] for own in regions.values())}
    elif problem.plant:
        own = problem.plant.sensors[sensor.name]
        found = SensorFacts(
            noise=own.noise, resolution=own.resolution, delay=own.delay, period=max(own.period, problem.dt)
        )
    return SensorFacts(
        noise=found["noise"] if sensor.noise is None else sensor.noise,
        resolution=found["resolution"] if sensor.resolution is None else sensor.resolution,
        delay=found["delay"] if sensor.delay is None else sensor.delay,
        period=sensor.period or found["period"],
    )


class _Design:
    def __init__(self, model: Model, logged: Logged | None) -> None:
        problem = self.problem = model.problem
        self.model, self.logged, self.dt, self.count = model, logged, problem.dt, len(problem.states)
        self.names, driven = [state.name for state in problem.states], driven_states(problem.flow)
        self.is_driven = np.isin(self.names, driven)
        x, u = online.states_and_inputs(model)
        self.effects = online.effects_of(problem, x, u)
        low, high = input_ranges(problem, x)
        gains = np.nan_to_num(Dynamics(model).coefficients(x[:_SAMPLES])[:, : self.count, 1:])
        self.swings = np.where(
            self.is_driven, np.median(np.linalg.norm(gains * (high - low), axis=2), axis=0), np.inf
        )
        self.speeds = rms(np.nan_to_num(Dynamics(problem).mean(x, u), posinf=0, neginf=0))[: self.count]
        points = evenly(len(x), _POINTS)
        self.acting = np.einsum(
            "nji,ni->nj",
            np.nan_to_num(Dynamics(problem).coefficients(x[points]))[:, : self.count, 1:],
            u[points],
        )
        self.slopes = Linearised(problem)(x[points], u[points])[1]
        self.fastest = float(
            np.quantile(
                np.abs(np.linalg.eigvals(Linearised(problem)(x, u)[1][:, : self.count])).max(axis=1), 0.9
            )
        )

        exact = (logged.sensors if logged else roles_of(problem, model.sensors)).exact
        learned = [channel.name for channel in problem.channels if model.regions]
        self.pushed = [
            j for j, name in enumerate(self.names) if name in driven + learned and name not in exact
        ]
        self.biased = [name for name in problem.outputs.names if name in self._measured and name not in exact]
        response = max(max(map(response_time, model.actuators.values())), self.dt)
        most = online.MOST_BANDWIDTH_PER_PERIOD if logged else online.UNTRIED_BANDWIDTH_PER_PERIOD
        self.bandwidth = min(most / self.dt, online.MOST_BANDWIDTH_PER_LAG / response)

    @property
    def _measured(self) -> list[str]:
        return [sensor.name for sensor in self.problem.sensors]

    def settings(self) -> EstimatorSettings:
        tried = [self._entries(share) for share in _SHARES]
        found, variances = self._settled(tried)
        deviation, jitter = np.sqrt(found.variance[:, : self.count]), np.sqrt(found.jitter)
        pushes = slice(self.count, self.count + len(self.pushed))
        spans = np.array([state.span for state in self.problem.states])
        allowed = np.maximum(
            np.where(self.is_driven, _DRIVEN_DOUBT, _OTHER_DOUBT) * spans, _OVER_LEAST * deviation[-1]
        )
        quiet = np.maximum(QUIET * self.swings[self.pushed], _OVER_LEAST * jitter[-1, pushes])
        best = int(((deviation <= allowed).all(axis=1) & (jitter[:, pushes] <= quiet).all(axis=1)).argmax())

        accuracy = {
            name: Accuracy(
                deviation=float(deviation[best, j]),
                jitter=float(jitter[best, j]),
                push_jitter=0.0,
                bandwidth=self.bandwidth,
            )
            for j, name in enumerate(self.names)
        }
        for k, j in enumerate(self.pushed):
            # This inverts `reaction_time`.
            periods = max(float(found.reaction[best, k]), 1.1)
            accuracy[self.names[j]]["bandwidth"] = math.log((periods + 1) / (periods - 1)) / self.dt
            accuracy[self.names[j]]["push_jitter"] = float(jitter[best, self.count + k])
        slacks = found.innovation[best] @ (2 * DESIGN_CHANGE * self.effects[self.pushed])
        sensors = {
            sensor.name: self._sensor(sensor, float(variance), float(slack))
            for sensor, variance, slack in zip(self.problem.sensors, variances[best], slacks, strict=True)
        }
        substeps = int(np.clip(math.ceil(self.fastest * self.dt / _LONGEST_SUBSTEP), 1, _MOST_SUBSTEPS))
        return EstimatorSettings(entries=tried[best], sensors=sensors, accuracy=accuracy, substeps=substeps)

    def _entries(self, share: float) -> list[Entry]:
        dt, states, pushes, gains = self.dt, [], [], []
        for j, state in enumerate(self.problem.states):
            effect, name = float(self.effects[j]), state.name
            walk = max(_LEAST_ERROR * self.speeds[j] * dt, 1e-2 * _LEAST_NOISE * state.span) ** 2
            if j in self.pushed:
                error, seconds = self._learned_error(name)
                change = (share * effect) ** 2
                walk = dt * (change / self.bandwidth + error**2 * seconds)
                of_push = dt * (change * self.bandwidth + error**2 / (_ERROR_WINDOWS * seconds))
                prior, most = change + error**2, (effect + error) ** 2
                pushes.append(
                    Entry(
                        kind="push",
                        of=name,
                        start=0.0,
                        prior=prior,
                        most=most,
                        walk=of_push,
                        decay=1.0,
                        bound=_LARGEST_PUSH * (effect + error),
                    )
                )
                if self.is_driven[j]:
                    prior, decay = (
                        min(_GAIN_PER_SHARE * share, _MOST_GAIN_DEVIATION) ** 2,
                        math.exp(-self.bandwidth * dt / _GAIN_MEMORY),
                    )
                    gains.append(
                        Entry(
                            kind="gain",
                            of=name,
                            start=0.0,
                            prior=prior,
                            most=2 * prior,
                            walk=prior * (1 - decay**2),
                            decay=decay,
                            bound=LARGEST_GAIN,
                        )
                    )
            elif self.logged and name not in self.logged.sensors.exact:
                walk = max(walk, float(self.logged.sensors.steps[j]) ** 2)
            start = state.rest
            prior = (
                state.span**2
                if name in self._measured
                else ((state.span + 2 * abs(start - state.middle)) / _START_DEVIATIONS) ** 2
            )
            states.append(
                Entry(
                    kind="state",
                    of=name,
                    start=start,
                    prior=prior,
                    most=state.span**2,
                    walk=float(walk),
                    decay=1.0,
                    bound=FAR * state.span + abs(start - state.middle),
                )
            )
        return [*states, *pushes, *gains, *map(self._bias, self.biased)]

    def _learned_error(self, name: str) -> tuple[float, float]:
        """The RMS error of a state's learned derivative, without the labels' noise; and how long it lasts."""
        channels = [channel.name for channel in self.problem.channels]
        if self.logged is None or name not in channels:
            return 0.0, self.dt
        c = channels.index(name)
        error = max(float(rms(region.processes[c].held_out_error)) for region in self.model.regions)
        own = math.sqrt(max(error**2 - self.logged.noise[c] ** 2, (_LEAST_OWN_ERROR * error) ** 2))
        # A Hann window is worth two thirds of its length.
        return own, max(2 / 3 * self.logged.window, self.dt)

    def _bias(self, name: str) -> Entry:
        span = self.problem.outputs.variables[self.problem.outputs.names.index(name)].span
        size, change = _UNKNOWN_BIAS * span, 0.0
        if self.logged and (regions := self.logged.outputs.get(name, {}).values()):
            size = max(*(own["band"] / 3 for own in regions), _LEAST_NOISE * span)
            change = max(own["change"] for own in regions) * math.sqrt(
                self.dt / max(self.model.sensors[name]["period"], self.dt)
            )
        walk = max(change, _LEAST_BIAS_CHANGE * size) ** 2
        return Entry(
            kind="bias",
            of=name,
            start=0.0,
            prior=size**2,
            most=4 * size**2 + walk,
            walk=walk,
            decay=1 - 1 / _BIAS_MEMORY,
            bound=span,
        )

    def _timing(self, name: str) -> tuple[int, int, float]:
        """The periods by which a sensor is late, and between its samples; and its `reach`."""
        facts = self.model.sensors[name]
        late = int(np.clip(round(facts["delay"] / self.dt), 0, MAX_DELAY_PERIODS))
        # Further back than the fastest mode lasts, the present says nothing of the past.
        return late, max(round(facts["period"] / self.dt), 1), self.dt / max(late * self.dt * self.fastest, 1)

    def _settled(self, tried: list[list[Entry]]) -> tuple[Settled, Array]:
        """For each set of entries, the median over some states; and the variance that each sensor is given."""
        first, count, points = tried[0], self.count, len(self.slopes)
        walk, prior, most = (
            np.repeat([[dict(one)[key] for one in own] for own in tried], points, axis=0)
            for key in ("walk", "prior", "most")
        )
        slope = np.zeros((points, len(first), len(first)))
        slope[:, :count, :count] = self.slopes[:, :count]
        for place, entry in enumerate(first):
            if entry["kind"] in ("push", "gain"):
                j = self.names.index(entry["of"])
                slope[:, j, place] = 1 if entry["kind"] == "push" else self.acting[:, j]
        transition = np.array([entry["decay"] for entry in first])[:, None] * expm(slope * self.dt)
        sensors = []
        for sensor in self.problem.sensors:
            row = np.tile(
                [float(one["of"] == sensor.name and one["kind"] in ("state", "bias")) for one in first],
                (points, 1),
            )
            if sensor.name not in self.names:
                row[:, :count] = self.slopes[:, count + self.problem.outputs.names.index(sensor.name)]
            facts, (late, period, reach) = self.model.sensors[sensor.name], self._timing(sensor.name)
            noise = max(
                facts["noise"] ** 2 + facts["resolution"] ** 2 / 12,
                (_LEAST_NOISE * sensor.variable.span) ** 2,
            )
            once = np.einsum("pj,pjk->pk", row, slope)
            twice = np.einsum("pj,pjk->pk", once, slope)
            rows = [
                np.tile(row - back * once + back**2 / 2 * twice, (len(tried), 1))
                for back in reach * np.arange(late + 1)
            ]
            # A late sample has missed what has happened since. Its own error often lasts as long, as an average's does.
            missed = sum(((own**2 * walk).sum(axis=1) for own in rows[:-1]), np.zeros(len(walk)))
            # At rest on the edge of a step, a value is off by half a step all the time.
            sensors.append(
                LinearSensor(
                    rows[-1],
                    noise * max(late / period, 1) + missed,
                    noise + facts["resolution"] ** 2 * (1 / 4 - 1 / 12),
                    period,
                )
            )
        found = settled(
            np.tile(transition, (len(tried), 1, 1)),
            walk,
            prior,
            most,
            sensors,
            range(count, count + len(self.pushed)),
        )
        variances = np.column_stack([sensor.variance for sensor in sensors])
        *parts, variances = (
            np.median(part.reshape(len(tried), points, *part.shape[1:]), axis=1)
            for part in (*found, variances)
        )
        return Settled(*parts), variances

    def _sensor(self, sensor: Sensor, variance: float, slack: float) -> SensorSettings:
        facts, (late, period, reach) = self.model.sensors[sensor.name], self._timing(sensor.name)
        tolerance = max(_TOLERANCE * sensor.variable.span, 2 * facts["resolution"] + GATE * facts["noise"])
        is_known = self.logged or self.problem.plant or sensor.noise
        is_noisy = is_known and facts["noise"] > max(facts["resolution"], _CLEAR_NOISE * sensor.variable.span)
        if sensor.name in self.biased:
            output = self.problem.outputs.listed[self.problem.outputs.names.index(sensor.name)]
            acts_at_once = output.nominal.has(*(u.symbol for u in self.problem.inputs))
            slack = max(slack, _OUTPUT_TOLERANCE * output.variable.span * acts_at_once, output.radius)
            tolerance = max(tolerance, slack)
        timeout = sensor.timeout or max(
            _TIMEOUT_SAMPLES * period * self.dt, min(1.0, _TIMEOUT_PERIODS * self.dt)
        )
        return SensorSettings(
            variance=variance,
            slack=slack + facts["resolution"],
            tolerance=tolerance,
            noise=facts["noise"] if is_noisy else 0.0,
            reach=reach,
            late=late,
            period=period,
            timeout=int(np.clip(math.floor(timeout / self.dt + 1e-6), 1, 10**8)),
        )
