"""Running Frama-C's Eva, and reading what it could not prove."""

import csv
import os
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from cbfgen.errors import CbfgenError
from cbfgen.firmware.tools import child, environment_in, run
from cbfgen.progress import progress
from cbfgen.proving.parts import CONTRACTS, Part
from cbfgen.proving.record import Alarm

ANALYSER = "frama-c"

_OPTIONS = (
    "-cpp-extra-args=-I.",
    # A function with neither a body nor a contract would be taken on trust.
    "-kernel-warn-key=typing:implicit-function-declaration=abort,annot:missing-spec=abort",
    # NaN and infinity are values that the filter expects, and tests for.
    "-warn-special-float=none",
    # These three are checks that Eva leaves out by default.
    "-warn-signed-downcast",
    "-warn-unsigned-overflow",
    "-warn-invalid-pointer",
    # Whatever a variable outside the functions may hold after earlier calls.
    "-lib-entry",
    "-eva",
    "-eva-no-print",
    "-eva-no-remove-redundant-alarms",
    "-eva-msg-key=-initial-state",
)
# By the kind of property, or by the label of an assertion in templates/proof.
_FAULTS = {
    "mem_access": "an invalid access",
    "index_bound": "an index out of bounds",
    "pointer_value": "a pointer out of bounds",
    "initialization": "a read of uninitialised memory",
    "signed_overflow": "an integer overflow",
    "unsigned_overflow": "an integer overflow",
    "signed_downcast": "an integer overflow",
    "float_to_int": "an integer overflow",
    "is_nan_or_infinite": "a conversion of NaN or infinity to an integer",
    "division_by_zero": "an integer division by zero",
    "shift": "an invalid shift",
    "limits": "an input that is not finite, or not within its limits",
    "memory": "memory that is left uninitialised",
}
_SHOWN_LINES = 12


def analyser_version(folder: Path) -> str:
    if os.name != "posix":
        raise CbfgenError("prove needs Linux or macOS. On Windows, use WSL.")
    if missing := [tool for tool in (ANALYSER, "gcc") if not shutil.which(tool)]:
        raise CbfgenError(
            f"not on the PATH: {', '.join(missing)}. On Debian or Ubuntu: apt install frama-c-base gcc. "
            "Elsewhere: opam install frama-c."
        )
    return f"Frama-C {run([ANALYSER, '-version'], folder)[1].strip()}"


def analyse(parts: Sequence[Part], units: Sequence[str], folder: Path, bundle: Path) -> list[Alarm]:
    """The alarms of all parts, which run side by side in `folder`. `bundle` is only named in an error."""
    alarms: list[Alarm] = []
    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                child(
                    _command(part, units),
                    cwd=folder,
                    env=environment_in(folder),
                    stdout=stack.enter_context((folder / f"{part.name}.log").open("wb")),
                    stderr=subprocess.STDOUT,
                )
            )
            for part in parts
        ]
        for part, process in zip(parts, processes, strict=True):
            progress(f"analysing {part.title}")
            if process.wait() != 0:
                printed = (folder / f"{part.name}.log").read_text(errors="replace").splitlines()
                said = "\n".join(line for line in printed[-_SHOWN_LINES:] if "Parsing" not in line)
                raise CbfgenError(
                    f"{bundle}: Frama-C stopped in {part.title}. If the C was edited, generate it again. "
                    f"Otherwise use Frama-C 25, with which cbfgen is tested.\n{said}"
                )
            alarms += _alarms_of(part, folder)
    return list({tuple(alarm.values()): alarm for alarm in alarms}.values())


def _command(part: Part, units: Sequence[str]) -> list[str]:
    contracts = [f"-eva-use-spec={function}" for function in part.assumed]
    files = [f"./{name}" for name in (*units, part.driver)]
    return [ANALYSER, *files, *_OPTIONS, *part.options, *contracts, "-then", f"-report-csv={part.name}.csv"]


def _alarms_of(part: Part, folder: Path) -> list[Alarm]:
    with (folder / f"{part.name}.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t", quoting=csv.QUOTE_NONE))
    driver = (folder / part.driver).read_text().splitlines()
    return [_alarm(row, part, driver) for row in rows if _is_open(row, part)]


def _is_open(row: Mapping[str, str], part: Part) -> bool:
    """Whether Eva left this property unproved. A driver's assertion that it never reached counts as such."""
    if row["directory"].startswith("FRAMAC_SHARE"):
        return False
    if row["file"] == CONTRACTS:
        # A precondition has a row of its own at each call, and what is assigned is all that the callee's driver lets
        # it write. That leaves the postconditions, in the part that analyses the function.
        return (
            row["property kind"] == "postcondition"
            and row["function"] in part.proved
            and row["status"] != "Valid"
        )
    if row["status"] == "Dead":
        return row["file"] == part.driver and row["property kind"] == "user assertion"
    return row["status"] != "Valid"


def _alarm(row: Mapping[str, str], part: Part, driver: Sequence[str]) -> Alarm:
    kind, line = row["property kind"], int(row["line"])
    label = re.search(r"assert (\w+):", driver[line - 1]) if row["file"] == part.driver else None
    fault = _FAULTS.get(label[1] if label else kind, f"a broken {kind}")
    if row["status"] == "Dead":
        fault = "a call that never returns"
    return Alarm(
        file=row["file"], line=line, function=row["function"], fault=fault, condition=row["property"]
    )
