"""`cbfgen trial`."""

import os
from pathlib import Path

from cbfgen.findings import as_warnings
from cbfgen.learning.model_file import load_model
from cbfgen.trying.fleet import Subject
from cbfgen.trying.verdict import TrialResult, judged
from cbfgen.trying.worst_run import TRIAL_FOLDER, check_worst_run_paths, save_worst_run
from cbfgen_runtime.manifest import checked_sources, read_manifest


class TrialCommandResult(TrialResult):
    passed: bool
    """Whether there were runs, and none was unsafe."""
    warnings: list[str]


def trial(
    directory: str | os.PathLike[str], *, output: str | os.PathLike[str] | None = None
) -> TrialCommandResult:
    """Drive a bundle's compiled filter hard, in closed loop on machines from within its learned band.

    Passing is no proof.

    Args:
        directory: the bundle.
        output: the folder for the worst run's log and figure; by default trial/ in the bundle.

    Returns:
        How many `runs` were `unsafe`, what the filter costs in room, and a failure's `cause` and tried `cure`.
    """
    subject = subject_in(Path(directory))
    folder = Path(directory, TRIAL_FOLDER) if output is None else Path(output)
    check_worst_run_paths(folder)
    found = judged(subject)
    result = save_worst_run(found, folder)
    return {
        "passed": result["runs"] > 0 and not result["unsafe"],
        **result,
        "warnings": as_warnings(found.findings),
    }


def subject_in(folder: Path) -> Subject:
    manifest = read_manifest(folder)
    return Subject(load_model(folder), manifest, checked_sources(folder, manifest))
