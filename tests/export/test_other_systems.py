"""Windows under Wine and 64-bit ARM Linux under QEMU, against the build for this machine."""

import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

from cbfgen.errors import CbfgenError
from cbfgen.exporting.formats import export
from cbfgen_runtime import compiler, load, toolchain
from cbfgen_runtime.manifest import checked_sources, read_manifest
from hil.rig import run
from support import cli_json

pytestmark = pytest.mark.optimised

HERE = Path(__file__).parent
MINGW = "x86_64-w64-mingw32-gcc"
GIVEN = np.random.default_rng(0).uniform([0, 5, 10, -3000], [300, 20, 100, 3000], (300, 4))
LINES = "\n".join(" ".join(map(repr, row)) for row in GIVEN.tolist())


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    """Runs a Windows program on LINES, in a Wine of its own."""
    prefix = tmp_path_factory.mktemp("wine")
    settings = {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
    }
    yield lambda *command: run("wine", *command, input=LINES, env=os.environ | settings)
    subprocess.run(["wineserver", "--wait"], env=os.environ | settings, timeout=60)
    shutil.rmtree(prefix)


def assert_agrees(printed, host, tolerance=1e-6):
    found = np.array(printed.split(), dtype=float).reshape(-1, 2)
    expected = host.step_many(GIVEN[:, :3], GIVEN[:, 3])
    assert found[:, 1].tolist() == expected.status.tolist()
    assert len(set(found[:, 1])) > 1
    assert found[:, 0] == pytest.approx(expected.u[:, 0], rel=tolerance, abs=3000 * tolerance)


def sources_of(folder):
    return checked_sources(folder, read_manifest(folder))


def binaries_in(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist() if name.startswith("binaries/")}


def test_fmu_with_both_binaries_validates_and_its_dll_gives_the_runtimes_answers(
    example_bundle, wine, tmp_path
):
    folder, path = example_bundle("acc"), tmp_path / "acc.fmu"
    cli_json("export", folder, "--format", "fmu", "-o", path, "--platform", "linux64", "--platform", "win64")
    assert validate_fmu(str(path)) == []
    assert sorted(fmpy.supported_platforms(path)) == ["c-code", "linux64", "win64"]
    dll = Path(fmpy.extract(path, tmp_path / "acc")) / "binaries/win64/acc.dll"
    headers = run("x86_64-w64-mingw32-objdump", "-p", dll)
    assert set(re.findall(r"DLL Name: (\S+)", headers)) == {"KERNEL32.dll", "msvcrt.dll"}
    assert len(re.findall(r"\] fmi2\w+$", headers, re.MULTILINE)) == 34
    run(
        MINGW,
        f"-I{Path(fmpy.__file__).parent / 'c-code'}",
        HERE / "fmu_importer.c",
        "-o",
        tmp_path / "importer.exe",
    )
    guid = fmpy.read_model_description(path).guid
    assert_agrees(wine(tmp_path / "importer.exe", dll, guid, 4, 1), load(folder))


