"""`hil` on a problem with a closed-form answer: its figures, its injected faults and its failures."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from cbfgen.cli.hil import hil as hil_command
from cbfgen.cli.runs import hil_lines
from cbfgen.emit.bundle import generate
from cbfgen.errors import CbfgenError
from cbfgen.firmware.agreement import Agreement
from cbfgen.firmware.deadline import deadline_of
from cbfgen.firmware.emulator import emulator, on_terminal
from cbfgen.firmware.image import build
from cbfgen.firmware.session import hil
from cbfgen_runtime import link, load
from cbfgen_runtime.link import Link, Reply, open_port
from cbfgen_runtime.manifest import checked_sources, read_manifest
from hil.rig import CART, bundle


@contextmanager
def board_with_step(cart, folder, body):
    """The port of an emulated board that has the cart's hash, and this in place of its step."""
    manifest = read_manifest(cart)
    source = f"""#include "cart.h"
        void cart_init(cart_workspace *work) {{}}
        cart_status cart_step(cart_workspace *work, const cart_real x[1], const cart_real u_ref[1],
            cart_real u[1], cart_info *info) {{ {body} }}"""
    sources = {"cart.h": checked_sources(cart, manifest)["cart.h"], "cart_step.c": source.encode()}
    with emulator(build(manifest, sources, folder).elf) as port:
        yield port


@pytest.fixture
def on_host(cart, host_firmware, tmp_path):
    """A run against the firmware built for the host, and its log."""

    def session(directory=cart, **options):
        with on_terminal([str(host_firmware)]) as port:
            result = hil(directory, port=port, log=tmp_path / "run.csv", **options)
        return result, pd.read_csv(tmp_path / "run.csv")

    return session


def command(*arguments):
    app = typer.Typer()
    app.command()(hil_command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_emulated_float64_run_follows_the_closed_form(cart, tmp_path):
    done = command(cart, "--target", "cortex-m4", "--json", "-o", tmp_path / "run.csv")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["first_violation"], result["infeasible_steps"]) == (0, None, 0)
    assert (result["emulated"], result["step_unit"], result["warnings"]) == (True, "instructions", [])
    assert result["min_h"] == pytest.approx(0.96**50, rel=1e-5)
    assert pd.read_csv(tmp_path / "run.csv")["x"].to_numpy() == pytest.approx(0.96 ** np.arange(51), rel=1e-5)


def test_instructions_and_stack_are_really_counted(cart, tmp_path):
    body = """volatile uint8_t used[1000]; uint32_t turns; __builtin_memcpy(&turns, x, 4); used[0] = 1;
        __asm__ volatile("1: nop\\n subs %0, %0, #1\\n bne 1b" : "+r"(turns) : : "cc"); return CART_OK;"""
    turns = [1, 2, 3, 1000, 1_000_000]
    with board_with_step(cart, tmp_path, body) as port, open_port(port, 115200) as line:
        board = Link(line, read_manifest(cart))
        board.greet()
        counts = [board.step(np.array([n], np.int64).view(float), [0]).cycles for n in turns]
        memory = board.memory()
    assert [count - counts[0] for count in counts] == [3 * (n - 1) for n in turns]
    assert 3 < counts[0] < 30
    assert 1000 <= memory.step_stack < memory.stack < 1200


def test_firmware_reports_the_sizes_that_binutils_finds(cart, tmp_path):
    manifest = read_manifest(cart)
    image = build(manifest, checked_sources(cart, manifest), tmp_path)
    with emulator(image.elf) as port:
        result = hil(cart, port=port)
    text, data, bss = map(int, subprocess.check_output(["arm-none-eabi-size", image.elf]).split()[6:9])
    assert (result["passed"], result["emulated"], result["step_unit"]) == (True, False, "cycles")
    assert result["firmware"]["flash"] == text + data
    assert result["firmware"]["ram"] == data + bss + result["firmware"]["stack"]
    assert result["filter"]["ram"] == manifest["workspace_bytes"] + result["filter"]["stack"]


