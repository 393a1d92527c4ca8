"""The real-time loop, on a clock that only the test advances."""

import errno
import io
import signal
import sys
import threading
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbfgen.emit.bundle import generate
from cbfgen.fitting.fit import fit
from cbfgen_runtime import Loop, Status, load, loop, record
from hil.rig import CART, bundle, run
from support import ROOT

SAFE = 0.5


class Bench:
    """A clock whose every sleep is 0.1 ms too long, and a cart whose input has the gain 0.6."""

    def __init__(self):
        self.now, self.x, self.u, self.reads, self.written = 100.0, 1.0, 0.0, [], []

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.spend(seconds + 1e-4)

    def spend(self, seconds):
        self.now += seconds
        self.x += 0.6 * self.u * seconds

    def read(self):
        self.reads.append(self.now - 100)
        return [self.x]

    def write(self, u):
        self.u = u[0]
        self.written.append(u[0])


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    return load(bundle(tmp_path_factory.mktemp("cart")))


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr(loop, "time", bench := Bench())
    return bench


@pytest.fixture
def make(cart, bench):
    return lambda **options: Loop(
        cart, **{"read": bench.read, "write": bench.write, "safe_input": SAFE} | options
    )


@pytest.fixture
def default_signals():
    """Whatever started pytest may have left them ignored."""
    defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    earlier = {number: signal.signal(number, handler) for number, handler in defaults.items()}
    yield
    assert {number: signal.signal(number, handler) for number, handler in earlier.items()} == defaults


def test_deadlines_do_not_drift(make, bench):
    report = make(rate=1000, reference=lambda t, x: bench.spend(3e-4) or 0).run(10)
    assert bench.reads[1:] == pytest.approx(np.arange(1, 10_000) / 1000 + 1e-4, abs=1e-9)
    assert (report["steps"], report["overruns"], report["skipped"]) == (10_000, 0, 0)
    assert report["jitter"] == pytest.approx(dict.fromkeys(["p50", "p99", "p99.9", "max"], 1e-4), rel=0.01)


def test_overrun_is_counted_and_followed_by_no_burst(make, bench):
    report = make(reference=lambda t, x: bench.spend(0.07 * (len(bench.reads) == 3)) or 0).run(0.2)
    assert bench.reads == pytest.approx([0, 0.02, 0.04, 0.11, 0.12, 0.14, 0.16, 0.18], abs=2e-4)
    assert (report["steps"], report["overruns"], report["skipped"]) == (8, 1, 2)


def test_latency_percentiles_are_within_a_percent_of_numpys(make, bench):
    times = np.random.default_rng(0).lognormal(-9, 1, 3050)
    report = make(reference=lambda t, x: bench.spend(times[len(bench.reads) - 1]) or 0).run(61)
    expected = np.percentile(times, [50, 99, 99.9, 100], method="inverted_cdf")
    assert list(report["latency"].values()) == pytest.approx(expected, rel=0.011)


def test_filtered_input_is_written_and_the_safe_one_last(make, bench):
    report = make(read=lambda: 1.0, reference=lambda t, x: -3).run(0.06)
    assert bench.written == pytest.approx([-2, -2, -2, SAFE], rel=1e-5)
    assert report["statuses"] == {"FILTERED": 3}


def test_hook_sees_negative_statuses_and_its_input_is_written_and_logged(make, bench, tmp_path):
    states, seen = iter([1, np.nan, np.nan]), []

    def hook(t, x, result):
        seen.append(result.status)
        return [4] if len(seen) == 2 else None

    make(read=lambda: next(states), on_negative=hook).run(0.06, log=tmp_path / "run.csv")
    assert seen == [Status.BAD_INPUT] * 2
    assert bench.written == [0, 0.25, 4, SAFE]
    assert pd.read_csv(tmp_path / "run.csv")[["u", "status"]].values.tolist() == [[0, 1], [0.25, -2], [4, -2]]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"read": lambda: 1 / 0}, ZeroDivisionError),
        ({"read": lambda: [1, 2]}, ValueError),
        ({"reference": lambda t, x: sys.exit()}, SystemExit),
        ({"read": lambda: np.nan, "on_negative": lambda t, x, result: np.nan}, ValueError),
    ],
)
def test_any_exception_writes_the_safe_input(make, bench, options, error, tmp_path):
    with pytest.raises(error):
        make(**options).run(log=tmp_path / "run.csv")
    assert bench.written == [SAFE]
    assert not (tmp_path / "run.csv").exists()