def test_binary_is_filed_under_the_platform_that_cc_builds_for(cart, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", MINGW)
    export(cart, tmp_path / "one.fmu", format="fmu")
    export(cart, tmp_path / "both.fmu", format="fmu", platform=["linux64", "win64"])
    one, both = binaries_in(tmp_path / "one.fmu"), binaries_in(tmp_path / "both.fmu")
    assert one == {"binaries/win64/cart.dll": both["binaries/win64/cart.dll"]}
    assert (both["binaries/win64/cart.dll"][:2], both["binaries/linux64/cart.so"][:4]) == (b"MZ", b"\x7fELF")


def test_platform_that_is_unknown_misplaced_or_without_a_compiler_is_refused(cart, tmp_path, monkeypatch):
    with pytest.raises(CbfgenError, match="nearest is 'win64'"):
        export(cart, tmp_path / "out", format="fmu", platform="windows64")
    with pytest.raises(CbfgenError, match="only sources"):
        export(cart, tmp_path / "out", format="arduino", platform="win64")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(CbfgenError, match=r"pip install ziglang.*apt install gcc-mingw"):
        export(cart, tmp_path / "out", format="fmu", platform="win64")
    assert not (tmp_path / "out").exists()


def test_runtime_on_windows_builds_a_dll_in_local_app_data_with_every_function_that_cffi_asks_for(
    example_bundle, wine, tmp_path, monkeypatch
):
    host = load(folder := example_bundle("acc"))
    for variable in ("CBFGEN_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    monkeypatch.setenv("CC", MINGW)
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    library = compiler.shared_library(sources_of(folder))
    assert (library.parent, library.suffix) == (tmp_path / "cbfgen", ".dll")
    exported = re.findall(r"\] (acc_\w+)$", run("x86_64-w64-mingw32-objdump", "-p", library), re.MULTILINE)
    assert set(exported) == set(dir(host._library)) & set(re.findall(r"(acc_\w+)\(", host.manifest["cdef"]))
    run(MINGW, f"-I{folder}", HERE / "library_user.c", "-o", tmp_path / "user.exe")
    assert_agrees(wine(tmp_path / "user.exe", library), host)


def test_compiler_path_on_windows_keeps_its_backslashes_and_spaces(monkeypatch):
    path = r"C:\Program Files\LLVM\bin\clang-cl.exe"
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr(shutil, "which", lambda name: name if name == path else None)
    for value, expected in ((path, [path]), (f'"{path}" /W3', [path, "/W3"])):
        monkeypatch.setenv("CC", value)
        assert toolchain.c_compiler() == expected
        assert toolchain.is_msvc(expected)


@pytest.mark.parametrize(
    ("system", "driver"),
    [
        ("Darwin", ["clang", "--target=x86_64-apple-macos11"]),
        ("Windows", ["clang", "--target=x86_64-pc-windows-msvc"]),
        ("Windows", ["clang-cl"]),
    ],
)
def test_clangs_drivers_for_macos_and_for_microsofts_tools_take_the_command(tmp_path, system, driver):
    """Without those systems' libraries nothing can be linked, so the driver only prints what it would run."""
    (tmp_path / driver[0]).symlink_to(shutil.which("clang"))
    for file in ("a.c", "a.def"):
        (tmp_path / file).touch()
    exports = "a.def" if system == "Windows" else None
    tool = [str(tmp_path / driver[0]), *driver[1:]]
    command = toolchain.library_command(tool, system, ["./a.c"], "a.out", flags=["-O2"], exports=exports)
    printed = toolchain.run([*command, "-###"], tmp_path).stdout
    assert not re.search("error:|warning: (unknown|argument unused)", printed), printed
    link = printed.splitlines()[-1]
    assert ("-dylib" in link) if system == "Darwin" else ("-dll" in link and "a.def" in link)


@pytest.mark.parametrize(("real", "tolerance"), [("float64", 1e-6), ("float32", 1e-2)])
def test_bundle_runs_on_64_bit_arm_linux(example_bundle, tmp_path, monkeypatch, real, tolerance):
    """The runtime's own build, on the processor of a Raspberry Pi 4."""
    folder = example_bundle("acc") if real == "float64" else example_bundle("acc", real=real)
    host = load(folder)
    monkeypatch.setenv("CC", "aarch64-linux-gnu-gcc")
    library = compiler.shared_library(sources_of(folder))
    run("aarch64-linux-gnu-gcc", f"-I{folder}", HERE / "library_user.c", "-o", tmp_path / "user")
    emulator = ["qemu-aarch64", "-cpu", "cortex-a72", "-L", "/usr/aarch64-linux-gnu"]
    assert_agrees(run(*emulator, tmp_path / "user", library, input=LINES), host, tolerance)


@pytest.mark.parametrize("options", [{}, {"posterior": "exact"}], ids=["compact", "exact"])
def test_c_uses_nothing_that_msvc_lacks(example_bundle, tmp_path, options):
    """By default MSVC has no `restrict`, and it never has variable-length arrays or GCC's extensions."""
    folder = example_bundle("acc", **options)
    for file in [*folder.glob("*.c"), *folder.glob("*.h")]:
        (tmp_path / file.name).write_text(re.sub(r"#include <.*>", "", file.read_text()))
    code = run("gcc", "-E", "-P", "-undef", "-DDBL_MANT_DIG=53", "-D_MSC_VER=1920", *tmp_path.glob("*.c"))
    assert "acc_step" in code
    assert not re.findall(
        r"\b(?:restrict|_Complex|__attribute__|__builtin\w+|__typeof__|__asm__)\b|\[static", code
    )
    run("clang", "-std=c99", "-fsyntax-only", "-Werror=vla", "-Werror=gnu", *folder.glob("*.c"))
