"""Calls a bundle's C as firmware would, and leaves it no room to read or write what it should not."""

import hashlib
import os
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from cffi import FFI

from cbfgen.emit import screening, sources
from cbfgen.emit.bundle import bundle_files, manifest_in
from cbfgen_runtime.manifest import c_files
from cbfgen_runtime.toolchain import c_compiler, run
from steps.entries import with_entries
from steps.episodes import Episode

# An index beyond its array ends the process. This needs no library.
FLAGS = ("-std=c99", "-O0", "-fsanitize=bounds", "-fsanitize-undefined-trap-on-error", "-shared", "-fPIC")
_POISONS = (0xFF, 0xC0)
"""As a number the first is NaN, and the second negative, which more comparisons notice."""


def opened(files, cdef):
    """The compiled sources, and their FFI. The workers of a run share the library."""
    digest = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()
    library = Path(os.environ["CBFGEN_CACHE"], f"checked-{digest[:32]}.so")
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            for name, text in files.items():
                Path(folder, name).write_bytes(text)
            units = [name for name in files if name.endswith(".c")]
            done = run([*c_compiler(), *FLAGS, *units, "-o", "filter.so", "-lm"], Path(folder))
            assert done.returncode == 0, done.stdout
            Path(folder, "filter.so").replace(library)
    ffi = FFI()
    ffi.cdef(cdef)
    return ffi.dlopen(str(library)), ffi


class Rig:
    def __init__(self, files, entries=()) -> None:
        self.manifest = manifest_in(files)
        name = self._name = self.manifest["name"]
        self._real = self.manifest["options"]["real"]
        texts, declarations = with_entries(c_files(files), name, ["solver", *entries])
        self._library, self.ffi = opened(texts, self.manifest["cdef"] + declarations)

    def __getattr__(self, function):
        return getattr(self._library, f"{self._name}_{function}")

    @contextmanager
    def setting(self, variable, value):
        setattr(self._library, f"{self._name}_{variable}", value)
        try:
            yield
        finally:
            setattr(self._library, f"{self._name}_{variable}", 0)

    @contextmanager
    def lying_solver(self, first_lie, claim, u):
        self.script.calls, self.script.first_lie, self.script.claim, self.script.u = 0, first_lie, claim, u
        try:
            yield
        finally:
            self.script.first_lie = 0

    def once(self, x, u_ref, applied=None) -> SimpleNamespace:
        """One plain step; or with `applied`, the first online one."""
        rows = [None if part is None else np.array([part], dtype=float) for part in (x, u_ref, applied)]
        found = self.play(Episode(*rows, np.zeros((1, 3), dtype=bool)))
        return SimpleNamespace(**{key: values[0] for key, values in found.items()})

    def memory(self, kind):
        """A "workspace" or an "online" that holds rubbish: its bytes, and a pointer."""
        data = np.full(getattr(self, f"{kind}_bytes")() + 64, _POISONS[0], np.uint8)
        return data, self.ffi.cast(f"{self._name}_{kind} *", self.ffi.from_buffer(data))

    def play(self, episode: Episode) -> dict[str, np.ndarray]:
        """The status, u and each field of info, with a row for each call."""
        ffi, is_online, count = self.ffi, episode.applied is not None, len(episode.x)
        data, memory = self.memory("online" if is_online else "workspace")
        carried = ffi.sizeof(f"{self._name}_history") if is_online else 0
        infos = ffi.new(f"{self._name}_{'online_' * is_online}info[]", count)
        # Each row is followed by a NaN, and that of u by a number that must stay.
        given = [self._padded(part, np.nan) for part in episode[: 2 + is_online]]
        u = self._padded(np.full(episode.u_ref.shape, np.nan), 77)
        columns = [self._rows(part, is_null) for part, is_null in zip(given, episode.is_null.T, strict=False)]
        step, statuses = self.online_step if is_online else self.step, []
        (self.online_reset if is_online else self.init)(memory)
        for row, arguments in enumerate(zip(*columns, self._rows(u, [False] * count), strict=True)):
            data[carried:-64] = _POISONS[row % 2]
            statuses.append(step(memory, *arguments, infos + row))
        assert (u[:, -1] == 77).all() and (data[-64:] == _POISONS[0]).all()
        fields = np.frombuffer(ffi.buffer(infos), _layout(ffi, ffi.typeof(infos).item, self._real))
        return {"status": np.array(statuses), "u": u[:, :-1]} | {
            key: fields[key] for key in fields.dtype.names
        }

    def _padded(self, rows, value):
        padded = np.full((len(rows), rows.shape[1] + 1), value, self._real)
        padded[:, :-1] = rows
        return padded

    def _rows(self, table, are_null):
        first, width = self.ffi.from_buffer(f"{self._name}_real[]", table), table.shape[1]
        return [self.ffi.NULL if is_null else first + row * width for row, is_null in enumerate(are_null)]


@cache
def _layout(ffi, struct, real):
    def format_of(kind):
        return (real, (kind.length,)) if kind.kind == "array" else "int32" if "int" in kind.cname else real

    names, formats, offsets = zip(*((k, format_of(f.type), f.offset) for k, f in struct.fields), strict=True)
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": ffi.sizeof(struct)})


@cache
def rig_of(machine) -> Rig:
    def screening_context(*arguments):
        found = screening.screening_context(*arguments)
        return found | {"working_set": machine.working_set} if machine.working_set else found

    with mock.patch.object(sources, "screening_context", screening_context):
        return Rig(bundle_files(machine.model, machine.options), machine.entries)
