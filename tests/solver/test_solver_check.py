"""The final check passes what is safe in exact arithmetic, and nothing else."""

import math
from dataclasses import replace

import numpy as np
import pytest

from cbfgen.emit.real import FLOAT32, FLOAT64
from cbfgen_runtime.status import Status
from solver.harness import cone, make_spec
from solver.problems import holds_exactly

OK, FILTERED, INFEASIBLE = Status.OK, Status.FILTERED, Status.INFEASIBLE
REFUSED, BAD_INPUT = Status.NOT_CONVERGED, Status.BAD_INPUT
SPEC = make_spec(goals=1, scales=(1.0, 100.0), limit=4.0)
GOAL, EASY = cone([-5, 0]), cone([1, 0])


def cases(real):
    """The barriers, u, the claim, and the right status."""
    tolerance, big = real.tolerance, 1 / real.roundoff
    # In floating point u * u equals `square`, so these two margins come out as zero. They are negative.
    u = 1 + 2.0 ** -(np.finfo(real.name).nmant // 2 + 2)
    square = 2 * u - 1
    hidden_mean = cone([big * square, -big * u])
    hidden_variance = cone([0, 0], [[-square, 0], [0, 1]])
    assert not any(holds_exactly(hidden, [u], tolerance) for hidden in (hidden_mean, hidden_variance))
    return [
        ([EASY, EASY], 0, OK, OK),
        ([EASY, EASY], 0, FILTERED, FILTERED),
        ([EASY, EASY], 0, INFEASIBLE, FILTERED),
        ([EASY, EASY], 0, REFUSED, REFUSED),
        ([EASY, EASY], 0, BAD_INPUT, BAD_INPUT),
        ([EASY, EASY], 4, OK, OK),
        ([EASY, EASY], -4, OK, OK),
        ([EASY, EASY], 4.001, OK, REFUSED),
        ([EASY, EASY], -4.001, INFEASIBLE, REFUSED),
        ([EASY, EASY], math.nan, OK, BAD_INPUT),
        ([cone([-0.99 * tolerance, 0]), cone([-99 * tolerance, 0])], 0, OK, OK),
        ([cone([-1.01 * tolerance, 0]), EASY], 0, OK, REFUSED),
        ([EASY, cone([-101 * tolerance, 0])], 0, FILTERED, REFUSED),
        ([cone([-1, 0]), EASY], 0, INFEASIBLE, INFEASIBLE),
        ([cone([1, 0], [[0, 0], [0, 1]]), EASY], 2, OK, REFUSED),
        ([cone([math.nan, 0]), EASY], 0, OK, BAD_INPUT),
        ([cone([1, 0], [[math.nan, 0], [0, 0]]), EASY], 0, OK, BAD_INPUT),
        ([cone([1, real.largest]), EASY], 4, OK, BAD_INPUT),
        ([hidden_mean, EASY], u, OK, REFUSED),
        ([hidden_variance, EASY], u, OK, REFUSED),
    ]


def failures(solver):
    return [
        number
        for number, (barriers, u, claim, status) in enumerate(cases(solver.spec.real))
        if solver.check([GOAL, *barriers], u, claim)[0] != status
    ]


@pytest.mark.parametrize("real", [FLOAT64, FLOAT32])
def test_check_passes_only_what_is_safe(real, compiled):
    assert failures(compiled(replace(SPEC, real=real))) == []


def test_margin_is_the_smallest_scaled_one(compiled):
    barriers = [cone([7, 1], [[9, 0], [0, 4]]), cone([30, 10])]
    assert compiled(SPEC).check([GOAL, *barriers], 2, OK)[1] == pytest.approx(0.5)


def test_input_that_is_not_a_number_fails_without_any_barrier(compiled):
    assert compiled(SPEC).check([GOAL], math.nan, OK)[0] == BAD_INPUT
    assert compiled(replace(PAIR, constraints=0)).check([], [math.nan, 0], OK)[0] == BAD_INPUT


PAIR = make_spec(2, barriers=2, limit=4.0, constraints=2)
FREE, LOST, UNDEFINED = cone([1, 0, 0]), cone([-1, 0, 0]), cone([math.nan, 0, 0])


@pytest.mark.parametrize("place", [0, 1])
def test_one_fault_in_any_place_is_enough(place, compiled):
    def check(u=0, barrier=FREE, constraint=FREE, claim=OK):
        barriers, constraints, inputs = [FREE, FREE], [FREE, FREE], [0, 0]
        barriers[place], constraints[place], inputs[place] = barrier, constraint, u
        return compiled(PAIR).check([*barriers, *constraints], inputs, claim)[0]

    within, beyond = (cone([-share * FLOAT64.tolerance, 0, 0]) for share in (0.99, 1.01))
    assert check() == check(u=4) == check(u=-4) == check(constraint=within) == OK
    assert check(u=4.001) == check(u=-4.001) == check(barrier=LOST) == REFUSED
    assert check(constraint=beyond) == check(constraint=LOST, barrier=LOST, claim=INFEASIBLE) == REFUSED
    assert check(u=math.nan) == check(barrier=UNDEFINED) == check(constraint=UNDEFINED) == BAD_INPUT


def test_more_cones_than_were_checked_are_refused(compiled):
    solver = compiled(SPEC)
    cones, u, margin = solver.pack([GOAL, EASY, EASY]), *(solver.ffi.new("double[1]") for _ in range(2))
    cones.count += 1
    assert solver.library.demo_test_check(cones, u, OK, margin) == REFUSED


def test_one_cone_holds_by_the_same_standard(compiled):
    solver, tolerance = compiled(PAIR), FLOAT64.tolerance
    solver.ffi.cdef("bool demo_cone_holds(demo_cone *, double, double *, double *);", override=True)

    def holds(mean, factor=1.0):
        packed, margin = solver.pack([cone(mean, np.diag([0, 4, 0])), FREE, FREE]), solver.ffi.new("double *")
        return solver.library.demo_cone_holds(packed.cone, factor, [1.0, 3.0], margin), margin[0]

    assert holds([1, 2, 3], 0.5) == (True, pytest.approx(5))
    assert [holds([2 - share * tolerance, 0, 0])[0] for share in (0.99, 1.01)] == [True, False]
    assert not holds([math.nan, 0, 0])[0]
    assert not holds([1e300, 0, 0], 1e300)[0]
