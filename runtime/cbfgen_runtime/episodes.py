"""One simulated machine behind a filter, episode after episode, with logs that `cbfgen build` reads."""

import copy
import csv
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbfgen_runtime.filter import Filter, for_new_run
from cbfgen_runtime.library import as_vector
from cbfgen_runtime.manifest import measured_names
from cbfgen_runtime.record import columns
from cbfgen_runtime.results import Result

_ROWS_PER_WRITE = 1000


class Episodes:
    def __init__(self, safety_filter: Filter, folder: str | os.PathLike[str] | None) -> None:
        self._filter = for_new_run(copy.copy(safety_filter))
        self._folder = None if folder is None else Path(folder).absolute()
        self._path: Path | None = None
        self._rows: list[list[object]] = []
        self._period = self._number = 0
        self.x: NDArray[np.float64] | None = None
        """None between episodes."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy writes a file of its own."""
        return vars(self) | {"_path": None, "_rows": []}

    def begin(self, x: ArrayLike) -> None:
        self.end()
        self._filter = for_new_run(self._filter)
        self.observe(x)

    def observe(self, x: ArrayLike) -> None:
        self.x = as_vector(x, measured_names(self._filter.manifest), "the state of an observation").copy()

    def filtered(self, action: ArrayLike) -> Result:
        if self.x is None:
            raise RuntimeError("the episode is over, or has not begun. Call reset() first")
        manifest = self._filter.manifest
        wanted = as_vector(action, manifest["inputs"], "the action")
        result = self._filter.step(self.x, wanted)
        if self._folder is not None:
            values = np.concatenate([self.x, result.u, wanted]).tolist()
            self._rows.append(
                [f"{self._period * manifest['dt']:.12g}", *values, int(result.status), result.region]
            )
            self._period += 1
            if len(self._rows) >= _ROWS_PER_WRITE:
                self._write(self._folder)
        return result

    def end(self) -> None:
        if self._folder is not None and self.x is not None:
            self._write(self._folder)
        self.x, self._path, self._period = None, None, 0

    def _write(self, folder: Path) -> None:
        if not self._rows:
            return
        if self._path is None:
            self._path = self._new_file(folder)
            self._rows.insert(0, [*columns(self._filter.manifest)])
        with self._path.open("a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(self._rows)
        self._rows.clear()

    def _new_file(self, folder: Path) -> Path:
        """The next free name, also where other processes want one at the same moment."""
        folder.mkdir(parents=True, exist_ok=True)
        while True:
            self._number += 1
            with suppress(FileExistsError):
                (path := folder / f"episode{self._number:06}.csv").touch(exist_ok=False)
                return path
