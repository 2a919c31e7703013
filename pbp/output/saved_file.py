"""The file behind a state, known by its contents: later runs move it, and reuse its name."""

import os
import re
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from pbp.errors import InputError
from pbp.output import snapshot
from pbp.output.held_files import HeldFile
from pbp.output.names import CHECKPOINT, places_aside
from pbp.output.snapshot import DamagedFileError

_held_by_identity: weakref.WeakValueDictionary[tuple[Path, bytes], HeldFile]
_held_by_identity = weakref.WeakValueDictionary()


@contextmanager
def open_snapshot(path: Path, stream: BinaryIO | None = None) -> Iterator[h5py.File]:
    """The file, for reading, with HDF5's many ways to fail turned into one message."""
    try:
        with _open_for_reading(stream or path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        raise DamagedFileError(f"{path} is damaged or is no snapshot: {error}") from None


def _open_for_reading(source: Path | BinaryIO) -> h5py.File:
    """HDF5's default comes first: it refuses a file that the user has open with other locking."""
    try:
        return h5py.File(source, "r")
    except OSError as error:
        is_being_written = isinstance(error, BlockingIOError)
        if is_being_written or not re.search("unable to lock|file locking", str(error)):
            raise
    return h5py.File(source, "r", locking=False)


class SavedFile:
    """A snapshot is only ever moved, so it can be found again. A checkpoint is held as well."""

    def __init__(self, path: Path) -> None:
        with open_snapshot(path) as file:
            self.header = snapshot.read_header(file)
            self._identity = snapshot.identity(file)
        self._last_place = path
        self._home = path.resolve()
        self._stamp = _stamp(path)
        self._held: HeldFile | None = None
        self._hold()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._hold()

    def release(self) -> None:
        """Let the disk space go as soon as the file is replaced."""
        self._held = None

    def locate(self) -> Path:
        if _stamp(self._last_place) != self._stamp:
            with suppress(InputError), self.open():
                pass
        return self._last_place

    @contextmanager
    def open(self) -> Iterator[h5py.File]:
        """The contents are checked on the open file, so a move in the meantime does no harm."""
        trouble = None
        for place, stream in self._candidates():
            with ExitStack() as stack:
                try:
                    file = stack.enter_context(self._open_if_same(place, stream))
                except InputError as error:
                    if trouble is None and self._stamp and _stamp(place) == self._stamp:
                        trouble = error  # it is there, but cannot be read
                    continue
                self._last_place = place
                yield file
                return
        raise trouble or InputError(
            f"{self._last_place} has been removed or replaced since it was loaded, and the state "
            f"at step {self.header.step} is in no previous-N folder either; "
            "to keep a run's results, give it a folder of its own"
        )

    @contextmanager
    def _open_if_same(self, place: Path, stream: BinaryIO | None) -> Iterator[h5py.File]:
        with open_snapshot(place, stream) as file:
            if snapshot.identity(file) != self._identity:
                raise InputError(f"{place} has been replaced since it was loaded")
            yield file

    def _candidates(self) -> Iterator[tuple[Path, BinaryIO | None]]:
        """The likeliest first: a move keeps a file's stamp, while a copy does not."""
        yield self._last_place, None
        if self._home != self._last_place:
            yield self._home, None
        aside = places_aside(self._home)
        yield from ((Path(place), None) for place in aside if _stamp(place) == self._stamp)
        if self._held is not None:
            with suppress(OSError):
                yield self._last_place, self._held.reader()
        yield from ((Path(place), None) for place in aside)

    def _hold(self) -> None:
        key = self._home, self._identity
        self._held = _held_by_identity.get(key)
        if self._held is None and self._home.name == CHECKPOINT:
            with suppress(OSError, InputError):  # a pickled state may have lost it already
                held = HeldFile(self._home)
                with self._open_if_same(self._home, held.reader()):
                    self._held = _held_by_identity[key] = held


def _stamp(path: str | Path) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
