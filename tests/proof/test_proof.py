"""`cbfgen prove` leaves no alarm on sound bundles, finds faults that are planted, and its result reaches the report."""

import json
import shlex
import shutil

import pytest

import cbfgen
from cbfgen.proving.record import stored_proof
from cbfgen_runtime.manifest import read_manifest, read_sources
from support import ROOT, cli, cli_json, toy

FIXTURES = ROOT / "tests" / "fixtures"
# It has more constraints than its working set has places, so the two must not share a bound.
SENSED_CART = toy(
    states={"x": [-4, 2.5], "v": [-3, 3]},
    inputs={"u": [-5, 5]},
    dynamics={"x": "v", "v": "u"},
    barriers={"wall": {"h": "2 - x"}, "speed": {"h": "2.5 - v", "rate": 5}},
    constraints={f"power{n}": {"rule": f"u <= {4 + n} - 0.{n}*v"} for n in range(1, 6)},
    sensors={"x": {"noise": 0.001}},
    online={"delay": 0.04},
)


def plant(folder, ending, anchor, code):
    """Puts `code` on the line of the anchor, in front of it. Returns that place."""
    path = next(folder.glob(f"*_{ending}"))
    text = path.read_text()
    start = text.index(anchor)
    path.write_text(f"{text[:start]}{code} {text[start:]}")
    return path.name, text.count("\n", 0, start) + 1


def places(proof):
    return {(alarm["file"], alarm["line"], alarm["fault"]) for alarm in proof["alarms"]}


@pytest.fixture(scope="module")
def proved(tmp_path_factory):
    """dx = u with the barrier x >= 0, proved by the command. Do not change it."""
    folder = tmp_path_factory.mktemp("a bundle, proved")
    cbfgen.generate(cbfgen.fit(toy(inputs={"u": [-5, 5]})), folder)
    done = cli("prove", folder)
    assert (done.returncode, "proved, for any bits" in done.stdout) == (0, True), done.stdout + done.stderr
    return folder


def report(folder):
    return cbfgen.report(folder), (folder / "report.html").read_text()


def test_plain_limits_with_sensors_and_constraints_are_proved(tmp_path):
    cbfgen.generate(cbfgen.fit(SENSED_CART), tmp_path)
    proof = cbfgen.prove(tmp_path)
    assert (proof["alarms"], proof["passed"], len(proof["parts"])) == ([], True, 3)


def test_two_learned_inputs_are_proved_in_float32(tmp_path):
    cbfgen.generate(FIXTURES / "format3_drives", tmp_path, real="float32")
    proof = cbfgen.prove(tmp_path)
    assert (proof["alarms"], proof["passed"], len(proof["parts"])) == ([], True, 4)


def test_each_planted_fault_raises_its_alarm_on_its_line(tmp_path):
    """Each needs a value that tests would hardly draw, and between them they lie in every part of the proof."""
    cbfgen.generate(FIXTURES / "format2", tmp_path)
    faults = [
        ("step.c", "found.region =", "found.region = x[0] != x[0] ? (int32_t)x[STORED_NX] : 0;", "an invalid access"),
        ("step.c", "if (info != NULL)", "if (wanted[0] == 1234.5) { u[0] = 1e300; }", None),
        ("cones.c", "forget_cones(work);", "work->cones.region[work->cones.count] = 0;", "an index out of bounds"),
        ("online.c", "history->phase = PHASE_RUNNING;", "history->age++;", "an integer overflow"),
        ("online.c", "if (info != NULL)", "if (applied && applied[0] != applied[0]) { u[0] = applied[0]; }", None),
        (
            "solver_check.c",
            "*margin = smallest;",
            "{ double once; if (program->cone[0].mean[0] < 1.0 / 0.0) { once = 0.0; } smallest += once; }",
            "a read of uninitialised memory",
        ),
        (
            "residual.c",
            "residual->known[0][0] += gp->noise;",
            "if (sqrt(point[0]) < -1.0) { residual->mean[0] = point[point[0] > 0.0 ? STORED_POINT : 0]; }",
            "an invalid access",
        ),
    ]  # fmt: skip
    expected = {(*plant(tmp_path, *fault[:3]), fault[3]) for fault in faults}
    proof = cli_json("prove", tmp_path, status=1)
    assert {place for place in expected if place[2]} <= places(proof)
    unlimited = {alarm["function"] for alarm in proof["alarms"] if "not within its limits" in alarm["fault"]}
    assert unlimited == {"proofStep", "proofOnlineStep"}
    assert "edited" in proof["warnings"][0]


