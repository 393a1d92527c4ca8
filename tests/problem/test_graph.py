"""Large models: [definitions], [mass_matrix], and SymPy and CasADi graphs from Python."""

import casadi as ca
import numpy as np
import pytest
import sympy as sp

import cbfgen
from cbfgen.problem.algebra import graph
from cbfgen.problem.algebra.error_bounds import radius
from cbfgen.problem.algebra.expressions import parse
from cbfgen.problem.algebra.functions import JUMPS, KINKS
from cbfgen.problem.algebra.numeric import batched, vectorised
from cbfgen.problem.algebra.sweep import Sweep
from random_problems import random_expression
from support import compiled, toy

X, Y = sp.symbols("x y")
POINTS = np.random.default_rng(0).uniform(-2, 2, (500, 2))


def tree_and_atom(seed, smooth):
    text = random_expression(np.random.default_rng(seed), ["x", "y"], depth=3, smooth=smooth)
    tree = parse(text, {"x": X, "y": Y}.__getitem__)
    return tree, graph.atoms_of(graph.column([tree]), graph.kinds_in([tree]))[0]


def arm_terms(q, w, sin, cos):
    """The mass matrix and the bias of a planar arm of unit point masses and links, in absolute angles."""
    count = len(q)
    rows = [[(count - max(i, j)) * cos(q[i] - q[j]) for j in range(count)] for i in range(count)]
    bias = [
        sum((count - max(i, j)) * sin(q[i] - q[j]) * w[j] ** 2 for j in range(count))
        + 9.81 * (count - i) * cos(q[i])
        for i in range(count)
    ]
    return rows, bias


def arm(q, w, u, accelerations, height, **tables):
    return toy(
        states={str(s): [-3, 3] for s in (*q, *w)},
        inputs={str(s): [-200, 200] for s in u},
        dynamics=dict(zip(map(str, (*q, *w)), (*w, *accelerations), strict=True)),
        barriers={"floor": {"h": height + 1, "rate": [4, 4]}},
        **tables,
    )


def check_arm(problem, count):
    x = np.random.default_rng(1).uniform(-1, 1, 2 * count)
    q, w = x[:count], x[count:]
    rows, bias = arm_terms(q, w, np.sin, np.cos)
    mean = np.cos(q) @ np.linalg.solve(rows, np.column_stack([-np.array(bias), np.eye(count)]))
    mean[0] += -np.sin(q) @ w**2 + 8 * np.cos(q) @ w + 16 * (np.sin(q).sum() + 1)
    assert compiled(problem).cones(x)["floor"].mean == pytest.approx(mean, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_atom_answers_as_its_tree_does(seed):
    tree, atom = tree_and_atom(seed, smooth=False)
    pairs = [(value, value.diff(X), value.xreplace({X: 2 * Y})) for value in (tree, atom)]
    expected, found = (vectorised(values, [X, Y])(POINTS) for values in pairs)
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)
    for searched in ((X,), (Y,), KINKS, JUMPS):
        assert sp.sin(2 * atom).has(*searched) == tree.has(*searched)


@pytest.mark.parametrize("seed", range(20))
def test_radius_of_a_graph_bounds_every_change_within_the_box(seed):
    _, atom = tree_and_atom(seed, smooth=False)
    for value in (atom, atom.diff(X)):
        evaluate = vectorised([value, radius(value, dict.fromkeys((X, Y), sp.Float(0.05)))], [X, Y])
        middle, reach = evaluate(POINTS).T
        moved = evaluate(
            POINTS + 0.05 * np.clip(np.random.default_rng(seed).normal(0, 2, POINTS.shape), -1, 1)
        )
        assert (np.abs(moved[:, 0] - middle) <= reach * (1 + 1e-9) + 1e-12).all()


def test_maximum_in_a_graph_keeps_a_nan():
    atom = graph.atoms_of(graph.column([parse("max(sqrt(x), y)", {"x": X, "y": Y}.__getitem__)]))[0]
    assert vectorised([atom], [X, Y])(np.array([[-1, 1], [4, 1]]))[:, 0] == pytest.approx(
        [np.nan, 2], nan_ok=True
    )


def test_definitions_cost_their_number_not_their_tree():
    definitions = {"d0": "x"} | {f"d{k + 1}": f"sin(d{k}) + 0.1*cos(d{k})*d{k}" for k in range(60)}
    problem = toy(definitions=definitions | {"push": "(2 + d60)*u"}, dynamics={"x": "push + d60"})
    value = 0.7
    for _ in range(60):
        value = np.sin(value) + 0.1 * np.cos(value) * value
    assert compiled(problem).cones([0.7])["floor"].mean == pytest.approx([value + 0.7, 2 + value])
    with pytest.raises(cbfgen.CbfgenError, match="not affine in u"):
        cbfgen.load_problem(problem | {"definitions": definitions | {"push": "d60*u", "d0": "x + sign(u)"}})


