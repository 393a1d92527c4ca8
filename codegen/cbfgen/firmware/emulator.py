"""QEMU as a board on a pseudo-terminal, which is then opened like any serial port."""

import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cbfgen.errors import CbfgenError
from cbfgen.firmware.tools import EMULATOR, child

ICOUNT_SHIFT = 7
"""An instruction takes 2**7 ns, over three ticks of the timer, so rounding recovers the exact count."""

MACHINE = ("-machine", "mps2-an386", "-nodefaults", "-display", "none", "-icount", f"shift={ICOUNT_SHIFT}")


@contextmanager
def emulator(elf: Path) -> Iterator[str]:
    """Run the firmware, and give the name of its serial port."""
    uart = ("-chardev", "stdio,id=uart,signal=off", "-serial", "chardev:uart")
    with on_terminal([EMULATOR, *MACHINE, *uart, "-kernel", str(elf)]) as port:
        yield port


@contextmanager
def on_terminal(command: Sequence[str]) -> Iterator[str]:
    """Run a program with its standard input and output at the far end of a serial port."""
    import termios
    import tty

    with ExitStack() as stack:
        far, near = os.openpty()
        stack.callback(os.close, near)
        try:
            tty.setraw(near)
            # QEMU turns output processing back on, so leave it nothing to do.
            modes = termios.tcgetattr(near)
            modes[tty.OFLAG] = 0
            termios.tcsetattr(near, termios.TCSANOW, modes)
            name = os.ttyname(near)
            complaints = stack.enter_context(tempfile.TemporaryFile())
            process = stack.enter_context(child(command, stdin=far, stdout=far, stderr=complaints))
        finally:
            # With the child as its only holder, the port reports the child's end at once.
            os.close(far)
        try:
            yield name
        except CbfgenError as error:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
            if process.returncode is None:
                raise
            complaints.seek(0)
            said = complaints.read()[-1000:].decode(errors="replace").strip()
            raise CbfgenError(
                f"{error}\n{command[0]} ended with status {process.returncode}. {said}"
            ) from None
