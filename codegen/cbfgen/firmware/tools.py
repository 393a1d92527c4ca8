"""Running the cross compiler, the emulator and the analyser, so that none outlives its caller."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cbfgen.errors import CbfgenError

COMPILER, SIZE, EMULATOR = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"

_PACKAGES = {
    COMPILER: "gcc-arm-none-eabi libnewlib-arm-none-eabi",
    SIZE: "binutils-arm-none-eabi",
    EMULATOR: "qemu-system-arm",
}
_PR_SET_PDEATHSIG = 1


def check_tools() -> None:
    if os.name != "posix":
        raise CbfgenError("--target needs Linux or macOS. On Windows, use WSL, or a board with --port.")
    if missing := [tool for tool in _PACKAGES if not shutil.which(tool)]:
        raise CbfgenError(
            f"not on the PATH: {', '.join(missing)}. On Debian or Ubuntu: apt install "
            f"{' '.join(_PACKAGES[tool] for tool in missing)}. "
            "Elsewhere, install the Arm GNU Toolchain and QEMU."
        )


@contextmanager
def child(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A process that ends with the block, along with any that it started."""
    with subprocess.Popen(command, start_new_session=True, preexec_fn=_tether(), **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def run(command: Sequence[str], folder: Path) -> tuple[bool, str]:
    """Whether it succeeded, and what it printed."""
    with child(
        command, cwd=folder, env=environment_in(folder), stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        printed = process.communicate()[0]
    return process.returncode == 0, printed.decode(errors="replace")


def environment_in(folder: Path) -> dict[str, str]:
    """For a tool that works in this folder, leaves nothing outside it, and prints English."""
    place = str(folder.absolute())
    return os.environ | {"PWD": place, "TMPDIR": place, "LC_ALL": "C"}


def _tether() -> Callable[[], object] | None:
    """On Linux, has the kernel end the child even if this process is killed outright."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
