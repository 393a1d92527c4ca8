"""A filter with sensors, through everything that takes a bundle."""

import fmpy
import numpy as np
import pandas as pd
import pytest

import cbfgen
from cbfgen.logs.reading import read_runs
from cbfgen_runtime import Loop, load
from export import boards
from sensor_rigs import with_sensors

ENCODER = {"resolution": 1e-3, "period": 0.03}
PLANT = {"start": {"x": 0, "v": 0}, "duration": 3, "reference": {"u": "4*(2.5 - v)"}}


def built(folder, **faults):
    problem = with_sensors("x", plant=PLANT | {"sensors": {"x": faults}}) | {"sensors": {"x": ENCODER}}
    cbfgen.generate(cbfgen.fit(problem), folder, real="float32")
    return folder


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    return built(tmp_path_factory.mktemp("sensed"), stray=0.02, silent=[0.7, 1.0])


def test_the_plant_has_the_sensors_steps_period_and_silence(cart, tmp_path):
    assert cbfgen.simulate(cart, log=tmp_path / "run.csv")["safe"]
    log = pd.read_csv(tmp_path / "run.csv")
    assert log["x"][71:99].isna().all()
    x = log["x"][:70].dropna()
    assert (1000 * x).to_numpy() == pytest.approx((1000 * x).round().to_numpy())
    assert (x.index[x.diff() != 0] % 3 == 0).all()


def test_a_run_that_ends_stale_is_not_called_safe(tmp_path):
    result = cbfgen.simulate(built(tmp_path, silent=[0.7, 9]))
    assert result["statuses"]["STALE"] == pytest.approx(130, abs=4)
    assert not result["safe"]


@pytest.mark.optimised
def test_the_firmware_gives_the_hosts_answers(cart):
    assert cbfgen.hil(cart, target="cortex-m4")["passed"]


def test_the_fmu_takes_the_sensors(cart, tmp_path):
    cbfgen.export(cart, tmp_path / "cart.fmu", format="fmu")
    names = [variable.name for variable in fmpy.read_model_description(tmp_path / "cart.fmu").modelVariables]
    assert "v" not in names
    start = dict(zip(names, [1.8, 5], strict=False))
    rows = fmpy.simulate_fmu(tmp_path / "cart.fmu", stop_time=0.01, output_interval=0.01, start_values=start)
    assert rows[-1][1] == pytest.approx(load(cart).online().step([1.8], [5]).u[0])


def test_the_sketch_builds_for_an_uno(cart, tmp_path):
    cbfgen.export(cart, tmp_path / "cart", format="arduino")
    result = boards.build(tmp_path / "cart" / "examples" / "cart_loop" / "cart_loop.ino", "uno", tmp_path)
    assert result.hex, result.printed


def test_the_loop_takes_gaps_and_writes_a_log_that_is_read_back(cart, tmp_path):
    values = iter([0.5, np.nan, np.nan] * 4)
    loop = Loop(load(cart), read=lambda: [next(values)], write=lambda u: None, safe_input=[0])
    loop.run(0.12, log=tmp_path / "run.csv")
    log = pd.read_csv(tmp_path / "run.csv")
    assert (log["status"] > 0).all()
    assert log["x"].count() == 4
    (run,) = read_runs(cbfgen.load_model(cart).problem, [tmp_path / "run.csv"])
    assert np.nanmax(run.readings["x"]) == 0.5


@pytest.mark.optimised
@pytest.mark.briefly_verified
def test_the_report_shows_the_sensors_and_the_outputs(example_bundle, tmp_path):
    assert cbfgen.report(example_bundle("battery"), output=tmp_path / "report.html")["passed"]
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Sensors and outputs</h2>" in page
    assert "Timeout, s" in page
