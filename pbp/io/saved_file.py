"""The file behind a state, known by its contents: later runs move it, and reuse its name."""

import hashlib
import os
import re
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from pbp.errors import InputError
from pbp.io import snapshot
from pbp.io.folder import CHECKPOINT, places_aside, snapshot_paths
from pbp.io.held_files import DetachedFile, HeldFile
from pbp.io.snapshot import DamagedFileError
from pbp.names import quote

_held_by_identity: weakref.WeakValueDictionary[tuple[Path, bytes], HeldFile]
_held_by_identity = weakref.WeakValueDictionary()


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        advice = "a Result has .state and .states()"
        raise InputError(f"expected the path of a run's output, not {quote(path)}; {advice}")
    return Path(path).expanduser()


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

    _detached: DetachedFile | None = None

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

    def __str__(self) -> str:
        return "a state in memory" if self._detached else str(self.locate())

    @property
    def is_detached(self) -> bool:
        return self._detached is not None

    @property
    def fingerprint(self) -> str:
        """The same for equal solutions, whenever and wherever they were computed."""
        with self.open() as file:
            sums = [int(file[name].attrs["checksum"]) for name in self.header.dataset_shapes()]
        return hashlib.sha256(repr((self.header.time, self.header.mesh, sums)).encode()).hexdigest()

    def detach(self, into_memory: bool) -> None:
        """From now on it needs no name, and lasts as long as this object."""
        self._detached, self._held = DetachedFile(self._home, into_memory), None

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
        if self._detached:
            yield self._last_place, self._detached.reader()
            return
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
        if self._held is None and self._home.name == CHECKPOINT and not self._detached:
            with suppress(OSError, InputError):  # a pickled state may have lost it already
                held = HeldFile(self._home)
                with self._open_if_same(self._home, held.reader()):
                    self._held = _held_by_identity[key] = held


class SnapshotList:
    """The snapshots that a folder holds now, to be found again after later runs have moved them."""

    def __init__(self, folder: Path) -> None:
        paths = snapshot_paths(folder) if folder.is_dir() else []
        self._stamps = {path: _stamp(path) for path in paths}

    def find(self) -> Iterator[Path]:
        found: Path | None = None
        for path, stamp in self._stamps.items():
            found = found.with_name(path.name) if found else path  # they mostly move together
            if _stamp(found) != stamp:
                places = path, *map(Path, places_aside(path))
                found = next((place for place in places if _stamp(place) == stamp), None)
            if found is None:
                raise InputError(
                    f"{path} has been removed or replaced since the run, and is in no previous-N "
                    "folder either; pbp.states(folder) lists what a folder holds now"
                )
            yield found


def _stamp(path: str | Path) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
