"""A bundle's shared library, opened through cffi, and the buffers that its calls read and write."""

import struct
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from cffi import FFI
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.compiler import shared_library
from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.manifest import Manifest

_ALIGNMENT = 64
_FORMAT_WITH_BARRIER = 3
_MOST_PER_CALL = 2**31 - 1


@lru_cache(maxsize=8)
def _opened(library: Path, declarations: str) -> tuple[Any, Any]:
    """Filters of one bundle share these, since the C has no state of its own. Parsing takes longer than a run."""
    ffi = FFI()
    ffi.cdef(declarations)
    try:
        return ffi, ffi.dlopen(str(library))
    except OSError as error:
        raise BundleError(
            f"{error}. Delete that file, or set CBFGEN_CACHE to a folder that allows programs."
        ) from None


class Library:
    def __init__(self, manifest: Manifest, sources: Mapping[str, bytes], *, is_draft: bool = False) -> None:
        self.manifest, self._sources = manifest, sources
        self._variables = [*manifest["states"], *manifest["signals"]]
        self._nx, self._nu = len(self._variables), len(manifest["inputs"])
        self._regions = (*manifest["regions"], None)
        name = manifest["name"]
        ffi, self._library = _opened(shared_library(sources, is_draft=is_draft), manifest["cdef"])
        init, step, self._step_many, cones_at, workspace_bytes = (
            getattr(self._library, f"{name}_{call}")
            for call in ("init", "step", "step_many", "cones_at", "workspace_bytes")
        )
        self._ffi: Any = ffi
        self._real, self._dtype = f"{name}_real[]", np.dtype(manifest["options"]["real"])
        self._memory, self._work = self._allocate(workspace_bytes(), f"{name}_workspace")
        self._x, self._u_ref, self._u = (
            np.zeros(size, self._dtype) for size in (self._nx, self._nu, self._nu)
        )
        info = ffi.new(f"{name}_info *")
        pointers = [self._pointer(array) for array in (self._x, self._u_ref, self._u)]
        self._step, self._cones_at = (
            partial(step, self._work, *pointers, info),
            partial(cones_at, self._work, pointers[0]),
        )
        self._barriers = (*manifest["barriers"], None)
        self._unpack = self._unpacker(info, "3ii")
        self._copy_u: Any = self._u.copy if self._dtype == np.float64 else partial(self._u.astype, float)
        self._no_input = np.zeros(self._nu)
        self._lock = threading.Lock()
        init(self._work)

    def _unpacker(self, info: Any, layout: str) -> Callable[[], tuple[Any, ...]]:
        """Reads an info: its margin, and then the fields of `layout`, of which the last is the barrier."""
        has_barrier = self.manifest["format"] >= _FORMAT_WITH_BARRIER
        fields = struct.Struct(f"={self._dtype.char}{layout if has_barrier else layout[:2]}")
        read = partial(fields.unpack_from, memoryview(self._ffi.buffer(info)))
        return read if has_barrier else lambda: (*read(), -1)

    def _cones_of(self, x: ArrayLike) -> Any:
        """The C's structure, which holds until the lock is released."""
        self._x[...] = as_vector(x, self._variables, "x")
        found = self._cones_at()
        if found == self._ffi.NULL:
            raise ValueError(
                f"there are no cones at {self._x}: no region holds there, or a term is not finite"
            )
        return found

    def _allocate(self, size: int, ctype: str) -> tuple[NDArray[np.uint8], Any]:
        """Zeroed memory, which the caller must keep, and an aligned pointer into it."""
        memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
        address = memory.ctypes.data
        return memory, self._ffi.cast(f"{ctype} *", address + -address % _ALIGNMENT)

    def _pointer(self, array: NDArray[Any]) -> Any:
        """Of the exact argument type, which cffi passes on without converting it."""
        return self._ffi.cast(f"{self.manifest['name']}_real *", array.ctypes.data)

    def _rows(
        self, xs: ArrayLike, names: list[str], u_refs: ArrayLike | None
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The states, and a reference input for each."""
        states = self._matrix(xs, names, "xs")
        wanted = self._matrix(self._no_input if u_refs is None else u_refs, self.manifest["inputs"], "u_refs")
        if len(wanted) not in (1, len(states)) or len(states) > _MOST_PER_CALL:
            raise ValueError(
                f"there are {len(states)} states, and {len(wanted)} rows in u_refs; give one for each"
            )
        return states, np.ascontiguousarray(np.broadcast_to(wanted, (len(states), self._nu)))

    def _matrix(self, values: ArrayLike, names: list[str], argument: str) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            matrix = np.ascontiguousarray(values, dtype=self._dtype)
        if matrix.ndim == 1 and (len(names) == 1 or matrix.size in (0, len(names))):
            matrix = matrix.reshape(-1, len(names))
        if matrix.shape[1:] != (len(names),):
            raise ValueError(
                f"{argument} needs a column for each of {', '.join(names)}, but has shape {matrix.shape}"
            )
        return matrix


def as_vector(values: ArrayLike, names: list[str], argument: str) -> NDArray[np.float64]:
    """A scalar, a row or a column will do, but nothing is ever broadcast."""
    vector = np.asarray(values, dtype=float).ravel()
    if len(vector) != len(names):
        raise ValueError(
            f"{argument} needs {len(names)} value(s), for {', '.join(names)}, but has {len(vector)}"
        )
    return vector
