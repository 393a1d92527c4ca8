"""Missing arguments, damaged memory, and values at the edge of what a type holds."""

import numpy as np
import pytest

import cbfgen
from cbfgen.emit.options import Options
from cbfgen_runtime import Status
from steps.machine import Machine
from steps.machines import MACHINES, SINGLES
from steps.rig import rig_of
from support import toy

PENDULUM = [0, 1, 2.6]
FALLBACK = pytest.approx(-3 * 1 + 0.1)


def test_a_step_without_memory_gives_the_fallback_and_one_without_info_still_answers():
    rig = rig_of(MACHINES["pendulum"])
    null, u = rig.ffi.NULL, rig.ffi.new("double[1]")
    assert (rig.step(null, PENDULUM, [1], u, null), u[0]) == (Status.BAD_INPUT, FALLBACK)
    assert (rig.online_step(null, PENDULUM, [1], null, u, null), u[0]) == (Status.BAD_INPUT, FALLBACK)
    _data, work = rig.memory("workspace")
    rig.init(work)
    assert (rig.step(work, PENDULUM, [1], u, null), u[0]) == (Status.OK, 1)


def test_init_sets_the_pointers_of_a_solver_that_has_some():
    floor = toy(inputs={"u": [-4, 4]}, barriers={"floor": {"h": "x", "rate": 2}})
    rig = rig_of(Machine(floor, options=Options(solver="cvxpygen")))
    (_data, work), u = rig.memory("workspace"), rig.ffi.new("double[1]")
    rig.init(work)
    assert rig.step(work, [0.5], [-3], u, rig.ffi.NULL) == Status.FILTERED
    assert u[0] == pytest.approx(-2 * 0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "x", "fallback"), [("pendulum", PENDULUM, FALLBACK), ("tanks", [0, 0, 0], 0)]
)
def test_memory_that_was_never_reset_gives_the_fallback(name, x, fallback):
    rig = rig_of(MACHINES[name])
    (data, memory), null, u = rig.memory("online"), rig.ffi.NULL, rig.ffi.new("double[2]")
    for fill in (0, 0xFF):
        data[:] = fill
        assert (rig.online_step(memory, x, null, null, u, null), u[0]) == (Status.BAD_INPUT, fallback)


class Running:
    """An online step whose history can be damaged."""

    def __init__(self, name):
        rig = self._rig = rig_of(MACHINES[name])
        self._data, self._memory = rig.memory("online")
        self.history, self.info = (
            rig.ffi.cast("toy_history *", self._memory),
            rig.ffi.new("toy_online_info *"),
        )
        rig.online_reset(self._memory)

    def step(self, x, applied):
        null, u = self._rig.ffi.NULL, self._rig.ffi.new("double[2]")
        return self._rig.online_step(self._memory, x or null, null, applied or null, u, self.info)


def test_an_actuator_whose_memory_is_damaged_settles_at_its_command():
    damaged, whole = Running("pendulum"), Running("pendulum")
    damaged.step([np.nan] * 3, [-5])
    damaged.history.actuator[0].lagged = np.nan
    assert damaged.step(PENDULUM, [2]) == whole.step(PENDULUM, [2]) == Status.OK
    # Its dead time is 0.2 s, in which gravity takes 0.08 of the speed, and the root adds 0.05.
    assert list(damaged.info.predicted) == list(whole.info.predicted)
    assert damaged.info.predicted[1] == pytest.approx(1 + 0.2 * 2 - 0.08 + 0.05, abs=0.02)


def test_a_last_command_that_is_damaged_is_not_taken_for_the_callers_fault():
    running = Running("pen")
    running.history.actuator[0].command = np.nan
    assert running.step([0, 0.5], None) == Status.OK


def test_a_push_that_is_infinite_is_bad_input():
    running = Running("pen")
    running.history.observer[0].push = np.inf
    assert running.step([0, 0.5], [0, 0]) == Status.BAD_INPUT


