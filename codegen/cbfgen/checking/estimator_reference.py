"""The state estimator in NumPy, written from docs/sensors.md. It shares only its settings with the C."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from cbfgen.arrays import Array
from cbfgen.design import estimator as rules
from cbfgen.design import observer
from cbfgen.design.margins import NOISE_DEVIATIONS
from cbfgen.dynamics.jumps import Jumps
from cbfgen.learning.model import Model
from cbfgen.learning.sensors.record import USUAL_SPARE, SensorSettings
from cbfgen.learning.sensors.smoother import Linearised
from cbfgen.problem.variables import Variable, wrap


class Sight(Enum):
    BLIND = auto()
    """A sensor has given no value yet."""
    TIMED_OUT = auto()
    FRESH = auto()


@dataclass
class Heard:
    """One sensor's memory. NAME_sensor of the C has the same fields."""

    last: float = 0.0
    step: float = 0.0
    travel: float = 0.0
    offset: float = 0.0
    growth: float = 0.0
    zero: float = 0.0
    past: Array = field(default_factory=lambda: np.zeros(1))
    age: int = 0
    waited: int = 0
    streak: int = 0
    missed: int = 0
    has_value: bool = False
    holds: bool = False
    is_proven: bool = False
    is_frozen: bool = False


def _is_value(variable: Variable, value: float) -> bool:
    return abs(value - variable.middle) < rules.FAR * variable.span


