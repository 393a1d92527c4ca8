import numpy as np
import pytest

import cbfgen
from cbfgen.findings import Severity
from support import example, scalar_log, toy

LIMITED = toy(inputs={"u": [-6, 6]})
DOUBLE = toy(states={"x": [-9, 9], "v": [-9, 9]}, dynamics={"x": "v", "v": "u"})


def clean(**options):
    return scalar_log(lambda x, u: 0.7 * u + 0.2 * np.cos(x), **{"steps": 240, "noise": 1e-4} | options)


def cart(slip):
    log = clean()
    moves = 0.01 * (log["x"][1:] + log["x"][:-1]) * slip
    return log | {"v": log["x"], "x": np.append(0, np.cumsum(moves))}


def pushed():
    log = clean(steps=600)
    push = np.where((np.arange(600) >= 300) & (np.arange(600) < 330), 2 * np.sin(np.arange(600) / 2), 0)
    return log | {"x": log["x"] + 0.02 * np.cumsum(push)}


def test_a_unit_mistake_outranks_the_doubts_that_it_causes():
    first, *_ = cbfgen.fit(LIMITED, clean() | {"x": 1000 * clean()["x"]}).findings
    assert ("unit mistake" in first.cure, first.severity) == (True, Severity.UNSAFE)


def test_clean_logs_draw_no_warning():
    assert cbfgen.fit(LIMITED, clean()).warnings == []
    assert cbfgen.fit(DOUBLE, cart(slip=1)).warnings == []


@pytest.mark.parametrize(
    ("problem", "log", "warning"),
    [
        (LIMITED, clean(steps=12), "little data"),
        (LIMITED, clean(inputs=lambda k, x: -x, start=1.5, noise=0), "cannot tell the gain"),
        (LIMITED, scalar_log(lambda x, u: -0.7 * u - 2 * x, steps=200), "opposite sign"),
        (LIMITED, scalar_log(lambda x, u: -x, steps=200, noise=0.002), "uncertain sign"),
        (LIMITED | {"states": {"x": [0.1, 2]}}, clean(), "outside its stated range"),
        (LIMITED, clean() | {"x": 1000 * clean()["x"]}, "unit mistake"),
        (LIMITED, clean() | {"u": clean()["u"] / 1000}, "unit mistake"),
        (DOUBLE, cart(slip=1 / 3.6), "unit mistake"),
        (LIMITED, clean() | {"u": np.roll(clean()["u"], -4)}, "0.08 s of dead time"),
        (LIMITED, pushed(), "no model explains"),
        (LIMITED | {"learning": {"window": 0}}, clean(noise=0.03), "mostly sensor noise"),
        (DOUBLE, cart(slip=0.8), "wrong in a lower derivative"),
        (DOUBLE | {"learning": {"learn": ["x"]}}, cart(slip=1), "Add it to [learning] learn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fault_in_the_logs_is_named(problem, log, warning):
    warnings = cbfgen.fit(problem, log).warnings
    assert any(warning in text for text in warnings), warnings


@pytest.mark.parametrize("without", ["online", None])
def test_unlogged_pushes_on_the_real_pendulum_are_noticed(data_dir, without):
    def unexplained(*names):
        logs = [data_dir / "pendulum" / f"{name}_measured.csv" for name in names]
        problem = {key: table for key, table in example("pendulum").items() if key != without}
        return [text for text in cbfgen.fit(problem, logs).warnings if "no model explains" in text]

    assert unexplained("ddp", "dircol") == []
    assert any("energy_shaping" in text for text in unexplained("ddp", "dircol", "energy_shaping"))


@pytest.mark.parametrize(("name", "value"), [("x", 9999), ("x", 1e300), ("u", -3.4e38)])
def test_one_wild_value_is_left_out_and_counted(name, value):
    log = clean()
    log[name][50] = value
    model = cbfgen.fit(LIMITED, log)
    assert any("left out 2 step(s)" in text for text in model.warnings)
    assert cbfgen.Reference(model).cones([0])["floor"].mean == pytest.approx([0.2, 0.7], abs=0.02)


@pytest.mark.parametrize(
    "slope",
    [lambda x, u: 0.7 * u + 4 * np.exp(-(((x - 0.45) / 0.04) ** 2)), lambda x, u: 0.7 * u + 3 * (u > 2.5)],
)
def test_an_error_that_recurs_is_the_machine_and_is_not_to_be_cut(slope):
    warnings = " ".join(cbfgen.fit(LIMITED, scalar_log(slope, steps=2500, noise=1e-4)).warnings)
    assert "comes back at the same states" in warnings
    assert "cut" not in warnings.lower()


def test_a_push_is_to_be_cut():
    assert any("cut that out" in text for text in cbfgen.fit(LIMITED, pushed()).warnings)


def test_a_dead_time_is_not_taken_for_a_push_or_a_saturation(tmp_path):
    problem = example("robot")
    del problem["online"]
    problem["plant"]["delay"] = 0.025
    cbfgen.generate(cbfgen.fit(problem), tmp_path / "nominal")
    cbfgen.simulate(tmp_path / "nominal", log=tmp_path / "run.csv")
    warnings = " ".join(cbfgen.fit(problem, tmp_path / "run.csv").warnings)
    assert "slow actuator" in warnings
    assert [words for words in ("pushed", "saturates") if words in warnings] == []
