import math

import numpy as np
import pytest

from cbfgen.logs.reading import read_runs
from cbfgen.problem.load import load_problem


@pytest.fixture(scope="session")
def problem_for():
    """A problem with the given variables and [log] keys. Its dynamics play no part in reading."""

    def make(states=("v",), *, dt=0.02, signals=(), periodic=(), parameters=None, **log):
        return load_problem(
            {
                "name": "plant",
                "dt": dt,
                "periodic": list(periodic),
                "parameters": parameters or {},
                "states": {name: [-math.pi, math.pi] if name in periodic else [0, 30] for name in states},
                "signals": {name: [0, 30] for name in signals},
                "inputs": {"u": [-5000, 5000]},
                "dynamics": dict.fromkeys(states, "u"),
                "barriers": {"floor": {"h": f"sin({states[0]})", "rate": 1}},
                "log": log,
            }
        )

    return make


@pytest.fixture
def save(tmp_path):
    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(problem_for, save):
    """The one run in a log, which may be given as a file's content."""

    def run(log, *args, **keys):
        (result,) = read_runs(
            problem_for(*args, **keys), [save(log) if isinstance(log, str | bytes) else log]
        )
        return result

    return run


@pytest.fixture
def clean():
    random = np.random.default_rng(0)
    return {
        "time": (np.arange(30) * 0.02).round(2),
        "v": random.normal(10, 3, 30).round(4),
        "u": random.normal(0, 2000, 30).round(2),
    }


@pytest.fixture
def assert_clean(clean):
    def check(run):
        np.testing.assert_allclose(run.time, clean["time"], rtol=0, atol=1e-11)
        np.testing.assert_array_equal(run.x[:, 0], clean["v"])
        np.testing.assert_array_equal(run.u[:, 0], clean["u"])
        assert run.connected.all()

    return check