def test_plant_parameters_reach_definitions():
    plant = {"start": {"x": 1}, "duration": 1, "parameters": {"k": 3}}
    problem = toy(parameters={"k": 1}, definitions={"push": "k*u"}, dynamics={"x": "push"}, plant=plant)
    assert cbfgen.load_problem(problem).plant.dynamics == ((3 * sp.Symbol("u"),),)


@pytest.mark.parametrize(
    ("tables", "cure"),
    [
        ({"definitions": {"a": "b", "b": "x"}}, "definitions.a: 'b' is not defined yet"),
        ({"definitions": {"x": "1"}}, r"taken under \[states\]"),
        (
            {"definitions": {"a": "2*u"}, "barriers": {"b": {"h": "a", "rate": 1}}},
            "the input 'u' cannot be used here",
        ),
        ({"definitions": {"gap": "x"}, "dynamics": {"x": "gaps + u"}}, "nearest is 'gap'"),
        ({"mass_matrix": {"x": ["x"]}}, "not positive definite at x = "),
        ({"mass_matrix": {"x": [1, 2]}}, "a row needs 1 entries"),
    ],
)
def test_fault_is_refused_with_its_cure(tables, cure):
    with pytest.raises(cbfgen.CbfgenError, match=cure):
        cbfgen.load_problem(toy(**tables))


def test_arm_with_its_mass_matrix_unsolved():
    q, w, u = (sp.symbols(f"{letter}:5") for letter in "qwu")
    rows, bias = arm_terms(q, w, sp.sin, sp.cos)
    sides = [torque - term for torque, term in zip(u, bias, strict=True)]
    check_arm(arm(q, w, u, sides, sum(map(sp.sin, q)), mass_matrix=dict(zip(w, rows, strict=True))), 5)


def test_arm_of_seven_links_solved_by_sympy():
    q, w, u = (sp.symbols(f"{letter}:7") for letter in "qwu")
    rows, bias = arm_terms(q, w, sp.sin, sp.cos)
    solved = sp.Matrix(rows).LUsolve(sp.Matrix(u) - sp.Matrix(bias))
    check_arm(arm(q, w, u, solved, sum(map(sp.sin, q))), 7)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_arm_from_casadi(kind):
    q, w, u = ([kind.sym(f"{letter}{k}") for k in range(4)] for letter in "qwu")
    rows, bias = arm_terms(q, w, ca.sin, ca.cos)
    solved = ca.solve(
        ca.blockcat(rows), ca.vertcat(*u) - ca.vertcat(*bias), *(["symbolicqr"] * (kind is ca.MX))
    )
    check_arm(arm(q, w, u, ca.vertsplit(solved), sum(map(ca.sin, q))), 4)


def test_casadi_branches_and_conditions_keep_their_meaning():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    drift = ca.if_else(ca.logic_or(x <= -1, x > 0.5), ca.fmin(x, 1.5), ca.fmod(x, 0.3)) + ca.copysign(2, x)
    regions = {"near": ca.logic_and(x > 0, x <= 1), "far": "else"}
    problem = cbfgen.load_problem(toy(dynamics={x: drift + u}, regions=regions))
    points = np.array([[-1.5], [-1], [-0.4], [0], [0.5], [1], [1.8]])
    expected = ca.Function("drift", [x], [drift])(points.T).full().T
    assert problem.evaluator(problem.dynamics[0][:1])(points) == pytest.approx(expected)
    assert problem.regions.holding(points)[:, 0].tolist() == [0 < value <= 1 for value in points[:, 0]]


def test_a_sweep_gives_casadis_own_values_to_the_last_bit():
    x, y = ca.vertsplit(symbols := ca.SX.sym("z", 2))
    exact = [x + y, x - 3, 2 * x, x * y, x / y, 1 / x, -x, x**2, ca.fabs(x), ca.sqrt(x), y, ca.SX(1.5)]
    choices = [
        ca.fmin(x, y),
        ca.fmax(x, 0.5),
        x < y,
        x <= y,
        x == y,
        x != y,
        ca.logic_not(x),
        ca.if_else(x, y, 2),
    ]
    others = [ca.sin(x), ca.exp(y), ca.log(x), ca.erf(x), ca.sign(x), ca.floor(x), ca.logic_and(x, y)]
    others += [x**y, x**0.3, 2**x, ca.atan2(x, y), ca.fmod(x, 0.7), ca.hypot(x, y), ca.copysign(x, y)]
    parts = [*exact, *choices, *others]
    nodes = ca.vertcat(*parts, *(a * b + ca.tanh(a) for a, b in zip(parts, parts[::-1], strict=True)))
    edges = [0, 1, -1, 1e-320, 1e308, np.inf, -np.inf, np.nan]
    points = np.vstack(
        [[(a, b) for a in edges for b in edges], np.random.default_rng(0).normal(size=(4100, 2))]
    )
    function = ca.Function("f", [symbols], [nodes])
    expected = function.map(len(points))(points.T).full().T
    np.testing.assert_array_equal(Sweep(function)(points), expected)
    for count in (1, 100, 300, len(points)):
        np.testing.assert_array_equal(batched(symbols, nodes)(points[:count]), expected[:count])
