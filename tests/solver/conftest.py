from functools import cache

import pytest

from solver.harness import Solver


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Compiles each distinct SolverSpec once."""
    return cache(lambda spec: Solver(spec, tmp_path_factory.mktemp("solver")))