@pytest.mark.parametrize(("mean", "variance"), [(np.nan, 1), (0, np.nan), (0, -1)])
@pytest.mark.parametrize("place", [0, 2])
def test_an_estimate_that_is_damaged_starts_again(place, mean, variance):
    running, still = Running("tanks"), [0, 0]
    assert running.step([0.1, 0.2, 0.3], still) == Status.OK
    estimator = running.history.estimator
    estimator.mean[place], estimator.covariance[place][place] = mean, variance
    assert running.step([np.nan] * 3, still) == Status.STALE
    assert running.step([-0.1, -0.2, -0.3], still) == Status.OK
    assert list(running.info.estimate) == pytest.approx([-0.1, -0.2, -0.3])


def test_a_period_without_any_sensor_is_bad_input():
    running = Running("tanks")
    running.step([0.1, 0.2, 0.3], [0, 0])
    assert running.step(None, [0, 0]) == Status.BAD_INPUT


@pytest.mark.parametrize("y", [-998.75, -1000], ids=["near", "within"])
def test_a_third_region_where_two_have_room_is_no_region(y):
    found = rig_of(MACHINES["pen"]).once([0, y], [1, 1])
    assert (found.status, found.region, found.u.tolist()) == (Status.NO_REGION, -1, [0, 0])


def test_any_angle_is_brought_into_its_range_in_float32():
    rig, inside = rig_of(SINGLES["hurried"]), np.nextafter(np.float32(np.pi), np.float32(0))
    beyond = np.nextafter(inside, np.float32(9))
    for angle in np.float32(
        [inside, -inside, beyond, -beyond, 4, -4, 10, 17, *np.pi * np.arange(-41, 42, 2)]
    ):
        wrapped = float(rig.once([0, 0, angle], [0, 0], [0, 0]).predicted[2])
        assert abs(wrapped) <= np.pi
        assert np.exp(1j * wrapped) == pytest.approx(np.exp(1j * float(angle)), abs=2e-5)
        assert wrapped == angle or abs(angle) > inside
    assert rig.once([0, 0, beyond], [0, 0], [0, 0]).predicted[2] < 0


@pytest.mark.parametrize("applied", [None, [0, 0]], ids=["plain", "online"])
def test_what_is_not_finite_is_bad_input_wherever_it_is(applied):
    """In a signal that no term uses, and in the slope of a barrier whose level is finite."""
    assert rig_of(SINGLES["hurried"]).once([0, 0, np.nan], [0, 0], applied).status == Status.BAD_INPUT
    assert rig_of(MACHINES["pen"]).once([0.5, 0], [0, 0], applied).status == Status.BAD_INPUT


def test_a_level_of_exactly_zero_is_inside():
    rig = rig_of(SINGLES["glimpse"])
    assert [rig.once([x], [1]).status for x in (0, -1e-3)] == [Status.OK, Status.OUTSIDE]


def test_a_level_within_its_rounding_of_zero_is_outside_in_float32():
    """y + 0.9 comes out as zero at the float32 nearest to -0.9, whichever side of it that is."""
    rig = rig_of(SINGLES["hurried"])
    assert [rig.once([0, y, 0], [0, 1]).status for y in (-0.9, -0.89999)] == [Status.OUTSIDE, Status.OK]


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("pendulum", [PENDULUM, [2.9, 0.4, 3], [0, 5.5, 3], [0, -4.6, 3], [np.nan, 0, 3]]),
        ("pen", [[1, 0.2], [0.1, 1.4], [1.75, 0], [0.5, 0], [0.5, np.inf]]),
        ("rover", [[0, 0, 1, 0, 2, 1, 1, 0.5, -1, 0, 0, np.nan, 0, 0]]),
    ],
)
def test_the_cones_at_a_state_are_the_references_or_none(name, states):
    rig, reference = rig_of(MACHINES[name]), cbfgen.Reference(MACHINES[name].model)
    for x in states:
        _data, work = rig.memory("workspace")
        with np.errstate(all="ignore"):
            found, means = rig.cones_at(work, x), [cone.mean for cone in reference.cones(x).values()]
        if means and np.isfinite(means).all():
            own = [list(cone.mean) for cone in found.cone[0 : found.count]]
            assert np.array(own) == pytest.approx(np.array(means))
        else:
            assert found == rig.ffi.NULL


def test_of_two_barriers_that_are_the_same_the_first_is_named_where_every_cone_is_formed():
    found = rig_of(MACHINES["cup"]).once([1.3, 0], [4])
    assert (found.status, found.barrier) == (Status.FILTERED, 0)
