"""The trial finds what is unsafe, names the one cause, and prints only a cure that works."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_continuous_are

import cbfgen
from cbfgen.emit.bundle import bundle_files, manifest_in
from cbfgen.emit.options import Options
from cbfgen.trying.fleet import Subject
from cbfgen.trying.verdict import judged
from cbfgen_runtime import load
from cbfgen_runtime.manifest import c_files
from online.machines import Unfiltered, drive
from printed_cures import cured
from support import ROOT, cli, cli_json, toy

pytestmark = pytest.mark.briefly_verified

CART = toy(states={"x": [-4, 2.5], "v": [-3, 3]}, inputs={"u": [-5, 5]}, dynamics={"x": "v", "v": "u"})
AT_THE_WALL = {"start": {"x": -3, "v": 0}, "duration": 4, "reference": {"u": "4*(2.9 - v)"}}
POLE = toy(
    states={"x": [-2, 2], "v": [-3, 3], "th": [-0.4, 0.4], "w": [-3, 3]},
    inputs={"a": [-8, 8]},
    dynamics={"x": "v", "v": "a", "th": "w", "w": "(9.81*sin(th) - a*cos(th)) / 0.6"},
)


def cart(rate, **tables):
    return CART | {"barriers": {"wall": {"h": "2 - x", "rate": rate}}, "plant": AT_THE_WALL} | tables


FAILING = {
    "actuator": cart(10),
    "slew": cart(3, online={"slew": 4}),
    "lag": cart(3, plant=AT_THE_WALL | {"delay": 0.1, "lag": 0.4}),
    "constraint": cart(3, constraints={"grip": {"rule": "abs(u) <= 1.5"}, "wide": {"rule": "u <= 4.9"}}),
    "noise": toy(
        inputs={"u": [-50, 50]},
        barriers={"floor": {"h": "x", "rate": 10}},
        plant={"start": {"x": 1}, "duration": 4, "reference": {"u": -3}, "noise": {"x": 0.01}},
    ),
    "period": toy(
        dt=0.5,
        inputs={"u": [0, 4]},
        dynamics={"x": "0.8*(u - x)"},
        barriers={"cap": {"h": "1 - x**2", "rate": 1}},
        plant={"start": {"x": 0}, "duration": 20, "reference": {"u": 4}},
    ),
    "conflict": POLE
    | {
        "barriers": {"track": {"h": "1.5 - abs(x)", "rate": 3}, "tilt": {"h": "0.3 - abs(th)", "rate": 3}},
        "plant": {"start": {"x": 0, "v": 0, "th": 0, "w": 0}, "duration": 4, "reference": {"a": 2}},
    },
}


@pytest.mark.parametrize("cause", FAILING)
def test_build_and_simulate_name_the_cause_and_the_printed_cure_works(cause, tmp_path):
    result = cbfgen.build(FAILING[cause], [], tmp_path)
    trial, run = result["trial"], cbfgen.simulate(tmp_path)
    assert result["passed"]
    assert trial["unsafe"] > 0 > trial["min_h"]
    assert "was unsafe" in result["warnings"][0]
    assert trial["cure"] in result["warnings"][0]
    assert (trial["cause"], run["cause"], run["safe"]) == (cause, cause, False)
    if cause == "constraint":
        assert run["first_infeasible"]["constraints"] == ["grip"]

    again = cbfgen.build(cured(FAILING[cause], trial["cure"]), [], tmp_path)
    assert (again["trial"]["unsafe"], again["trial"]["cause"]) == (0, None)
    assert cbfgen.simulate(tmp_path)["min_h"] > -1e-9
    assert not (tmp_path / "trial").exists()


def test_a_rollout_that_ends_too_early_is_blamed_on_the_horizon():
    model = cbfgen.fit(CART | {"barriers": {"wall": {"h": "2 - x"}}}, [])
    backup = replace(
        model.backup, strides=np.array([1.0, 2, 2, 2, 2]), rest=1e3 * model.backup.rest, coasting=0.0
    )
    files = bundle_files(model := replace(model, backup=backup), Options())
    result = judged(Subject(model, manifest_in(files), c_files(files))).result
    assert result["unsafe"] > 0
    assert (result["cause"], result["cure"]) == ("horizon", "Set horizon = 0.36 under [backup]")


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    folder = tmp_path_factory.mktemp("late")
    return folder, cbfgen.build({key: table for key, table in cart(10).items() if key != "plant"}, [], folder)


def test_the_lowest_h_is_near_the_worst_that_braking_allows(late):
    """It is admitted down to h = v / 10, and then needs v**2 / 10 to stop. At v = 3 that leaves -0.6."""
    assert -0.65 < late[1]["trial"]["min_h"] < -0.3


def test_the_worst_run_is_a_log_that_obeys_the_machine_and_can_be_fitted(late):
    folder, result = late
    log = pd.read_csv(result["trial"]["worst"]["log"])
    assert log["h_wall"].min() == pytest.approx(result["trial"]["worst"]["h"])
    assert log["status"][0] > 0
    assert np.diff(log["v"]) == pytest.approx(0.02 * log["u"][:-1].to_numpy())
    assert load(folder).step_many(log[["x", "v"]], log["u_ref"]).u[:, 0] == pytest.approx(log["u"].to_numpy())
    assert cbfgen.fit(cart(10), result["trial"]["worst"]["log"]).summary["runs"][0]["samples"] == len(log)


def test_the_command_and_the_report_repeat_the_builds_warning(late, tmp_path):
    folder, built = late
    tried = cli_json("trial", folder, "-o", tmp_path / "worst", status=1)
    assert tried["warnings"] == built["warnings"][:1]
    assert (tmp_path / "worst" / "worst.png").read_bytes().startswith(b"\x89PNG")
    report = cbfgen.report(folder, output=tmp_path / "page.html")
    assert (report["verdict"], report["warnings"][0]) == ("caution", built["warnings"][0])
    page = (tmp_path / "page.html").read_text()
    assert "unsafe in its trial" in page
    assert page.index('id="trial"') < page.index('id="region-1"')


def test_the_command_leaves_a_users_file_alone(late, tmp_path):
    (tmp_path / "worst.csv").write_text("time,x\n0,1\n")
    done = cli("trial", late[0], "-o", tmp_path)
    assert (done.returncode, (tmp_path / "worst.csv").read_text()) == (2, "time,x\n0,1\n")


def test_a_clean_trial_says_that_it_is_no_proof_and_gives_the_room_of_a_stated_margin(tmp_path):
    problem = CART | {"barriers": {"wall": {"h": "2 - x", "rate": [1, 10], "margin": 0.1}}}
    cbfgen.generate(cbfgen.fit(problem), tmp_path)
    done = cli("trial", tmp_path)
    assert (done.returncode, "no proof" in done.stdout, "warning" in done.stderr) == (0, True, False)
    trial = cbfgen.trial(tmp_path)
    assert trial["room"]["wall"] == pytest.approx(0.1, abs=0.06)
    # Of the 6 by 6 box before the wall, v > h leaves out a triangle of 3 by 3.
    assert trial["admitted"] == pytest.approx(1 - 4.5 / 36, abs=0.05)
    assert 0 < trial["left_alone"] < 1


def test_where_a_signal_overpowers_the_input_no_rate_is_offered(tmp_path):
    problem = toy(
        signals={"w": [0, 3]},
        inputs={"u": [-1, 1]},
        dynamics={"x": "u + w"},
        barriers={"b": {"h": "1 - x", "rate": 5}},
    )
    result = cbfgen.build(problem, [], tmp_path)
    assert "No rate helps once w > 1:" in result["warnings"][0]
    assert ", w = " in result["warnings"][0]
    assert result["trial"]["cure"] is None


@pytest.mark.uncured
def test_an_ellipsoid_that_the_online_step_cannot_keep_draws_a_warning(tmp_path):
    a, b = np.diag([1, 0, 1.0], 1), np.array([[0], [1], [0], [-1 / 0.6]])
    a[3, 2] = 9.81 / 0.6
    form, names = solve_continuous_are(a, b, np.eye(4), np.eye(1)), list(POLE["states"])
    value = " + ".join(f"({entry:.5g})*{names[i]}*{names[j]}" for (i, j), entry in np.ndenumerate(form))
    result = cbfgen.build(
        POLE | {"barriers": {"oval": {"h": f"1 - ({value})", "rate": 5}}, "online": {}}, [], tmp_path
    )
    assert result["trial"]["cause"] is not None
    assert "trial" in result["warnings"][0]


def test_a_constraint_that_a_push_overpowers_is_named_and_no_slew_limit_is(tmp_path):
    plant = {"start": {"x": 0}, "duration": 3, "reference": {"u": 0}, "dynamics": {"x": "u + 2"}}
    barriers, rules = {"top": {"h": "1 - x", "rate": 3}}, {"grip": {"rule": "abs(u) <= 1"}}
    problem = toy(inputs={"u": [-5, 5]}, barriers=barriers, constraints=rules, online={}, plant=plant)
    cbfgen.generate(cbfgen.fit(problem), tmp_path)
    why = cbfgen.simulate(tmp_path)["first_infeasible"]
    assert (why["cause"], why["constraints"]) == ("constraint", ["grip"])
    assert "slew" not in why["message"]


def test_a_plant_that_is_not_its_model_is_the_cause(tmp_path):
    plant = {"start": {"x": 1}, "duration": 3, "reference": {"u": -2}, "dynamics": {"x": "u - 0.5"}}
    cbfgen.generate(cbfgen.fit(toy(plant=plant)), tmp_path)
    assert cbfgen.simulate(tmp_path)["cause"] == "model"


def test_explain_blames_the_conflict_and_not_the_data_that_tips_the_first_step(tmp_path):
    def slope(t, x, a):
        return [x[1], 0.9 * a[0], x[3], (9.81 * np.sin(x[2]) - 0.9 * a[0] * np.cos(x[2])) / 0.6]

    def reference(t, x):
        return (
            2.5 * (x[0] - np.sin(t))
            + 4 * x[1]
            + 45 * x[2]
            + 11 * x[3]
            + 2 * np.sin(9 * t)
            + np.sign(np.sin(17 * t))
        )

    run = drive(Unfiltered(), slope, [0] * 4, reference, 20, noise=1e-4)
    log = dict(
        zip(
            ["time", *POLE["states"], "a"],
            [0.02 * np.arange(len(run.u)), *run.measured.T, *run.u.T],
            strict=True,
        )
    )
    cbfgen.generate(cbfgen.fit(FAILING["conflict"] | {"learning": {"learn": "auto"}}, log), tmp_path)
    bundle = load(tmp_path)
    lost = drive(bundle, slope, [0] * 4, lambda t, x: 2, 2)
    first = int(np.argmax(lost.status == -1))
    feasible, stuck = lost.measured[first - 1 : first + 1]
    for _ in range(20):
        middle = (feasible + stuck) / 2
        feasible, stuck = (feasible, middle) if bundle.step(middle).status == -1 else (middle, stuck)
    why = cbfgen.explain(tmp_path, stuck)
    assert (why["cause"], sorted(why["barriers"])) == ("conflict", ["tilt", "track"])
    assert "over time" in why["message"]


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["acc", "arm", "cart", "model_car", "pendulum", "quadrotor", "robot"])
def test_the_example_has_a_clean_and_quiet_trial(example_bundle, name, tmp_path):
    trial = cbfgen.trial(example_bundle(name), output=tmp_path)
    assert (trial["passed"], trial["warnings"]) == (True, [])
    assert trial["room"]
    assert trial["chatter"] < 0.02


def test_a_range_with_no_safe_state_is_named_and_does_not_pass(tmp_path):
    result = cbfgen.build(toy(barriers={"far": {"h": "x - 5", "rate": 1}}), [], tmp_path)
    assert "Check the sign of each h" in result["warnings"][0]
    assert (cbfgen.trial(tmp_path)["passed"], cbfgen.report(tmp_path)["verdict"]) == (False, "caution")


@pytest.mark.parametrize("name", ["format1", "format2", "format2_robot"])
def test_a_bundle_of_an_earlier_format_can_be_tried(name, tmp_path):
    assert cbfgen.trial(ROOT / "tests" / "fixtures" / name, output=tmp_path)["runs"] > 30
