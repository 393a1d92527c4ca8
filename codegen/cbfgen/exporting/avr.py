"""What the AVR boards need: functions that their C library lacks, and enough memory."""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cbfgen.emit.render import render
from cbfgen_runtime.manifest import Manifest
from cbfgen_runtime.toolchain import run


class Memory(NamedTuple):
    """Bytes."""

    flash: int
    ram: int


BOARDS = {"Uno or Nano": Memory(30_720, 2_048), "Mega 2560": Memory(253_952, 8_192)}
"""Without the bootloader's flash, as in the Arduino core's boards.txt. The Nano's is the larger of the two."""

_SKETCH = Memory(flash=4_000, ram=800)
"""What the larger sketch adds to the filter: the core, Serial and the hil server, and in RAM the stack too."""
_LEAST_CODE = 5_000
"""Bytes of flash. The smallest filter, with the arithmetic that AVR does in software, takes more."""
_NEAR_FLASH = 2**16
"""The Arduino core reads its own tables with 16-bit addresses, and the linker puts them after the filter's."""
_LARGEST_OBJECT = 2**15 - 1

_MISSING_FUNCTIONS = ("asinhf", "acoshf", "atanhf", "erff")
_IDE_FOLDERS = ("~/.arduino15", "~/Library/Arduino15", "~/AppData/Local/Arduino15")
_SMALLER = "To shrink the tables, generate the bundle again with --flash-budget."


def avr_functions(manifest: Manifest, sources: Mapping[str, bytes]) -> dict[str, bytes]:
    """A C file with the functions that the filter calls and avr-libc lacks, if there are any."""
    code = b"\n".join(content for file, content in sources.items() if file.endswith(".c")).decode()
    needed = [function for function in _MISSING_FUNCTIONS if re.search(rf"\b{function}\(", code)]
    if not needed:
        return {}
    return {f"{manifest['name']}_avr_math.c": render("export/avr_math.c.j2", needed=needed).encode()}


def fit_warnings(manifest: Manifest, sources: Mapping[str, bytes]) -> list[str]:
    """Which boards cannot hold the filter with its sketches, and why."""
    if manifest["options"]["real"] == "float64":
        return [
            "this bundle computes in float64, which most boards do in software and AVR not at all. "
            "Consider generating it with --real float32."
        ]
    tables = manifest["table_bytes"]
    if tables >= _NEAR_FLASH:
        return [
            f"this filter fits no AVR board (Uno, Nano, Mega): its tables take {tables:,} bytes, and the Arduino "
            f"core leaves them under {_NEAR_FLASH:,}. Use a 32-bit board. {_SMALLER}"
        ]
    tables_in_ram = tables if manifest["format"] == 1 else 0
    least = Memory(tables + _LEAST_CODE, manifest["workspace_bytes"] + tables_in_ram)
    measured = _measured(manifest["name"], sources) if least.ram < _LARGEST_OBJECT else None
    if isinstance(measured, str):
        return [f"avr-gcc cannot build this filter, so use a 32-bit board. It says: {measured}"]
    own, how = (measured, "about") if measured else (least, "at least")
    needed = Memory(own.flash + _SKETCH.flash, own.ram + _SKETCH.ram)

    warnings = []
    for board, offered in BOARDS.items():
        lacks = [
            f"{how} {need:,} bytes of {kind}, and the board has {has:,}"
            for kind, need, has in zip(("flash", "RAM"), needed, offered, strict=True)
            if need > has
        ]
        if not lacks:
            continue
        cure = "Use a larger board."
        if tables_in_ram and needed.ram - tables_in_ram <= offered.ram and needed.flash <= offered.flash:
            cure = "Generate the bundle again with this version of cbfgen, which keeps its tables in flash."
        warnings.append(
            f"this filter does not fit an Arduino {board}: it needs {'; it needs '.join(lacks)}. {cure}"
        )
    return warnings


def _measured(name: str, sources: Mapping[str, bytes]) -> Memory | str | None:
    """The filter linked alone with Arduino's options; or the compiler's first error; or None without one."""
    compiler = _avr_gcc()
    if compiler is None:
        return None
    main = render(
        "export/avr_size.c.j2",
        name=name,
        NAME=name.upper(),
        online=f"{name}_online.c" in sources,
        sensed=f"{name}_estimator.c" in sources,
    ).encode()
    files = {**sources, f"{name}_avr_size.c": main}
    options = ["-mmcu=atmega2560", "-std=gnu11", "-Os", "-flto", "-w", "-Wl,--gc-sections"]
    with tempfile.TemporaryDirectory(prefix="cbfgen-") as folder:
        for file, content in files.items():
            Path(folder, file).write_bytes(content)
        units = [f"./{file}" for file in files if file.endswith(".c")]
        built = run([str(compiler), *options, *units, "-lm", "-o", "filter.elf"], Path(folder))
        if built.returncode != 0:
            errors = re.findall(r"(?:error: |undefined reference|region ).*", built.stdout)
            return errors[0] if errors else None
        sizes = run([str(compiler.with_stem("avr-size")), "filter.elf"], Path(folder))
    text, data, bss = map(int, sizes.stdout.splitlines()[1].split()[:3])
    return Memory(text + data, data + bss)


def _avr_gcc() -> Path | None:
    """On the PATH, or where the Arduino IDE installs it."""
    tools = [
        str(folder)
        for home in _IDE_FOLDERS
        for folder in Path(os.path.expanduser(home)).glob("packages/arduino/tools/avr-gcc/*/bin")  # noqa: PTH111
    ]
    found = shutil.which("avr-gcc") or shutil.which("avr-gcc", path=os.pathsep.join(tools))
    return Path(found) if found and shutil.which("avr-size", path=Path(found).parent) else None
