"""The host's end of the serial line to a filter's firmware. docs/firmware.md has the protocol."""

import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.frames import ONLINE_VERSION, VERSION, Decoder, Frame, Kind, encode
from cbfgen_runtime.manifest import Manifest, has_online_step

PATIENCE = 3.0
"""Seconds without a valid reply, after which the link counts as dead."""

BOOT_SECONDS = 2.5
"""Opening its port resets an Arduino. Its bootloader then listens for up to 2 s, and stays if it hears anything."""

_POLL = 0.01
_LEAST_WAIT = 0.03
_HELLO = struct.Struct("<B32s")
_STEP = struct.Struct("<bI")
_MEMORY = struct.Struct("<5I")


class LinkError(Exception):
    """The firmware is the wrong one, does not answer, or was reset."""


class Port(Protocol):
    """The part of pyserial's Serial that a link needs. `read` must return within a short time."""

    @property
    def in_waiting(self) -> int: ...
    def read(self, size: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> int | None: ...


class Reply(NamedTuple):
    u: NDArray[np.float64]
    status: int
    cycles: int
    off_model: bool = False


class Memory(NamedTuple):
    """In bytes; 0 where the firmware does not know."""

    flash: int
    static_ram: int
    stack: int
    workspace: int
    step_stack: int


@contextmanager
def open_port(name: str, baud: int, *, silence: float = BOOT_SECONDS) -> Iterator[Port]:
    """A serial device, raw, 8N1, with no flow control, and locked against a second session.

    Args:
        name: such as /dev/ttyACM0 or COM3.
        baud: the board's rate.
        silence: seconds to wait after opening, so that a board that resets can start its firmware.
    """
    try:
        import serial
    except ImportError:
        raise LinkError("a serial port needs pyserial. Install it: pip install pyserial") from None
    try:
        port = serial.Serial(name, baud, timeout=_POLL, write_timeout=PATIENCE, exclusive=True)
    except Exception as error:  # Beside its own errors, pyserial lets out ValueError and termios.error.
        raise LinkError(
            f"cannot open it at {baud} baud ({error}). Check its name, that no other program holds it, and "
            "your permission (on Linux, the group dialout). `python -m serial.tools.list_ports` lists ports."
        ) from None
    with port:
        time.sleep(silence)
        yield port


class Link:
    """Requests and their replies. One that gets no valid reply is sent again, which never steps a memory twice."""

    def __init__(self, port: Port, manifest: Manifest) -> None:
        self.resent = 0
        self._port, self._manifest, self._decoder = port, manifest, Decoder()
        self._real = np.dtype(manifest["options"]["real"]).newbyteorder("<")
        # A random start, so that a reply left over from an earlier session answers nothing in this one.
        self._sequence = int.from_bytes(os.urandom(4), "little")
        self._round_trip = 0.0
        self._is_online, self._period = has_online_step(manifest), 0

    def greet(self) -> None:
        """Check that the firmware was built from this very bundle. An online filter forgets its past."""
        payload = self._ask(Kind.HELLO, b"", Kind.HELLO_REPLY)
        self.resent = 0
        version = ONLINE_VERSION if self._is_online else VERSION
        if len(payload) != _HELLO.size or payload[0] != version:
            raise LinkError(
                f"the firmware does not speak version {version} of the protocol. Export it again from this "
                "bundle with this version of cbfgen, and flash it."
            )
        found, wanted = _HELLO.unpack(payload)[1].hex(), self._manifest["hash"]
        if found != wanted:
            raise LinkError(
                f"wrong firmware: it holds the filter with hash {found[:12]}, and this bundle's is "
                f"{wanted[:12]}. Export the firmware from this bundle, and flash it."
            )

    def step(self, x: ArrayLike, u_ref: ArrayLike) -> Reply:
        self.skip()
        inputs = len(self._manifest["inputs"])
        with np.errstate(over="ignore", invalid="ignore"):
            request = np.append(x, u_ref).astype(self._real).tobytes()
            size = _STEP.size + inputs * self._real.itemsize
            if self._is_online:
                request, size = request + self._period.to_bytes(4, "little"), size + 1
            payload = _sized(self._ask(Kind.STEP, request, Kind.STEP_REPLY), size)
            u = np.frombuffer(payload, self._real, inputs, offset=_STEP.size).astype(float)
        status, cycles = _STEP.unpack_from(payload)
        return Reply(u, status, cycles, self._is_online and payload[-1] != 0)

    def skip(self) -> None:
        """Count a period in which nothing is sent. An online filter learns of it with the next step."""
        self._period = (self._period + 1) % 2**32

    def memory(self) -> Memory:
        return Memory(*_MEMORY.unpack(_sized(self._ask(Kind.MEMORY, b"", Kind.MEMORY_REPLY), _MEMORY.size)))

    def _ask(self, kind: Kind, payload: bytes, expected: Kind) -> bytes:
        """Each attempt has its own sequence number, and a reply to any of them will do."""
        sent: dict[int, float] = {}
        began = again = time.monotonic()
        rejected = self._decoder.rejected
        try:
            while (now := time.monotonic()) < began + PATIENCE:
                if now >= again:
                    self.resent += bool(sent)
                    self._sequence = (self._sequence + 1) % 2**32
                    sent[self._sequence] = now
                    self._port.write(encode(Frame(kind, self._sequence, payload)))
                    # The wait grows, so that a slow line or processor is not buried in repeats.
                    again = now + max(_LEAST_WAIT + 2 * self._round_trip, (now - began) / 8)
                for frame in self._decoder.feed(self._port.read(self._port.in_waiting or 1)):
                    if frame.sequence in sent and frame.kind == expected:
                        self._round_trip = min(time.monotonic() - sent[frame.sequence], PATIENCE / 8)
                        return frame.payload
                    if frame.sequence in sent and frame.kind == Kind.NOT_GREETED:
                        raise LinkError(
                            "the board was reset since the handshake. Check its power, its watchdog and the "
                            "size of its stack."
                        )
        except OSError as error:  # pyserial's own errors derive from it, and in_waiting raises it bare.
            raise LinkError(f"the link was lost ({error}). Check the cable and the board's power.") from None
        heard = "only damaged frames came" if self._decoder.rejected > rejected else "no reply came"
        raise LinkError(
            f"dead link: {heard} in {PATIENCE:g} s. Check the cable, the baud rate and the firmware."
        )


def _sized(payload: bytes, size: int) -> bytes:
    if len(payload) != size:
        raise LinkError(
            f"the firmware replied with {len(payload)} bytes in place of {size}. Export and flash it again."
        )
    return payload
