from pathlib import Path

import pytest

from cbfgen.exporting.formats import export
from hil.rig import WARNINGS, bundle, run


@pytest.fixture(scope="session")
def cart(tmp_path_factory):
    return bundle(tmp_path_factory.mktemp("cart"))


@pytest.fixture(scope="session")
def host_firmware(cart, tmp_path_factory):
    """The exported firmware, ported as a user would port it, under the sanitizers."""
    folder = tmp_path_factory.mktemp("ported")
    export(cart, folder, format="firmware")
    sources = [*folder.glob("*.c"), Path(__file__).with_name("host_port.c")]
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    run("gcc", "-std=c99", *WARNINGS, *checks, f"-I{folder}", *sources, "-lm", "-o", folder / "firmware")
    return folder / "firmware"
