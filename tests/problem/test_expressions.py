import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from cbfgen.problem.algebra.conditions import compared, holds
from cbfgen.problem.algebra.error_bounds import radius
from cbfgen.problem.algebra.expressions import ExpressionError, parse, parse_condition
from cbfgen.problem.algebra.numeric import vectorised
from random_problems import random_expression

pytestmark = pytest.mark.quick

SYMBOLS = {name: sp.Symbol(name) for name in ("x", "y")}
X, Y = 0.7, -1.3


def value(text):
    return vectorised([parse(text, SYMBOLS.__getitem__)], list(SYMBOLS.values()))(np.array([X, Y]))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("-x**2", -(X**2)),
        ("2^-1", 0.5),
        ("2**3**2", 512),
        ("1/2*x", X / 2),
        ("x/y/2", X / Y / 2),
        ("x - y - 1", X - Y - 1),
        ("x - -y", X + Y),
        ("x.^2 .* y ./ 2", X**2 * Y / 2),
        ("2.*x", 2 * X),
        ("1.5f*x + 1e-3F + .5", 1.5 * X + 0.501),
        ("010*x", 10 * X),
        ("x \N{MINUS SIGN} 2\N{MULTIPLICATION SIGN}y", X - 2 * Y),
        ("x\n + y", X + Y),
        ("pow(x, 1/3)", X ** (1 / 3)),
        ("sqrt(y**2)", abs(Y)),
        ("atan2(0, y)", math.pi),
        ("atan2(y, x)", math.atan2(Y, X)),
        ("min(x, y, 0) + max(x, y)", X + Y),
        ("clip(y, -1, 1) + fabs(y) + sign(y)", -1 + 1.3 - 1),
        ("mod(y, 1) + floor(y) + ceil(y)", Y % 1 - 2 - 1),
        ("ln(x) + log10(x) + log2(x)", math.log(X) + math.log10(X) + math.log2(X)),
        ("hypot(x, y) + deg2rad(180)", math.hypot(X, Y) + math.pi),
        ("x\N{SUPERSCRIPT TWO} + y\N{SUPERSCRIPT THREE}", X**2 + Y**3),
    ],
)
def test_expression_means_what_its_writer_meant(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("2x", r"needs its \*"),
        ("x(1)", "to multiply"),
        ("x[0]", "own name"),
        ("np.sin(x)", "no module name"),
        ("x % 2", r"mod\(a, b\)"),
        ("x^2^3", "Add brackets"),
        ("1,5*x", "Decimals take a point"),
        ("sine(x)", "nearest is 'sin'"),
        ("atan2(x)", "takes 2"),
        ("(x > 0)*y", "comparison stands where a number"),
        ("x/(1 - 1)", "divides by zero"),
        ("mod(x, 0)", "finite real"),
        ("sqrt(-1)*x", "finite real"),
        ("(x + 1", r"expected '\)'"),
        ("", "found the end"),
        ("__import__('os').system('true')", "unexpected"),
        ("9**9**9**9", "finite real"),
        ("1e999", "finite real"),
        ("((x**60)**60)**60", "exponent"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("mod(" * 30 + "x" + ", 3)" * 30, "terms"),
        ("*".join(f"(x + {k})" for k in range(50)), "factors"),
        ("-" * 200 + "x", "nested"),
        ("x+" * 20000 + "x", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_expression_is_refused_with_its_cure(text, cure):
    with pytest.raises(ExpressionError, match=cure):
        parse(text, SYMBOLS.__getitem__)


@pytest.mark.parametrize(
    "name", ["I", "E", "gamma", "lambda", "y0", "double", "S", "pi", "sin", "not", "and", "θ"]
)
def test_any_identifier_can_be_a_name(name):
    assert parse(f"2*{name} + 1", {name: SYMBOLS["x"]}.__getitem__) == 2 * SYMBOLS["x"] + 1


@pytest.mark.parametrize(
    ("text", "python"),
    [
        ("0 <= x < 1", "0 <= x < 1"),
        ("x > 0 && ~(y >= 1) || x == -1", "x > 0 and not y >= 1 or x == -1"),
        ("not x > 0 and y != 0", "not x > 0 and y != 0"),
        ("x > 0 & y ~= 1 | !(x < y)", "x > 0 and y != 1 or not x < y"),
        ("(x + 1)*2 > y", "(x + 1)*2 > y"),
    ],
)
def test_condition_agrees_with_python(text, python):
    points = np.array([(x, y) for x in (-1, 0, 0.5, 1) for y in (-1, 0, 1, 2)], dtype=float)
    condition = parse_condition(text, SYMBOLS.__getitem__)
    levels = vectorised(compared(condition), list(SYMBOLS.values()))(points)
    found = holds(condition, dict(zip(compared(condition), levels.T, strict=True)), len(points))
    assert found.tolist() == [eval(python, {"x": x, "y": y}) for x, y in points]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*"xy+-*/^(),.0129 ", "**", "sin(", "max(", "e9", "sqrt(", "<"]), max_size=14)
)
def test_any_text_gives_a_real_expression_or_a_clear_error(pieces):
    try:
        expression = parse("".join(pieces), SYMBOLS.__getitem__)
    except ExpressionError:
        return
    assert vectorised([expression], list(SYMBOLS.values()))(np.ones((2, 2))).dtype == float


@pytest.mark.parametrize("seed", range(25))
def test_radius_bounds_every_change_within_the_box(seed):
    random = np.random.default_rng(seed)
    expression = parse(random_expression(random, ["x", "y"], depth=3, smooth=False), SYMBOLS.__getitem__)
    bound = radius(expression, dict.fromkeys(SYMBOLS.values(), sp.Float(0.05)))
    evaluate = vectorised([expression, bound], list(SYMBOLS.values()))
    centres = random.uniform(-2, 2, (2000, 2))
    middle, reach = evaluate(centres).T
    moved = evaluate(centres + 0.05 * np.clip(random.normal(0, 2, centres.shape), -1, 1))[:, 0]
    assert (np.abs(moved - middle) <= reach * (1 + 1e-9) + 1e-12).all()