@pytest.mark.usefixtures("default_signals")
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_signal_even_repeated_writes_the_safe_input_and_keeps_log_and_report(
    make, bench, number, error, tmp_path
):
    def write(u):
        if len(bench.reads) > 5:
            signal.raise_signal(number)
        bench.write(u)

    controller = make(write=write)
    with pytest.raises(error):
        controller.run(log=tmp_path / "run.csv")
    assert bench.written == [0] * 5 + [SAFE]
    assert len(pd.read_csv(tmp_path / "run.csv")) == controller.report()["steps"] == 5


@pytest.mark.usefixtures("default_signals")
def test_ctrl_c_that_a_driver_swallows_still_ends_the_run(make, bench):
    def read():
        with suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
        return 1

    with pytest.raises(KeyboardInterrupt):
        make(read=read).run(1)
    assert bench.written == [0, SAFE]


def test_stop_just_before_a_run_is_not_lost(make):
    controller = make()
    controller.stop()
    assert [controller.run(1)["steps"] for _ in range(2)] == [0, 50]


def test_stop_ends_a_run_outside_the_main_thread(make, bench):
    controller = make(reference=lambda t, x: (t > 0.05 and controller.stop()) or 0)
    thread = threading.Thread(target=controller.run, args=(10,))
    thread.start()
    thread.join()
    assert bench.written == [0] * 4 + [SAFE]


def test_run_refit_run_learns_the_true_gain(make, bench, tmp_path):
    make(reference=lambda t, x: np.sin(7 * t) + np.sin(3 * t)).run(3, log=tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("time,x,u,u_ref,status,region\n")
    generate(fit(CART, tmp_path / "run.csv"), tmp_path / "learned")
    assert load(tmp_path / "learned").cones([1.2])["wall"].mean[1] == pytest.approx(0.6, abs=0.01)


def test_columns_keep_the_users_names():
    manifest = {"states": ["time", "u_ref"], "signals": ["status"], "inputs": ["u"]}
    assert record.columns(manifest) == [
        "time_",
        "time",
        "u_ref",
        "status",
        "u",
        "u_ref_",
        "status_",
        "region",
    ]


def test_earlier_log_is_never_overwritten(make, bench, tmp_path):
    (tmp_path / "run.csv").write_text("measured")
    with pytest.raises(FileExistsError, match="never overwritten"):
        make().run(1, log=tmp_path / "run.csv")
    assert ((tmp_path / "run.csv").read_text(), bench.reads) == ("measured", [])


def disk(monkeypatch, before_write):
    class File(io.FileIO):
        def write(self, data):
            before_write()
            return super().write(data[:50])

    monkeypatch.setattr(Path, "open", lambda path, mode, buffering: File(path, mode))


def test_stalled_disk_holds_up_no_step_and_fills_no_memory(make, monkeypatch, tmp_path):
    ended = threading.Event()
    monkeypatch.setattr(record, "_MOST_WAITING", 30)
    disk(monkeypatch, lambda: ended.wait(20))
    with pytest.warns(UserWarning, match="20 rows were not written"):
        report = make(write=lambda u: u[0] == SAFE and ended.set()).run(1, log=tmp_path / "run.csv")
    monkeypatch.undo()
    assert (report["steps"], report["unlogged"], len(pd.read_csv(tmp_path / "run.csv"))) == (50, 20, 30)


def test_full_disk_stops_the_log_and_not_the_loop(make, monkeypatch, tmp_path):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    disk(monkeypatch, full)
    with pytest.warns(UserWarning, match="No space left"):
        report = make().run(1, log=tmp_path / "run.csv")
    assert report["steps"] == report["unlogged"] == 50


@pytest.mark.parametrize(
    "options", [{"rate": 0}, {"rate": np.nan}, {"safe_input": [1, 2]}, {"safe_input": np.inf}]
)
def test_bad_settings_are_refused_before_a_run(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)


def test_rate_below_the_problems_draws_a_warning(make):
    with pytest.warns(UserWarning, match="slower than the problem's dt"):
        make(rate=10)


def test_runtime_imports_only_what_its_own_package_requires():
    script = """import sys, numpy.typing, cffi
before = set(sys.modules)
import cbfgen_runtime, cbfgen_runtime.link
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"""
    assert run(sys.executable, "-c", script).split() == ["cbfgen_runtime"]
    whole, alone = (
        tomllib.loads((at / "pyproject.toml").read_text())["project"] for at in (ROOT, ROOT / "runtime")
    )
    assert alone["version"] == whole["version"]
