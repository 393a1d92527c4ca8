"""Compiling a bundle's sources into a shared library, once for each content, compiler and processor."""

import atexit
import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.toolchain import LIBRARY_SUFFIXES, c_compiler, library_command, run

__all__ = ["c_compiler", "shared_library"]

_FAST = ("-O3", "-fno-math-errno", "-ffp-contract=fast")
_NATIVE = (*_FAST, "-march=native", "-fno-semantic-interposition")
# The first set that the compiler takes is used. None changes the meaning of NaN or infinity.
_FLAGS = ((*_NATIVE, "-mprefer-vector-width=512", "-flto"), _NATIVE, _FAST, ("-O2",))
_DRAFT_FLAGS = (("-O1", "-fno-math-errno"), ("-O1",))
_PROTOTYPE = re.compile(r"^(?!static|typedef)\w[\w *]*?(\w+)\(", re.MULTILINE)


def shared_library(sources: Mapping[str, bytes], *, is_draft: bool = False) -> Path:
    """The compiled sources, from the cache where they are in it. Safe from several processes at once.

    A draft compiles sooner, and runs slower.
    """
    choices = _DRAFT_FLAGS if is_draft else _FLAGS
    key = hashlib.sha256(repr((os.environ.get("CC"), choices, _processor())).encode())
    for name, content in sorted(sources.items()):
        key.update(f"{name} {len(content)}".encode() + content)
    name = f"{key.hexdigest()[:32]}{_suffix()}"
    for folder in (user_cache(), None):
        library = (folder or _private_cache()) / name
        try:
            if not library.is_file():
                library.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
                    _compile(sources, Path(scratch), choices).replace(library)
        except OSError as error:
            fault = error
            # Windows will not replace a library that another process has built and loaded meanwhile.
            if not os.path.isfile(library):  # noqa: PTH113 (never raises)
                continue
        return library
    raise BundleError(
        f"cannot compile the filter: {fault}. Set CBFGEN_CACHE to a folder that can be written."
    )


def _compile(sources: Mapping[str, bytes], folder: Path, choices: Sequence[Sequence[str]]) -> Path:
    compiler, system, library = c_compiler(), platform.system(), folder / f"filter{_suffix()}"
    for name, content in sources.items():
        (folder / name).write_bytes(content)
    units = [f"./{name}" for name in sources if name.endswith(".c")]
    exports = None
    if system == "Windows":
        exports = "filter.def"
        (folder / exports).write_text("\n".join(["EXPORTS", *_public_functions(sources), ""]))
    for flags in choices:
        done = run(
            library_command(compiler, system, units, library.name, flags=flags, exports=exports), folder
        )
        if done.returncode == 0 and library.is_file():
            return library
    raise BundleError(
        f"the C compiler {compiler[0]} failed. Check it, or name another in CC.\n{done.stdout[-2000:]}"
    )


def _public_functions(sources: Mapping[str, bytes]) -> list[str]:
    """Those declared in the header that users include, which is the one that C++ can include too."""
    headers = [
        text.decode() for name, text in sources.items() if name.endswith(".h") and b'extern "C"' in text
    ]
    return sorted({function for header in headers for function in _PROTOTYPE.findall(header)})


def _suffix() -> str:
    return LIBRARY_SUFFIXES.get(platform.system(), ".so")


def user_cache() -> Path:
    """CBFGEN_CACHE, or else a folder in the place where this system keeps its users' caches."""
    usual = {
        "Windows": os.environ.get("LOCALAPPDATA") or "~/AppData/Local",
        "Darwin": "~/Library/Caches",
    }.get(platform.system(), "~/.cache")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)  # noqa: PTH111 (never raises)
    return Path(os.environ.get("CBFGEN_CACHE") or Path(home, "cbfgen")).absolute()


@cache
def _private_cache() -> Path:
    """For users without a folder to write to. Not a shared one, where another user could plant a library."""
    folder = tempfile.mkdtemp(prefix="cbfgen-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _processor() -> str:
    """What -march=native depends on, since a home folder may be shared between machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        # macOS and Windows do not list the features, so the library is tied to this very machine.
        return f"{platform.system()} {platform.machine()} {platform.processor()} {platform.node()}"
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.system()} {platform.machine()} {features}"
