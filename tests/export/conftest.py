import pytest

from hil.rig import bundle


@pytest.fixture(scope="session")
def cart(tmp_path_factory):
    return bundle(tmp_path_factory.mktemp("cart"), "float32")