class Estimator:
    """It stands in for the observers, and so has their `excess`, `lasting` and `departure`."""

    def __init__(self, model: Model, roundoff: float) -> None:
        assert model.estimator is not None
        assert model.online is not None
        problem = self._problem = model.problem
        self._settings, self._count, self._roundoff = model.estimator, len(problem.states), roundoff
        self._states, entries = model.online["states"].values(), model.estimator["entries"]
        self._start, self._prior, self._most, self._walk, self._decay, self._bound = (
            np.array([dict(one)[key] for one in entries], dtype=float)
            for key in ("start", "prior", "most", "walk", "decay", "bound")
        )

        def picks(kinds: tuple[str, ...], variables: tuple[Variable, ...]) -> Array:
            found = [
                [one["kind"] in kinds and one["of"] == variable.name for one in entries]
                for variable in variables
            ]
            return np.array(found, dtype=float).reshape(len(variables), len(entries))

        self._pushes, self._gains = picks(("push",), problem.states), picks(("gain",), problem.states)
        self._own = picks(("state", "bias"), problem.states + problem.outputs.variables)
        names = [one.name for one in problem.states + problem.outputs.variables]
        self._places = [names.index(sensor.name) for sensor in problem.sensors]
        self._motion, self._slopes = (
            problem.evaluator([term for row in problem.dynamics for term in row]),
            Linearised(problem),
        )
        self._jumps = Jumps(problem) if problem.jumps else None
        self._spare = 4 * len(entries) * roundoff
        self.band = self.effect = np.zeros(self._count)
        self.widest = self.reach = np.zeros(len(entries))
        """The largest variances of the last period, and the most that its samples' sizes could add to the mean.
        Rounding goes with these."""
        self.cancelled, self.moved = 0.0, self.reach
        """The most that earlier samples had shrunk a variance which a sample read, and the corrections' sizes."""
        self.review: Callable[[], None] = lambda: None
        """Called when a period's estimate stands, before anything is concluded from it."""
        self.forget()

    def forget(self) -> None:
        problem = self._problem
        self.mean, self.covariance = self._start.copy(), np.diag(self._prior)
        self.signals = np.array([signal.middle for signal in problem.signals])
        self.heard = [Heard(past=np.zeros(own["late"] + 1)) for own in self._settings["sensors"].values()]
        self.doubt, self.lost = self._doubt(), np.zeros(len(problem.barriers))
        self.has_forgotten = True

    @property
    def x(self) -> Array:
        return wrap(self._problem.variables, np.append(self.mean[: self._count], self.signals))

    def step(self, measured: Array, acting: Array, learned: Array) -> Sight:
        """`learned` has each state's learned coefficients of [1, u]."""
        count, sensors, self.has_forgotten = self._count, list(self._settings["sensors"].values()), False
        slope = self._predict(acting, learned)
        self.widest, self.reach = np.diag(self.covariance).copy(), np.zeros(len(self.mean))
        self.cancelled, self.moved = 0.0, np.zeros(len(self.mean))
        for place, sensor, heard, value in zip(
            self._places, self._problem.sensors, self.heard, measured, strict=False
        ):
            if place < count and not heard.has_value and _is_value(sensor.variable, value):
                self.mean[place] = value
        given = measured[len(sensors) :]
        self.signals = np.where(np.isfinite(given), given, self.signals)
        slopes = self._slopes(self.x[None], acting[None])[1][0]
        rows = self._own.copy()
        rows[count:, :count] = slopes[count:]
        readings = self._own @ self.mean + np.append(
            np.zeros(count), self._problem.outputs.mean(self.x, acting)
        )
        change, looks = np.zeros(len(self.mean)), []
        for place, own, sensor, heard, value in zip(
            self._places, sensors, self._problem.sensors, self.heard, measured, strict=False
        ):
            back = own["reach"] * np.arange(own["late"] + 1)[:, None]
            looks.append(
                rows[place] - back * (rows[place] @ slope) + back**2 / 2 * (rows[place] @ slope @ slope)
            )
            change += self._listen(
                sensor.variable, own, heard, float(value), float(readings[place]), looks[-1][-1], change
            )
        for heard, look in zip(self.heard, looks, strict=True):
            heard.past += look @ change
        self.mean, variances = self.mean + change, np.diag(self.covariance)
        is_sound = np.isfinite(self.mean + variances).all() and (variances > 0).all()
        self.mean = np.clip(self.mean, self._start - self._bound, self._start + self._bound)
        self.mean[:count] = self.x[:count]
        if not is_sound:
            self.forget()
        self.review()
        if not all(heard.has_value for heard in self.heard):
            return Sight.BLIND
        if any(heard.age > own["timeout"] for heard, own in zip(self.heard, sensors, strict=True)):
            return Sight.TIMED_OUT
        self.doubt, self.lost = self._doubt(), self._losses(rows[count:])
        return Sight.FRESH

    def _predict(self, acting: Array, learned: Array) -> Array:
        """Returns the Jacobian of all unknowns' derivatives."""
        count, problem, size = self._count, self._problem, len(self.mean)
        seconds, slope = problem.dt / self._settings["substeps"], np.zeros((size, size))

        def derivative(x: Array) -> Array:
            terms = self._motion(x).reshape(count, -1) + learned
            self.effect = terms[:, 1:] @ acting
            return np.asarray(
                terms[:, 0]
                + problem.remainders_at(x, acting)
                + self._pushes @ self.mean
                + (1 + self._gains @ self.mean) * self.effect
            )

        for _ in range(self._settings["substeps"]):
            before, middle = self.x, self.x
            middle[:count] += seconds / 2 * derivative(middle)
            self.mean[:count] += seconds * derivative(middle)
            slope[:count] = self._pushes + self.effect[:, None] * self._gains
            slope[:count, :count] = self._slopes(middle[None], acting[None])[1][0, :count]
            transition = np.eye(size) + seconds * slope + seconds**2 / 2 * slope @ slope
            self.covariance = transition @ self.covariance @ transition.T
            if self._jumps:
                self._expect(self._jumps, before, seconds, slope[:count, :count])
        added = self._walk + (self._roundoff * self.mean) ** 2
        self.mean *= self._decay
        self._scale(self._decay)
        self.covariance += np.diag(added + self._spare * np.diag(self.covariance))
        self._scale(np.sqrt(np.minimum(self._most / np.diag(self.covariance), 1)))
        return slope

    def _expect(self, jumps: Jumps, before: Array, seconds: float, slope: Array) -> None:
        """Each jump is as likely anywhere within the reach of its border. The last substep began at `before`."""
        x, own = self.x[None], self.covariance[: self._count, : self._count]
        starts, after = jumps.triggers_at(before[None]).level[0], jumps.triggers_at(x)
        for t, (start, level, width, drift, normal) in enumerate(
            zip(starts, *(part[0] for part in after), strict=True)
        ):
            end, reach = (
                level + seconds * drift,
                width + NOISE_DEVIATIONS * np.sqrt(abs(normal @ own @ normal)),
            )
            first, last = np.clip([start, end], -reach, reach)
            if (chance := (last - first) / (2 * reach)) > 0:
                change, band, _ = (part[0] for part in jumps.resets_at(x, np.array([t])))
                followed = seconds * slope @ change
                change = change + (end - (first + last) / 2) / (end - start) * followed
                self.mean[: self._count] += chance * change
                own += chance * np.diag(
                    (band / rules.BAND_DEVIATIONS) ** 2 + rules.TIMING_VARIANCE * followed**2
                )
                own += chance * (1 - chance) * np.outer(change, change)

    def _scale(self, factors: Array) -> None:
        self.covariance, self.widest = self.covariance * np.outer(factors, factors), self.widest * factors**2

    def _listen(
        self,
        variable: Variable,
        own: SensorSettings,
        heard: Heard,
        value: float,
        reading: float,
        row: Array,
        change: Array,
    ) -> Array:
        """Returns what the sample adds to the mean."""

        def shortest(apart: float) -> float:
            return (
                apart - variable.span * float(np.floor(apart / variable.span + 0.5))
                if variable.periodic
                else apart
            )

        before = heard.past[-1]
        heard.past = np.append(reading, heard.past[:-1] if heard.has_value else [reading] * own["late"])
        move = shortest(heard.past[-1] - before)
        heard.travel = heard.travel * (1 - 1 / (rules.TRAVEL_TIMEOUTS * own["timeout"])) + move
        heard.age, heard.waited = (
            min(heard.age + 1, rules.PATIENCE * own["timeout"] + 1),
            min(heard.waited + 1, own["period"]),
        )
        missed, heard.missed = heard.missed, min(heard.missed + 1, 2)
        if not (_is_value(variable, value) and np.isfinite(heard.past[-1])):
            return 0 * change
        heard.missed = 0
        if is_repeat := heard.has_value and value == heard.last:
            heard.is_frozen |= not abs(heard.travel) <= own["tolerance"]
            heard.is_frozen |= 0 < rules.NOISY_CHANGE * own["noise"] < heard.step
            heard.holds = own["period"] > 1 and not missed
        else:
            heard.is_proven &= not (heard.is_frozen and heard.age > 2 * own["period"])
            heard.step = abs(value - heard.last) * heard.has_value
            heard.last, heard.travel, heard.is_frozen = value, 0.0, heard.holds and missed > 1
            heard.holds &= not heard.is_frozen
        if heard.is_frozen or (is_repeat and heard.waited < own["period"]):
            return 0 * change
        heard.waited, innovation = 0, shortest(value - heard.past[-1] - row @ change)
        variance = row @ self.covariance @ row + own["variance"]
        self.cancelled = np.max(
            self.widest / np.diag(self.covariance), where=row != 0, initial=self.cancelled
        )
        gate = rules.GATE * np.sqrt(variance) + own["slack"] * (not is_repeat)
        if abs(innovation) <= gate or not heard.has_value:
            heard.streak = min(heard.streak + 1, rules.PROVEN)
            heard.age = 0 if heard.streak > 1 or not heard.has_value else heard.age
            heard.is_proven |= heard.streak == rules.PROVEN
            heard.has_value, heard.offset, heard.growth, heard.zero = True, 0.0, 0.0, 0.0
            return self._fuse(row, innovation, own)

        jump, shifted = max(rules.JUMP_GATES * gate, own["tolerance"]), shortest(innovation - heard.offset)
        is_overdue, is_first, heard.streak = heard.age > rules.PATIENCE * own["timeout"], heard.streak > 0, 0
        if heard.zero and abs(shortest(innovation - heard.zero)) <= rules.JUMP_GATES * gate:
            heard.offset = heard.growth = 0.0
            return self._fuse(row, shortest(innovation - heard.zero), own)
        if abs(heard.offset) > jump and abs(shifted) <= gate:
            if not is_overdue:
                heard.growth = 0.0
                return self._fuse(row, shifted, own)
            is_read = np.array([state == variable for state in self._problem.states])
            is_read = is_read if is_read.any() else row[: self._count] != 0
            self.covariance[: self._count, : self._count] += np.diag(self._most[: self._count] * is_read)
        elif is_repeat:
            heard.is_frozen = True
            return 0 * change
        else:
            is_large = abs(innovation) > jump
            goes_on = not is_first and (not is_large or abs(shifted - heard.growth) <= gate)
            if heard.is_proven and not (goes_on or (is_overdue and not heard.zero)):
                heard.zero = (
                    innovation
                    if is_large and abs(value) <= jump + 2 * abs(move) * own["period"]
                    else heard.zero
                )
                heard.offset, heard.growth = innovation, shifted
                return 0 * change
            self._scale(
                np.sqrt(
                    np.maximum(np.minimum(innovation**2 / variance, self._most / np.diag(self.covariance)), 1)
                )
            )
        heard.offset, heard.growth, heard.zero, heard.is_proven = 0.0, 0.0, 0.0, False
        return self._fuse(row, innovation, own)

    def _fuse(self, row: Array, innovation: float, own: SensorSettings) -> Array:
        cross = self.covariance @ row
        gain = cross / (row @ cross + own["variance"])
        self.widest = np.maximum(self.widest, np.diag(self.covariance))
        self.moved += np.abs(gain * innovation)
        self.reach += np.abs(gain) * (
            np.abs(row) @ np.abs(self.mean) + abs(innovation) + max(abs(one.last) for one in self.heard)
        )
        # An update shrinks only the symmetric part, so rounding in the other would soon outgrow it.
        self.covariance = (
            (self.covariance + self.covariance.T) / 2
            - np.outer(gain, cross)
            + np.diag(self._spare * np.diag(self.covariance) * (cross != 0))
        )
        return np.asarray(gain * innovation)

    def _doubt(self) -> Array:
        own = self.covariance[: self._count, : self._count]
        usual = USUAL_SPARE * np.array([one["deviation"] for one in self._settings["accuracy"].values()]) ** 2
        return np.asarray(NOISE_DEVIATIONS**2 * max(1 - (usual / np.diag(own)).min(), 0) * own)

    def _losses(self, rows: Array) -> Array:
        biases, bands = (
            self._own[self._count :],
            np.array([one.radius for one in self._problem.outputs.listed]),
        )
        variances = np.einsum("oj,jk,ok->o", rows, self.covariance, rows) + biases @ self._walk
        reach = np.sqrt(NOISE_DEVIATIONS**2 * np.maximum(variances, 0) + bands**2 * ~biases.any(axis=1))
        above, below = (np.maximum(reach + sign * biases @ self.mean - bands, 0) for sign in (1, -1))
        uses = [barrier.outputs for barrier in self._problem.barriers]
        return np.array(
            [above @ use.fall_per_rise + below @ use.fall_per_drop if use else 0.0 for use in uses]
        )

    def excess(self, band: Array) -> float:
        poles, largest = np.array(
            [
                (np.exp(-one["bandwidth"] * self._problem.dt), observer.LARGEST_PUSH * one["effect"])
                for one in self._states
            ]
        ).T
        self.band = np.minimum(np.maximum(poles * self.band, band), largest)
        return float((np.abs(self.departure(self.effect)) / self._threshold()).max())

    def lasting(self) -> tuple[Array, Array]:
        gain = np.minimum(self._gains @ self.mean, 0)
        push = self.departure(self.effect) - gain * self.effect
        return np.sign(push) * np.clip(2 * (np.abs(push) - self._threshold()), 0, np.abs(push)), gain

    def departure(self, effect: Array) -> Array:
        return np.asarray(self._pushes @ self.mean + self._gains @ self.mean * effect)

    def _threshold(self) -> Array:
        return self.band + [
            observer.ALARM_DEVIATIONS * one["roughness"] + observer.ALARM_SHARE * one["effect"]
            for one in self._states
        ]
