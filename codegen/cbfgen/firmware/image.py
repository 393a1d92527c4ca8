"""The firmware's sources, and their build for the emulated Cortex-M4F."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError
from cbfgen.firmware.emulator import ICOUNT_SHIFT, MACHINE
from cbfgen.firmware.tools import COMPILER, SIZE, run
from cbfgen_runtime.filter import MOST_SKIPPED
from cbfgen_runtime.frames import ONLINE_VERSION, VERSION, Kind
from cbfgen_runtime.manifest import Manifest, has_online_step, measured_names, size_macro

FLAGS = (
    *("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"),
    *("-std=c99", "-O2", "-fno-math-errno", "-ffp-contract=fast", "-ffunction-sections", "-fdata-sections"),
    # newlib-nano's memset goes byte by byte, and is far slower than the short loops that GCC would give to it.
    "-fno-tree-loop-distribute-patterns",
    *("--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections", "-Wl,--sort-section=alignment"),
)

_HELLO_BYTES = 33
_STEP_REPLY_HEAD = 5
_PERIOD_NUMBER_BYTES = 4


class Image(NamedTuple):
    elf: Path
    filter_flash: int
    """Of the filter linked alone, with what it takes from the C library."""
    filter_static_ram: int


def server_files(manifest: Manifest) -> dict[str, bytes]:
    """What every board needs beside the bundle."""
    parts = {".h": "server.h", ".c": "server.c", "_frames.h": "frames.h", "_frames.c": "frames.c"}
    return {f"{manifest['name']}_hil{end}": _rendered(part, manifest) for end, part in parts.items()}


def portable_files(manifest: Manifest) -> dict[str, bytes]:
    """The server, with the emulator's port as an example. An IDE that compiles every *.c passes over that."""
    return server_files(manifest) | {
        f"{manifest['name']}_hil_mps2.c.txt": _rendered("mps2.c", manifest),
        f"{manifest['name']}_hil_mps2.ld": _rendered("mps2.ld", manifest),
        "README.md": _rendered("README.md", manifest),
    }


def build(manifest: Manifest, sources: Mapping[str, bytes], folder: Path) -> Image:
    """Cross-compile a bundle's sources in `folder`."""
    name = manifest["name"]
    server = server_files(manifest) | {f"{name}_hil_mps2.c": _rendered("mps2.c", manifest)}
    for file, content in {**sources, **server, "mps2.ld": _rendered("mps2.ld", manifest)}.items():
        (folder / file).write_bytes(content)
    own, others = ([f"./{file[:-2]}" for file in files if file.endswith(".c")] for files in (sources, server))
    _compile(["-c", *(f"{unit}.c" for unit in own + others)], folder)
    _compile(["-Tmps2.ld", *(f"{unit}.o" for unit in own + others), "-lm", "-o", "firmware.elf"], folder)
    step, init = ("online_step", "online_reset") if has_online_step(manifest) else ("step", "init")
    entries = f"-Wl,--entry={name}_{step},--undefined={name}_{init}"
    _compile(["-Tmps2.ld", entries, *(f"{unit}.o" for unit in own), "-lm", "-o", "filter.elf"], folder)
    text, data, bss = map(int, run([SIZE, "filter.elf"], folder)[1].splitlines()[1].split()[:3])
    return Image(folder / "firmware.elf", text + data, data + bss)


def _compile(arguments: list[str], folder: Path) -> None:
    succeeded, printed = run([COMPILER, *FLAGS, *arguments], folder)
    if succeeded:
        return
    cure = ""
    if "will not fit in region" in printed:
        cure = (
            " The filter is too large for the board: generate it with --posterior compact or --flash-budget."
        )
    elif any(part in printed for part in ("nano.specs", ".h: No such file", "cannot find -l")):
        cure = " It lacks its C library. On Debian or Ubuntu: apt install libnewlib-arm-none-eabi."
    raise CbfgenError(f"{COMPILER} failed.{cure}\n{printed[-2000:]}")


def _rendered(part: str, manifest: Manifest) -> bytes:
    size, inputs = np.dtype(manifest["options"]["real"]).itemsize, len(manifest["inputs"])
    request = size * (len(measured_names(manifest)) + inputs)
    is_online = has_online_step(manifest)
    return render(
        f"firmware/{part}.j2",
        name=manifest["name"],
        NAME=manifest["name"].upper(),
        hash=manifest["hash"],
        hash_bytes=[f"0x{byte:02X}" for byte in bytes.fromhex(manifest["hash"])],
        real_bytes=size,
        max_payload=max(
            _HELLO_BYTES, request + _PERIOD_NUMBER_BYTES * is_online, _STEP_REPLY_HEAD + size * inputs
        ),
        kinds=list(Kind),
        version=ONLINE_VERSION if is_online else VERSION,
        online=is_online,
        GIVEN=size_macro(manifest),
        most_skipped=MOST_SKIPPED,
        icount_shift=ICOUNT_SHIFT,
        flags=FLAGS,
        machine=MACHINE,
    ).encode()
