"""What a report finds, and what the command does with it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cbfgen
from cbfgen.cli.main import app
from cbfgen_runtime import load
from support import cli_json, scalar_log, toy

pytestmark = pytest.mark.briefly_verified


def findings(result):
    return " ".join(reason["finding"] for reason in result["reasons"])


@pytest.mark.uncured
def test_figures_on_new_logs_are_those_of_the_compiled_cones(cart, tmp_path):
    problem = cart.problem(window=0) | {"states": {"x": [-1, 1]}, "inputs": {"u": [-0.2, 0.2]}}
    problem["barriers"]["floor"] = {"h": "x", "rate": 3}
    model = cbfgen.fit(problem, [cart.log(0, noise=0.001, steps=300)])
    cbfgen.generate(model, tmp_path, posterior="exact")
    log = cart.log(4, noise=0.001, steps=300, start=1.3)
    result = cbfgen.report(tmp_path, log)

    exact, x, rows, stuck = load(tmp_path), log["x"], [], 0
    for k in range(len(x)):
        cone = exact.cones([x[k]])["floor"]
        inputs = np.column_stack([np.ones(401), np.linspace(-0.2, 0.2, 401)])
        stuck += (inputs @ cone.mean < np.sqrt(((inputs @ cone.spread) * inputs).sum(axis=1))).all()
        if k and min(x[k - 1], x[k]) >= 0:
            middle, slope, y = (x[k - 1] + x[k]) / 2, (x[k] - x[k - 1]) / 0.02, np.array([1, log["u"][k - 1]])
            cone = exact.cones([middle])["floor"]
            rows.append((slope - y[1], slope - (cone.mean @ y - 3 * middle), np.sqrt(y @ cone.spread @ y)))
    before, after, band = np.abs(rows).T
    new = result["new_logs"]
    figures = new["regions"]["right"]["channels"]["floor"]
    narrowest = min(width for width in after if (after <= width).sum() >= (after <= band).sum())
    assert figures == pytest.approx(
        {
            "error_before": np.sqrt(np.mean(before**2)),
            "error_after": np.sqrt(np.mean(after**2)),
            "coverage": np.mean(after <= band),
            "band": band.mean(),
            "narrowest_band": narrowest,
        },
        rel=1e-4,
    )
    assert new["outside_range"] == (np.abs(x) > 1).sum() > 0
    assert new["outside_safe_set"] == (x < 0).sum() > 0
    assert new["infeasible_steps"] == stuck > 0
    assert (result["verdict"], result["passed"]) == ("caution", True)
    assert all(words in findings(result) for words in ("safe set", "operating range", "infeasible"))


def test_the_command_prints_the_functions_result_and_fails_on_drift(cart, cart_bundle, tmp_path):
    log, page = tmp_path / "heavy.csv", tmp_path / "new" / "page.html"
    pd.DataFrame(cart.log(3, noise=0.002, mass=lambda x: 1.3)).to_csv(log, index=False)
    printed = cli_json("report", cart_bundle, log, "-o", page, status=1)
    returned = cbfgen.report(cart_bundle, [log], output=page)
    varying = dict.fromkeys(("step_time_us", "verification"))
    assert printed | varying == returned | varying
    assert printed["verification"]["passed"]
    assert printed["verdict"] == "drifted"
    assert {drift["log"] for drift in printed["new_logs"]["drift"]} == {str(log)}


def test_a_sound_bundle_on_its_own_machine_gets_no_reservation(cart, cart_bundle, tmp_path):
    result = cbfgen.report(cart_bundle, cart.log(12, noise=0.002, steps=300), output=tmp_path / "page.html")
    assert (result["verdict"], result["reasons"], result["new_logs"]["drift"]) == ("ok", [], [])


def test_a_nominal_bundle_passes_with_a_reservation(tmp_path):
    cbfgen.generate(cbfgen.fit(toy()), tmp_path)
    done = CliRunner().invoke(app, ["report", str(tmp_path)])
    assert done.exit_code == 0
    assert done.stdout.startswith("Verified, with reservations\n- Nothing was learned")
    assert "The nominal model is exact" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("toy_step.c", lambda path: path.write_text("not C")),
        ("toy_tables.c", lambda path: path.unlink()),
        ("model.npz", lambda path: path.write_bytes(path.read_bytes()[:500])),
        ("model.npz", lambda path: cbfgen.save_model(cbfgen.fit(toy()), path)),
    ],
)
def test_an_altered_bundle_gets_a_page_that_says_so(cart, cart_bundle, tmp_path, name, damage):
    folder = shutil.copytree(cart_bundle, tmp_path / "bundle")
    damage(folder / name)
    result = cbfgen.report(folder, cart.log(3, noise=0.002, steps=40))
    assert (result["verdict"], result["passed"], result["step_time_us"]) == ("failed", False, None)
    assert name in result["reasons"][0]["finding"]
    assert "<h1>Do not use this bundle" in (folder / "report.html").read_text()


def test_a_file_of_the_users_is_not_overwritten(cart_bundle, tmp_path):
    page = tmp_path / "notes.html"
    page.write_text("<p>On the cbfgen report</p>")
    with pytest.raises(cbfgen.CbfgenError, match="left alone"):
        cbfgen.report(cart_bundle, output=page)
    assert page.read_text() == "<p>On the cbfgen report</p>"


def test_a_log_without_a_label_is_refused(cart, cart_bundle, tmp_path):
    with pytest.raises(cbfgen.CbfgenError, match="no label"):
        cbfgen.report(
            cart_bundle, {"time": [0, 0.02], "x": [-1, 1], "u": [0, 0]}, output=tmp_path / "page.html"
        )


def test_many_regions_and_barriers_make_a_small_page_with_every_table(tmp_path):
    problem = toy(
        states={"x": [-6, 6]},
        regions={f"strip {k}": f"{k - 6} <= x < {k - 5}" for k in range(11)} | {"rest": "else"},
        barriers={f"wall{k}": {"h": f"x + {7 + k}", "rate": 1} for k in range(8)},
        learning={"learn": ["x"]},
    )
    cbfgen.generate(cbfgen.fit(problem, scalar_log(lambda x, u: 0.8 * u)), tmp_path)
    result = cbfgen.report(tmp_path, scalar_log(lambda x, u: 0.8 * u, seed=1))
    page = (tmp_path / "report.html").read_text()
    assert result["passed"]
    assert "Region 'strip 0' has no data, nor has 'strip 1'" in findings(result)
    assert result["regions"]["strip 0"]["channels"] == {}
    assert list(result["regions"]["strip 6"]["channels"]) == ["x"]
    assert page.count("<h2>Region ") == 12
    assert page.count("Map of where") == 8
    assert len(page) < 1_000_000
