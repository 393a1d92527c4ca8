"""Each piece of advice names the right cause, and its cure works."""

import re

import numpy as np
import pytest

import cbfgen
from cbfgen.cli.summary import model_lines
from support import scalar_log, toy

pytestmark = pytest.mark.briefly_verified


def with_words(result, words):
    return [text for text in result["warnings"] if words in text]


@pytest.mark.uncured
def test_missed_compaction_target_names_the_flash_budget_that_meets_it(tmp_path):
    problem = toy(inputs={"u": [-6, 6]})
    log = scalar_log(lambda x, u: 0.8 * np.sin(14 * x) + 0.7 * u, steps=900, noise=1e-4)
    with pytest.raises(cbfgen.CbfgenError, match="at least") as refusal:
        cbfgen.build(problem, log, tmp_path, flash_budget=1)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    (warning,) = with_words(cbfgen.build(problem, log, tmp_path, flash_budget=least), "more cautious than")
    assert "float64" not in warning
    assert warning in cbfgen.report(tmp_path)["warnings"]
    enough = int(re.search(r"--flash-budget to (\d+)", warning)[1])
    assert not with_words(cbfgen.build(problem, log, tmp_path, flash_budget=enough), "more cautious than")


@pytest.mark.untried
def test_auto_is_advised_with_the_size_that_it_gives(tmp_path):
    posts = {f"post{k}": {"h": f"hypot(x - 2, y - {k}) - 0.4", "rate": 2} for k in range(-2, 3)}
    problem = toy(
        states={"x": [-3, 3], "y": [-3, 3]},
        inputs={"u": [-6, 6], "w": [-6, 6]},
        dynamics={"x": "u", "y": "w"},
        barriers=posts,
    )
    one, other = (scalar_log(lambda x, u: 0.7 * u, noise=1e-3, seed=seed) for seed in range(2))
    log = one | {"y": other["x"], "w": other["u"]}
    (warning,) = with_words(cbfgen.build(problem, log, tmp_path), 'learn = "auto"')
    advised = cbfgen.build(problem | {"learning": {"learn": "auto"}}, log, tmp_path)
    assert f"tables of {advised['table_bytes']:,} bytes" in warning
    assert not with_words(advised, 'learn = "auto"')


def gusty(seed):
    """Gusts that no state predicts are about as strong as the input."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-1, 1, 150), 4)
    x = np.zeros(600)
    for k in range(599):
        u[k] = np.clip(u[k] + 3 * (0.1 - x[k]), -1, 1)
        x[k + 1] = x[k] + 0.02 * (u[k] + 0.7 * random.normal())
    return {"time": 0.02 * np.arange(600), "x": x, "u": u}


def test_build_report_and_explain_agree_on_a_cause(tmp_path):
    problem, logs = toy(inputs={"u": [-1, 1]}, learning={"window": 0}), [gusty(0), gusty(1)]
    (warning,) = with_words(cbfgen.build(problem, logs, tmp_path), "The cause is")
    assert "too little data" in warning
    assert "calibrated" not in warning
    assert cbfgen.explain(tmp_path, [0.1])["cause"] == "data"
    assert warning in cbfgen.report(tmp_path)["warnings"]
    assert "Log more runs" in warning


def test_weak_actuator_is_named_where_no_rate_helps(tmp_path):
    log = scalar_log(
        lambda x, u: u - 1.6, start=1.0, noise=1e-4, inputs=lambda k, x: 1.8 - x + np.sin(k // 8 * 2)
    )
    result = cbfgen.build(toy(inputs={"u": [-1, 1]}), log, tmp_path)
    assert (result["trial"]["cause"], result["trial"]["cure"]) == ("actuator", None)
    assert "No rate helps" in result["warnings"][0]
    assert cbfgen.build(toy(inputs={"u": [-3, 3]}), log, tmp_path)["trial"]["cause"] is None


@pytest.mark.uncured
def test_learning_that_makes_the_error_worse_is_said_first_in_build_and_report(tmp_path):
    logs = [scalar_log(lambda x, u, g=gain: g * u, noise=1e-4, seed=k) for k, gain in enumerate((0.7, 1.3))]
    result = cbfgen.build(toy(states={"x": [-0.3, 2]}), logs, tmp_path)
    assert len(result["warnings"]) > 1
    assert "learning makes the error of 'floor' worse" in result["warnings"][0]
    assert "differs from one run" in result["warnings"][0]
    findings = [reason["finding"] for reason in cbfgen.report(tmp_path)["reasons"]]
    assert "worse" in findings[0]
    assert len(findings) >= len(result["warnings"])


@pytest.mark.untried
def test_a_harmless_error_that_learning_makes_worse_draws_no_warning(tmp_path):
    logs = [scalar_log(lambda x, u, g=gain: g * u, seed=k) for k, gain in enumerate((1 - 1e-5, 1 + 1e-5))]
    result = cbfgen.build(toy(), logs, tmp_path)
    (channel,) = result["regions"]["all"]["channels"].values()
    assert channel["error_after"] > 1.2 * channel["error_before"]
    assert not with_words(result, "worse")


SHORT_ARM = """
name = "arm"
dt = 0.01
states = { a = [-3, 3], b = [-3, 3], va = [-20, 20], vb = [-20, 20] }
inputs = { ta = [-1, 1], tb = [-1, 1] }
dynamics = { a = "va", b = "vb", va = "200*ta - va", vb = "200*tb - vb" }
barriers.wall = { h = "0.12 - 0.1*sin(a) - 0.11*sin(a + b)", rate = [6, 6], margin = MARGIN }
[plant]
start = { a = 0, b = 0, va = 0, vb = 0 }
duration = 10
reference = { ta = "0.05*(1.2 + 1.2*sin(t) - a) - 0.02*va", tb = "0.05*(-1.5*sin(t) - b) - 0.02*vb" }
"""


def test_fall_between_samples_is_near_the_need_when_limits_dwarf_the_inputs(tmp_path):
    def built(margin):
        (tmp_path / "arm.toml").write_text(SHORT_ARM.replace("MARGIN", str(margin)))
        cbfgen.generate(model := cbfgen.fit(tmp_path / "arm.toml"), tmp_path / "arm")
        said = "\n".join(model_lines(model.summary))
        return said, cbfgen.simulate(tmp_path / "arm")["min_h"]

    said, lowest = built(0)
    margin = 1.5 * float(re.search(r"can fall by up to ([\d.e-]+)", said)[1])
    assert 0 < -lowest < margin < -10 * lowest
    assert built(margin)[1] > 0


@pytest.mark.parametrize(("faster", "is_drift"), [(1.03, False), (1.05, False), (1.3, True)])
def test_motor_that_settles_a_few_per_cent_faster_has_not_drifted(faster, is_drift, tmp_path):
    def run(gain, seed):
        def inputs(k, _):
            return (0.5, 1.5, 1.0, 1.8)[k // 400 % 4]

        return scalar_log(lambda x, u: 6 * (gain * u - x), steps=3200, noise=0.004, seed=seed, inputs=inputs)

    problem = toy(
        dynamics={"x": "5*u - 4*x"}, states={"x": [-1, 3]}, barriers={"top": {"h": "3 - x", "rate": 5}}
    )
    cbfgen.generate(cbfgen.fit(problem, run(1, 0)), tmp_path)
    assert (cbfgen.report(tmp_path, run(faster, 1))["verdict"] == "drifted") == is_drift
