import numpy as np
import pytest
import sympy as sp

import cbfgen
from cbfgen import CbfgenError
from support import EXAMPLES, example, toy

pytestmark = pytest.mark.quick

ACC = (EXAMPLES / "acc" / "problem.toml").read_text()
DOUBLE = {"states": {"x": [-2, 2], "v": [-2, 2]}, "dynamics": {"x": "v", "v": "u"}}


def barrier(**keys):
    return {"barriers": {"floor": {"h": "x"} | keys}}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "rate = 2                     # h may",
            "rat = 2 #",
            "barriers.headway.rat: unknown key; the nearest is 'rate'",
        ),
        ("[learning]", "[learnig]", "learnig: unknown key; the nearest is 'learning'"),
        ('z = "v0 - v"', 'z = "v_0 - v"', "dynamics.z: unknown name 'v_0' at column 1; the nearest is 'v0'"),
        (
            "beta = 2 ",
            'beta = "calibated" ',
            "learning.beta: 'calibated' is not known; the nearest is 'calibrated'",
        ),
        ("duration = 20", "duraton = 20", "plant.duraton: unknown key; the nearest is 'duration'"),
        ("v = [0, 30] ", "v = [30, 0] ", "states.v: expected [low, high]"),
        ("v = [0, 30] ", "v = 30 ", "states.v: expected [low, high]"),
        ("dt = 0.02", "dt = true", "dt: expected a number"),
        ('h = "z - 1.6*v"', 'h = "z - u"', "barriers.headway.h: the input 'u' cannot be used here"),
    ],
)
def test_error_gives_file_line_key_and_cure(tmp_path, old, new, message):
    path = tmp_path / "acc.toml"
    path.write_text(ACC.replace(old, new, 1))
    with pytest.raises(CbfgenError) as caught:
        cbfgen.load_problem(path)
    assert f"{path}:{ACC[: ACC.index(old)].count(chr(10)) + 1}: {message}" in str(caught.value)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        *(
            ({"dynamics": {"x": text}}, "not affine in u")
            for text in ("u**2", "abs(u)", "sign(u)", "1/u", "u*sin(u)")
        ),
        (DOUBLE | {"dynamics": {"x": "-x", "v": "u"}}, "barriers.floor: no input reaches it"),
        (DOUBLE | barrier(rate=[1, 2, 3]), "relative degree is 2"),
        (DOUBLE | barrier(alpha=["sqrt(h)", "h"]), "must be smooth"),
        (barrier(alpha="h + 1"), "class-K"),
        (barrier(alpha="-h"), "class-K"),
        (barrier(alpha="h", rate=1), "either `rate` or `alpha`"),
        (barrier(rate=-1), "must be positive"),
        (barrier(rate=1, h="floor(x) + x"), "jump"),
        ({"barriers": {}}, "at least one"),
        ({"dynamics": {}}, "'x' has no derivative"),
        ({"parameters": {"x": 1}}, "name is taken"),
        ({"parameters": {"k": float("nan")}}, "expected a number"),
        ({"states": {"x": [0, np.inf]}}, "make it finite"),
        ({"cost": {"u": 0}}, "must be positive"),
        ({"cost": {"u": "x"}}, "'x' cannot be used here"),
        ({"learning": {"beta": "rkhs"}}, "norm_bound"),
        ({"learning": {"confidence": 95}}, "between 0 and 1"),
        ({"learning": {"features": ["X"]}}, "nearest is 'x'"),
        ({"log": {"colums": {}}}, "nearest is 'columns'"),
        ({"plant": {"start": {}, "duration": 1}}, "give 'x' a value"),
        (
            {
                "plant": {"start": {"x": 0}, "duration": 1, "parameters": {"mas": 2}},
                "parameters": {"mass": 1},
            },
            "'mass'",
        ),
        (
            {"plant": {"start": {"x": 0}, "duration": 1, "regions": {"all": {"dynamic": {}}}}},
            "nearest is 'dynamics'",
        ),
        *(
            ({"name": name}, "prefixes every C name")
            for name in ("a*/b", 'a"', "<script>", "{{", "../x", "1a", "")
        ),
        ({"parameters": {f"p{i}": "1+" * 5000 + "1" for i in range(30)}}, "limit is 200,000"),
        ({"regions": {"a": " or ".join(f"x > {i}" for i in range(300)), "b": "else"}}, "256 comparisons"),
        ({"name": "math"}, "system header"),
        ({"regions": {"a*/": "else"}}, "a name has"),
        ({"inputs": {f"u{i}": [0, 1] for i in range(13)}}, "limit is 12"),
        ({"states": {f"x{i}": [0, 1] for i in range(33)}}, "limit is 32"),
        ({"barriers": {f"b{i}": {"h": "x", "rate": 1} for i in range(2049)}}, "limit is 2048"),
    ],
)
def test_ill_stated_problem_is_refused(tables, message):
    with pytest.raises(CbfgenError, match=message):
        cbfgen.load_problem(toy(**tables))


