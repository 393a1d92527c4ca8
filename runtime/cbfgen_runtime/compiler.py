"""Compiling a bundle's sources into a shared library, once for each content, compiler and processor."""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from cbfgen_runtime.errors import BundleError

_ALWAYS = ("-std=c99", "-shared", "-fPIC")
_FAST = ("-O3", "-fno-math-errno", "-ffp-contract=fast")
_NATIVE = (*_FAST, "-march=native", "-fno-semantic-interposition")
# The first set that the compiler takes is used. None changes the meaning of NaN or infinity.
_FLAGS = ((*_NATIVE, "-mprefer-vector-width=512", "-flto"), _NATIVE, _FAST, ("-O2",))


def shared_library(sources: Mapping[str, bytes]) -> Path:
    """The compiled sources, from the cache where they are in it. Safe from several processes at once."""
    key = hashlib.sha256(repr((os.environ.get("CC"), _FLAGS, _processor())).encode())
    for name, content in sorted(sources.items()):
        key.update(f"{name} {len(content)}".encode() + content)
    name = f"{key.hexdigest()[:32]}.so"
    for folder in (_user_cache(), None):
        library = (folder or _private_cache()) / name
        try:
            if not library.is_file():
                library.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
                    _compile(sources, Path(scratch)).replace(library)
        except OSError as error:
            fault = error
        else:
            return library
    raise BundleError(
        f"cannot compile the filter: {fault}. Set CBFGEN_CACHE to a folder that can be written."
    )


def c_compiler() -> list[str]:
    """The command in CC, or else the first of cc, gcc and clang."""
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise BundleError(
        f"no C compiler: {'CC names ' + chosen[0] + ', which is not' if chosen else 'none of cc, gcc and clang is'} "
        "on the PATH. Install one (on Debian: apt install gcc libc6-dev), or name it in CC."
    )


def _compile(sources: Mapping[str, bytes], folder: Path) -> Path:
    command = c_compiler()
    for name, content in sources.items():
        (folder / name).write_bytes(content)
    units = [f"./{name}" for name in sources if name.endswith(".c")]
    for flags in _FLAGS:
        arguments = [*command, *_ALWAYS, *flags, *units, "-o", "filter.so", "-lm"]
        done = subprocess.run(
            arguments, cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode == 0 and (folder / "filter.so").is_file():
            return folder / "filter.so"
    raise BundleError(
        f"the C compiler {command[0]} failed. Check it, or name another in CC.\n{done.stderr[-2000:]}"
    )


def _user_cache() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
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
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.system()} {platform.machine()} {features}"
