"""What a step promises, on problems small enough to solve by hand."""

import numpy as np
import pytest
from cffi import FFI

import cbfgen
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen_runtime import Status
from cbfgen_runtime.compiler import shared_library
from support import compiled, toy

pytestmark = pytest.mark.optimised

VARIANTS = [{}, {"real": "float32"}, {"solver": "cvxpygen"}]
DOUBLE = {"states": {"x": [-2, 2], "v": [-20, 20]}, "dynamics": {"x": "v", "v": "u"}}


@pytest.fixture(params=VARIANTS, ids=["float64", "float32", "cvxpygen"])
def options(request):
    return request.param


def test_barrier_has_no_slack(options):
    result = compiled(toy(), **options).step([0], [-1e6])
    assert (result.status, result.u[0]) == (Status.FILTERED, pytest.approx(0, abs=1e-6))
    assert result.u[0] >= 0


def test_state_where_no_input_has_effect_is_infeasible(options):
    result = compiled(toy(barriers={"b": {"h": "x**2 - 1", "rate": 1}}), **options).step([0], [0.5])
    assert (result.status, result.u[0]) == (Status.INFEASIBLE, pytest.approx(0.5, abs=1e-4))


def test_weak_actuator_does_its_best_and_steps_carry_no_state(options):
    weak = compiled(toy(inputs={"u": [-1, 1]}, dynamics={"x": "-2 + u"}, fallback={"u": 7}), **options)
    first, second, infeasible, bad, last = (weak.step([x], [-1]) for x in (1.5, 1.5, 0, np.nan, 1.5))
    assert first == second == last
    assert (first.status, first.u[0]) == (Status.FILTERED, pytest.approx(0.5, abs=1e-4))
    assert (infeasible.status, infeasible.u[0]) == (Status.INFEASIBLE, pytest.approx(1))
    assert infeasible.margin < 0
    assert (bad.status, bad.u[0], bad.region) == (Status.BAD_INPUT, 1, None)
    assert weak.step([-0.5]).status == Status.INFEASIBLE


@pytest.mark.parametrize(("rate", "rise"), [({"rate": 1}, 0.1), ({"alpha": "h**2"}, 0.01)])
def test_start_outside_says_so_and_h_rises(rate, rise):
    result = compiled(toy(barriers={"b": {"h": "x"} | rate})).step([-0.1], [-1])
    assert (result.status, result.u[0]) == (Status.OUTSIDE, pytest.approx(rise))


def test_state_that_cannot_be_kept_safe_is_never_a_success(options):
    cart = compiled(toy(**DOUBLE, barriers={"b": {"h": "x", "rate": [2, 2]}}), **options)
    assert [cart.step(x, [100]).status for x in ([1, -10], [-0.1, 5], [1, -1])] == [
        Status.OUTSIDE,
        Status.OUTSIDE,
        Status.OK,
    ]


@pytest.mark.quick
def test_third_degree_barrier_has_the_characteristic_polynomial():
    chain = toy(
        states={name: [-2, 2] for name in "xva"},
        dynamics={"x": "v", "v": "a", "a": "u"},
        barriers={"b": {"h": "x", "rate": [1, 2, 3]}},
    )
    assert compiled(chain).cones([0.5, 0.25, 2])["b"].mean == pytest.approx([6 * 0.5 + 11 * 0.25 + 6 * 2, 1])


def test_margin_moves_the_barrier_but_not_the_safe_set():
    result = compiled(toy(barriers={"b": {"h": "x", "rate": 2, "margin": 0.1}})).step([0.05], [-1])
    assert (result.status, result.u[0]) == (Status.FILTERED, pytest.approx(0.1))


def test_goal_trades_its_slack_against_the_cost():
    """At x = 1 the slack is 2u + 1, and 2u^2 + 3(2u + 1)^2 is least at u = -3/7."""
    problem = toy(goals={"home": {"V": "x**2", "rate": 1, "weight": 3}}, cost={"u": 2})
    assert compiled(problem).step([1]).u == pytest.approx([-3 / 7])


@pytest.mark.quick
@pytest.mark.parametrize("real", ["float64", "float32"])
def test_regions_ranges_and_undefined_terms_are_reported(real):
    problem = toy(
        regions={"low": "-5 <= x <= 0.1", "high": "0.1 < x < 3"},
        dynamics={"x": "u + sqrt(x + 4)"},
        fallback={"u": 0.25},
    )
    safety_filter, tenth = compiled(problem, real=real), np.dtype(real).type(0.1)
    for x in (np.nextafter(tenth, -1), tenth, np.nextafter(tenth, 1)):
        assert safety_filter.step([x]).region == ("low" if float(x) <= 0.1 else "high")
    assert [safety_filter.step([x]).out_of_range for x in (-2.5, -2, 2, 2.5)] == [True, False, False, True]
    lost, undefined = safety_filter.step([3]), safety_filter.step([-4.5])
    assert (lost.status, lost.u[0], lost.region) == (Status.NO_REGION, 0.25, None)
    assert (undefined.status, undefined.u[0]) == (Status.BAD_INPUT, 0.25)
    assert safety_filter.step([1], [np.inf]).status == Status.BAD_INPUT
    with pytest.raises(ValueError, match="no cones"):
        safety_filter.cones([-4.5])