def test_runaway_derivatives_are_refused():
    names = [f"x{i}" for i in range(12)]
    tangle = "*".join(f"sin({name} + cos({name}))" for name in names[:2])
    dynamics = {
        name: f"{following}*exp({tangle})" for name, following in zip(names, [*names[1:], "u"], strict=True)
    }
    with pytest.raises(CbfgenError, match="derivatives grow past"):
        cbfgen.load_problem(
            toy(states={n: [-1, 1] for n in names}, dynamics=dynamics, **barrier(h="x0", rate=1))
        )


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")]
)
def test_problem_file_reads_in_any_encoding(tmp_path, encoding, ending):
    path = tmp_path / "acc.toml"
    path.write_bytes((ACC + "# 20 °C, µ small\n").replace("\n", ending).encode(encoding))
    assert cbfgen.load_problem(path).definition == example("acc")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"name = acc", "line 1"), (b"#" * 2_000_000, "at most"), (None, "cannot read")],
    ids=["toml", "size", "none"],
)
def test_unreadable_problem_file_is_named(tmp_path, content, message):
    if content:
        (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(CbfgenError, match=rf"p\.toml: .*{message}"):
        cbfgen.load_problem(tmp_path / "p.toml")


def test_sympy_problem_gives_the_cones_worked_by_hand():
    x, v, u, k = sp.symbols("x v u k")
    problem = {
        "name": "cart",
        "dt": 0.01,
        "parameters": {k: sp.Rational(1, 3)},
        "states": {x: (-sp.pi, sp.pi), v: np.array([-2, 2])},
        "inputs": {u: (-sp.oo, sp.oo)},
        "dynamics": {x: v, v: k * u - sp.Abs(v) * v + sp.Max(x, 0) + sp.E},
        "regions": {"right": (x >= 0) & ~((v < -1) | sp.Eq(v, 2)), "rest": "else"},
        "barriers": {"wall": {"h": 1 - x**2, "rate": [2, 3]}},
    }
    result = cbfgen.Reference(cbfgen.fit(problem))
    h, slope, drift = 1 - 0.5**2, -2 * 0.5 * 0.4, -0.16 + 0.5 + np.e
    expected = [-2 * 0.4**2 - drift + 5 * slope + 6 * h, -1 / 3]
    assert result.cones([0.5, 0.4])["wall"].mean == pytest.approx(expected)
    assert [result.step(state).region for state in ([0.5, 0.4], [0.5, -1.5])] == ["right", "rest"]


def test_alpha_is_odd_and_its_derivative_is_right_at_zero():
    reference = cbfgen.Reference(cbfgen.fit(toy(**DOUBLE, **barrier(alpha=["2*h + h**2", "h**2"]))))
    for x, v in [(0.5, 1.0), (-0.5, 0.2), (0.0, -1.0)]:
        psi = v + 2 * x + x * abs(x)
        assert reference.cones([x, v])["floor"].mean == pytest.approx(
            [(2 + 2 * abs(x)) * v + psi * abs(psi), 1]
        )


def test_gains_that_cancel_raise_the_relative_degree():
    problem = toy(states={"x": [-1, 1], "y": [-1, 1]}, dynamics={"x": "0.1*3*u + y", "y": "-0.3*u"})
    assert len(cbfgen.load_problem(problem | barrier(h="x + y", rate=1)).barriers[0].levels) == 2


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"signals": {"s": [0, 1]}} | barrier(h="x - s", rate=1), "'s', which is taken to stand still"),
        ({"dt": 0.05} | barrier(rate=50), "one step can overshoot"),
        ({"dt": 0.05} | barrier(alpha="50*h"), "one step can overshoot"),
        (barrier(h="1 - sin(3*x)*abs(x - 1)", rate=1), "kink"),
    ],
)
def test_what_the_guarantee_leaves_out_draws_a_warning(tables, warning):
    assert any(warning in text for text in cbfgen.fit(toy(**tables)).warnings)
    assert cbfgen.fit(toy()).warnings == []


def test_gradient_variables_are_always_features():
    problem = cbfgen.load_problem(example("acc", learning={"features": ["p"]}))
    assert [[f.name for f in channel.features] for channel in problem.channels] == [["p", "v"], ["p"]]


def test_shared_gps_leave_out_the_obstacle_and_its_speed():
    problem = cbfgen.load_problem(example("robot", learning={"learn": ["vx", "vy"]}))
    assert [feature.name for feature in problem.channels[0].features] == ["px", "vx", "vy"]


def test_limits_are_counted_as_the_manual_says(tmp_path):
    product = "*".join(f"cos(x + {k})" for k in range(1, 41))
    assert cbfgen.load_problem(toy(dynamics={"x": f"u + 1.1 - {product}"}))
    with pytest.raises(cbfgen.CbfgenError, match="more than 40 factors"):
        cbfgen.load_problem(toy(dynamics={"x": f"u + 1.1 - x*{product}"}))

    def with_parameters(count):
        head = 'name="a"\ndt=0.1\nstates={x=[0,1]}\ninputs={u=[-1,1]}\ndynamics={x="u"}\nbarriers.b={h="x",rate=1}\n'
        (tmp_path / "a.toml").write_text(
            head + "[parameters]\n" + "".join(f"p{k:016}=1\n" for k in range(count))
        )
        return cbfgen.load_problem(tmp_path / "a.toml")

    assert len(with_parameters(9_900).parameters) == 9_900
    with pytest.raises(cbfgen.CbfgenError, match="the limit is 200,000"):
        with_parameters(10_100)