def test_safe_run_with_other_answers_than_the_hosts_fails(cart, tmp_path):
    with board_with_step(cart, tmp_path, "u[0] = -1.999 * x[0]; return CART_FILTERED;") as port:
        done = command(cart, "--port", port)
    assert done.exit_code == 1
    assert done.stdout.startswith("safe")
    assert "MISMATCH with the host build in 51 of 51" in done.stdout


@pytest.mark.parametrize(
    ("x", "u", "status", "agrees"),
    [
        (1, -2, 2, True),
        (1, -2, 1, True),
        (1, -2, -1, False),
        (1, -2, 77, False),
        (1, np.nan, 2, False),
        (-0.5, 1, 2, False),
    ],
)
def test_agreement_covers_the_status(cart, x, u, status, agrees):
    agreement = Agreement(load(cart), np.ones(1))
    agreement.check(0.0, np.array([float(x)]), np.array([-3.0]), Reply(np.array([u]), status, 0))
    assert agreement.summary()["mismatches"] == (not agrees)


def test_status_that_a_roundoff_decides_is_no_mismatch(tmp_path):
    agreement = Agreement(load(bundle(tmp_path, barriers={"wall": {"h": "x - 1", "rate": 2}})), np.ones(1))
    for x in (1, 1 + 1e-9):
        agreement.check(x, np.array([float(x)]), np.array([3.0]), Reply(np.array([3.0]), -5, 0))
    assert agreement.summary()["first_mismatch"] == 1 + 1e-9


def test_port_with_only_the_three_functions_runs_and_reports_no_figures(on_host):
    result, _ = on_host()
    assert (result["passed"], result["worst_step"]) == (True, None)
    assert {*result["filter"].values(), *result["firmware"].values()} == {None}
    assert "counter" in result["warnings"][0]


def test_corrupted_frames_change_no_bit_of_the_run(on_host):
    _, clean = on_host()
    result, noisy = on_host(corrupt=0.2)
    assert result["frames"]["corrupted"] > 10
    assert noisy.equals(clean)


def test_dropped_frame_holds_the_last_input(on_host):
    result, log = on_host(drop=0.3)
    lost = log["status"] == 0
    assert lost.sum() == result["frames"]["dropped"] == 51 - result["agreement"]["compared"] > 5
    assert log["u"][lost].equals(log["u"].shift(fill_value=0.25)[lost])


@pytest.mark.parametrize(
    ("delay", "weights"), [(0.005, [0.75, 0.25]), (0.06, [0, 0, 0, 1]), (0.03, [0, 0.5, 0.5])]
)
def test_delayed_input_acts_late(on_host, delay, weights):
    _, log = on_host(delay=delay)
    acting = sum(weight * log["u"].shift(age, fill_value=0.25) for age, weight in enumerate(weights))
    assert np.diff(log["x"]) == pytest.approx(0.02 * acting.to_numpy()[:-1])


def test_noise_reaches_the_firmware_and_not_the_plant(on_host):
    result, log = on_host(noise={"x": 0.01}, plant=lambda t, x, u: [0])
    assert result["min_h"] == 1
    assert 0.007 < log["x"].std() < 0.013
    assert log["u"].to_numpy() == pytest.approx(-2 * log["x"].to_numpy(), rel=1e-5)


def test_unsafe_run_on_a_callable_plant_fails(on_host):
    result, _ = on_host(plant=lambda t, x, u: [-3])
    assert (result["passed"], result["first_violation"]) == (False, 0.34)


def test_wrong_firmware_is_refused_before_any_step(on_host, tmp_path):
    with pytest.raises(CbfgenError, match="wrong firmware"):
        on_host(bundle(tmp_path / "other", dt=0.01))
    assert not (tmp_path / "run.csv").exists()


@pytest.mark.parametrize(
    ("failure", "message"), [("__builtin_trap();", "was reset"), ('for (;;) __asm__("wfi");', "dead link")]
)
def test_failure_in_mid_run_is_named_and_keeps_the_log(cart, tmp_path, monkeypatch, failure, message):
    body = f"if (x[0] < 0.5) {{ {failure} }} u[0] = -2 * x[0]; return CART_FILTERED;"
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def plant(t, x, u):
        monkeypatch.setattr(link, "PATIENCE", 1.0)
        return u

    with pytest.raises(CbfgenError, match=message) as caught, board_with_step(cart, tmp_path, body) as port:
        hil(cart, port=port, plant=plant)
    assert len(pd.read_csv(re.search(r"is in (.*\.csv)", str(caught.value))[1])) == 17


