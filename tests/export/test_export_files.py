"""What every export promises about the user's files, and the bundle's own CMake target."""

import shutil
import zipfile

import pytest

from cbfgen.errors import CbfgenError
from cbfgen.exporting import writing
from cbfgen.exporting.formats import FORMATS, export
from cbfgen_runtime import BundleError
from hil.rig import bundle, run
from support import cli_json


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_command_prints_the_functions_result_and_the_archive_is_reproducible(cart, tmp_path):
    result = export(cart, tmp_path / "cart.zip", format="arduino")
    first = contents(tmp_path)
    printed = cli_json("export", cart, "--format", "arduino", "-o", tmp_path / "cart.zip")
    assert (printed, contents(tmp_path)) == (result, first)


def test_unknown_format_is_refused_with_the_nearest(cart, tmp_path):
    with pytest.raises(CbfgenError, match="nearest is 'arduino'"):
        export(cart, tmp_path / "out", format="ardunio")


@pytest.mark.parametrize("format", FORMATS)
def test_altered_bundle_is_refused(cart, tmp_path, format):
    copy = shutil.copytree(cart, tmp_path / "cart")
    (copy / "cart_step.c").write_text("/* edited */")
    with pytest.raises(BundleError, match=r"cart_step\.c"):
        export(copy, tmp_path / "out", format=format)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("fmu", "own.zip"),
        ("fmu", "own"),
        ("arduino", "own.zip"),
        ("firmware", "own"),
        ("firmware", "own/README.md"),
    ],
)
def test_users_files_are_left_alone(cart, tmp_path, format, name):
    with zipfile.ZipFile(tmp_path / "own.zip", "w") as archive:
        archive.writestr("modelDescription.xml", "mine")
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "README.md").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(CbfgenError, match=name):
        export(cart, tmp_path / name, format=format)
    assert contents(tmp_path) == before


def test_export_again_removes_stale_files_keeps_added_ones_and_stops_at_edited_ones(cart, tmp_path):
    folder, other = tmp_path / "library", bundle(tmp_path / "other")
    export(other, folder, format="arduino")
    (folder / "src" / "mine.c").write_text("mine")
    files = export(cart, folder, format="arduino")["files"]
    assert {str(path) for path in contents(folder)} == {*files, "src/mine.c", ".cbfgen-export.json"}
    (folder / "examples" / "cart_loop" / "cart_loop.ino").write_text("my sensors")
    before = contents(folder)
    with pytest.raises(CbfgenError, match=r"cart_loop\.ino"):
        export(other, folder, format="arduino")
    assert contents(folder) == before


def test_interrupted_export_can_be_run_again(cart, tmp_path, monkeypatch):
    folder, other, write_file = tmp_path / "firmware", bundle(tmp_path / "other"), writing.write_file

    def interrupted(path, content):
        if path.name == "cart_hil.c":
            raise KeyboardInterrupt
        write_file(path, content)

    export(cart, folder, format="firmware")
    whole = contents(folder)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writing, "write_file", interrupted)
        export(other, folder, format="firmware")
    export(cart, folder, format="firmware")
    assert contents(folder) == whole


def test_cmake_target_serves_another_project(cart, tmp_path):
    shutil.copytree(cart, tmp_path / "the filter")
    (tmp_path / "CMakeLists.txt").write_text(
        """cmake_minimum_required(VERSION 3.13)
        project(user CXX)
        add_subdirectory("the filter")
        add_executable(user main.cpp)
        target_link_libraries(user PRIVATE cart::cart)"""
    )
    (tmp_path / "main.cpp").write_text(
        """#include <cstdio>
        #include "cart.h"
        int main() {
            cart_workspace work;
            cart_real x[] = {1}, u[] = {-3};
            cart_init(&work);
            const int status = cart_step(&work, x, u, u, nullptr);
            std::printf("%d %.2f", status, u[0]);
        }"""
    )
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    run("cmake", "--build", tmp_path / "build")
    assert run(tmp_path / "build" / "user") == "2 -2.00"
