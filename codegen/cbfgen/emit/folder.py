"""Putting a bundle in its folder: all of it or none, and never over a file that is the user's."""

import json
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfgen.errors import CbfgenError


def check_folder(
    folder: Path, names: Collection[str] = ("manifest.json", "CMakeLists.txt", "README.md")
) -> None:
    """Refuse a folder in which any of `names` is taken by something other than an earlier bundle."""
    if folder.exists() and not folder.is_dir():
        raise CbfgenError(f"{folder}: this is a file, and a bundle is a folder. Choose another name.")
    own = _earlier_files(folder)
    taken = [
        name
        for name in names
        if name not in own and ((folder / name).exists() or (folder / name).is_symlink())
    ]
    if taken:
        raise CbfgenError(
            f"{folder}: {', '.join(taken)} would be overwritten, and no bundle's manifest lists that. "
            f"Nothing was changed. Choose an empty or new folder, such as {folder / 'filter'}."
        )


def install(files: Mapping[str, bytes], folder: Path) -> None:
    try:
        check_folder(folder, ())
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder), _uninterrupted():
            check_folder(
                folder, [name for name, content in files.items() if not _holds(folder / name, content)]
            )
            replaced = [name for name in {*_earlier_files(folder), *files} if (folder / name).is_file()]
            with tempfile.TemporaryDirectory(prefix=".cbfgen-", dir=folder) as staging:
                for name, content in files.items():
                    Path(staging, name).write_bytes(content)
                moves = [(folder / name, Path(staging, f"{name}.earlier")) for name in replaced]
                _move_all(moves + [(Path(staging, name), folder / name) for name in files])
    except OSError as error:
        raise CbfgenError(
            f"{folder}: cannot write the bundle ({error.strerror}). Choose another folder."
        ) from None


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock is on the folder itself, so no file is left. Windows and some network drives have no such lock."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A signal to stop takes effect afterwards. To block it would not do, as it can reach any thread."""
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main and hasattr(signal, name)
    ]
    earlier = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in numbers
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for number in caught:
            signal.raise_signal(number)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _earlier_files(folder: Path) -> set[str]:
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        ours = manifest["generator"].startswith("cbfgen ")
        return (
            {"manifest.json", *(name for name in manifest["files"] if Path(name).name == name)}
            if ours
            else set()
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
