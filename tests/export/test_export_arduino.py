"""The Arduino library, built as the IDE builds it, against a mock Arduino.h."""

import json
import subprocess
import zipfile
from pathlib import Path

import pytest

from cbfgen.exporting.formats import export
from cbfgen.firmware.emulator import on_terminal
from cbfgen.firmware.session import hil
from hil.rig import WARNINGS, bundle, run

MOCK = Path(__file__).parent / "arduino" / "Arduino.h"


@pytest.fixture(scope="module")
def library(cart, tmp_path_factory):
    folder = tmp_path_factory.mktemp("libraries")
    assert export(cart, folder / "cart.zip", format="arduino")["warnings"] == []
    with zipfile.ZipFile(folder / "cart.zip") as archive:
        archive.extractall(folder)
    return folder / "cart"


def built(library, example, folder):
    """Everything in src and in the sketch's folder is compiled: *.c as C, and the sketch as C++."""
    sketch, include = library / "examples" / example, f"-I{library / 'src'}"
    run("gcc", "-c", *WARNINGS, include, *library.glob("src/*.c"), *sketch.glob("*.c"), cwd=folder)
    source = ["-include", MOCK, "-x", "c++", sketch / f"{example}.ino"]
    run("g++", "-std=gnu++11", *WARNINGS, include, *folder.glob("*.o"), *source, "-o", folder / "sketch")
    return folder / "sketch"


def test_metadata_has_the_fields_that_the_tools_require(library):
    fields = dict(line.split("=", 1) for line in (library / "library.properties").read_text().splitlines())
    assert {"name", "version", "author", "maintainer", "sentence", "paragraph", "url"} <= set(fields)
    assert (library / "src" / fields["includes"]).is_file()
    assert json.loads((library / "library.json").read_text())["name"] == fields["name"] == "cart"


def test_sketch_keeps_its_period_across_the_wrap_and_gives_the_fallback_until_it_has_sensors(
    library, tmp_path
):
    assert run(built(library, "cart_loop", tmp_path)).splitlines() == ["-2 0.25"] * 10


def test_serving_sketch_passes_hil(library, cart, tmp_path):
    with on_terminal([str(built(library, "cart_serve", tmp_path))]) as port:
        assert hil(cart, port=port)["passed"]


def test_float64_warns_and_does_not_build_where_double_is_short(tmp_path):
    result = export(bundle(tmp_path / "cart"), tmp_path / "library", format="arduino")
    assert "--real float32" in result["warnings"][0]
    check = ["gcc", "-fsyntax-only", *WARNINGS, tmp_path / "library" / "src" / "cart_needs_double.c"]
    run(*check)
    on_avr = subprocess.run([*check, "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], capture_output=True)
    assert b"--real float32" in on_avr.stderr
