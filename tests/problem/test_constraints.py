"""Constraints on the inputs and the cost matrix, from the problem file to the compiled step."""

import re

import numpy as np
import pytest

import cbfgen
from cbfgen.errors import ProblemError
from cbfgen_runtime import Status, load
from support import compiled, scalar_log, toy

OK, FILTERED, INFEASIBLE = Status.OK, Status.FILTERED, Status.INFEASIBLE


def plane(*rules, **tables):
    """A point whose barrier asks ax <= -9 - x."""
    problem = toy(
        states={"x": [-20, 20], "y": [-20, 20]},
        signals={"mu": [0.1, 1]},
        inputs={"ax": [-20, 20], "ay": [-20, 20]},
        dynamics={"x": "ax", "y": "ay"},
        barriers={"wall": {"h": "1 - x", "rate": 1}},
        constraints={f"c{index}": {"rule": rule} for index, rule in enumerate(rules)},
    )
    return problem | {"dynamics": {"x": "ax + 10", "y": "ay"}} | tables


@pytest.mark.parametrize("options", [{}, {"real": "float32"}, {"solver": "cvxpygen"}], ids=str)
@pytest.mark.optimised
def test_friction_circle_and_cost_matrix_build_and_give_their_closed_forms(options, tmp_path):
    grip = {"grip": {"rule": "hypot(ax, ay) <= 10*mu", "region": "ice"}}
    problem = plane(regions={"ice": "y > 0", "dry": "else"}, constraints=grip, cost=[[2, 1.5], [1.5, 2]])
    cbfgen.generate(cbfgen.fit(problem), tmp_path, **options)
    assert cbfgen.verify(tmp_path)["failures"] == []
    for safety_filter in (load(tmp_path), cbfgen.Reference(tmp_path)):
        for x, u_ref, u, status in [
            ([0, 1, 1], [0, 10], [-9, 19**0.5], FILTERED),
            ([0, -1, 0.5], [0, 0], [-9, 6.75], FILTERED),
            ([0, 1, 0.5], [0, 10], [-5, 0], INFEASIBLE),
        ]:
            result = safety_filter.step(x, u_ref)
            assert (result.status, result.u) == (status, pytest.approx(u, abs=0.02 if options else 1e-4))
        assert safety_filter.constraints([0, 1, 0.5])["grip"].margin([3, 4]) == pytest.approx(0, abs=1e-6)


RULES = {
    "-3 <= ax + mu*ay < 4": lambda ax, ay, mu: (ax + mu * ay >= -3) & (ax + mu * ay < 4),
    "abs(ax) + 2*abs(ay - 1) <= 8": lambda ax, ay, mu: abs(ax) + 2 * abs(ay - 1) <= 8,
    "max(abs(ax), ay) <= 9*mu and ay >= -7": lambda ax, ay, mu: (np.fmax(abs(ax), ay) <= 9 * mu) & (ay >= -7),
    "ax <= min(3, 2 - ay)": lambda ax, ay, mu: ax <= np.fmin(3, 2 - ay),
    "(ax/2)**2 + (ay - mu)**2 <= 30*mu - 9": lambda ax, ay, mu: (ax / 2) ** 2 + (ay - mu) ** 2 <= 30 * mu - 9,
    "hypot(ax, 3*mu, 2)/mu <= ay + 9": lambda ax, ay, mu: np.sqrt(ax**2 + 9 * mu**2 + 4) / mu <= ay + 9,
    "8 >= 2*sqrt(mu*ax^2 + (ax - ay)^2)": lambda ax, ay, mu: np.sqrt(mu * ax**2 + (ax - ay) ** 2) <= 4,
    "not (total > 7)": lambda ax, ay, mu: np.hypot(ax, ay) <= 7,
}