@pytest.mark.quick
def test_value_that_is_not_finite_is_bad_input_even_where_no_term_uses_it():
    safety_filter = compiled(toy(signals={"unused": [0, 1]}))
    assert (
        safety_filter.step([1, np.nan]).status == safety_filter.step([1, -np.inf]).status == Status.BAD_INPUT
    )


def test_undefined_level_is_bad_input_even_where_the_cone_is_finite():
    huge = compiled(toy(barriers={"b": {"h": "1e10*x", "alpha": "tanh(h)"}}))
    assert [huge.step([x]).status for x in (1e290, 1e300)] == [Status.OK, Status.BAD_INPUT]


@pytest.mark.parametrize("term", ["max(0, sqrt(x + 4))", "max(sqrt(x + 4), x)", "sign(sqrt(x + 4))"])
def test_function_with_a_kink_does_not_hide_an_undefined_argument(term):
    safety_filter = compiled(toy(dynamics={"x": f"u + {term}"}))
    assert safety_filter.step([-5]).status == Status.BAD_INPUT
    with pytest.raises(ValueError, match="no cones"):
        safety_filter.cones([-5])


@pytest.mark.quick
def test_step_stands_between_a_failing_solver_and_the_actuator():
    files = bundle_files(cbfgen.fit(toy(fallback={"u": 0.25})), Options())
    files["toy_solver.c"] = b"""#include "toy_solver.h"
        toy_status toy_solve_program(toy_solver_scratch *scratch, const toy_program *program, const double u_ref[1],
            double u[1], toy_info *info) { u[0] = 99; info->margin = 1;
            return (toy_status)(u_ref[0] < 9 ? u_ref[0] : 1); }"""
    stubbed = compile_files(files)
    for claim, status in [(-4, Status.NOT_CONVERGED), (-2, Status.BAD_INPUT), (np.nan, Status.BAD_INPUT)]:
        result = stubbed.step([1], [claim])
        assert (result.status, result.u[0], result.margin) == (status, 0.25, 0)


def test_null_state_is_bad_input_and_null_reference_is_zero():
    files, ffi = bundle_files(cbfgen.fit(toy(fallback={"u": 0.25})), Options()), FFI()
    ffi.cdef("int toy_step(char *, double *, double *, double *, void *);")
    library = ffi.dlopen(
        str(shared_library({name: text for name, text in files.items() if name[-2:] in (".c", ".h")}))
    )
    work, u = ffi.new("char[]", 4096), ffi.new("double[1]")
    assert (library.toy_step(work, ffi.NULL, ffi.NULL, u, ffi.NULL), u[0]) == (Status.BAD_INPUT, 0.25)
    assert (library.toy_step(work, [1.0], ffi.NULL, u, ffi.NULL), u[0]) == (Status.OK, 0)


def test_float32_counts_a_level_within_its_rounding_as_outside():
    """x - 0.7 comes out as zero at the float32 nearest to 0.7, which is below it."""
    safety_filter = compiled(toy(barriers={"b": {"h": "x - 0.7", "rate": 1}}), real="float32")
    assert float(np.float32(0.7)) < 0.7
    assert safety_filter.step_many([0.7, 0.700001], [1]).status.tolist() == [Status.OUTSIDE, Status.OK]


def test_periodic_state_wraps():
    arc = {"arc": {"h": "sin(pi*x/2)", "rate": np.pi / 4}}
    wheel = compiled(toy(periodic=["x"], regions={"a": "x < 0", "b": "else"}, barriers=arc))
    for turns in (-3, 1):
        result = wheel.step([0.5 + 4 * turns], [-9])
        assert (result.region, result.out_of_range, result.u[0]) == ("b", False, pytest.approx(-0.5))


def test_every_region_that_may_apply_is_enforced():
    problem = toy(regions={"a": "x < 1", "b": "x > 0.5"}, learning={"guard": {"x": 0.1}})
    safety_filter = compiled(problem)
    assert [list(safety_filter.cones([x])) for x in (0.39, 0.41, 0.7, 1.05, 1.11)] == [
        ["floor"], ["floor@a", "floor@b"], ["floor@a", "floor@b"], ["floor@b", "floor@a"], ["floor"]
    ]  # fmt: skip


def test_guard_alone_does_not_make_a_region_hold():
    problem = toy(regions={"a": "x <= 2"}, learning={"guard": {"x": 0.1}})
    assert compiled(problem).step([2.05]).status == Status.NO_REGION


def test_more_overlap_than_there_is_room_for_gives_no_region():
    """Beyond the operating range the two regions overlap, and 2 x 40 cones do not fit."""
    barriers = {f"b{i}": {"h": f"x + {i + 3}", "rate": 1} for i in range(40)}
    safety_filter = compiled(toy(regions={"a": "x < 0 or x > 5", "b": "x >= 0"}, barriers=barriers))
    assert [safety_filter.step([x]).status for x in (4, 6)] == [Status.OK, Status.NO_REGION]
