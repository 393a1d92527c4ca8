"""MATLAB, HDF5 and ULog files, opened in a child process.

One damaged byte can make their libraries crash, hang or fill the memory. The child takes the
file on standard input and answers with a NumPy archive, under limits on its time and memory.
"""

import contextlib
import io
import os
import subprocess
import sys
from typing import Any, Literal

import numpy as np

from cbfgen.errors import LogError
from cbfgen.logs.flattening import flatten
from cbfgen.logs.limits import MAX_BYTES, check_bytes, check_size

_REFUSED = 3
"""The child's exit status when its output is the message of a LogError."""
_OBJECTS = (
    "only MATLAB can open its tables, timetables and timeseries. Use writetable, or save plain vectors."
)


def load_in_child(kind: Literal["matlab", "hdf5", "ulog"], source: str, data: bytes) -> dict[str, Any]:
    """The file's arrays by name. A failure other than a LogError means that the file is damaged."""
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", "-m", __name__, kind, source],
            input=data,
            capture_output=True,
            env=os.environ | environment,
            timeout=20 + len(data) / 2e6,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError("the reader did not finish") from None
    if child.returncode == _REFUSED:
        raise LogError(child.stdout.decode(errors="replace"))
    if child.returncode:
        raise RuntimeError(
            child.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed"
        )
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as archive:
        return {name: archive[f"arr_{k}"] for k, name in enumerate(archive["names"].tolist())}


def _load_matlab(source: str, data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    plain = {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and type(value) in (np.ndarray, dict, list)
    }
    if "__function_workspace__" in variables and not plain:
        raise LogError(f"{source}: {_OBJECTS}")
    return plain


def _load_hdf5(source: str, data: bytes) -> dict[str, Any]:
    """Links to other files are not followed."""
    import h5py

    datasets: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.external or node.is_virtual:
            return
        is_text = node.attrs.get("MATLAB_class") == b"char"
        is_special = is_text or "MATLAB_object_decode" in node.attrs or "MATLAB_empty" in node.attrs
        if node.size and not is_special and not node.dtype.hasobject:
            datasets[name.replace("/", ".")] = node

    with h5py.File(io.BytesIO(data), "r") as file:
        file.visititems(visit)
        if "#subsystem#" in file and not datasets:
            raise LogError(f"{source}: {_OBJECTS}")
        check_bytes(source, sum(node.size * node.dtype.itemsize for node in datasets.values()))
        # MATLAB stores by columns, so HDF5 sees each matrix transposed.
        return {
            name: node[()].T if data.startswith(b"MATLAB") else node[()] for name, node in datasets.items()
        }


def _load_ulog(_: str, data: bytes) -> dict[str, Any]:
    from pyulog import ULog

    class Stream(io.BytesIO):
        """pyulog steps back after a damaged message, and near the end of a file it may do so for ever."""

        seeks = 0

        def seek(self, offset: int, whence: int = 0, /) -> int:
            self.seeks += 1
            if self.seeks > 4 * len(data):
                raise RuntimeError("it is damaged")
            return super().seek(offset, whence)

    with contextlib.redirect_stdout(io.StringIO()):
        log = ULog(Stream(data), disable_str_exceptions=True)
    arrays = {"is_damaged": log.file_corruption}
    for topic in log.data_list:
        prefix = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        arrays |= {
            f"{prefix}.{name}": values for name, values in topic.data.items() if "_padding" not in name
        }
    return arrays


def _serve(kind: str, source: str) -> int:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (4 * MAX_BYTES, 4 * MAX_BYTES))
    try:
        load = {"matlab": _load_matlab, "hdf5": _load_hdf5, "ulog": _load_ulog}[kind]
        leaves = dict(flatten(source, load(source, sys.stdin.buffer.read())))
        check_size(source, columns=len(leaves), values=sum(array.size for array in leaves.values()))
    except LogError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        return _REFUSED
    # Of cell arrays, only those of text can be columns.
    arrays = {
        name: array.astype(str) if array.dtype.hasobject else array
        for name, array in leaves.items()
        if not array.dtype.hasobject or all(isinstance(cell, str) for cell in array.flat)
    }
    np.savez(sys.stdout.buffer, *arrays.values(), names=np.array(list(arrays), dtype=str))
    return 0


if __name__ == "__main__":
    sys.exit(_serve(*sys.argv[1:]))
