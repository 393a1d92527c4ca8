"""Break each safety comparison in the filter's templates, and show that the tests notice.

    python fuzz/mutants.py [FOLDER]...

A folder is `filter` or `online`; by default both. It works on a copy of the templates. The mutants of the solver's
final check are in tests/solver, and run with the tests. The test that compares generated/acc with the templates is
left out, since any change at all fails it.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
STEP, PROPERTIES = "tests/emit/test_step.py", "tests/emit/test_properties.py"
FAMILIES = "tests/emit/test_families.py"
ONLINE_TESTS = [f"tests/online/test_online_{part}.py" for part in ("safety", "memory", "verify")]
RUN = """
import sys, jinja2, pytest, cbfgen.emit.render as render
render.PackageLoader = lambda *_: jinja2.FileSystemLoader(sys.argv[1])
sys.exit(pytest.main(sys.argv[2:]))
"""

# template -> (original, mutant); the original's first occurrence is replaced
MUTANTS = {
    "step.c.j2": [
        ("if (taint == 0.0{{ f }})", "if (true)"),
        ("(work != NULL) && (x != NULL)", "(work != NULL)"),
        ("(place == {{ NAME }}_OK) || (place == {{ NAME }}_OUTSIDE)", "true"),
        ("(place == {{ NAME }}_OK) || (place == {{ NAME }}_OUTSIDE)", "(place == {{ NAME }}_OK)"),
        ("((status == {{ NAME }}_OK) || (status", "(false || (status"),
        ("(status == {{ NAME }}_FILTERED))", "false)"),
        ("(status == {{ NAME }}_FILTERED))", "true)"),
        ("(place != {{ NAME }}_OK)", "false"),
        ("(status == {{ NAME }}_BAD_INPUT) ||", "false ||"),
        ("(status == {{ NAME }}_NO_REGION) ||", "false ||"),
        ("(status == {{ NAME }}_NOT_CONVERGED)", "false"),
    ],
    "range.c.j2": [
        ("x[i] >= lowest[i]", "x[i] > lowest[i]"),
        ("x[i] <= highest[i]", "true"),
    ],
    "wrap.c.j2": [
        ("(value < low) || (value > high)", "(value < low)"),
        ("(value < low) || (value > high)", "(value > high)"),
    ],
    "cones.c.j2": [
        ("terms->holds[r] != 0U", "(terms->holds[r] != 0U) && (count == 0)"),
        ("(count > 0)", "true"),
        ("(terms->near_to[r] != 0U)", "false"),
        ("(count <= {{ NAME }}_MAX_ENFORCED)", "true"),
        ("(slot < work->cones.regions)", "(slot < 1)"),
        ('taint += {{ name }}_taint({{ "state" if slots else "x" }}[i]);', ""),
        ("taint += cone_taint(&work->cones.cone[count]);", "(void)cone_taint;"),
        ("            if (taint == 0.0{{ f }})", "            if (true)"),
    ],
    "internal.h.j2": [
        ("(undefined > 0) ?", "false ?"),
        ("(terms->level[i] >=", "(terms->level[i] >"),
        ("outside +=", "outside ="),
        ("_LEVELS; i++)", "_LEVELS; i += 99)"),
        ('"terms->level_error[i]" if single else lit(0) }})', "0 }})"),
    ],
    "terms.c.j2": [
        ("((a < b) ? b : (a + b))", "((a < b) ? b : a)"),
        ("((value < 0.0{{ f }}) ? -1.0{{ f }} : value)", "-1.0{{ f }}"),
    ],
    "assemble.c.j2": [
        ("on_missed * sum.missed[i]", "0 * on_missed"),
        ("on_known = 1.0{{ f }} + blend", "on_known = blend"),
        ("    allow_for_rounding(work, k, &sum);", "(void)allow_for_rounding;"),
        ("square * part->missed[i]", "0"),
        ("square * part->known[i][j]", "0"),
    ],
    "kernels.c.j2": [
        ("(share < 0.0{{ f }})", "(share > 0.0{{ f }})"),
        ("(square[l] < LARGEST_EXPONENT)", "true"),
    ],
    "compact.c.j2": [("+= gp->noise", "+= 0")],
    "features.c.j2": [
        ("n < width[b]; n++", "n < (width[b] - 1); n++"),
        ("residual->known[i][i] += gain;", ""),
        ("(novelty > 0.0{{ f }}) ? novelty", "false ? novelty"),
    ],
    "gradient_form.c.j2": [("sum.mean -= band * sqrt{{ f }}(sum.variance);", "")],
    "working_set.c.j2": [
        ("!found.is_finite || (found.count == 0)", "true"),
        ("!(bound[number] > threshold) &&", "false &&"),
        ("asked->is_final ? holds :", "asked->is_final ? true :"),
    ],
}
ONLINE_MUTANTS = {
    "online.c.j2": [
        ("larger(command[i] - change, inputs[i].lower)", "inputs[i].lower"),
        ("smaller(command[i] + change, inputs[i].upper)", "inputs[i].upper"),
        ("is_given ? applied[i] : actuator->command", "actuator->command"),
        ("is_usable && last->is_finite", "is_usable"),
        ("&& (place == {{ NAME }}_OUTSIDE)) {", "&& false) {"),
        ("allowance, info->predicted, u_ref", "allowance, state, u_ref"),
        ("|| (memory->history.phase == PHASE_RUNNING))", "|| true)"),
        ("memory->history.has_sample = 0;", ""),
        ("states[j].weight * departure_of", "departure_of"),
        ("allowance->push[j] += effect_of(model[j], further);", ""),
        ("(info->region != history->region) ||", ""),
    ],
    "tightening.c.j2": [
        ("loss -= terms->gradient", "loss += terms->gradient"),
        ("larger(loss, 0.0{{ f }}) + reserve[barrier]", "loss + reserve[barrier]"),
        ("- sqrt{{ f }}(band_squared), 0.0{{ f }})", "- sqrt{{ f }}(band_squared), -1.0{{ f }})"),
        ("curvature_weight[barrier] * second_order", "0.0{{ f }} * second_order"),
    ],
    "predictor.c.j2": [
        ("actuator->queue[settings->periods]", "actuator->queue[0]"),
        ("x[j] += states[j].lag *", "x[j] += 0.5{{ f }} * states[j].lag *"),
        ("effect + departure_of(observer, effect)", "effect"),
        ("predicted[place[n]] += seconds[n]", "predicted[place[n]] -= seconds[n]"),
    ],
    "observer.c.j2": [
        ("(size <= gate) ?", "true ?"),
        ("!has_turned_back &&", ""),
        ("(span > 0.0{{ f }}) &&", "false &&"),
        ("observer->gain = observer->cross / evidence;", ""),
        ("> alarm_of(observer, &states[j])", "> observer->recent_band"),
    ],
}
FOLDERS = {"filter": MUTANTS, "online": ONLINE_MUTANTS}


def tests_of(folder: str, name: str) -> list[str]:
    """Those that are likeliest to fail come first."""
    if folder == "online":
        return ONLINE_TESTS
    if name.startswith(("gradient_form", "working_set")):
        return [FAMILIES]
    is_of_gps = name.startswith(("assemble", "kernels", "compact", "features"))
    return [PROPERTIES, STEP] if is_of_gps else [STEP, PROPERTIES]


def passes(templates: Path, tests: list[str]) -> bool:
    command = [
        sys.executable,
        "-c",
        RUN,
        str(templates),
        "-x",
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        "not cvxpygen",
        *tests,
    ]
    return subprocess.run(command, cwd=ROOT, capture_output=True, check=False).returncode == 0


def survivors_in(templates: Path, folder: str) -> int:
    survivors = 0
    every_test = sorted({test for name in FOLDERS[folder] for test in tests_of(folder, name)})
    assert passes(templates, every_test), "the tests fail without any mutant"
    for name, changes in FOLDERS[folder].items():
        path = templates / folder / name
        text = path.read_text()
        for original, mutant in changes:
            assert original in text, f"{name} no longer has {original}"
            path.write_text(text.replace(original, mutant, 1))
            is_alive = passes(templates, tests_of(folder, name))
            survivors += is_alive
            verdict = "SURVIVED" if is_alive else "caught"
            print(f"{verdict}: {name}: {original.strip()} -> {mutant.strip()}", flush=True)
        path.write_text(text)
    return survivors


def main(folders: list[str]) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        templates = shutil.copytree(ROOT / "templates", Path(scratch, "templates"))
        survivors = sum(survivors_in(templates, folder) for folder in folders)
    count = sum(len(changes) for folder in folders for changes in FOLDERS[folder].values())
    print(f"{survivors} of {count} mutants survived")
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(FOLDERS)))
