import fcntl
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import cbfgen
from support import EXAMPLES, GENERATED, ROOT

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionfinish(session):
    """In CI, a skipped test is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def shared_tmp(tmp_path_factory):
    """One folder for all the workers of a run."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def compile_cache(shared_tmp):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CBFGEN_CACHE", str(shared_tmp / "compiled"))
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("CBFGEN_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the measured logs are not in {folder}; set CBFGEN_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def example_bundle(shared_tmp):
    """(name, **options) -> the folder of an example's learned bundle, made once. Do not change it."""

    def bundle(name, **options):
        folder = shared_tmp / "-".join(["example", name, *map(str, options.values())])
        with Path(f"{folder}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (folder / "manifest.json").exists():
                return folder
            if options:
                cbfgen.generate(bundle(name), folder, **options)
            elif name == "acc":
                cbfgen.generate(GENERATED, folder)
            else:
                result = cbfgen.learn(EXAMPLES / name / "problem.toml", folder)
                assert result["passed"], result
        return folder

    return bundle
