"""Fuzz both ends of the serial line for a bounded time.

    python fuzz/frames.py c --seconds 120    # libFuzzer with ASan and UBSan; needs clang
    python fuzz/frames.py python             # the host's decoder, against the firmware's on the same bytes

A failing input is saved as crash-* in the current folder; keep it as a test in tests/hil.
"""

import argparse
import ctypes
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cbfgen.exporting.formats import export
from cbfgen_runtime.frames import Decoder, Frame, encode

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from hil.rig import bundle

HARNESS = Path(__file__).with_suffix(".c")
SPECIAL = b"\x00\xc0\xdb\xdc\xdd"
LONGEST_PAYLOAD = 33
"""That the cart's firmware has room for."""
BYTES_OFFSET = 6
"""Of `bytes` in its receiver."""


def fuzz_c(folder: Path, seconds: int, seed: int) -> int:
    checks = ["-g", "-O1", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"]
    program = folder / "fuzzer"
    subprocess.run(["clang", *checks, f"-I{folder}", HARNESS, *folder.glob("*.c"), "-o", program], check=True)
    return subprocess.run([program, f"-max_total_time={seconds}", f"-seed={seed}", "-max_len=400"]).returncode


def fuzz_python(folder: Path, seconds: int, seed: int) -> int:
    """Both decoders must find the same frames, and none that was not sent."""
    library = folder / "firmware.so"
    sources = [f"-I{folder}", HARNESS, *folder.glob("*.c")]
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", *sources, "-lm", "-o", library], check=True)
    receive, chance = ctypes.CDLL(str(library)).cart_hil_receive, random.Random(seed)
    end, streams = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        sent = [
            Frame(chance.randrange(256), chance.getrandbits(32), _bytes(chance, chance.randrange(40)))
            for _ in range(4)
        ]
        stream = _mutated(chance, b"".join(map(encode, sent)))
        decoder, piece = Decoder(), chance.randint(1, 60)
        found = [
            frame for at in range(0, len(stream), piece) for frame in decoder.feed(stream[at : at + piece])
        ]
        receiver, in_c = ctypes.create_string_buffer(256), []
        for byte in stream:
            if length := receive(receiver, byte):
                body = receiver.raw[BYTES_OFFSET : BYTES_OFFSET + length]
                in_c.append(Frame(body[0], int.from_bytes(body[1:5], "little"), body[5:]))
        if in_c != [f for f in found if len(f.payload) <= LONGEST_PAYLOAD] or not set(found) <= set(sent):
            Path(f"crash-frames-{seed}-{streams}").write_bytes(stream)
            print(f"sent {sent}\nPython found {found}\nC found {in_c}")
            return 1
        streams += 1
    print(f"{streams:,} streams, no finding")
    return 0


def _bytes(chance: random.Random, count: int) -> bytes:
    return bytes(
        chance.choice(SPECIAL) if chance.random() < 0.4 else chance.randrange(256) for _ in range(count)
    )


def _mutated(chance: random.Random, stream: bytes) -> bytes:
    for _ in range(chance.randrange(5)):
        at = chance.randrange(len(stream) + 1)
        stream = stream[:at] + _bytes(chance, chance.randrange(3)) + stream[at + chance.randrange(3) :]
    return stream


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("end", choices=["c", "python"])
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        export(bundle(Path(scratch, "cart")), folder := Path(scratch, "firmware"), format="firmware")
        return (fuzz_c if arguments.end == "c" else fuzz_python)(folder, arguments.seconds, arguments.seed)


if __name__ == "__main__":
    sys.exit(main())
