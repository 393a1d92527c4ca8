"""The frames, at both ends of the line."""

import json
import random
import struct
import subprocess

from hypothesis import given, settings
from hypothesis import strategies as st

from cbfgen_runtime.frames import Decoder, Frame, Kind, encode

HELLO = encode(Frame(Kind.HELLO, 7))
STEP = encode(Frame(Kind.STEP, 0xDCDBC0DD, struct.pack("<2d", 1.0, -3.0)))


def replies(firmware, stream):
    done = subprocess.run([firmware], input=stream, capture_output=True, check=True)
    decoder = Decoder()
    frames = decoder.feed(done.stdout)
    assert decoder.rejected == 0
    return frames


def flips(frame):
    for bit in range(8 * len(frame)):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        yield bytes(damaged)


def test_checksum_has_the_published_check_value_of_crc32():
    frame = Frame(ord("1"), int.from_bytes(b"2345", "little"), b"6789")
    assert encode(frame) == b"\xc0123456789" + (0xCBF43926).to_bytes(4, "little") + b"\xc0"


def test_special_bytes_are_escaped_as_in_slip():
    assert encode(Frame(0xC0, 0xDB)).startswith(b"\xc0\xdb\xdc\xdb\xdd\0\0\0")


@settings(derandomize=True, deadline=None, database=None)
@given(
    payload=st.lists(st.sampled_from([0, 0xC0, 0xDB, 0xDC, 0xDD])).map(bytes),
    rubbish=st.binary(),
    piece=st.integers(1, 40),
)
def test_frame_is_found_after_any_rubbish_however_the_stream_is_cut(payload, rubbish, piece):
    frame, decoder = Frame(2, 1, payload), Decoder()
    stream = rubbish + encode(frame)
    assert [f for at in range(0, len(stream), piece) for f in decoder.feed(stream[at : at + piece])] == [
        frame
    ]


def test_host_rejects_every_flipped_bit():
    assert Decoder().feed(b"".join(flips(STEP)) + HELLO) == [Frame(Kind.HELLO, 7)]


def test_endless_frame_takes_bounded_memory():
    decoder = Decoder()
    for _ in range(50):
        decoder.feed(bytes(100_000))
    assert len(decoder._pending) < 100_000
    assert decoder.feed(HELLO) == [Frame(Kind.HELLO, 7)]


def test_firmware_answers_as_documented(host_firmware, cart):
    digest = bytes.fromhex(json.loads((cart / "manifest.json").read_text())["hash"])
    early, hello, step = replies(host_firmware, STEP + HELLO + STEP)
    assert early == Frame(0xFF, 0xDCDBC0DD)
    assert hello == Frame(0x81, 7, b"\x01" + digest)
    status, cycles, u = struct.unpack("<bId", step.payload)
    assert (step.kind, step.sequence, status, cycles, round(u, 6)) == (0x82, 0xDCDBC0DD, 2, 0, -2)


def test_firmware_sends_a_negative_status_and_the_fallback_for_nan(host_firmware):
    request = encode(Frame(Kind.STEP, 1, struct.pack("<2d", float("nan"), 0)))
    assert struct.unpack("<bId", replies(host_firmware, HELLO + request)[1].payload) == (-2, 0, 0.25)


def test_firmware_ignores_every_damaged_frame_and_answers_the_next(host_firmware):
    damaged = [*flips(STEP), *(STEP[:cut] + STEP[cut + 1 :] for cut in range(1, len(STEP) - 1))]
    damaged += [STEP[:-1] + b"\xdb\xc0", STEP[:3] + b"\xdb\x00" + STEP[3:], b"\xc0" + bytes(4) + b"\xc0"]
    damaged += [encode(Frame(Kind.STEP, 1, bytes(size))) for size in range(80) if size != 16]
    damaged += [encode(Frame(kind, 1)) for kind in range(256) if kind not in (Kind.HELLO, Kind.MEMORY)]
    stream = HELLO + b"".join(damaged) + random.Random(0).randbytes(200_000) + STEP
    assert [frame.kind for frame in replies(host_firmware, stream)] == [Kind.HELLO_REPLY, Kind.STEP_REPLY]
