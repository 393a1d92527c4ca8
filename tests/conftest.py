import fcntl
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import cbfgen
from shortcuts import shortcuts
from support import EXAMPLES, GENERATED, ROOT, example

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


DATA = Path(os.environ.get("CBFGEN_DATA") or ROOT.parent / "shared" / "data")
NO_DATA = "it needs the measured logs"
FIRST = (
    "tests/test_",
    "tests/building/",
    "tests/emit/",
    "tests/look_ahead/",
    "tests/proof/",
    "tests/regions/",
    "tests/sensors/",
    "tests/simulation/",
    "tests/trial/",
)
"""These hold the files that take minutes."""
LAST = ("tests/logs/", "tests/problem/", "tests/runtime/")
"""These hold many that take seconds."""


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so that none is left with a long one while the others idle."""
    items.sort(key=lambda item: item.nodeid.startswith(LAST) - item.nodeid.startswith(FIRST))


def pytest_collection_finish():
    """What has been imported lasts, and need not be searched for cycles again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    marks = {mark.name for mark in item.iter_markers()}
    with shortcuts(*marks, *([] if "optimised" in marks else ["draft"])):
        return (yield)


def skipped(config, *, for_data):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    reports = reporter.stats.get("skipped", []) if reporter else []
    return [report for report in reports if (NO_DATA in str(report.longrepr)) == for_data]


def pytest_sessionfinish(session):
    """In CI a skipped test is a failure, unless it needs the measured logs and this clone has none."""
    if os.environ.get("CI") and skipped(session.config, for_data=False):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    if left_out := skipped(config, for_data=True):
        files = ", ".join(sorted({report.nodeid.partition("::")[0] for report in left_out}))
        terminalreporter.write_line(
            f"Left out {len(left_out)} tests on measured logs, which are not part of the repository: in {files}. "
            "To run them, name the logs' folder in CBFGEN_DATA."
        )
    if os.environ.get("CI") and (others := skipped(config, for_data=False)):
        terminalreporter.write_line(f"This run fails, because {len(others)} tests were skipped.", red=True)


@pytest.fixture(scope="session")
def shared_tmp(tmp_path_factory):
    """One folder for all the workers of a run."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def shared_environment(shared_tmp):
    """One cache of compiled filters. A RuntimeWarning is an error also in the Pythons that a test starts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CBFGEN_CACHE", str(shared_tmp / "compiled"))
        patch.setenv("PYTHONWARNINGS", "error::RuntimeWarning")
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not DATA.is_dir():
        if os.environ.get("CBFGEN_DATA"):
            pytest.fail(f"CBFGEN_DATA names {DATA}, which is not a folder")
        pytest.skip(NO_DATA)
    return DATA.resolve()


@pytest.fixture(scope="session")
def example_bundle(shared_tmp):
    """(name, **options) -> the folder of an example's learned bundle, made once. Do not change it.

    "acc" has the paper's kernels, and "acc_features" is the same car with the default GP, which needs none.
    Each is optimised and verified in full. Its trial is left to tests/trial.
    """

    def bundle(name, **options):
        folder = shared_tmp / "-".join(["example", name, *map(str, options.values())])
        with Path(f"{folder}.lock").open("w") as lock, shortcuts("untried"):
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (folder / "manifest.json").exists():
                return folder
            if options:
                cbfgen.generate(bundle(name), folder, **options)
            elif name == "acc":
                cbfgen.generate(GENERATED, folder)
            else:
                problem = EXAMPLES / name / "problem.toml"
                if name == "acc_features":
                    problem = example("acc", learning=example("acc")["learning"] | {"gp": "auto"})
                result = cbfgen.learn(problem, folder)
                assert result["passed"], result
        return folder

    return bundle