def emulators_of(parent):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if match := re.match(rf"(\d+) \(qemu-system.*\) [^Z] {parent} ", stat.read_text()):
                found.append(int(match[1]))
    return found


def is_running(pid):
    with suppress(OSError):
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    return False


def test_emulator_that_dies_in_mid_run_is_reported(cart, tmp_path):
    def plant(t, x, u):
        for pid in emulators_of(os.getpid()) if t > 0.1 else ():
            os.kill(pid, signal.SIGKILL)
        return u

    with pytest.raises(CbfgenError, match=r"(?s)link was lost.*run\.csv.*ended with status -9"):
        hil(cart, target="cortex-m4", plant=plant, log=tmp_path / "run.csv")
    assert len(pd.read_csv(tmp_path / "run.csv")) >= 5


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signal_leaves_no_emulator_behind(tmp_path, number):
    endless = bundle(tmp_path / "endless", plant=CART["plant"] | {"duration": 1000})
    with subprocess.Popen(
        [sys.executable, "-m", "cbfgen", "hil", endless, "--target", "cortex-m4", "-o", tmp_path / "run.csv"],
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any(b"closed loop" in line for line in process.stderr)
            (pid,) = emulators_of(process.pid)
            process.send_signal(number)
            assert process.wait(20) != 0
        finally:
            process.kill()
    deadline = time.monotonic() + 10
    while is_running(pid) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not is_running(pid)
    if number != signal.SIGKILL:
        assert sorted(path.name for path in tmp_path.iterdir()) == ["endless", "run.csv"]


def test_missing_tools_are_named_with_their_packages(cart, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CbfgenError, match=r"apt install gcc-arm-none-eabi libnewlib.* qemu-system-arm"):
        hil(cart, target="cortex-m4")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either --target"),
        ("--target cortex-m4 --port absent", "either --target"),
        ("--target cortex_m4", "nearest is 'cortex-m4'"),
        ("--port absent", "absent: cannot open"),
        ("--port own.csv", "cannot open"),
        ("--port absent --baud 0", "--baud"),
        ("--port absent --corrupt 1", "0.01 for 1 %"),
        ("--port absent --delay nan", "--delay"),
        ("--port absent --noise 0.1", "v=0.01"),
        ("--port absent --noise X=0.1", "nearest is 'x'"),
        ("--port absent --noise x=-1", "standard deviation"),
        ("--port absent -o own.csv", "left alone"),
    ],
)
def test_bad_options_are_refused_with_the_cure(cart, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("own.csv").write_text("time,x\n0,1\n")
    with pytest.raises(CbfgenError, match=message):
        command(cart, *arguments.split())


def test_step_that_is_too_slow_for_the_clock_fails_and_the_cure_makes_it_fit(cart, tmp_path):
    period = read_manifest(cart)["dt"]
    slow = hil(cart, target="cortex-m4", clock=1500 / period)
    assert slow["safe"] and not slow["passed"] and "--real float32" in slow["warnings"][0]
    assert slow["deadline"]["share"] == pytest.approx(slow["slowest_found"]["time"] / 1500)
    generate(cart, tmp_path, real="float32")
    quick = hil(tmp_path, target="cortex-m4", clock=1500 / period)
    assert quick["passed"] and quick["warnings"] == []
    assert "instructions are fewer than cycles" in "\n".join(hil_lines(quick))


@pytest.mark.parametrize(
    ("slowest", "is_emulated", "verdict"),
    [(5500, True, "fits"), (5700, True, "may fit"), (16_700, False, "fits"), (16_900, False, "does not fit")],
)
def test_only_a_board_or_a_wide_margin_says_that_a_step_fits(slowest, is_emulated, verdict):
    assert deadline_of(168e6, 1e-4, slowest, is_emulated=is_emulated)["verdict"] == verdict


def test_clock_in_megahertz_is_refused(cart):
    with pytest.raises(CbfgenError, match="in Hz, such as 168e6"):
        hil(cart, target="cortex-m4", clock=168)