@pytest.mark.parametrize(
    ("ending", "anchor", "code", "fault"),
    [
        ("step.c", "(void)memset(work", "return;", "memory that is left uninitialised"),
        ("step.c", "if (info != NULL)", "for (;;) {}", "a call that never returns"),
        ("step.c", "status = toy_solve_program", "program.count += 2;", "a broken precondition of toy_solve_program"),
        ("solver.c", "info->iterations = 0;", "if (u[0] > 0.0) { return TOY_OK; }", "a broken postcondition"),
    ],
)  # fmt: skip
def test_a_gap_in_the_argument_is_an_alarm(proved, tmp_path, ending, anchor, code, fault):
    shutil.copytree(proved, tmp_path, dirs_exist_ok=True)
    plant(tmp_path, ending, anchor, code)
    assert fault in {alarm["fault"] for alarm in cbfgen.prove(tmp_path)["alarms"]}


@pytest.mark.briefly_verified
def test_a_released_bundle_leaves_alarms_and_the_printed_cure_removes_them(tmp_path):
    shutil.copytree(FIXTURES / "format1", tmp_path, dirs_exist_ok=True)
    proof = cbfgen.prove(tmp_path)
    result, page = report(tmp_path)
    assert not proof["passed"]
    assert any("could not rule out" in reason["finding"] for reason in result["reasons"])
    assert f"{proof['alarms'][0]['file']}:{proof['alarms'][0]['line']}" in page
    assert cli(*shlex.split(proof["warnings"][0].partition("model: cbfgen")[2])).returncode == 0
    assert cbfgen.prove(tmp_path)["passed"]


@pytest.mark.briefly_verified
def test_the_report_shows_a_proof_only_of_the_very_same_c(proved, tmp_path):
    shutil.copytree(proved, tmp_path, dirs_exist_ok=True)
    result, page = report(tmp_path)
    assert (result["proof"]["passed"], "is proved to have no run-time error" in page) == (True, True)
    cbfgen.generate(tmp_path, tmp_path, real="float32")
    result, page = report(tmp_path)
    assert (result["proof"], "has not been analysed" in page, "is proved" in page) == (None, True, False)


def test_a_stored_proof_opens_and_an_altered_or_newer_one_is_not_believed(tmp_path):
    folder = FIXTURES / "format1"
    sources, stored = read_sources(folder, read_manifest(folder)), (FIXTURES / "proof1.json").read_text()

    def read(text):
        (tmp_path / "proof.json").write_text(text)
        return stored_proof(tmp_path, sources)

    assert read(stored)["alarms"] == json.loads(stored)["alarms"] != []
    assert read(stored.replace('"passed": false', '"passed": true')) is None
    assert read(stored[:100]) is None
    with pytest.raises(cbfgen.CbfgenError, match="newer"):
        read(stored.replace('"cbfgen_proof": 1', '"cbfgen_proof": 2'))


def test_what_cannot_be_analysed_is_refused_with_its_cure(proved, tmp_path, monkeypatch):
    shutil.copytree(proved, tmp_path, dirs_exist_ok=True)
    plant(tmp_path, "step.c", "if (info != NULL)", "{ extern void unknown(void); unknown(); }")
    with pytest.raises(cbfgen.CbfgenError, match=r"(?s)generate it again.*unknown"):
        cbfgen.prove(tmp_path)
    (tmp_path / "proof.json").write_text("my notes")
    with pytest.raises(cbfgen.CbfgenError, match="left alone"):
        cbfgen.prove(tmp_path)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(cbfgen.CbfgenError, match="apt install frama-c-base"):
        cbfgen.prove(proved)


def test_cvxpygens_solver_is_refused_with_the_reason(example_bundle):
    with pytest.raises(cbfgen.CbfgenError, match="--solver direct"):
        cbfgen.prove(example_bundle("acc", solver="cvxpygen"))
