"""A CSV log written by a thread of its own, so that a slow disk never holds up the loop."""

import csv
import io
import threading
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from cbfgen_runtime.manifest import Manifest, measured_names

_MOST_WAITING = 200_000
"""Rows. Past this, new ones are counted and left out, so that a stalled disk cannot fill the memory."""

_ROWS_PER_WRITE = 4
"""Formatting holds the interpreter's lock and writing frees it, so this bounds how long the loop can wait."""

_PAUSE = 0.02


def unused_names(wanted: Iterable[str], taken: Collection[str]) -> list[str]:
    """Each name, with underscores added until it differs from those taken and from the others."""
    names: list[str] = []
    for name in wanted:
        while name in taken or name in names:
            name += "_"
        names.append(name)
    return names


def columns(manifest: Manifest) -> list[str]:
    own = [*measured_names(manifest), *manifest["inputs"]]
    time, *extras = unused_names(["time", *(f"{u}_ref" for u in manifest["inputs"]), "status", "region"], own)
    return [time, *own, *extras]


class Recorder:
    def __init__(self, path: Path, header: Sequence[str]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._file = path.open("xb", buffering=0)
        except FileExistsError:
            raise FileExistsError(
                f"{path}: this exists, and a measured log is never overwritten. Give each run its own name."
            ) from None
        self.fault: OSError | None = None
        """What ended the writing early."""
        self._path, self._header = path, header
        self._added = self._written = 0
        self._waiting: deque[Sequence[object]] = deque()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="cbfgen log", daemon=True)
        self._thread.start()

    def add(self, row: Sequence[object]) -> None:
        self._added += 1
        if len(self._waiting) < _MOST_WAITING and self.fault is None:
            self._waiting.append(row)

    def close(self) -> int:
        """Write what is waiting, and return how many rows were left out. A log with no rows is removed."""
        self._closing.set()
        self._thread.join()
        if not self._added:
            with suppress(OSError):
                self._path.unlink()
        return self._added - self._written

    def _work(self) -> None:
        try:
            with self._file:
                self._write([self._header])
                is_last = False
                while not is_last:
                    is_last = self._closing.wait(_PAUSE)
                    while count := min(len(self._waiting), _ROWS_PER_WRITE):
                        self._write([self._waiting.popleft() for _ in range(count)])
                        self._written += count
        except OSError as error:
            self.fault = error

    def _write(self, rows: Iterable[Sequence[object]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        data = text.getvalue().encode()
        while data:
            data = data[self._file.write(data) :]
