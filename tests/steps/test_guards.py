"""Guards that no sound model and no call of the API can reach, or hardly any."""

from dataclasses import replace

import numpy as np
import pytest

from cbfgen_runtime import Status
from steps.machine import Machine, braking
from steps.machines import MACHINES
from steps.rig import rig_of
from support import toy


def test_cones_without_a_region_are_not_used():
    rig = rig_of(MACHINES["pen"])
    with rig.setting("loses_region", 1):
        assert rig.once([0, 0.5], [1, 1], [0, 0]).status == Status.BAD_INPUT


@pytest.mark.parametrize("part", ["none", "mean", "spread"])
@pytest.mark.parametrize("place", [1, 2])
def test_only_a_constraint_that_holds_an_input_is_lowered(place, part):
    rig = rig_of(MACHINES["mixer"])
    # Another follows it, which is not to be read.
    cone, _ = cones = rig.ffi.new("toy_cone[]", [{"mean": [1]}, {"mean": [1, 1, 1]}])
    cone.mean[place], cone.spread[place][place] = part == "mean", part == "spread"
    rig.lower(cones, 0.25)
    assert cone.mean[0] == (1 if part == "none" else 0.75)


def test_a_count_is_rounded_up_and_one_beyond_the_slots_stands_for_all():
    counts = {0: 0, 0.5: 1, 1: 1, 2.5: 3, 3: 3, 3.5: 3, -0.5: 3, 1e300: 3, -1e300: 3, np.nan: 3}
    assert [rig_of(MACHINES["rover"]).used(count, 3) for count in counts] == list(counts.values())


def test_no_barrier_holds_at_an_input_that_is_not_finite():
    rig = rig_of(MACHINES["kicked"])
    (_data, work), margin = rig.memory("workspace"), rig.ffi.new("double *")
    rig.cones_at(work, [-2, 0])
    assert [rig.barriers_hold(work, [u], margin) for u in (0, np.nan, np.inf)] == [True, False, False]


def test_a_rollout_from_no_region_is_unsafe_and_its_count_of_jumps_is_bounded():
    rig = rig_of(MACHINES["ball"])
    _data, work = rig.memory("workspace")
    rig.init(work)
    assert rig.least_from(work, [2.45, 0]) < 0 < rig.least_from(work, [-0.5, 0])
    assert rig.jumps_beyond_most(work) == 0


def test_a_machine_that_leaves_every_region_within_its_dead_time_gets_the_fallback():
    """It drops by v**2 / 2 as it passes zero."""
    found = rig_of(MACHINES["ball"]).once([0.05, -3], [2], [0])
    assert (found.status, found.u[0]) == (Status.INFEASIBLE, 0)


MISFIT = Machine(
    toy(
        dt=0.125,
        inputs={"u": [-1, 1], "w": [-1, 1]},
        dynamics={"x": "u + w"},
        barriers={"floor": {"h": "x"}, "vast": {"h": "1e10*x", "alpha": "tanh(h)"}},
        online={"delay": {"u": 0.125, "w": 0.5}},
    ),
    backup=lambda model: replace(braking([[[0, 0]] * 2], 1, rest=[9])(model), strides=np.array([2.0, 1.0])),
)


def test_strides_that_do_not_end_with_the_dead_times_read_only_what_is_queued():
    found = rig_of(MISFIT).once([1.9], [0.25, 0.25], [0.5, 0.5])
    assert found.status > 0


def test_a_level_that_overflows_is_bad_input_though_its_cone_is_finite():
    rig = rig_of(MISFIT)
    _data, work = rig.memory("workspace")
    assert [rig.cones_at(work, [x]) == rig.ffi.NULL for x in (1e290, 1e300)] == [False, True]