@pytest.mark.parametrize("rule", RULES)
def test_cones_admit_what_the_rule_admits(rule):
    problem = cbfgen.load_problem(plane(rule, definitions={"total": "hypot(ax, ay)"}))
    random = np.random.default_rng(0)
    x, u = random.uniform(0.1, 1, (2000, 3)), random.uniform(-9, 9, (2000, 2))
    expected = RULES[rule](*u.T, x[:, 2])
    assert 0.02 < expected.mean() < 0.98
    assert ((problem.constraints.margins(x, u) >= 0).all(axis=1) == expected).all()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (plane("hypot(ax, ay) >= 1"), "constraints.c0.rule.*not convex"),
        (plane("x*abs(ax) <= 1"), "not convex"),
        (plane("ax < -1 or ax > 1"), "separate sets"),
        (plane("ax*ay <= 1"), "neither affine"),
        (plane("hypot(ax, 1) + hypot(ay, 1) <= 5"), "two norms"),
        (plane("sqrt(ax**2 - ay**2) <= 1"), "sum of squares"),
        (plane("ax**2 <= ay"), "by the inputs"),
        (plane("x <= 1"), "with a barrier"),
        (plane("az <= 1"), "nearest is 'a[xy]'"),
        (plane("ax + 1"), "Compare it"),
        (
            plane(constraints={"c": {"rule": "ax <= 1", "region": "ise"}}, regions={"ice": "else"}),
            "nearest is 'ice'",
        ),
        (plane(cost=[[1, 2], [2, 1]]), "positive definite"),
        (plane(cost=[[2, 1], [0, 2]]), "symmetric"),
        (plane(cost=[[1]]), "ax, ay"),
        (plane(cost=[1, 2]), "a matrix such as"),
        (plane(cost={"ax": True}), "expected a number"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cure(tables, message):
    with pytest.raises(ProblemError, match=message):
        cbfgen.load_problem(tables)


def test_a_limit_can_be_a_signal():
    problem = toy(signals={"most": [0, 5]}, inputs={"u": ["-most", "most"]})
    motor = compiled(problem)
    assert motor.manifest["limits"] == {"u": [-5, 5]}
    batch = motor.step_many([[1, 2], [1, 0.25], [-1, 0.5], [1, 0], [1, np.nan]], [[9], [-9], [0], [9], [9]])
    assert batch.u.ravel().tolist() == [2, -0.25, 0.5, 0, 0]
    assert batch.status.tolist() == [OK, OK, INFEASIBLE, OK, Status.BAD_INPUT]


def test_explain_tells_a_tight_constraint_from_conflicting_ones():
    safety_filter = compiled(plane("ay <= 3", "hypot(ax, ay) <= 10*mu", "ay >= y"))
    reasons = [cbfgen.explain(safety_filter, x) for x in ([0, 0, 0.5], [0, 4, 1], [15, 0, 1])]
    assert [(reason["cause"], reason["barriers"], reason["constraints"]) for reason in reasons] == [
        ("constraint", ["wall"], ["c1"]),
        ("constraints", [], ["c0", "c2"]),
        ("actuator", ["wall"], []),
    ]
    conflicting = safety_filter.step([-15, 4, 1])
    assert conflicting.status == INFEASIBLE
    assert 3 < conflicting.u[1] < 4


def test_fallback_that_breaks_a_constraint_draws_a_warning():
    assert any("fallback" in text for text in cbfgen.load_problem(plane("ay >= 1")).warnings)
    assert not any(
        "fallback" in text for text in cbfgen.load_problem(plane("ay >= 1", fallback={"ay": 1})).warnings
    )


def saturation(model):
    return [text for text in model.warnings if "saturates" in text]


def test_fit_finds_a_saturation_and_its_constraint_cures_it():
    problem = toy(states={"x": [-4, 4]}, inputs={"u": [-6, 6]}, regions={"ice": "x > 0", "dry": "else"})
    log = scalar_log(lambda x, u: 0.8 * (max(u, -1.5) if x > 0 else u), steps=2000, noise=0.001)
    (warning,) = saturation(cbfgen.fit(problem, log))
    rule, region = re.search(r'rule = "(.*)" and region = "(.*)"', warning).groups()
    assert region == "ice"
    assert float(rule.removeprefix("u >= ")) == pytest.approx(-1.5, abs=0.15)
    cured = cbfgen.fit(problem | {"constraints": {"grip": {"rule": rule, "region": region}}}, log)
    assert saturation(cured) == []
    assert cured.summary["steps_left_out"]["breaking a constraint"] > 100
    assert cbfgen.Reference(cured).cones([0.5])["floor"].mean[1] == pytest.approx(0.8, abs=0.03)


def test_fit_finds_a_friction_circle():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(-6, 6, (150, 2)), 5, axis=0)
    acting = u * np.minimum(1, 4 / np.linalg.norm(u, axis=1, keepdims=True))
    x = np.vstack([[0, 0], 0.02 * np.cumsum(acting, axis=0)[:-1]]) + 1e-4 * random.normal(size=u.shape)
    log = {"time": 0.02 * np.arange(len(u)), "x": x[:, 0], "y": x[:, 1], "ax": u[:, 0], "ay": u[:, 1]}
    problem = plane(signals={}, dynamics={"x": "ax", "y": "ay"}, learning={"learn": "auto"})
    (warning,) = saturation(cbfgen.fit(problem, log))
    assert float(re.search(r'"hypot\(ax, ay\) <= ([\d.]+)"', warning)[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("slope", [lambda x, u: 0.5 * u + 0.03 * u**2, lambda x, u: 0.7 * u + np.sin(3 * x)])
def test_other_errors_are_not_taken_for_saturation(slope):
    assert saturation(cbfgen.fit(toy(), scalar_log(slope, steps=800, noise=0.001))) == []


def test_slip_after_a_broken_constraint_gives_no_labels_but_a_push_at_another_time_does():
    def log(push):
        """The wheel spins up while u is above 2, and drives at 1.5 until it has spun down again."""
        random, x, spin, rows = np.random.default_rng(0), 0.0, 0.0, []
        for step in range(1500):
            if step % 10 == 0:
                u = 4.0 if step % 500 in (100, 110) else np.clip(random.uniform(-1.5, 1.5) - x, -2, 2)
            spin = max(spin + 0.02 * (u - 2), 0)
            rows.append((0.02 * step, x + 1e-4 * random.standard_normal(), u))
            x += 0.02 * ((1.5 if spin else 0.8 * u) + push * (900 <= step < 930))
        return dict(zip(("time", "x", "u"), np.array(rows).T, strict=True))

    problem = toy(inputs={"u": [-4, 4]}, constraints={"grip": {"rule": "u <= 2"}}, learning={"window": 0.06})
    calm, pushed = (cbfgen.fit(problem, log(push)).summary for push in (0, -2))
    assert calm["steps_left_out"]["recovering from a broken constraint"] > 20
    assert calm["regions"]["all"]["channels"]["floor"]["error_after"] < 0.03
    assert pushed["regions"]["all"]["channels"]["floor"]["error_after"] > 0.1
